"""Make a term's whole share of an iteration, by kernels that pass over the images once or twice.

The formulas are those of `steps`. Total variation and low rank have a kernel on each device.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.kernels.variation import Variation
from mrlr_torch.numerics import is_native, is_on_gpu, is_tracked, square_norm
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.numerics.scratch import new_empty, writable
from mrlr_torch.operators.base import Identity, Operator, factors
from mrlr_torch.operators.differences import Gradient, TimeDifference
from mrlr_torch.operators.patches import Patches
from mrlr_torch.priors.base import Term
from mrlr_torch.priors.norms import GroupNorm, L1Norm, NuclearNorm, SliceNuclearNorm, SubbandNuclearNorm
from mrlr_torch.priors.spectrum import CHUNK_ENTRIES, JACOBI_SIZES, MOST_COLUMNS, eigenvectors

LOW_RANK_SIZES = (16, 32, 64)
"""The numbers of frames in a patch up to which the GPU's kernels for low rank are compiled."""

MOST_PIXELS = 2**31 - 2**10
"""The most pixels in a patch on a GPU.

The kernels count them in 32 bits, and look up to a program's share beyond the last.
"""


class Numbers(NamedTuple):
    """A term's dual step σ, the primal step τ and the relaxation, as tensors on the images' device."""

    sigma: Tensor
    tau: Tensor
    relaxation: Tensor


def fused(
    term: Term, x: Tensor, dual: Tensor, *others: Tensor | float
) -> "FusedVariation | FusedLowRank | None":
    """Return the fused kernel for a term's step, or None if none serves it.

    No kernel serves if `x`, `dual`, the term or any of the `others` needs a gradient.
    """
    if torch.compiler.is_compiling():  # the compiler cannot list a new operator's parameters
        return None
    if dual.is_complex() or is_tracked(
        x, dual, term.weight, *others, *term.operator.parameters(), *term.operator.buffers()
    ):
        return None
    return FusedVariation.of(term, dual) or FusedLowRank.of(term, dual)


class FusedVariation(NamedTuple):
    """The kernel for total variation, in space or in time, of what the `inner` operators make of x.

    Attributes:
        layout: The kind of variation, and the four sizes in which the kernels see the images.
    """

    term: Term
    inner: list[Operator]
    layout: tuple[Variation, tuple[int, ...]]

    @staticmethod
    def of(term: Term, dual: Tensor) -> "FusedVariation | None":
        outer, *inner = factors(term.operator)
        if type(outer) not in (Gradient, TimeDifference) or type(term.norm) not in (L1Norm, GroupNorm):
            return None
        assert isinstance(outer, Gradient)
        if dual.ndim != outer.ndim + 2 or outer.ndim not in (2, 3) or term.weight.ndim:
            return None
        on_gpu = is_on_gpu(dual) and VARIATION_CHECK.passes(
            dual.device, dual.dtype, outer.ndim, instead="torch"
        )
        if not (on_gpu or is_native(dual)):
            return None
        return FusedVariation(term, inner, _layout(term, outer, dual.shape[1:]))

    def value(self, x: Tensor) -> Tensor:
        images = self._input(x)
        kind, shape = self.layout
        if is_on_gpu(images):
            return self.term.weight * gpu.variation.total(kind, images, shape)
        from mrlr_torch.kernels.cpu import variation

        return self.term.weight * variation.total(kind, images.view(shape).numpy())

    def step(
        self, x: Tensor, dual: Tensor, moved: Tensor, numbers: Numbers, in_place: bool
    ) -> tuple[Tensor, Tensor]:
        """Update the dual y, and subtract τ Kᴴ (2 y' - y) from `moved` in place.

        Returns:
            The relaxed dual, and parts that add up to |y' - y|².
        """
        images = self._input(x)
        sigma, tau, relaxation = numbers
        pull = new_empty(images).zero_() if self.inner else moved
        kind, shape = self.layout
        if is_on_gpu(images):
            dual, move = gpu.variation.ascend(
                kind, images, shape, dual.contiguous(), pull, sigma, self.term.weight, relaxation, tau
            )
        else:
            from mrlr_torch.kernels.cpu import variation

            dual = writable(dual, in_place)
            constants = (sigma, self.term.weight, relaxation, -tau)
            move = tau.new_tensor(
                variation.ascend(
                    kind, images.view(shape).numpy(), dual.numpy(), pull.numpy(), *map(float, constants)
                )
            )
        del images
        if self.inner:
            for operator in self.inner:
                pull = operator.adjoint(pull)
            moved += pull
        return dual, move

    def _input(self, x: Tensor) -> Tensor:
        for operator in reversed(self.inner):
            x = operator(x)
        return x.detach().contiguous()


