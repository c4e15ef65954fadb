"""Unroll a fixed number of primal-dual iterations, each with constants of its own to learn."""

import ctypes
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.nn.block import CONTEXT, applied
from mrlr_torch.nn.scales import Scales, noise_level, penalty_bound, scales_of, typical_value
from mrlr_torch.nn.states import make_steps_relative, only_what_is_learned
from mrlr_torch.numerics import as_complex, at_least_single, eager, real_like
from mrlr_torch.numerics.checks import require_ray_weights
from mrlr_torch.numerics.modules import asked_for, is_learned
from mrlr_torch.operators.base import Diagonal, Operator, require_trailing
from mrlr_torch.priors import Prior
from mrlr_torch.priors.base import Term
from mrlr_torch.priors.reweighting import awaits_first_image
from mrlr_torch.scan import BaseScan, ScanBatch
from mrlr_torch.solvers import PDHG, Problem, State, pdhg_step
from mrlr_torch.solvers.misfit import Misfit
from mrlr_torch.solvers.problem import bound_of, require_operator, terms_of

Variables = tuple[Tensor, ...]
"""The unknowns x and then the duals, as a flat tuple."""

_trim_heap = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
"""glibc's call that returns freed memory to the system, if there is one.

glibc keeps freed images that lie between the graph's small nodes, which would undo the checkpoints' saving.
"""


