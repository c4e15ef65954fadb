"""The convex functions g of a prior g(K x), each with the one proximal step that the solvers need."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError, require_count, require_number
from mrlr_torch.numerics import at_least_single, is_tracked, real_like, square_norm
from mrlr_torch.numerics.modules import asked_for
from mrlr_torch.numerics.scratch import new_empty, out_in_place, out_like
from mrlr_torch.operators.base import keep_constant
from mrlr_torch.operators.patches import Patches, Size, patch_size, shared_patches
from mrlr_torch.operators.wavelet import Region, subbands
from mrlr_torch.priors.thresholding import clip_singular_values, nuclear_norm

LARGE = 1 << 23
"""A sequence with more pixels than this is thresholded a subband at a time.

A subband is then still work enough for a launch, and two copies of the sequence are saved.
"""


class Norm(nn.Module):
    """A convex function g with a weight, as a term of a prior applies it to the output of its operator.

    To make one, subclass this class and define `forward`. Define `project` too for a true norm, and `ascend`
    for any other function.

    Attributes:
        ndim: The number of spatial axes of the input.
        weights: How many weights the norm can take in place of a single one, such as one for each wavelet
            level. A weight with two axes or more is a map.
    """

    ndim: int = 2
    weights: int = 1

    if TYPE_CHECKING:

        def __call__(self, z: Tensor, weight: Tensor) -> Tensor: ...

    def forward(self, z: Tensor, weight: Tensor) -> Tensor:
        """Return weight · g(z), summed over the batch.

        Args:
            z: The output of the term's operator, `(..., T, *space)`.
            weight: A scalar, a vector of `weights` numbers, or a map.
        """
        raise NotImplementedError

    def project(self, z: Tensor, weight: Tensor) -> Tensor:
        """Return the nearest point to `z` whose dual norm is at most `weight`: z less its proximal map.

        Args:
            z: A point, shaped as the output of the term's operator.
            weight: The radius of the dual ball, shaped as in `forward`.
        """
        raise NotImplementedError

    def ascend(self, dual: Tensor, z: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        """Return the next dual variable: the proximal map of step · (weight · g)* at `dual + step * z`.

        Args:
            dual: The dual variable, shaped as `z`.
            z: The output of the term's operator for the current images.
            step: The dual step size, a scalar.
            weight: As in `forward`.
        """
        z = torch.addcmul(dual, z, step, out=out_like(z, dual, step))  # lets go of the argument
        return self.project(z, weight)

    def spread(self, weight: Tensor, z: Tensor) -> Tensor:
        """Return a weight in a shape that broadcasts to `z`.

        Args:
            weight: A scalar, or a map that broadcasts to the images. A map with batch axes has all of them.
            z: The output of the term's operator.
        """
        if weight.ndim == 0:
            return weight
        placed = self._behind_batch(weight, z)
        sizes = zip(placed.shape[::-1], z.shape[::-1], strict=False)
        if placed.ndim > z.ndim or any(have != 1 and have != want for have, want in sizes):
            images = (*z.shape[: max(weight.ndim - self.ndim - 1, 0)], *z.shape[-self.ndim - 1 :])
            raise InputError(f"a map of weights of shape {tuple(weight.shape)} does not fit images {images}")
        return placed

    def _behind_batch(self, weight: Tensor, z: Tensor) -> Tensor:
        """Give a map the axes that an operator puts between batch and frames, as a gradient's components."""
        batch = weight.shape[: -self.ndim - 1]
        sequence = weight.shape[-self.ndim - 1 :]
        return weight.reshape(*batch, *[1] * (z.ndim - weight.ndim), *sequence) if batch else weight

    def noise_gain(self, shape: tuple[int, ...]) -> float:
        """Return the weight that would just remove noise of unit variance.

        Args:
            shape: The shape of the sequence, `(T, *space)`.
        """
        return 1.0


def _shorten(z: Tensor, square: Tensor, limit: Tensor) -> Tensor:
    """Scale `z` to a length of at most `limit`. `square` is its squared length, and may be overwritten."""
    floor = (limit * limit).clamp_min(torch.finfo(square.dtype).tiny)
    length = torch.maximum(square, floor, out=out_in_place(square, floor)).sqrt_()
    factor = torch.div(limit, length, out=out_in_place(length, limit))
    return torch.mul(z, factor, out=out_like(z, factor))


