"""Resample a reference scan's image onto the grid of the series. Only a block of it is held at a time."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from mrlr_torch.corrections.registration import Pose
from mrlr_torch.numerics.blocks import BLOCK, Index, Lazy, Sliceable, as_slice, fetch, per_block, runs

SPLINE_REACH = 12
"""A cubic spline's value depends on no pixel that is further away than this."""

ALIASING_ZOOM = 1.2
"""An image is blurred before it is resampled if the new pixels are over this many times as large."""

BINNED_ZOOM = 2
"""A much sharper image is binned as it is read, but keeps at least this many pixels across a new one."""

Box = tuple[range, ...]
"""A rectangle or a cuboid of pixels, as their numbers along each axis."""


def resampled_image(
    image: Sliceable, pixel: float, pose: Pose, shape: tuple[int, ...], new_pixel: float
) -> Lazy:
    """Return an image resampled in its pose, on another grid with the same centre. It is read lazily.

    Args:
        image: An array `(1, *space)`, in memory or on disk.
        pixel: The size of its pixels.
        pose: The motion and the gain to apply.
        shape: The new grid's shape. The result is `(1, *shape)`, with NaN where the image does not reach.
        new_pixel: The size of the new grid's pixels.
    """
    zoom = new_pixel / pixel
    matrix = zoom * pose.matrix
    middle = (np.array(image.shape[1:]) - 1) / 2
    offset = middle + np.array(pose.shift) / pixel - matrix @ ((np.array(shape) - 1) / 2)
    resampler = _Resampler(image, matrix, offset, zoom)

    def read(index: Index) -> NDArray:
        box = tuple(range(size)[part] for size, part in zip(shape, index[1:], strict=True))
        return pose.gain * resampler.values_in(box)[None]

    return Lazy((1, *shape), np.dtype(np.float32), read)


@dataclass(frozen=True)
class _Resampler:
    """An `image` on a new grid, whose pixel n lies at the image's fractional index `matrix @ n + offset`.

    `zoom` is the size of a new pixel over that of the image's.
    """

    image: Sliceable
    matrix: NDArray
    offset: NDArray
    zoom: float

    @cached_property
    def binning(self) -> int:
        return max(1, int(self.zoom / BINNED_ZOOM))

    def values_in(self, box: Box) -> NDArray:
        """Return a box of the new grid. One that needs more than a block of the image is done in halves."""
        shape = tuple(map(len, box))
        first = self.matrix @ [numbers.start for numbers in box] + self.offset
        binned_first = (first - (self.binning - 1) / 2) / self.binning
        needed = self._binned_box(binned_first, shape)
        if math.prod(map(len, needed)) > BLOCK and max(shape) > 1:
            axis = int(np.argmax(shape))
            halves = runs(box[axis], math.ceil(shape[axis] / 2))
            boxes = [(*box[:axis], half, *box[axis + 1 :]) for half in halves]
            return np.concatenate([self.values_in(each) for each in boxes], axis)

        values = self._binned(needed)
        zoom = self.zoom / self.binning
        if zoom > ALIASING_ZOOM:  # as the mean over a pixel of the new grid
            values = ndimage.gaussian_filter(values, math.sqrt((zoom**2 - 1) / 12), mode="nearest")
        origin = binned_first - [numbers.start for numbers in needed]
        values = ndimage.affine_transform(values, self.matrix / self.binning, origin, shape, mode="nearest")
        return np.where(self._inside(first, shape), values, np.float32("nan"))

    def _binned_box(self, first: NDArray, shape: tuple[int, ...]) -> Box:
        """Return the binned pixels that decide a new box of this shape, whose corner is at `first`."""
        spans = self.matrix / self.binning * (np.array(shape) - 1)
        margin = SPLINE_REACH + 2 * self.zoom / self.binning
        last = (np.array(self.image.shape[1:]) - 1) // self.binning
        lowest = np.clip(first + spans.clip(max=0).sum(1) - margin, 0, last).astype(int)
        highest = np.clip(first + spans.clip(min=0).sum(1) + margin, 0, last).astype(int)
        return tuple(map(range, lowest, highest + 1))

    def _binned(self, box: Box) -> NDArray:
        """Read a box of binned pixels. The last bin along an axis is the mean of the pixels that it has."""
        factor = self.binning
        layers, *across = (
            range(size)[factor * bins.start : factor * bins.stop]
            for bins, size in zip(box, self.image.shape[1:], strict=True)
        )
        parts = []
        for run in runs(layers, per_block(math.prod(map(len, across)))):
            values = np.nan_to_num(fetch(self.image, slice(None), *map(as_slice, (run, *across)))[0])
            for axis in range(1, values.ndim):
                values = _means(values, factor, axis)
            parts.append(values)
        return _means(np.concatenate(parts), factor, 0)

    def _inside(self, first: NDArray, shape: tuple[int, ...]) -> NDArray:
        """Return which pixels of a new box lie within the image. The box begins at its index `first`."""
        steps = np.indices(shape, sparse=True)
        inside = np.ones(shape, bool)
        for start, slopes, size in zip(first, self.matrix, self.image.shape[1:], strict=True):
            places = start + sum(slope * step for slope, step in zip(slopes, steps, strict=True))
            inside &= (places >= -0.5) & (places < size - 0.5)
        return inside


def _means(values: NDArray, factor: int, axis: int) -> NDArray:
    """Return the means over runs of `factor` values along an axis. The last run may be shorter."""
    if factor == 1:
        return values
    starts = np.arange(0, values.shape[axis], factor)
    counts = np.diff(starts, append=values.shape[axis]).astype(values.dtype)
    return np.add.reduceat(values, starts, axis) / counts.reshape(-1, *[1] * (values.ndim - axis - 1))
