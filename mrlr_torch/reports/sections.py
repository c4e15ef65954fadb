"""Choose the slices of a sequence that a page can hold, and read them a block at a time."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from mrlr_torch.numerics.blocks import Sliceable, blocks, evenly, fetch
from mrlr_torch.reports.pictures import fit

PIXELS = 16_000_000
"""The large view has at most this many pixels. Even if they are noise, the page stays under 35 MB."""

LONGEST = 1024
"""A picture has at most this many pixels along a side."""

SHORTEST = 256
"""Pictures are scaled down towards this many pixels, but only to make room for `FEWEST_SHOWN`."""

FEWEST_SHOWN = 16
"""A page should have at least this many frames, and as many slices."""

MOST_FRAMES = 256
"""A page has at most this many frames."""

SIDE_SHARE = 1 / 4
"""This share of the number of slices across z is shown across each other axis."""


@dataclass(frozen=True, eq=False)
class Sections:
    """The `pictures` `(frames, slices, h, w)` of some `slices`, perhaps scaled down from `size`."""

    name: str
    slices: list[int]
    size: tuple[int, int]
    pictures: NDArray

    @property
    def middle(self) -> NDArray:
        return self.pictures[:, len(self.slices) // 2]


@dataclass(frozen=True)
class Selection:
    """What a page shows: which `frames`, how many `slices` of each, and the `longest` side of a picture."""

    frames: list[int]
    slices: int
    longest: int

    @staticmethod
    def of(shape: tuple[int, ...]) -> "Selection":
        frames, *depth, height, width = shape
        slices = math.prod(depth)
        longest = min(LONGEST, max(shape[1:]))

        def room(side: int) -> int:
            areas = [
                math.prod(_scaled(size, side))
                for size in [(height, width), *[(n, max(height, width)) for n in depth]]
            ]
            return int(PIXELS / (areas[0] + 2 * SIDE_SHARE * sum(areas[1:])))

        while longest >= 2 * SHORTEST and room(longest) < min(frames, FEWEST_SHOWN) * min(
            slices, FEWEST_SHOWN
        ):
            longest //= 2
        count = max(
            1, min(frames, MOST_FRAMES, max(FEWEST_SHOWN, room(longest) // min(slices, FEWEST_SHOWN)))
        )
        return Selection(evenly(frames, count), max(1, room(longest) // count), longest)

    def sections(self, array: Sliceable) -> list[Sections]:
        """Return the magnitudes of an image sequence, or of a volume across z, y and x."""
        if len(array.shape) == 3:
            return [Sections("", [0], (array.shape[1], array.shape[2]), self.middle(array)[:, None])]
        counts = self.slices, *[max(1, int(SIDE_SHARE * self.slices))] * 2
        picks = [_about_middle(size, count) for size, count in zip(array.shape[1:], counts, strict=True)]
        stacks = [self._across(array, t, picks) for t in self.frames]
        depth, height, width = array.shape[1:]
        sizes = (height, width), (depth, width), (depth, height)
        return [
            Sections(name, picks[axis], sizes[axis], np.stack([s[axis] for s in stacks]))
            for axis, name in enumerate("zyx")
        ]

    def middle(self, array: Sliceable, *index: slice) -> NDArray:
        """Return `(frames, h, w)`: the images at this index of each frame, or their middle slices."""
        return np.stack([self._shrunk(magnitude(middle_slice(array, t, *index))) for t in self.frames])

    def _across(self, array: Sliceable, t: int, picks: list[list[int]]) -> list[NDArray]:
        flat = []
        rows = []
        columns = []
        for (slab,) in blocks(array.shape[1:]):
            values = magnitude(fetch(array, slice(t, t + 1), slab)[0])
            flat += [self._shrunk(values[z - slab.start]) for z in picks[0] if slab.start <= z < slab.stop]
            rows.append(values[:, picks[1]].swapaxes(0, 1))
            columns.append(np.moveaxis(values[:, :, picks[2]], 2, 0))
        return [
            np.stack(flat),
            *(np.stack(list(map(self._shrunk, np.concatenate(parts, 1)))) for parts in (rows, columns)),
        ]

    def _shrunk(self, values: NDArray) -> NDArray:
        size = _scaled(values.shape, self.longest)
        return np.array(Image.fromarray(values.astype(np.float32)).resize(size, Image.Resampling.BOX))


def middle_slice(array: Sliceable, t: int, *index: slice) -> NDArray:
    """Return one image of a frame."""
    middle = [slice(n // 2, n // 2 + 1) for n in array.shape[1 + len(index) : -2]]
    return fetch(array, slice(t, t + 1), *index, *middle).reshape(array.shape[-2:])


def magnitude(values: NDArray) -> NDArray:
    """Return the magnitude of complex values. Real values keep their sign."""
    return np.abs(values) if np.iscomplexobj(values) else values


def _scaled(size: tuple[int, ...], longest: int) -> tuple[int, int]:
    return fit(size, min(longest, max(size)))


def _about_middle(size: int, most: int) -> list[int]:
    """Return evenly spaced slices, with the middle one in the middle."""
    return evenly(size, size if most >= size else most - 1 + most % 2)