def _squared_length(*components: Tensor) -> Tensor:
    parts = []
    for z in components:
        parts += [z.real, z.imag] if z.is_complex() else [z]
    first, *rest = parts
    total = torch.mul(first, first, out=out_like(first))
    for part in rest:
        total = torch.addcmul(total, part, part, out=out_in_place(total))
    return total


class L1Norm(Norm):
    """The L1 norm: the sum of magnitudes."""

    def forward(self, z: Tensor, weight: Tensor) -> Tensor:
        if weight.ndim:
            return (self.spread(weight, z) * z.abs()).sum()
        return weight * torch.linalg.vector_norm(z, 1, -1).sum()

    def project(self, z: Tensor, weight: Tensor) -> Tensor:
        weight = self.spread(weight, z)
        if z.is_complex():
            return _shorten(z, _squared_length(z), weight)
        return torch.clamp(z, -weight, weight, out=out_like(z, weight))


class Huber(Norm):
    """Huber's function (1964): the sum of |z|² / 2 up to `threshold`, beyond which a term grows linearly.

    As the `data_term` of `reconstruct`, it lets a few wrong measurements pull no harder than the threshold.

    Args:
        threshold: Where the parabola turns into a line, in the unit of `z`. For a data term that is the unit
            of the data, times the root of any ray weights.
    """

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.threshold = require_number("Huber's threshold", threshold, above=0)

    def extra_repr(self) -> str:
        return f"threshold={self.threshold:g}"

    def forward(self, z: Tensor, weight: Tensor) -> Tensor:
        inner = z.abs().clamp_max(self.threshold)
        return (self.spread(weight, z) * inner * (z.abs() - inner / 2)).sum()

    def ascend(self, dual: Tensor, z: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        weight = self.spread(weight, z)
        free = (dual + step * z) * weight / (weight + step)
        return _shorten(free, _squared_length(free), weight * self.threshold)


class GroupNorm(Norm):
    """The L2,1 norm: the sum of the lengths of the vectors in `(..., components, T, *space)`."""

    def _square(self, z: Tensor) -> Tensor:
        return _squared_length(*z.split(1, -self.ndim - 2))

    def forward(self, z: Tensor, weight: Tensor) -> Tensor:
        floor = torch.finfo(z.dtype).tiny  # for a finite gradient at 0
        lengths = self._square(z).clamp_min_(floor).sqrt_()
        return (self.spread(weight, z) * lengths).sum() if weight.ndim else weight * lengths.sum()

    def project(self, z: Tensor, weight: Tensor) -> Tensor:
        return _shorten(z, self._square(z), self.spread(weight, z))


class NuclearNorm(Norm):
    """The sum of the nuclear norms of the patches' Casorati matrices, as `Patches` cuts them.

    Args:
        patch: The side of a patch in pixels, or a side for each spatial axis. None is the whole image.
        span: The most frames in a patch. None is all of them.

    Attributes:
        first_slice: The slice at which the input begins in a larger volume, whose grid of patches is kept.
    """

    first_slice = 0

    def __init__(self, patch: Size | None = None, span: int | None = None) -> None:
        super().__init__()
        self.patch: Any = None if patch is None else patch_size(patch)
        self.span = None if span is None else require_count("span", span)

    def extra_repr(self) -> str:
        return f"patch={self.patch}, span={self.span}"

    def tilings(self, shape: tuple[int, ...], weight: Tensor) -> Iterator[tuple[Patches, Tensor]]:
        """Yield sets of patches that together cover the sequence once, each with its weight.

        Args:
            shape: The shape of the sequence, `(T, *space)`.
            weight: A scalar, or a vector of `weights` numbers.
        """
        whole = tuple(slice(0, n) for n in shape[1:])
        for region in _cut_at_grid(whole, self.patch, self.first_slice):
            yield shared_patches(shape, self.patch, self.span, [region]), weight

    def noise_gain(self, shape: tuple[int, ...]) -> float:
        """Return the largest singular value of a patch of unit noise, in a sequence of this `shape`."""
        frames, *space = shape
        sides = self._first_patch() or space
        pixels = math.prod(map(min, list(sides) * (len(space) // len(sides)), space))
        return pixels**0.5 + min(frames, self.span or frames) ** 0.5

    def _first_patch(self) -> tuple[int, ...] | None:
        return self.patch

    def tile(self, z: Tensor, weight: Tensor) -> Iterator[tuple[Patches, Tensor]]:
        """Return the `tilings` of the images `z`. If `weight` is a map, each patch gets its own weight."""
        if z.ndim <= self.ndim:
            raise InputError(
                f"low rank needs frames: (..., T, {self.ndim} sizes), not shape {tuple(z.shape)}"
            )
        shape = tuple(z.shape[-self.ndim - 1 :])
        if weight.ndim < 2:
            return self.tilings(shape, weight)
        pixels = self.spread(self._stretched(weight, shape), z)
        pixels = pixels.expand(*pixels.shape[: -len(shape)], *shape)
        return iter([(patches, patches.means(pixels)) for patches, _ in self.tilings(shape, z.new_ones(()))])

    def _stretched(self, weight: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Stretch a map to a weight for each pixel.

        Along each axis the map has an entry for each pixel or for each patch, or else its entries cover the
        axis evenly.
        """
        sides = shared_patches(shape, self._first_patch(), self.span, [tuple(slice(0, n) for n in shape[1:])])
        for axis in range(-min(weight.ndim, len(shape)), 0):
            have = weight.shape[axis]
            size = shape[axis]
            side = sides.size[axis]
            if 1 < have < size:
                places = torch.arange(size, device=weight.device)
                cells = places // side if have == math.ceil(size / side) else places * have // size
                weight = weight.index_select(axis, cells)
        return weight

    def forward(self, z: Tensor, weight: Tensor) -> Tensor:
        return torch.stack(
            [(w * nuclear_norm(patches(z))).sum() for patches, w in self.tile(z, weight)]
        ).sum()

    def project(self, z: Tensor, weight: Tensor) -> Tensor:
        tilings = self.tile(z, weight)
        z = at_least_single(z)
        if is_tracked(z, weight):
            first, *rest = (patches.adjoint(clip_singular_values(patches(z), w)) for patches, w in tilings)
            return sum(rest, first)
        out = new_empty(z)
        for patches, w in tilings:
            patches.paste(clip_singular_values(patches(z), w), out)
        return out


class SubbandNuclearNorm(NuclearNorm):
    """The `NuclearNorm` within each subband of the output of `Wavelet`.

    Args:
        levels: The number of levels of the wavelet transform.
        patch: A size in coefficients, or a list of sizes for the levels and subbands, as in `MRLR`.
        span: The most frames in a patch. None is all of them.
    """

    def __init__(self, levels: int, patch: Any, span: int | None = None) -> None:
        super().__init__(span=span)
        self.levels = levels
        self.weights = levels + 1
        each = patch if isinstance(patch, list) else [patch] * self.weights
        if len(each) != self.weights:
            raise InputError(
                f"patch lists {len(each)} sizes, but {levels} levels and the approximation "
                f"need {self.weights}; a rectangle for all levels is a tuple"
            )
        self.patch = [[patch_size(size) for size in _per_subband(level)] for level in each]

    def _first_patch(self) -> tuple[int, ...]:
        return self.patch[0][0]

    def tilings(self, shape: tuple[int, ...], weight: Tensor) -> Iterator[tuple[Patches, Tensor]]:
        lay_out = _subband_patches.__wrapped__ if torch.compiler.is_compiling() else _subband_patches
        sizes = tuple(tuple(level) for level in self.patch)
        for patches, level in lay_out(tuple(shape), sizes, self.span, self.first_slice, weight.ndim > 0):
            yield patches, weight.select(0, level) if weight.ndim else weight


@lru_cache(maxsize=64)
def _subband_patches(
    shape: tuple[int, ...], patch: tuple, span: int | None, first_slice: int, by_level: bool
) -> list[tuple[Patches, int]]:
    """Return sets of patches, each with its level. Subbands with one size and one weight make one set."""
    alike = defaultdict(list)
    levels = len(patch) - 1
    for level, (regions, sizes) in enumerate(zip(subbands(shape[1:], levels), patch, strict=True)):
        if len(sizes) not in (1, len(regions)):
            raise InputError(
                f"a level has {len(regions)} subbands, but patch lists {len(sizes)} sizes for it"
            )
        for region, size in zip(regions, sizes * (len(regions) // len(sizes)), strict=True):
            for part in _cut_at_grid(region, size, first_slice >> min(level + 1, levels)):
                cut_down = min(axis.stop - axis.start for axis in part) < max(size)
                depth = min(part[0].stop - part[0].start, size[0]) if len(part) == 3 else 0
                alike[size, level if by_level or cut_down else -1, depth].append(part)
    sets = []
    for (size, level, _), regions in alike.items():
        batches = [regions] if math.prod(shape) <= LARGE else [[region] for region in regions]
        sets += [(shared_patches(shape, size, span, batch), level) for batch in batches]
    return sets


def _cut_at_grid(region: Region, patch: Sequence[int] | None, offset: int) -> list[Region]:
    """Cut a volume into whole layers of patches and thinner ones at its ends, so that none needs padding.

    The grid begins `offset` slices before the region.
    """
    if patch is None or len(region) < 3:
        return [region]
    start, stop = region[0].start, region[0].stop
    side = patch[0]
    first = min(start + -offset % side, stop)
    cuts = sorted({start, first, stop - (stop - first) % side, stop})
    return [(slice(*ends), *region[1:]) for ends in pairwise(cuts)] or [region]


def _per_subband(level: Any) -> Sequence[Size]:
    return level if isinstance(level, list) and level else [level]


class SliceNuclearNorm(NuclearNorm):
    """The sum of the nuclear norms of square tiles within the subbands, for each frequency in time.

    Its input is what `CosineSlices` makes of the output of `Wavelet`. In a volume, each slice has its tiles.

    Args:
        levels: The number of levels of the wavelet transform.
        side: The side of a tile, in coefficients.
    """

    def __init__(self, levels: int, side: int) -> None:
        super().__init__(require_count("the patch size", side))
        self.levels = levels
        self.weights = levels + 1

    def noise_gain(self, shape: tuple[int, ...]) -> float:
        return sum(min(self.patch[0], n) ** 0.5 for n in shape[-2:])

    def tile(self, z: Tensor, weight: Tensor) -> Iterator[tuple[Patches, Tensor]]:
        if weight.ndim > 1:
            raise InputError("the tensor nuclear norm takes one weight, or one for each level, but no map")
        return super().tile(z, weight)

    def tilings(self, shape: tuple[int, ...], weight: Tensor) -> Iterator[tuple[Patches, Tensor]]:
        lay_out = _slice_tiles.__wrapped__ if torch.compiler.is_compiling() else _slice_tiles
        for level, patches in enumerate(lay_out(tuple(shape), self.levels, self.patch[0])):
            if patches is not None:
                yield patches, weight.select(0, level) if weight.ndim else weight


@lru_cache(maxsize=64)
def _slice_tiles(shape: tuple[int, ...], levels: int, side: int) -> list[Patches | None]:
    """Return the tiles of each level for values `(H, T, W)` or `(H, D, T, W)`, or None if it is empty."""
    height, *depth, frames, width = shape
    one_row = (1,) * (len(shape) - 2) + (side,)
    tiles = []
    for regions in subbands((*depth, height, width), levels):
        boxes = [(rows, *slices, slice(0, frames), columns) for *slices, rows, columns in regions]
        boxes = [box for box in boxes if all(axis.stop > axis.start for axis in box)]
        tiles.append(Patches(shape, one_row, side, boxes) if boxes else None)
    return tiles


class Denoising(Norm):
    """The function that a denoiser D implies.

    Its proximal map for a step s moves s / (1 + s) of the way to the output of D.
    """

    def __init__(self, denoiser: nn.Module, sigma: float | Tensor | None = None) -> None:
        super().__init__()
        self.denoiser = denoiser
        if sigma is not None:
            keep_constant(
                self, "sigma", sigma if isinstance(sigma, Tensor) else require_number("sigma", sigma, least=0)
            )
        elif isinstance(denoiser, nn.Module) and asked_for(denoiser, ["sigma"]):
            raise InputError(
                "this denoiser takes a noise level; give it as Denoiser(module, weight, sigma=...)"
            )

    def _noise(self, z: Tensor) -> Tensor:
        batch = z.reshape(-1, *z.shape[-self.ndim - 1 :])
        sigma = getattr(self, "sigma", None)
        level = {} if sigma is None else {"sigma": real_like(sigma, z).expand(len(batch))}
        clean = self.denoiser(batch, **level)
        if clean.shape != batch.shape:
            raise InputError(f"the denoiser turned shape {tuple(batch.shape)} into {tuple(clean.shape)}")
        return z - clean.reshape(z.shape)

    def forward(self, z: Tensor, weight: Tensor) -> Tensor:
        return square_norm(self.spread(weight, z).sqrt() * self._noise(z)) / 2

    def ascend(self, dual: Tensor, z: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        weight = self.spread(weight, z)
        return step * weight / (step + weight) * self._noise(z + dual / step)
