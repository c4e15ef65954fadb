"""Cut a sequence into patches that do not overlap, as Casorati matrices."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.numerics import eager
from mrlr_torch.numerics.scratch import new_empty
from mrlr_torch.operators.base import OpaqueOperator, require_trailing
from mrlr_torch.operators.custom import recipe, traceable
from mrlr_torch.operators.wavelet import Region

Size = int | Sequence[int]


def patch_size(patch: Size) -> tuple[int, ...]:
    """Return a checked size: one number for all axes, or a number for each."""
    sides = patch if isinstance(patch, Sequence) and len(patch) > 0 else [patch]
    return tuple(require_count("a patch size", side) for side in sides)


@traceable
class Patches(OpaqueOperator):
    """The Casorati matrices of patches: `(..., T, *space)` to `(..., patches, pixels, frames)`.

    A patch's matrix has a row for each of its pixels and a column for each frame. Patches do not overlap.
    Those that stick out of the image are filled with zeros, which change no singular value and stay zero
    under thresholding. So `P.H(svt(P(x), t))` is the exact proximal map for every size.

    Args:
        shape: The shape of a sequence, `(T, *space)`.
        patch: The side of a patch in pixels, or a side for each spatial axis. It is cut down to that of the
            image. None is the whole image.
        span: The most frames in a patch. None is all of them.
        regions: Parts of the image that are tiled each on its own, as a slice for each spatial axis. None is
            the whole image. If they have a slice of the frames in front, each block has just `span` frames.

    >>> Patches((5, 16, 12), (8, 4))(torch.zeros(5, 16, 12)).shape
    torch.Size([6, 32, 5])
    """

    def __init__(
        self,
        shape: Sequence[int],
        patch: Size | None = None,
        span: int | None = None,
        regions: Sequence[Region] | None = None,
    ) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.ndim = len(shape) - 1
        frames, *space = shape
        whole_image = tuple(slice(0, n) for n in space)
        regions = regions or [whole_image]
        with_frames = len(regions[0]) == len(shape)
        self.boxes = [region if with_frames else (slice(0, frames), *region) for region in regions]
        sides = patch_size(space if patch is None else patch)
        if len(sides) not in (1, self.ndim):
            raise InputError(f"a patch of size {sides} does not fit {self.ndim}D images")
        blocks = 1 if span is None else math.ceil(frames / require_count("span", span))
        block = span if span and with_frames else math.ceil(frames / blocks)
        wanted = (block, *sides * (self.ndim // len(sides)))
        extents = [[axis.stop - axis.start for axis in box] for box in self.boxes]
        self.size = [max(1, min(side, max(have))) for side, *have in zip(wanted, *extents, strict=True)]
        self.grids = [[math.ceil(n / side) for n, side in zip(e, self.size, strict=True)] for e in extents]
        self.tiled = all(n % side == 0 for e in extents for n, side in zip(e, self.size, strict=True))
        self.count = sum(map(math.prod, self.grids))

    def example(self) -> Tensor:
        return torch.zeros(self.shape)

    def recipe(self) -> tuple[str | None, list[Tensor]]:
        regions = [[(axis.start, axis.stop) for axis in box] for box in self.boxes]
        return recipe(self, self.shape, self.size, self.count, regions), []

    @classmethod
    def from_recipe(cls, shape: tuple[int, ...], size: list[int], count: int, regions: list) -> "Patches":
        return cls(shape, size[1:], size[0], [tuple(slice(*ends) for ends in region) for region in regions])

    @staticmethod
    def output_shape(
        shape: tuple[int, ...], adjoint: bool, sequence: tuple[int, ...], size: list[int], count: int, _: list
    ) -> tuple[int, ...]:
        if adjoint:
            return (*shape[:-3], *sequence)
        return (*shape[: -len(sequence)], count, math.prod(size[1:]), size[0])

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        frames = self.size[0]
        pixels = math.prod(self.size[1:])
        if adjoint:
            require_trailing("the stack of patches", x, (self.count, pixels, frames))
            return self.paste(x, x.new_zeros(*x.shape[:-3], *self.shape))
        require_trailing("the image sequence", x, self.shape)
        batch = x.shape[: -self.ndim - 1]
        patches = new_empty(x, (*batch, self.count, frames, pixels)).mT  # the images' rows stay contiguous
        if not self.tiled:
            patches.zero_()
        for source, target in self._pieces(x, patches):
            target.copy_(source)
        return patches

    def corners(self) -> tuple[NDArray, NDArray]:
        """Return where each patch begins, and its sides within the image. Both are `(patches, 1 + ndim)`."""
        corners = []
        sides = []
        for box, grid in zip(self.boxes, self.grids, strict=True):
            starts, stops = np.array([(axis.start, axis.stop) for axis in box]).T
            corners.append(starts + np.indices(grid).reshape(len(grid), -1).T * self.size)
            sides.append(np.minimum(self.size, stops - corners[-1]))
        return np.concatenate(corners), np.concatenate(sides)

    def means(self, x: Tensor) -> Tensor:
        """Return the mean of each patch over its pixels within the image.

        Args:
            x: Image sequences, `(..., T, *space)`.

        Returns:
            The means, `(..., patches)`.
        """
        return self(x).sum((-2, -1)) / self(x.new_ones(self.shape)).sum((-2, -1))

    def paste(self, patches: Tensor, images: Tensor) -> Tensor:
        """Write patches into their regions of the images, in place, and return the images.

        Args:
            patches: `(..., patches, pixels, frames)`.
            images: `(..., T, *space)`.
        """
        for target, source in self._pieces(images, patches):
            target.copy_(source)
        return images

    @eager
    def _pieces(self, images: Tensor, patches: Tensor) -> list[tuple[Tensor, ...]]:
        """Return what `_views` gives, from strides that are cached for each layout in memory.

        Working the views out anew takes longer than copying small patches does.
        """
        both = images, patches
        layout = tuple((tuple(x.shape), x.stride()) for x in both)
        if layout not in self._layouts:
            self._layouts[layout] = [
                [
                    (v.shape, v.stride(), v.storage_offset() - x.storage_offset())
                    for v, x in zip(pair, both, strict=True)
                ]
                for pair in self._views(*both)
            ]
        return [
            tuple(
                x.as_strided(size, strides, x.storage_offset() + offset)
                for x, (size, strides, offset) in zip(both, pair, strict=True)
            )
            for pair in self._layouts[layout]
        ]

    @cached_property
    def _layouts(self) -> dict[object, list[list[tuple]]]:
        return {}

    def _views(self, images: Tensor, patches: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield pairs of views, of the images and of the patches, that hold the same pixels.

        Each region has one pair for its whole patches, and further ones for the cut patches along its
        borders.
        """
        rank = self.ndim + 1
        done = 0
        for box, grid in zip(self.boxes, self.grids, strict=True):
            stack = patches.narrow(-3, done, math.prod(grid)).mT
            stack = stack.reshape(*stack.shape[:-3], *grid, *self.size)
            done += math.prod(grid)
            runs = []
            for axis, side in zip(box, self.size, strict=True):
                whole, rest = divmod(axis.stop - axis.start, side)
                runs.append([run for run in ((0, whole, side), (whole, 1, rest)) if run[1] * run[2]])
            for piece in product(*runs):
                image = images
                block = stack
                for i, (first, count, side) in enumerate(piece):
                    block = block.narrow(i - 2 * rank, first, count).narrow(i - rank, 0, side)
                    image = image.narrow(i - rank, box[i].start + first * self.size[i], count * side)
                    image = image.unflatten(i - rank, (count, side))
                yield image.movedim(tuple(range(1 - 2 * rank, 0, 2)), tuple(range(-rank, 0))), block


def shared_patches(
    shape: Sequence[int], patch: tuple[int, ...] | None, span: int | None, regions: Sequence[Region]
) -> Patches:
    """Return `Patches` that an earlier call may have made, so that no iteration lays them out again."""
    if torch.compiler.is_compiling():
        return Patches(shape, patch, span, regions)
    ends = tuple(tuple((axis.start, axis.stop) for axis in region) for region in regions)
    return _shared(tuple(shape), patch, span, ends)


@lru_cache(maxsize=256)
def _shared(
    shape: tuple[int, ...], patch: tuple[int, ...] | None, span: int | None, regions: tuple
) -> Patches:
    return Patches(shape, patch, span, [tuple(slice(*ends) for ends in region) for region in regions])