class Unrolled(nn.Module):
    """An unrolled network, which maps data to images by `iterations` steps of the default solver.

    Each step learns its step sizes, its relaxation and a factor on each of the prior's weights. Untrained,
    they are the ones that the solver begins with. The steps are relative to the operators' norms, so one
    network serves every geometry, size and number of frames.

    Args:
        operator: The operator for calls that give none. It has to know its input's shape, as a `Projector`
            does.
        prior: The regulariser. Its own parameters, if it has any, are trained too.
        iterations: The number of steps.
        block: A network that acts on the image in every step, or a list with one for each step. It gets and
            returns `(batch, T, *space)`. `Block` makes one of a plain 2D or 3D network. A block also gets
            each of these arguments that its `forward` has without a default: `residual`, which is
            Aᴴ W (data - A x) / |A|² for its image x; `iteration`, which counts from 0; and `sigma`, the noise
            level of each sample, `(batch,)`.
        residual: Add the block's output to the image. Otherwise the output replaces the image, as a
            denoiser's does.
        normalise: Work on each image in units of its own `scale`, so that the prior's weights and the block
            serve images of any brightness.
        nonnegative: Keep the image at 0 or above. The default is True for a `Projector`, and otherwise False.
        checkpoint: Save memory by computing the steps again during the backward pass.

    Attributes:
        log_steps: The logarithms of each iteration's step sizes, `(iterations, 2 + penalties)`. The primal
            step is first, then the data term's dual step, and then those of the prior's terms.
        log_weights: The logarithms of the factors on the prior's weights, `(iterations, penalties)`.
        relaxations: The relaxation of each iteration, `(iterations,)`.

    >>> import mrlr_torch as mrlr
    >>> network = Unrolled(prior=mrlr.MRLR(0.1), iterations=3)
    >>> scan = mrlr.phantom.simulate(size=16, views=40, window=10)
    >>> network(scan.sinogram, mrlr.Projector(scan.geometry)).shape
    torch.Size([4, 16, 16])
    """

    residual = True
    normalise = False

    def __init__(
        self,
        operator: Operator | None = None,
        prior: Prior | None = None,
        iterations: int = 10,
        *,
        block: nn.Module | Sequence[nn.Module] | None = None,
        residual: bool = True,
        normalise: bool = False,
        nonnegative: bool | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        self.iterations = require_count("the number of iterations", iterations)
        self.checkpoint = checkpoint
        self.residual = residual
        self.normalise = normalise
        self.nonnegative = nonnegative
        self.operator = operator
        self.prior = prior
        self.block = nn.ModuleList(block) if isinstance(block, Sequence) else block
        if isinstance(self.block, nn.ModuleList) and len(self.block) != iterations:
            raise InputError(f"there are {len(self.block)} blocks for {iterations} iterations")
        if not all(map(callable, self.blocks())):
            raise InputError(f"a block must be a module, not {type(block).__name__}")
        like = torch.zeros(1, 1, 1)
        self._scales: Scales | None = None
        self._bounds: dict[tuple[int, ...], list[float]] = {}
        if operator is not None:
            like = self._measure_own_operator().like
        terms = terms_of(prior, like)
        if any(map(awaits_first_image, terms)):
            raise InputError("a network makes no first solve, so a Reweighted prior needs its first image")
        count = len(terms)
        dual_step = PDHG.SAFETY / (1 + count) / PDHG.FIRST
        steps = like.real.new_tensor([PDHG.FIRST] + [dual_step] * (1 + count))
        self.log_steps = nn.Parameter(steps.log().repeat(iterations, 1))
        self.log_weights = nn.Parameter(steps.new_zeros(iterations, count))
        self.relaxations = nn.Parameter(steps.new_full((iterations,), PDHG.RELAXATION))
        only_what_is_learned(self)

    def blocks(self) -> list[nn.Module]:
        """Return the block of each iteration, or the one that all share, or none."""
        if self.block is None:
            return []
        return list(self.block) if isinstance(self.block, nn.ModuleList) else [self.block]

    @torch.no_grad()
    def _measure_own_operator(self) -> Scales:
        require_operator(self.operator)
        assert self.operator is not None
        self._scales = scales = scales_of(self.operator, self.operator(self.operator.example()))
        self._require_real(scales.like)
        self._penalty_bounds(terms_of(self.prior, scales.like), scales.like)
        return scales

    def _require_real(self, like: Tensor) -> None:
        if self.nonnegative and like.is_complex():
            raise InputError("a complex image cannot be non-negative")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self._scales is not None:
            self._scales = self._scales.to(lambda values: values.to(fn(values.new_empty(0)).device))
        return super()._apply(fn, recurse)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. One from before 0.3 holds its posed problem and absolute steps, and is converted."""
        super().__setstate__(state)
        if posed := self.__dict__.pop("_posed", None):
            del self.factor, self.gains, self._data_shape
            self.nonnegative = posed.nonnegative
            self._bounds = {}
            self.has_absolute_steps = True
            make_steps_relative(self)
            only_what_is_learned(self)

    def own_bounds(self) -> list[float]:
        """Return the bounds that the dual steps are relative to with the network's own operator.

        The data term's bound is first, and then that of each of the prior's terms.
        """
        scales = self._measure_own_operator()
        terms = terms_of(self.prior, scales.like)
        return [float(scales.bound), *(bound_of(term, scales.like) for term in terms)]

    def forward(
        self,
        data: Any,
        operator: Operator | None = None,
        ray_weights: Tensor | None = None,
        start: Any = None,
        *,
        scale: float | Tensor | None = None,
        sigma: float | Tensor | None = None,
    ) -> Any:
        """Reconstruct images from data or from scans.

        Args:
            data: Measurements shaped as the operator's output, with any batch axes in front; or a scan; or a
                `ScanBatch` or list of scans. Scans bring their own operator and ray weights.
            operator: The operator that made the data, or a `Stack` with one for each sample. None is the
                network's own.
            ray_weights: Factors on the squared residuals, which broadcast to the data.
            start: The images to begin with, in place of zero. A batch of scans takes a sequence for each.
            scale: The image value that the prior and the block see as 1, as a number or one for each sample.
                None is 1, or what `normalise` finds.
            sigma: The noise level for blocks that ask for it, in the image's unit, as a number or one for
                each sample. None is the standard deviation of the data's noise divided by |A|. Blocks get it
                divided by `scale`, as they do the image.

        Returns:
            The images, `(..., T, *space)`. Those of a batch of scans are one tensor if their shapes agree,
            and otherwise a list.
        """
        if not isinstance(data, Tensor):
            if operator is not None or ray_weights is not None:
                raise InputError(
                    "a scan has its own operator and ray weights; give them with a tensor of data"
                )
            if not isinstance(data, BaseScan):
                return self._each_group(ScanBatch(data), start, scale, sigma)
            data, operator, ray_weights = _unpacked(data)
        problem, bounds, unit, level = self._pose(at_least_single(data), operator, ray_weights, scale, sigma)
        state = problem.start(self.log_steps, start)
        x = problem.join(problem.parts(state.x)[0] / unit)
        (estimate,) = self._run(problem, bounds, level, range(self.iterations), x, *state.duals)
        return problem.parts(estimate)[0] * unit

    def _each_group(
        self,
        batch: ScanBatch,
        starts: Tensor | Sequence[Tensor] | None,
        scale: float | Tensor | None,
        sigma: float | Tensor | None,
    ) -> Tensor | list[Tensor]:
        """Reconstruct a batch of scans, with one call for each group of scans that can share a launch."""
        if starts is not None and len(starts) != len(batch):
            raise InputError(f"there are {len(starts)} starting images for {len(batch)} scans")
        found: dict[int, Tensor] = {}
        for numbers in batch.groups():
            alike = ScanBatch(batch[n] for n in numbers)
            start = None if starts is None else torch.stack([starts[n] for n in numbers])
            given = {"scale": scale} | ({} if sigma is None else {"sigma": sigma})
            of_group: dict[str, Any] = {name: _of_samples(values, numbers) for name, values in given.items()}
            made = self.forward(*_unpacked(alike), start, **of_group)
            found |= zip(numbers, made, strict=True)
        images = [found[n] for n in range(len(batch))]
        return torch.stack(images) if len({(each.shape, each.dtype) for each in images}) == 1 else images

    def _pose(
        self,
        data: Tensor,
        operator: Operator | None,
        ray_weights: Tensor | None,
        scale: float | Tensor | None,
        sigma: float | Tensor | None,
    ) -> tuple[Problem, Tensor, Tensor, Tensor | None]:
        """Return the problem in the images' unit, its steps' bounds, that unit, and any noise level in it.

        The data term is divided by its bound and weighted by its square, so one step size suits all samples.
        """
        own = operator is None or operator is self.operator
        operator = self.operator if own else operator
        if operator is None:
            raise InputError("this network has no operator of its own; call it with one, or with a scan")
        require_operator(operator)
        if ray_weights is not None:
            ray_weights = real_like(ray_weights, data)
            eager(require_ray_weights)(ray_weights, tuple(data.shape))
        known = self._scales if own and ray_weights is None and not is_learned(operator) else None
        scales = (known or scales_of(operator, data, ray_weights)).to(lambda values: real_like(values, data))
        require_trailing("the data", data, scales.data_shape)
        self._require_real(scales.like)
        data = as_complex(data) if scales.like.is_complex() else data
        like = (data if scales.like.is_complex() else data.real).new_zeros(()).expand(scales.like.shape)
        batch = tuple(data.shape[: -len(scales.data_shape)])

        if scale is None and self.normalise:
            scale = typical_value(data, ray_weights, scales)
        unit = like.real.new_ones(batch) * (1 if scale is None else scale)
        factor = (1 if ray_weights is None else ray_weights.sqrt()) / (scales.norm * scales.bound)
        misfit = Misfit(factor * data / unit.reshape(*batch, *[1] * len(scales.data_shape)), scales.gains)
        fit = Term(misfit, Diagonal(factor).after(operator), scales.bound**2)
        penalties = terms_of(self.prior, like)
        nonnegative = self.nonnegative
        if nonnegative is None:
            nonnegative = operator.nonnegative and not like.is_complex()
        problem = Problem(fit, 1.0, 1.0, factor, like, batch, nonnegative, tuple(penalties))
        one = like.real.new_ones(())
        bounds = torch.stack([one, one, *self._penalty_bounds(penalties, like)])
        level = None
        if any(asked_for(block, ["sigma"]) for block in self.blocks()):
            level = ((noise_level(data, ray_weights, scales) if sigma is None else sigma) / unit).reshape(-1)
        return problem, bounds, unit.reshape(*batch, *[1] * like.ndim), level

    def _penalty_bounds(self, terms: list[Term], like: Tensor) -> list[Tensor]:
        if any(is_learned(term.operator) for term in terms):
            return [penalty_bound(term, like) for term in terms]
        shape = tuple(like.shape)
        if shape not in self._bounds:
            self._remember_bounds(terms, like)
        return [like.real.new_full((), bound) for bound in self._bounds[shape]]

    @eager
    def _remember_bounds(self, terms: list[Term], like: Tensor) -> None:
        self._bounds[tuple(like.shape)] = [bound_of(term, like) for term in terms]

    def _run(
        self, problem: Problem, bounds: Tensor, sigma: Tensor | None, numbers: range, *variables: Tensor
    ) -> Variables:
        """Make the steps of these `numbers`. Checkpoints nest: one for each of √n runs, then one a step."""
        if len(numbers) == 1:
            return self._step(problem, bounds, sigma, numbers[0], *variables)
        length = int(self.iterations**0.5) if len(numbers) == self.iterations else 1
        for first in range(0, len(numbers), length):
            run = partial(self._run, problem, bounds, sigma, numbers[first : first + length])
            variables = (
                checkpoint(run, *variables, use_reentrant=False) if self.checkpoint else run(*variables)
            )
        return variables

    def _step(
        self, problem: Problem, bounds: Tensor, sigma: Tensor | None, number: int, x: Tensor, *duals: Tensor
    ) -> Variables:
        """Return the next variables or, from the last step, the estimate alone."""
        if self.checkpoint and x.is_cpu and not torch.compiler.is_compiling() and _trim_heap is not None:
            _trim_heap(0)
        steps, factors, relaxation = (
            real_like(values.select(0, number), x)
            for values in (self.log_steps, self.log_weights, self.relaxations)
        )
        penalties = tuple(
            term._replace(weight=term.weight * factor)
            for term, factor in zip(problem.penalties, factors.exp().unbind(), strict=True)
        )
        block = self.block[number] if isinstance(self.block, nn.ModuleList) else self.block
        refine = None if block is None else partial(self._refine, problem, block, number, sigma)
        state = State(x, duals, steps.exp() / bounds**2, x)
        state = pdhg_step(replace(problem, penalties=penalties), state, relaxation, refine)
        return (state.estimate,) if number == self.iterations - 1 else (state.x, *state.duals)

    def _refine(
        self, problem: Problem, block: nn.Module, number: int, sigma: Tensor | None, x: Tensor
    ) -> Tensor:
        image, *others = problem.parts(x)
        batch = image.reshape(-1, *problem.like.shape)
        asked = asked_for(block, CONTEXT)
        offered: dict[str, Any] = {"iteration": number, "sigma": sigma}
        if "residual" in asked:
            fit = problem.fit
            residual = fit.operator.adjoint(fit.weight * (problem.misfit.data - fit.operator(image)))
            offered["residual"] = residual.reshape(batch.shape)
        out = applied("the block", block, batch, **{name: offered[name] for name in asked}).reshape(
            image.shape
        )
        return problem.join(image + out if self.residual else out.to(image.dtype), *others)


def _of_samples(values: float | Tensor | None, numbers: list[int]) -> float | Tensor | None:
    """Return the values of some samples of a batch. One value for all stays as it is."""
    return values[numbers] if isinstance(values, Tensor) and values.numel() > 1 else values


@eager
def _unpacked(scan: BaseScan | ScanBatch) -> tuple[Tensor, Operator, Tensor | None]:
    return scan.data, scan.operator(), scan.ray_weights
