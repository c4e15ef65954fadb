"""Recognise a scan that another processor has read.

Logarithms and transforms round differently from one processor to the next, so corrected data have no
lasting digest. A few random projections of them do last: each moves by about the norm of any change.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

PROJECTIONS = 6
"""A change of ten times the allowed size escapes them all less than once in a hundred thousand."""

ROUNDINGS = 64
"""Of the type's epsilon: the relative change that is allowed. Real scans show 2 or less."""

LINES = 4096
"""Converted to double precision at a time."""

Entry = str | list[float]
"""Text that has to be the same, or a number and how far it may move."""


@dataclass
class Sketch:
    """Of arrays with the same last axis, which are added one after another as to a hash."""

    sums: list[float] = field(default_factory=lambda: [0.0] * PROJECTIONS)
    square_allowance: float = 0.0

    def __post_init__(self) -> None:
        self._random = np.random.RandomState(0)  # NumPy promises never to change this stream
        self._along: NDArray | None = None

    def update(self, values: NDArray) -> None:
        lines = np.ascontiguousarray(values).reshape(-1, values.shape[-1]).view(values.real.dtype)
        if self._along is None:
            self._along = self._random.standard_normal((lines.shape[1], PROJECTIONS))
        for start in range(0, len(lines), LINES):
            block = lines[start : start + LINES].astype(np.float64)
            across = self._random.standard_normal((len(block), PROJECTIONS))
            self.sums = (self.sums + (across * (block @ self._along)).sum(0)).tolist()
            self.square_allowance += float(np.vdot(block, block)) * _precision(lines.dtype) ** 2

    def entries(self) -> list[Entry]:
        return [[value, self.square_allowance**0.5] for value in self.sums]


def agree(old: list[Any], new: list[Any]) -> bool:
    """Whether two lists of entries are of the same thing.

    >>> agree(["fan", [1.0, 0.1]], ["fan", [1.05, 0.1]]), agree([[1.0, 0.1]], [[1.2, 0.1]])
    (True, False)
    """
    return len(old) == len(new) and all(
        a == b if str in (type(a), type(b)) else abs(a[0] - b[0]) <= a[1]
        for a, b in zip(old, new, strict=True)
    )


def _precision(dtype: np.dtype) -> float:
    return ROUNDINGS * float(np.finfo(dtype).eps)
