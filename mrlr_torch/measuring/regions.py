"""The regions that are measured: a label image or boxes, which stay put or follow the sample."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics.blocks import Sliceable, as_slice, blocks, fetch
from mrlr_torch.operators import Warp

Box = tuple[slice, ...]
"""A slice for each axis of a frame."""

MOST_REGIONS = 4096
"""An image with more distinct values than this holds grey values, and no labels."""

LEAST_DEPOSIT = 0.25
"""A pixel that gets less than this much of the moved sample lies in a gap, such as a crack."""


class Regions(ABC):
    """Numbered regions in a sequence of frames.

    Attributes:
        numbers: The number of each region.
        shape: The shape of the sequence.
    """

    numbers: tuple[int, ...]
    shape: tuple[int, ...]

    @abstractmethod
    def shares(self, number: int, frames: range, slices: range) -> Tensor:
        """Return the share of each pixel that lies in a region, for some frames and slices.

        The shape is `(frames, H, W)` for images, which are one slice, and else `(frames, slices, H, W)`.
        """

    @property
    @abstractmethod
    def slices(self) -> range:
        """The slices that hold any region."""


def part_of(array: Sliceable, frames: Sequence[int], slices: range) -> NDArray:
    """Return some frames of a sequence and, if those are volumes, only some of their slices."""
    within = [as_slice(slices)] if len(array.shape) == 4 else []
    return np.concatenate([fetch(array, slice(t, t + 1), *within) for t in frames])


class Labels(Regions):
    """The regions of a label image, in which 0 is no region. It is one frame, or has all frames."""

    def __init__(self, labels: Sliceable, shape: tuple[int, ...]) -> None:
        given = tuple(labels.shape)
        if given not in (shape, shape[1:]):
            raise InputError(
                f"the labels have shape {given}, but need {shape[1:]}, or {shape} to differ in each frame"
            )
        self.labels = labels
        self.shape = shape
        self.per_frame = given == shape
        numbers = set[int]()
        self._occupied = np.zeros(shape[1] if len(shape) == 4 else 1, bool)
        for index in blocks(given) if len(given) > 2 else [()]:
            values = fetch(labels, *index)
            numbers |= _whole_numbers(values)
            if len(numbers) > MOST_REGIONS:
                raise InputError(f"the labels have over {MOST_REGIONS} values; are they grey values?")
            if len(shape) == 4:
                self._occupied[index[-1]] |= values.reshape(-1, math.prod(shape[-2:])).any(1)
        self.numbers = tuple(sorted(numbers - {0}))
        if not self.numbers:
            raise InputError("the labels are all 0, so they mark no region")

    def shares(self, number: int, frames: range, slices: range) -> Tensor:
        if self.per_frame:
            return torch.from_numpy(part_of(self.labels, frames, slices) == number).float()
        within = [as_slice(slices)] if len(self.shape) == 4 else []
        inside = torch.from_numpy(fetch(self.labels, *within) == number).float()
        return inside.expand(len(frames), *inside.shape)

    @property
    def slices(self) -> range:
        occupied = np.flatnonzero(self._occupied)
        return range(occupied[0], occupied[-1] + 1) if len(occupied) else range(1)


def _whole_numbers(labels: NDArray) -> set[int]:
    values = np.unique(labels)
    if values.dtype.kind not in "buif":
        raise InputError(f"the labels must be whole numbers, not of type {values.dtype}")
    values = values.astype(np.float64)
    wrong = ~np.isfinite(values) | (values < 0) | (values != values.round())
    if wrong.any():
        raise InputError(f"the labels must be whole numbers from 0 up, but one is {values[wrong][0]:g}")
    return set(map(int, values))


class Boxes(Regions):
    """Boxes, which are numbered from 1 and may overlap."""

    def __init__(self, boxes: Sequence[Box], shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.numbers = tuple(range(1, len(boxes) + 1))
        self.boxes = [_ranges(number, box, shape[1:]) for number, box in enumerate(boxes, 1)]

    def shares(self, number: int, frames: range, slices: range) -> Tensor:
        *depth, rows, columns = self.boxes[number - 1]
        inside = torch.zeros(self.shape[-2:])
        inside[as_slice(rows), as_slice(columns)] = 1
        if depth:
            inside = torch.tensor([z in depth[0] for z in slices]).view(-1, 1, 1) * inside
        return inside.expand(len(frames), *inside.shape)

    @property
    def slices(self) -> range:
        if len(self.shape) == 3:
            return range(1)
        return range(min(box[0].start for box in self.boxes), max(box[0].stop for box in self.boxes))


def _ranges(number: int, box: Box, space: tuple[int, ...]) -> list[range]:
    """Return a box's range along each axis, and refuse one that is empty or leaves the frame."""
    size = " × ".join(map(str, space))
    if len(box) != len(space):
        axes = "slices, rows and columns" if len(space) == 3 else "rows and columns"
        raise InputError(f"box {number} has {len(box)} ranges, but frames of {size} need their {axes}")
    ranges = []
    for side, length in zip(box, space, strict=True):
        start = side.start or 0
        stop = length if side.stop is None else side.stop
        ends = [end + length if end < 0 else end for end in (start, stop)]
        if side.step not in (None, 1) or not 0 <= ends[0] < ends[1] <= length:
            raise InputError(
                f"box {number} has the range {start}:{stop}, which is no part of frames of {size}"
            )
        ranges.append(range(*ends))
    return ranges


@dataclass(eq=False)
class Following(Regions):
    """Regions that are carried along by the sample.

    Attributes:
        start: The regions in the state from which the displacement counts.
        displacement: `(T, ndim, *space)`: the point at pixel p in that state lies at p + displacement[t].
    """

    start: Regions
    displacement: Sliceable

    def __post_init__(self) -> None:
        if isinstance(self.start, Labels) and self.start.per_frame:
            raise InputError("labels for each frame cannot follow the sample too; give those of one frame")
        self.numbers = self.start.numbers
        self.shape = self.start.shape

    def shares(self, number: int, frames: range, slices: range) -> Tensor:
        sources = self._widened(slices)
        volume = len(self.shape) == 4
        within = [slice(None), as_slice(sources)] if volume else []
        moves = fetch(self.displacement, as_slice(frames), *within)
        deposit = Warp(torch.from_numpy(np.nan_to_num(moves)).float()).adjoint
        inside = self.start.shares(number, frames, sources).contiguous()
        shares = deposit(inside) / deposit(torch.ones_like(inside)).clamp_min(LEAST_DEPOSIT)
        return shares[:, slices.start - sources.start : slices.stop - sources.start] if volume else shares

    @property
    def slices(self) -> range:
        return self._widened(self.start.slices)

    def _widened(self, slices: range) -> range:
        """Return these slices with all that the sample can move to or from."""
        if len(self.shape) == 3:
            return slices
        return range(max(slices.start - self._reach, 0), min(slices.stop + self._reach, self.shape[1]))

    @cached_property
    def _reach(self) -> int:
        """The most slices that any point moves through."""
        parts = (fetch(self.displacement, t, slice(1), z) for t, z in blocks(self.shape))
        return 1 + math.ceil(max(np.abs(np.nan_to_num(moves)).max() for moves in parts))
