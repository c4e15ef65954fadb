"""Go through arrays that may be too large to hold, a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

BLOCK = 1 << 21
"""The number of values in a block, which is how many are held at a time."""

Index = tuple[slice, ...]


class Sliceable(Protocol):
    """A tensor, an array, or an array in a file: anything that takes a slice for each of its leading axes."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any) -> Any: ...


@dataclass(frozen=True)
class Lazy:
    """An array that is still in its file. `fetch` takes one slice for each axis, and reads that part."""

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], NDArray]

    def __getitem__(self, index: Index) -> NDArray:
        return self.fetch(index + (slice(None),) * (len(self.shape) - len(index)))


def blocks(shape: tuple[int, ...]) -> Iterator[Index]:
    """Yield indices of runs of whole images, the last two axes, that cover an array in its order."""
    *outer, count = shape[:-2]
    step = per_block(math.prod(shape[-2:]))
    for *place, first in product(*map(range, outer), range(0, count, step)):
        yield (*(slice(n, n + 1) for n in place), slice(first, min(first + step, count)))


def fetch(array: Sliceable, *index: slice) -> NDArray:
    """Return a part of an array, in the host's memory."""
    part = array[index]
    return part.numpy(force=True) if hasattr(part, "numpy") else np.asarray(part)


def evenly(count: int, most: int) -> list[int]:
    """Return up to `most` of the numbers below `count`, each in the middle of its share.

    >>> evenly(10, 3), evenly(2, 5)
    ([1, 5, 8], [0, 1])
    """
    most = min(count, most)
    return [(2 * n + 1) * count // (2 * most) for n in range(most)]


def runs(numbers: range, most: int) -> list[range]:
    """Return the numbers in order, in runs of up to `most`."""
    return [numbers[first : first + most] for first in range(0, len(numbers), most)]


def per_block(size: int) -> int:
    """Return how many items of `size` values each fit a block, but at least 1."""
    return max(1, BLOCK // size)


def consecutive(numbers: NDArray) -> list[range]:
    """Return the runs in which these numbers count up by one. Files read those far faster than lists.

    >>> consecutive(np.array([4, 5, 6, 2, 9, 10]))
    [range(4, 7), range(2, 3), range(9, 11)]
    """
    return [
        range(run[0], run[-1] + 1) for run in np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    ]


def as_slice(numbers: range) -> slice:
    """Return the slice that picks the same places as a range."""
    return slice(numbers.start, numbers.stop)