def _layout(term: Term, differences: Operator, shape: Sequence[int]) -> tuple[Variation, tuple[int, ...]]:
    frames, *space = shape
    if isinstance(differences, TimeDifference):
        return Variation(1, 1, False, differences.periodic), (1, frames, math.prod(space[:-1]), space[-1])
    kind = Variation(4 - len(space), len(space), isinstance(term.norm, GroupNorm), False)
    return kind, (frames, *(1, *space)[-3:])


class FusedLowRank:
    """The kernel for a nuclear norm of patches, of values that are shaped `like` the term's dual.

    On a GPU the values have to be in float32.

    Attributes:
        frames: The most frames in a patch.
        pixels: The most pixels in a patch.
    """

    def __init__(self, term: Term, like: Tensor) -> None:
        assert isinstance(term.norm, NuclearNorm)
        self.term = term
        self.tilings = list(term.norm.tile(like, term.weight))
        self.frames = max(patches.size[0] for patches, _ in self.tilings)
        self.pixels = max(math.prod(patches.size[1:]) for patches, _ in self.tilings)
        shape = self.tilings[0][0].shape
        self._copies = like.shape[: -len(shape)]
        self._as_volumes = (math.prod(self._copies), shape[0], *(1, *shape[1:])[-3:])
        self._sizes = (self.frames, self.pixels, *self._as_volumes[2:])

    @staticmethod
    def of(term: Term, dual: Tensor) -> "FusedLowRank | None":
        if type(term.norm) not in (
            NuclearNorm,
            SubbandNuclearNorm,
            SliceNuclearNorm,
        ) or term.norm.ndim not in (2, 3):
            return None
        if not (is_native(dual) or (is_on_gpu(dual) and dual.dtype == torch.float32)):
            return None
        found = FusedLowRank(term, dual)
        if is_native(dual):
            return found if found.frames <= min(MOST_COLUMNS, found.pixels) else None
        if found.frames > max(JACOBI_SIZES) or found.pixels >= MOST_PIXELS:
            return None
        size = min(size for size in LOW_RANK_SIZES if size >= found.frames)
        return found if LOW_RANK_CHECK.passes(dual.device, dual.dtype, size, instead="torch") else None

    def value(self, x: Tensor) -> Tensor:
        z = self._input(x)
        if is_native(z):
            from mrlr_torch.kernels.cpu import lowrank

            return z.new_tensor(lowrank.total(*self._as_arrays(z)))
        sums = []
        for boxes, limits in self._chunks:
            squares, _ = eigenvectors(gpu.lowrank.grams(z, z, z.new_zeros(()), boxes, self._sizes))
            sums.append(squares.relu_().sqrt_().mul_(limits.unsqueeze(1)).sum(dtype=z.dtype))
        return sum(sums[1:], sums[0])

    def step(
        self, x: Tensor, dual: Tensor, moved: Tensor, numbers: Numbers, in_place: bool
    ) -> tuple[Tensor, Tensor]:
        """Do what `FusedVariation.step` does. The patches' matrices never take more room than one image."""
        dual = writable(dual, in_place)
        ahead, move = (self._on_cpu if is_native(dual) else self._on_gpu)(x, dual, numbers)
        moved.addcmul_(self.term.operator.adjoint(ahead), numbers.tau, value=-1)
        return dual, move

    def _input(self, x: Tensor) -> Tensor:
        return self.term.operator(x).detach().contiguous()

    @cached_property
    def _table(self) -> tuple[Tensor, Tensor]:
        """The `_boxes` of all patches, and each one's weight."""
        limits = torch.cat([w.expand(*self._copies, each.count).reshape(-1) for each, w in self.tilings])
        return _boxes(tuple(each for each, _ in self.tilings), self._as_volumes[0], limits.device), limits

    @cached_property
    def _chunks(self) -> list[tuple[Tensor, Tensor]]:
        """The `_table` in parts, whose Gram matrices take little room beside the images."""
        most = max(CHUNK_ENTRIES, math.prod(self._as_volumes) // 4) // self.frames**2
        boxes, limits = self._table
        return list(zip(boxes.split(most), limits.split(most), strict=True))

    def _as_arrays(self, z: Tensor) -> list[NDArray]:
        """Return K x as `(copies, T, D, H, W)`, and the `_table`."""
        return [each.numpy() for each in (z.view(self._as_volumes), *self._table)]

    def _on_cpu(self, x: Tensor, dual: Tensor, numbers: Numbers) -> tuple[Tensor, Tensor]:
        """Update the dual, and return 2 y' - y and the parts of |y' - y|²."""
        from mrlr_torch.kernels.cpu import lowrank

        z, boxes, limits = self._as_arrays(self._input(x))
        ahead = new_empty(dual)
        constants = (float(numbers.sigma), float(numbers.relaxation))
        move = lowrank.ascend(z, boxes, limits, dual.numpy(), ahead.numpy(), constants)
        return ahead, dual.new_tensor(move)

    def _on_gpu(self, x: Tensor, dual: Tensor, numbers: Numbers) -> tuple[Tensor, Tensor]:
        z = self._input(x)
        ahead = torch.empty_like(dual)
        moves = []
        for boxes, limits in self._chunks:
            grams = gpu.lowrank.grams(z, dual, numbers.sigma, boxes, self._sizes)
            values, vectors = eigenvectors(grams, limits)
            del grams
            spectrum = values.contiguous(), vectors.contiguous(), limits
            constants = numbers.sigma, numbers.relaxation
            moves.append(gpu.lowrank.clip(z, dual, ahead, boxes, self._sizes, spectrum, *constants))
        return ahead, moves[0] if len(moves) == 1 else torch.cat(moves)


@lru_cache(16)
def _boxes(tilings: tuple[Patches, ...], copies: int, device: torch.device) -> Tensor:
    """Return each patch's offset and its four sides, for so many sequences, in the order of `tilings`."""
    tables = []
    for patches in tilings:
        corners, sides = patches.corners()
        starts = np.arange(copies)[:, None] * math.prod(patches.shape) + np.ravel_multi_index(
            tuple(corners.T), patches.shape
        )
        sides = sides if patches.ndim == 3 else np.insert(sides, 1, 1, 1)
        tables.append(np.column_stack([starts.ravel(), np.tile(sides, (copies, 1))]))
    return torch.tensor(np.ascontiguousarray(np.concatenate(tables)), device=device)


def _beside_formulas(
    term: Term, shape: tuple[int, ...], make: Callable, device: torch.device, dtype: torch.dtype
) -> list[tuple[Tensor, Tensor]]:
    """Return what a kernel makes of noise, each beside what the formulas give on the CPU."""
    x = seeded_noise(torch.empty(shape, dtype=dtype))
    old = term.operator(x).flip(-1)
    numbers = Numbers(*x.new_tensor([0.5, 0.3, 1.7]).to(device))
    new = term.norm.ascend(old, term.operator(x), x.new_tensor(0.5), term.weight.to(dtype))
    kernel = make(term._replace(weight=term.weight.to(device, dtype)))
    moved = torch.zeros_like(x, device=device)
    dual, move = kernel.step(x.to(device), old.to(device), moved, numbers, False)
    return [
        (dual, old.lerp(new, 1.7)),
        (moved, -0.3 * term.operator.adjoint(2 * new - old)),
        (move.sum(), square_norm(new - old)),
        (kernel.value(x.to(device)), term.norm(term.operator(x), term.weight.to(dtype))),
    ]


def _variation_trial(device: torch.device, dtype: torch.dtype, ndim: int) -> list[tuple[Tensor, Tensor]]:
    pairs = []
    group = GroupNorm()
    shape = (3, 4, 5, 37)[-ndim - 1 :]
    group.ndim = ndim
    for norm, differences in (group, Gradient(ndim)), (L1Norm(), TimeDifference(ndim)):
        term = Term(norm, differences, torch.ones(()))
        pairs += _beside_formulas(
            term, shape, lambda own: FusedVariation(own, [], _layout(own, own.operator, shape)), device, dtype
        )
    return pairs


def _low_rank_trial(device: torch.device, dtype: torch.dtype, frames: int) -> list[tuple[Tensor, Tensor]]:
    shape = (frames - 1, 9, 7)  # so that some of each kernel's matrices is padding
    term = Term(NuclearNorm((9, 5)), Identity(), torch.tensor(5.0))
    return _beside_formulas(term, shape, lambda own: FusedLowRank(own, torch.empty(shape)), device, dtype)


VARIATION_CHECK = SelfCheck("the Triton kernel for total variation", _variation_trial, 1e-5)
LOW_RANK_CHECK = SelfCheck("the Triton kernel for low rank", _low_rank_trial, 1e-4)
