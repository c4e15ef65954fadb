"""Run a trained network as a method, or as the step after one."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError, one_line, require_choice
from mrlr_torch.methods.catalogue import CATALOGUE, NETWORK, PRIOR, Reach, load_plugins
from mrlr_torch.methods.footprint import TEMPORARIES, WORKING_COPIES
from mrlr_torch.methods.own_prior import reach_of
from mrlr_torch.methods.pilot import PartOfProjector
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Chosen, Context, Recipe, Solution, recipe_of
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.trials import FIRST_ITERATIONS
from mrlr_torch.methods.validation import split, wins
from mrlr_torch.nn import Unrolled
from mrlr_torch.nn.calling import as_seen_by, called, in_precision, needs_start, takes
from mrlr_torch.nn.scales import scales_of, typical_value
from mrlr_torch.nn.sizes import working_bytes
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.modules import copied
from mrlr_torch.operators.base import Diagonal, factors
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.solvers import solve
from mrlr_torch.solvers.problem import terms_of

log = logging.getLogger(__name__)

NETWORK_FAULTS = (AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)
"""What a network raises on a scan that it was not written for, such as one whose operator has no geometry."""

NETWORK_LOSES = 1.1
"""A network is in doubt with this many times the held-out error of its baseline. Good images differ less."""


def require_start(name: str) -> str:
    """Return the name of a method that a network can follow."""
    load_plugins()
    starts = [key for key, entry in CATALOGUE.items() if entry.weights]
    return require_choice("method to start a network from", name, starts)


class WithNetwork(Recipe):
    """The step that a trained network adds to a method. Without a method before it, it starts from zero."""

    def check(self, scan: ScanInfo) -> None:
        super().check(scan)
        self.reach()  # a wrong one is refused now, and not only once a scan is cut into pieces
        model = self.method.model
        if self.entry.weights and not takes(model.network, "start"):
            raise InputError(
                f"{model.name} has no argument `start`, so it cannot follow the method {self.method.name}"
            )
        if not self.entry.weights and needs_start(model.network):
            raise InputError(
                f"{model.name} needs an image to start from; name the method that makes it, such as mrlr-tv, "
                "or save the network with after="
            )

    def reach(self) -> Reach:
        """A network may state a wider `reach` of its own."""
        frames, slices = super().reach()
        own_frames, own_slices = reach_of(self.method.model.network, (0, 0))
        return max(frames, own_frames), max(slices, own_slices)

    def solve_copies(self, ndim: int, device: torch.device) -> float:
        return max(super().solve_copies(ndim, device), self.method.model.sequence_copies(ndim))

    def for_estimate(self) -> Method:
        """Leave the network to the last round, if there is a method before it."""
        method = super().for_estimate()
        return replace(method, model=None) if self.entry.weights else method

    def choose(self, setup: ProblemSetup, context: Context) -> Chosen:
        """Also find the unit that all pieces share, and try the network on held-out data."""
        chosen = super().choose(setup, context)
        scale = self.method.model.scale(setup, self.method.backend)
        _try_network(recipe_of(chosen.method), setup, context, scale)
        return Chosen(chosen.method, {**chosen.shared, "scale": scale})

    def solve(self, setup: ProblemSetup, context: Context) -> Solution:
        first = super().solve(setup, context) if self.entry.weights else None
        start = first.image if first else None
        method = self.method
        image = method.model.apply(setup, setup.scan, method.backend, start, context.shared.get("scale"))
        return replace(first, image=image) if first else Solution(image)


def _try_network(recipe: Recipe, setup: ProblemSetup, context: Context, scale: float | None) -> None:
    """Warn if a network predicts held-out data worse than the method before it, or than least squares."""
    method = recipe.method
    parts = split(setup.scan, method.backend)
    if not parts:
        return
    kept, held = parts
    if recipe.entry.weights:
        start = recipe.minimise_on(kept, setup, context)
        baseline = held.score(method.name, start)
    else:
        start = None
        least_squares = solve(setup.pose(method, kept), iterations=FIRST_ITERATIONS)
        baseline = held.score("plain least squares", least_squares.image)
        del least_squares  # its state would stay beside the network's
    network = held.score("the network", method.model.apply(setup, kept, method.backend, start, scale))
    margin = 1 - 1 / NETWORK_LOSES
    if wins(context.journal, "whether to trust the network", baseline, network, margin, needs_proof=True):
        log.warning(
            "%s predicts held-out data %.0f%% worse than %s does, so do not trust its image; "
            "was it trained on such scans, and on images of this brightness?",
            method.model.name,
            100 * (network.error / max(baseline.error, TINY) - 1),
            baseline.name,
        )


@dataclass(frozen=True, eq=False)
class Model:
    """A trained network, as the setting `model` holds it.

    Attributes:
        after: The method whose image the network starts from, if it does.
        name: Its file, if it was read from one.
        copies: How many times its layers hold the sequence, once that is known.
        build: A function that makes the network again from its factory and its weights, if it has a factory.
    """

    recipe: ClassVar[type[Recipe]] = WithNetwork

    network: Any
    after: str | None = None
    name: str = "a network in memory"
    copies: float = 0.0
    build: Callable[[], nn.Module] | None = field(default=None, repr=False)
    _tried: dict[tuple, float] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a network that can be built again, since not every module can be pickled."""
        return vars(self) | ({"network": None} if self.build else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.build:
            vars(self)["network"] = self.build()

    def first_method(self, name: str) -> str:
        """Return the method that runs before the network, given the `name` of the method in the settings."""
        if name == "auto":
            return self.after or NETWORK
        return name if name == PRIOR or (name == NETWORK and self.after is None) else require_start(name)

    def tried_on(self, scan: ScanInfo) -> "Model":
        """Return the model with its `copies` for such a scan, unless its blocks cannot take that."""
        shape = scan.sequence_shape
        key = shape, scan.data_shape, scan.dtype
        if key not in self._tried:
            like = in_precision(torch.empty((), dtype=scan.dtype), _precision(self.network))
            try:
                needed = working_bytes(self.network, shape, scan.data_shape, like.dtype)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
            self._tried[key] = needed / (math.prod(shape) * scan.dtype.itemsize)
        return replace(self, copies=self._tried[key])

    def sequence_copies(self, ndim: int) -> float:
        """Return how many times the network holds the sequence: its start, two states, and one step."""
        if not isinstance(self.network, Unrolled):
            return 1 + WORKING_COPIES + self.copies
        pixel = torch.zeros((1,) * (ndim + 1))
        duals = []
        for term in terms_of(self.network.prior, pixel):
            parts = [part for part in factors(term.operator) if not isinstance(part, Diagonal)]
            duals.append(math.prod(part(pixel).numel() for part in parts))
        step = max(TEMPORARIES * max(duals, default=0), self.copies)
        return 1 + WORKING_COPIES + 2 * (1 + sum(duals)) + step

    def scale(self, setup: ProblemSetup, backend: str) -> float | None:
        """Return the unit that a normalising network finds for this scan, which other pieces then share."""
        if not (isinstance(self.network, Unrolled) and self.network.normalise):
            return None
        scan = setup.scan
        scales = scales_of(setup.operator(scan, backend), scan.data)
        return float(typical_value(scan.data, scan.ray_weights, scales))

    def apply(
        self, setup: ProblemSetup, scan: BaseScan, backend: str, start: Tensor | None, scale: float | None
    ) -> Tensor:
        """Return the network's image of the setup's scan, or of a part of it."""
        self.tried_on(scan)
        network = self.network
        if isinstance(network, nn.Module):
            network = copied(network).to(scan.data.device).eval()
        precision = _precision(network)
        operator = setup.operator(scan, backend)
        if isinstance(network, Unrolled):
            image = network(
                in_precision(scan.data, precision), operator, scan.ray_weights, start, scale=scale
            )
        else:
            seen = as_seen_by(network, scan)
            if seen is not scan and isinstance(seen, Scan):
                operator = PartOfProjector(seen.geometry, backend, operator.norm()).to(scan.data.device)
            try:
                image = called(network, seen, operator, start, precision)
            except torch.OutOfMemoryError:
                raise
            except NETWORK_FAULTS as error:
                shape = (1, *scan.data_shape)
                raise InputError(f"{self.name} fails on data of shape {shape}: {one_line(error)}") from error
        if not image.isfinite().all():
            raise InputError(f"{self.name}: it makes NaN or infinite values of this scan")
        return image.to(scan.dtype)


def _precision(network: Any) -> torch.dtype | None:
    """Return the real type in which a network computes, or None if it has no parameter to show that."""
    if isinstance(network, Unrolled):
        return network.log_steps.dtype
    parameters = network.parameters() if isinstance(network, nn.Module) else []
    return next((each.real.dtype for each in parameters if each.real.is_floating_point()), None)
