"""Make total variation's share of a primal-dual iteration, in one pass over the images.

Separate operations would take some twenty passes, and hold three copies of the gradient.
Images are `(A, B, C, W)`, and the differences run along some of the last three axes.
"""

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import inline, kernel, per_thread, scratch, shares, spread
from mrlr_torch.kernels.variation import Variation


def total(kind: Variation, images: NDArray) -> float:
    """Return the value of the variation."""
    return _spread(kind, images, images[:0], images[:0], (0, 0, 0, 0))


def ascend(kind: Variation, images: NDArray, dual: NDArray, target: NDArray, *numbers: float) -> float:
    """Update `dual` and `target` in place, and return |y' - y|². The numbers are σ, w, ρ and s:

    y'      = the nearest point to y + σ D x whose lengths are at most w
    target += s · Dᵀ (2 y' - y)
    y      += ρ (y' - y)
    """
    return _spread(kind, images, dual, target, numbers)


def _spread(kind: Variation, images: NDArray, dual: NDArray, target: NDArray, numbers: tuple) -> float:
    """Run the kernel and return its sum. Threads share out an axis along which no differences run."""
    stacks, _, rows, _ = images.shape
    in_time = kind.first + kind.axes <= 2
    if in_time:
        tasks = [(0, stacks, *part) for part in shares(rows, images.size)]
    else:
        tasks = [(*part, 0, rows) for part in shares(stacks, images.size)]
    sums = np.zeros(rows if in_time else stacks)
    flat = [array.reshape(-1) for array in (images, dual, target)]
    constants = np.array([*numbers, max(numbers[1] ** 2, np.finfo(images.dtype).tiny)], images.dtype)

    lines = per_thread(lambda: [scratch((n * images.shape[3],), images.dtype) for n in (3, 1, 1)])

    def work(*task: int) -> None:
        _sweep(*task, kind, images.shape, *flat, constants, *lines(), sums, in_time)

    spread(work, tasks)
    return float(sums.sum())


@inline
def _places(kind: Variation, k: int, shape: tuple, b: int, c: int, at: int, size: int) -> tuple:
    """Return where component k of the row at `at`, its neighbours, its dual and its line of `z` begin.

    Last comes how many of its pixels have a neighbour. All are unsigned, which lets the loops vectorise.
    """
    _, planes, rows, width = shape
    axis = kind.first + k
    if axis == 3:
        step = 1
        count = width - 1
    elif axis == 2:
        step = width
        count = width * (c < rows - 1)
    elif b < planes - 1:
        step = rows * width
        count = width
    else:
        step = -b * rows * width
        count = width * kind.periodic
    return np.uintp(at), np.uintp(at + step), np.uintp(k * size + at), np.uintp(k * width), np.uintp(count)


@kernel
def _sweep(
    first_stack: int,
    last_stack: int,
    first_row: int,
    last_row: int,
    kind: Variation,
    shape: tuple,
    x: NDArray,
    dual: NDArray,
    target: NDArray,
    numbers: NDArray,
    z: NDArray,
    squares: NDArray,
    gathered: NDArray,
    sums: NDArray,
    by_row: bool,
) -> None:
    _, planes, rows, width = shape
    sigma = numbers[0]
    weight = numbers[1]
    relaxation = numbers[2]
    scale = numbers[3]
    floor = numbers[4]
    zero = sigma - sigma
    index = np.uintp
    for a in range(first_stack, last_stack):
        for b in range(planes):
            for c in range(first_row, last_row):
                at = ((a * planes + b) * rows + c) * width
                for k in range(kind.axes):
                    here, there, own, mine, count = _places(kind, k, shape, b, c, at, len(x))
                    for i in range(count):
                        z[mine + i] = x[there + i] - x[here + i]
                    for i in range(count, index(width)):
                        z[mine + i] = zero
                    if len(dual):
                        for i in range(index(width)):
                            z[mine + i] = dual[own + i] + sigma * z[mine + i]
                    if kind.isotropic:
                        for i in range(index(width)):
                            squares[i] = (squares[i] if k else zero) + z[mine + i] * z[mine + i]
                    elif not len(dual):
                        for i in range(index(width)):
                            gathered[i] += abs(z[mine + i])
                if kind.isotropic and len(dual):
                    for i in range(index(width)):
                        squares[i] = weight / np.sqrt(floor if squares[i] < floor else squares[i])
                elif kind.isotropic:
                    for i in range(index(width)):
                        gathered[i] += np.sqrt(squares[i])
                for k in range(kind.axes if len(dual) else 0):
                    here, there, own, mine, count = _places(kind, k, shape, b, c, at, len(x))
                    for i in range(index(width)):
                        new = z[mine + i]
                        old = dual[own + i]
                        clipped = weight if new > weight else -weight if new < -weight else new
                        new = new * squares[i] if kind.isotropic else clipped
                        move = new - old
                        gathered[i] += move * move
                        dual[own + i] = old + relaxation * move
                        z[mine + i] = scale * (new + move)
                    for i in range(count):
                        target[here + i] -= z[mine + i]
                    for i in range(count):
                        target[there + i] += z[mine + i]
            for i in range(width):
                sums[first_row if by_row else a] += gathered[i]
                gathered[i] = zero
