"""A recipe is a method at work: it checks, prepares, chooses and solves, and declares its arrays and memory.

The pipeline knows nothing else of a method. It calls the same hooks for a scan in memory and in pieces:

    prepare    once, on the whole scan or on a binned copy that fits in memory
    refine     in pieces only: once on each slab, at full resolution
    choose     once, on the pilot: the whole scan or its most detailed piece
    solve      on each piece, perhaps in another process

A recipe holds nothing but its settings. What one hook has to tell the next is in what it returns.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pkgutil import resolve_name
from typing import Any, ClassVar

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.methods.catalogue import CATALOGUE, Entry, Reach
from mrlr_torch.methods.footprint import solver_copies
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.pilot import pilot_of
from mrlr_torch.methods.problem_setup import ProblemSetup, sample_terms
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.validation import wins
from mrlr_torch.methods.weight_search import choose_weights, for_shape
from mrlr_torch.priors import NuclearNorm
from mrlr_torch.scan import BaseScan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.solvers import Result
from mrlr_torch.solvers.loop import Callback, History

ALL_FRAMES = 1 << 30
"""With a reach of this many frames, time is never cut into blocks."""

SLAB_IMAGE = "slab image"
"""The name under which `Recipe.on_piece` gets the image that `Recipe.refine` has fitted."""

_TAKEN_NAMES = {"history", "image", "reconstruction", "time"}
"""A result has these already, so a method's array cannot have one of these names."""


