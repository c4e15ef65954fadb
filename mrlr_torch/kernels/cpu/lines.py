"""Move the rows or the columns of a matrix to and from the rows of a kernel's workspace."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import inline
from mrlr_torch.kernels.cpu.simd import LANES, load, store, transposed


def padded(length: int) -> int:
    """Round a length up to whole vectors, with one to spare."""
    return (-(-length // LANES) + 1) * LANES


@inline
def clear(array: NDArray) -> None:
    for at in range(0, array.size, LANES):
        store(array, at, 0)


@inline
def increase(array: NDArray, at: int, value: Any) -> None:
    store(array, at, load(array, at) + value)


@inline
def copy_lines(
    fetching: bool, matrix: NDArray, columns: bool, first: int, count: int, room: NDArray, margin: int
) -> None:
    """Copy `count` rows or `columns` from the `first` on into `room[:, margin:]`, or else add them back."""
    width = matrix.shape[1]
    stride = room.shape[1]
    length = len(matrix) if columns else width
    whole_lines = count // LANES * LANES if columns else count
    whole = length // LANES * LANES
    for i in range(0, whole_lines, LANES if columns else 1):
        for j in range(0, whole, LANES):
            here = i * stride + margin + j
            there = j * width + first + i if columns else (first + i) * width + j
            if not columns:
                if fetching:
                    store(room, here, load(matrix, there))
                else:
                    store(matrix, there, load(matrix, there) + load(room, here))
            elif fetching:
                for k, line in enumerate(transposed(matrix, there, width)):
                    store(room, here + k * stride, line)
            else:
                for k, line in enumerate(transposed(room, here, stride)):
                    store(matrix, there + k * width, load(matrix, there + k * width) + line)
    for i in range(count):
        for j in range(whole if i < whole_lines else 0, length):
            row, column = (
                (np.uintp(j), np.uintp(first + i)) if columns else (np.uintp(first + i), np.uintp(j))
            )
            if fetching:
                room[i, np.uintp(margin + j)] = matrix[row, column]
            else:
                matrix[row, column] += room[i, np.uintp(margin + j)]
