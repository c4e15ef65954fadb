"""Run a trained network as a method, or as the step after one."""

import copy
import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError, one_line, require_choice
from mrlr_torch.methods.catalogue import CATALOGUE, NETWORK, load_plugins
from mrlr_torch.methods.footprint import TEMPORARIES, WORKING_COPIES
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Chosen, Context, Recipe, Solution, recipe_of
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.trials import FIRST_ITERATIONS
from mrlr_torch.methods.validation import split, wins
from mrlr_torch.nn import Unrolled
from mrlr_torch.nn.scales import scales_of, typical_value
from mrlr_torch.numerics import TINY
from mrlr_torch.operators.base import Diagonal, factors
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers import solve
from mrlr_torch.solvers.problem import terms_of

log = logging.getLogger(__name__)

LIVE_OUTPUTS = 4
"""A block holds about this many of its largest layer's outputs: input, output, a skip and a workspace."""

NETWORK_LOSES = 1.1
"""A network is in doubt with this many times the held-out error of its baseline. Good images differ less."""


def require_start(name: str) -> str:
    """Return the name of a method that a network can follow."""
    load_plugins()
    starts = [key for key, entry in CATALOGUE.items() if entry.weights]
    return require_choice("method to start a network from", name, starts)


class WithNetwork(Recipe):
    """The step that a trained network adds to a method. Without a method before it, it starts from zero."""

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
        copies: How many times its blocks hold the sequence, once that is known.
    """

    recipe: ClassVar[type[Recipe]] = WithNetwork

    network: Unrolled
    after: str | None = None
    name: str = "a network in memory"
    copies: float = 0.0
    _tried: dict[tuple, float] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return self.name

    def first_method(self, name: str) -> str:
        """Return the method that runs before the network, given the `name` of the method in the settings."""
        if name == "auto":
            return self.after or NETWORK
        return name if name == NETWORK and self.after is None else require_start(name)

    def tried_on(self, shape: tuple[int, ...], dtype: torch.dtype) -> "Model":
        """Return the model with its `copies` for such a sequence, unless its blocks cannot take that."""
        if (shape, dtype) not in self._tried:
            sequence_bytes = math.prod(shape) * dtype.itemsize
            self._tried[shape, dtype] = LIVE_OUTPUTS * self._largest_output(shape, dtype) / sequence_bytes
        return replace(self, copies=self._tried[shape, dtype])

    def _largest_output(self, shape: tuple[int, ...], dtype: torch.dtype) -> int:
        """Return the bytes of the largest output of any layer, from a run on tensors without memory."""
        block = self.network.block
        if block is None:
            return 0
        sizes = [0]
        blocks: list[Any] = list(block) if isinstance(block, nn.ModuleList) else [block]
        for each in blocks:
            twin = copy.deepcopy(each).to("meta").eval()
            for layer in twin.modules():
                layer.register_forward_hook(lambda _, __, output: sizes.append(getattr(output, "nbytes", 0)))
            try:
                with torch.device("meta"):
                    twin(torch.empty(1, *shape, dtype=_in_precision(dtype, self.network)))
            except NotImplementedError:  # not every layer runs without memory
                break
            except (RuntimeError, ValueError) as error:
                kind = "complex images" if dtype.is_complex else "images"
                size = " × ".join(map(str, shape))
                raise InputError(
                    f"{self.name}: its block cannot take {kind} of {size}: {one_line(error)}"
                ) from None
        return max(sizes)

    def sequence_copies(self, ndim: int) -> float:
        """Return how many times the network holds the sequence: its start, two states, and one step."""
        pixel = torch.zeros((1,) * (ndim + 1))
        duals = []
        for term in terms_of(self.network.prior, pixel):
            parts = [part for part in factors(term.operator) if not isinstance(part, Diagonal)]
            duals.append(math.prod(part(pixel).numel() for part in parts))
        step = max(TEMPORARIES * max(duals, default=0), self.copies)
        return 1 + WORKING_COPIES + 2 * (1 + sum(duals)) + step

    def scale(self, setup: ProblemSetup, backend: str) -> float | None:
        """Return the unit that a normalising network finds for this scan, which other pieces then share."""
        if not self.network.normalise:
            return None
        scan = setup.scan
        scales = scales_of(setup.operator(scan, backend), scan.data)
        return float(typical_value(scan.data, scan.ray_weights, scales))

    def apply(
        self, setup: ProblemSetup, scan: BaseScan, backend: str, start: Tensor | None, scale: float | None
    ) -> Tensor:
        """Return the network's image of the setup's scan, or of a part of it."""
        self.tried_on(scan.sequence_shape, scan.dtype)
        network = copy.deepcopy(self.network).to(scan.data.device).eval()
        data = scan.data.to(_in_precision(scan.data.dtype, network))
        image = network(data, setup.operator(scan, backend), scan.ray_weights, start, scale=scale)
        if not image.isfinite().all():
            raise InputError(f"{self.name}: it makes NaN or infinite values of this scan")
        return image.to(scan.dtype)


def _in_precision(dtype: torch.dtype, network: Unrolled) -> torch.dtype:
    real = network.log_steps.dtype
    return torch.promote_types(real, torch.complex64) if dtype.is_complex else real