@dataclass(frozen=True)
class ResultArray:
    """An array that a method adds to its result, on the grid of the frames.

    Attributes:
        name: Its name in the result.
        per_frame: Whether it is `(T, ..., *space)`, or else `(..., *space)` for the whole sequence.
        prepared: Whether `prepare` gives it, or else `solve`. In pieces it comes from the binned copy.
        rank: The number of axes of length `ndim` before `space`. Only a prepared array can have any.
            With 1 it is a displacement in pixels, which is rescaled with them.
        missing: Its value wherever the method gives none, as in a piece that no ray meets. With None that is
            0, and a prepared array that is not given at all is left out of the result.
        file: Its name in the checkpoint of a run in pieces, if that is not the usual one.
    """

    name: str
    per_frame: bool = True
    prepared: bool = False
    rank: int = 0
    missing: float | None = None
    file: str | None = None

    def __post_init__(self) -> None:
        if not self.name.isidentifier() or self.name in _TAKEN_NAMES:
            taken = ", ".join(sorted(_TAKEN_NAMES))
            raise InputError(f"an array's name must be one word and none of {taken}, not {self.name!r}")
        if self.rank and not self.prepared:
            raise InputError(f"the array {self.name} has components, so it must be a prepared one")

    @property
    def stored_as(self) -> str:
        """The name of its file in the checkpoint of a run in pieces."""
        return self.file or f"array {self.name}"

    def stacked_shape(self, sequence_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return its shape for a sequence, with a first axis of length 1 if it is not `per_frame`."""
        frames, *space = sequence_shape
        return (frames if self.per_frame else 1, *[len(space)] * self.rank, *space)

    def stacked(self, values: Tensor, sequence_shape: tuple[int, ...]) -> Tensor:
        """Return what a method has given in `stacked_shape`, and refuse any other shape."""
        shape = self.stacked_shape(sequence_shape)
        expected = shape if self.per_frame else shape[1:]
        if values.shape != expected:
            raise InputError(
                f"the method's array {self.name} has shape {tuple(values.shape)}, not {expected}"
            )
        return values if self.per_frame else values[None]


@dataclass(frozen=True, eq=False)
class Context:
    """What the pipeline tells a recipe about the run.

    Attributes:
        shape: The shape of the whole sequence, for which the method's weights are meant.
        journal: Keeps finished stages and verdicts, so that a stopped run can go on.
        in_pieces: Whether the scan is solved in pieces.
        progress: Whether to show progress bars.
        callback: Follows the last solve.
        rival: The name of another method, which `choose` takes if it predicts held-out data better.
        shared: The numbers that `choose` has settled for all pieces.
    """

    shape: tuple[int, ...]
    journal: Journal = field(default_factory=Journal)
    in_pieces: bool = False
    progress: bool = False
    callback: Callback | None = None
    rival: str | None = None
    shared: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Prepared:
    """What `Recipe.prepare` returns.

    Attributes:
        setup: What is to be solved. Pieces take over its start, and whatever was taken out of its data.
        method: The method that goes on, which may be a fallback. Pieces take over only its name.
        arrays: For each prepared array, a function that makes it. It need not be held during the solve.
        note: Why the method was given up, if it was. The result has it under the method's name.
        doubts: Why an array is not to be trusted, by its name. The result's notes add a "?" to the name.
    """

    setup: ProblemSetup
    method: Method
    arrays: Mapping[str, Callable[[], Tensor]] = field(default_factory=dict)
    note: str | None = None
    doubts: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class SlabContext:
    """What the pipeline tells `Recipe.refine` about a slab.

    Attributes:
        frames: The frames that its setup has. They are evenly spaced over the scan, and as many as fit.
        all_frames: The number of the scan's frames.
        fineness: What `Recipe.slab_fineness` has returned.
        room: How many images of the slab fit in memory.
        prepared: A function from a prepared array's name and a frame's number to its values on the slab.
    """

    frames: range
    all_frames: int
    fineness: int
    room: float
    prepared: Callable[[str, int], Tensor]


@dataclass(frozen=True, eq=False)
class Refined:
    """What `Recipe.refine` returns.

    Attributes:
        image: An image of the slab, on a grid that is `SlabContext.fineness` times as fine as the scan's.
        corrections: What to add to prepared arrays, by name, as `(T, ..., *nodes)`. The nodes lie evenly
            about the slab's centre, and span its longest side. Neighbours are blended in their halos.
    """

    image: Tensor
    corrections: Mapping[str, Tensor] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Chosen:
    """What `Recipe.choose` returns: the `method` with nothing left open, and any `Context.shared` numbers."""

    method: Method
    shared: Mapping[str, float | None] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Solution:
    """What `Recipe.solve` returns.

    Attributes:
        image: The frames.
        arrays: The declared arrays that are not prepared ones, by name.
        converged: Whether the last solve met its stopping rule.
        history: The last solve's history.
    """

    image: Tensor
    arrays: Mapping[str, Tensor] = field(default_factory=dict)
    converged: bool = True
    history: History = field(default_factory=dict)

    @staticmethod
    def of(result: Result) -> "Solution":
        """Return the solution that a solve has found, without the solver's state."""
        return Solution(result.image, {}, result.converged, result.history)


class Recipe:
    """The usual way from a method's settings to its frames: search for the weights, and minimise.

    A method with a fit of its own overrides some of the hooks, and names its class in `methods.method`.

    Attributes:
        method: The settings, with their defaults filled in.
        arrays: The arrays that a result has besides its frames.
        iterative: Whether the method models the data, so that it needs a margin for a sample that is wider
            than the image, and an estimate of what lies outside a slab.
    """

    arrays: ClassVar[tuple[ResultArray, ...]] = ()
    iterative: ClassVar[bool] = True

    def __init__(self, method: Method) -> None:
        self.method = method
        self.entry = method.entry

    def check(self, scan: ScanInfo) -> None:
        """Raise now what a run on this scan would raise later, without allocating anything of its size."""
        method = self.method
        if scan.modality not in self.entry.modalities:
            kinds = " and ".join(self.entry.modalities)
            raise InputError(
                f"the method {method.name} is for {kinds} scans, and this one is {scan.modality}"
            )
        if method.nonnegative and scan.dtype.is_complex:
            raise InputError(f"an {scan.modality} image is complex, so it cannot be non-negative")
        if method.references and scan.modality != "X-ray":
            raise InputError(f"reference scans serve X-ray scans, and this one is {scan.modality}")
        for term in sample_terms(method, len(scan.sequence_shape) - 1):
            if isinstance(term.norm, NuclearNorm):
                list(term.norm.tilings(scan.sequence_shape, term.weight))

    def require_several_frames(self, scan: ScanInfo) -> None:
        """Refuse a scan of one frame. A model in time calls this from `check`."""
        if scan.sequence_shape[0] == 1:
            name = self.method.name
            raise InputError(
                f"the method {name} needs several frames, and the scan is one; cut it into windows"
            )

    def unused_inputs(self, scan: ScanInfo, in_pieces: bool) -> list[str]:
        """Return a warning for each input that the user has given and the method cannot use."""
        if scan.timing and scan.timing.signal is not None:
            return ["the signal is not used; only --method motion follows one, in frames that are no phases"]
        return []

    def reach(self) -> Reach:
        """Return how many frames and how many slices on each side decide a pixel."""
        declared = self.entry.reach
        frames, slices = declared(self.method) if callable(declared) else declared
        sums_up_time = any(not (array.per_frame or array.prepared) for array in self.arrays)
        return ALL_FRAMES if sums_up_time else frames, slices

    def solve_copies(self, ndim: int, device: torch.device) -> float:
        """Return how many times `choose` or `solve` holds the sequence of a piece at most."""
        return solver_copies(self.method, ndim, device)

    def peak_copies(self, shape: tuple[int, ...], device: torch.device) -> float:
        """Return how many times any hook holds a sequence of this shape at most, `prepare` included."""
        return self.solve_copies(len(shape) - 1, device)

    def for_estimate(self) -> Method:
        """Return the method for the binned rounds of a run in pieces, whose frames are only a start."""
        return self.method

    def prepare(self, setup: ProblemSetup, context: Context) -> Prepared:
        """Fit what all pieces share."""
        return Prepared(setup, self.method)

    def slab_fineness(self, room: float, ndim: int) -> int:
        """Return how many times as fine as the scan's the grid of `refine` is, or 0 to refine nothing.

        `room` is the number of images of a slab that fit in memory.
        """
        return 0

    def refine(self, read: Callable[[], ProblemSetup | None], context: SlabContext) -> Refined | None:
        """Fit what a slab's blocks of time share. `read` returns its setup, or None if no ray meets it."""
        return None

    def on_piece(self, setup: ProblemSetup, prepared: Callable[[str], Tensor]) -> ProblemSetup:
        """Complete the setup of a piece. `prepared` gives a prepared array by name, on the piece's grid.

        It also gives the piece's part of the `SLAB_IMAGE`, which is empty if nothing was refined.
        """
        return setup

    def choose(self, setup: ProblemSetup, context: Context) -> Chosen:
        """Settle the weights, and each parameter that is "auto". It is called only if any is open."""
        if not self.entry.weights or self.method.weight != "auto":
            return Chosen(self.method)
        pilot = setup if context.in_pieces else pilot_of(setup, self.method.backend)
        choice = choose_weights(pilot, self.method, context.journal, context.progress)
        if context.rival:
            rival = choose_weights(
                pilot, self.method.renamed(context.rival), context.journal, context.progress
            )
            if wins(context.journal, "the method", rival.score(), choice.score()):
                choice = rival
        return Chosen(for_shape(choice.taken(), pilot.scan.sequence_shape, context.shape))

    def solve(self, setup: ProblemSetup, context: Context) -> Solution:
        """Return the frames of a piece, and the arrays that are not prepared ones."""
        return Solution.of(self.minimise(setup, context))

    def minimise(self, setup: ProblemSetup, context: Context, stage: str = "final") -> Result:
        """Minimise the data term and the prior, as a stage of the journal. The callback sees "final"."""
        return self._minimise(setup, None, context, stage)

    def minimise_on(self, kept: BaseScan, setup: ProblemSetup, context: Context) -> Tensor:
        """Return the frames that a part of the setup's scan gives, for a test on the rest."""
        return self._minimise(setup, kept, replace(context, journal=Journal()), "test").image

    def _minimise(self, setup: ProblemSetup, part: BaseScan | None, context: Context, stage: str) -> Result:
        method = for_shape(self.method, context.shape, setup.scan.sequence_shape)
        return context.journal.solve(
            stage,
            setup.with_prior(setup.pose(method, part), method),
            method.iterations,
            setup.first_image(method),
            progress=context.progress and method.name,
            solver=method.solver_taken,
            stop=method.stop,
            tolerance=method.tolerance,
            callback=context.callback if stage == "final" else None,
        )


class Direct(Recipe):
    """The recipe of a method without weights, whose function maps a scan and the settings to the frames."""

    iterative = False

    def solve(self, setup: ProblemSetup, context: Context) -> Solution:
        return Solution(self.entry.function(setup.scan, self.method))


def recipe_class(name: str) -> type[Recipe]:
    """Return the recipe that the method of this name declares."""
    return _declared_recipe(CATALOGUE[name])


def _declared_recipe(entry: Entry) -> type[Recipe]:
    if entry.recipe is None:
        return Recipe if entry.weights else Direct
    return resolve_name(entry.recipe) if isinstance(entry.recipe, str) else entry.recipe


def recipe_of(method: Method) -> Recipe:
    """Return a method at work. A trained network in its settings adds its own step to any recipe."""
    kind = _declared_recipe(method.entry)
    if method.model is not None:
        kind = _combined(method.model.recipe, kind)
    return kind(method)


def _combined(outer: type[Recipe], inner: type[Recipe]) -> type[Recipe]:
    """Return the recipe in which each hook of `outer` has that of `inner` as its `super()`."""
    return inner if issubclass(inner, outer) else type(inner.__name__, (outer, inner), {})
