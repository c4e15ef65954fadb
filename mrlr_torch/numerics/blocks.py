"""Arrays that may be too large to hold, a block at a time."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

BLOCK = 1 << 21
"""Values that are held at a time."""

Index = tuple[slice, ...]


class Sliceable(Protocol):
    """A tensor, an array, or one in a file. It takes a slice for each of its leading axes."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: Any) -> Any: ...


def blocks(shape: tuple[int, ...]) -> Iterator[Index]:
    """Indices of runs of whole images, the last two axes, that cover an array in its order."""
    *outer, count = shape[:-2]
    step = max(1, BLOCK // math.prod(shape[-2:]))
    for *place, first in product(*map(range, outer), range(0, count, step)):
        yield (*(slice(n, n + 1) for n in place), slice(first, min(first + step, count)))


def fetch(array: Sliceable, *index: slice) -> NDArray:
    """A part of it, in the host's memory."""
    part = array[index]
    return part.numpy(force=True) if hasattr(part, "numpy") else np.asarray(part)


def evenly(count: int, most: int) -> list[int]:
    """Up to `most` of the numbers below `count`, each in the middle of its share.

    >>> evenly(10, 3), evenly(2, 5)
    ([1, 5, 8], [0, 1])
    """
    most = min(count, most)
    return [(2 * n + 1) * count // (2 * most) for n in range(most)]
