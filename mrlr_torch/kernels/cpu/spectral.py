"""Threshold the singular values of many real matrices with few columns, by way of their Gram matrices.

A group of matrices goes through all three stages while it is in the cache.
"""

from functools import lru_cache
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.eigen import decompose
from mrlr_torch.kernels.cpu.lines import clear
from mrlr_torch.kernels.cpu.runtime import inline, kernel, scratch, shares, spread
from mrlr_torch.kernels.cpu.simd import LANES, item, load, maximum, splat, sqrt, store, transposed

CHUNK = 128
"""The products of this many rows are summed before they are added to the Gram matrix, which is in float64."""

RESOLVED = 1e-4
"""The share of the largest eigenvalue that products in float32 are trusted to resolve.

They err by about 1e-7 of it. They are kept if all that matters, the eigenvalues or else the squared
threshold, lies above this share.
"""

LEAST_SINGLE_EIGENVALUE = 1e-25
"""Products in float32 are not trusted if no eigenvalue can be above this, since they may have underflowed."""

LEAST_SINGULAR_VALUE = 1e-300
"""A floor under singular values in float64, so that a threshold of 0 does not make 0 / 0."""


def threshold(matrices: NDArray, thresholds: NDArray, excess: bool, out: NDArray) -> None:
    """Write the matrices to `out` with just a part of each singular value. `out` is laid out as they are.

    With `excess` it is the part above the threshold, and otherwise the part below.
    """
    _spread(matrices, thresholds, excess, out, np.empty((0, 0)))


def singular_values(matrices: NDArray, values: NDArray) -> None:
    """Write the matrices' singular values, in no order, to `values` `(N, n)`."""
    _spread(matrices, np.zeros(len(matrices)), False, np.empty((0, 0, 0), matrices.dtype), values)


class Workspace(NamedTuple):
    """One thread's arrays. Those with a last axis of `LANES` hold a matrix in each lane."""

    quick: NDArray
    exact: NDArray
    gram: NDArray
    grams: NDArray
    vectors: NDArray
    function: NDArray
    square: NDArray
    panel: NDArray
    factors: NDArray
    couplings: NDArray
    work: NDArray
    limits: NDArray

    @staticmethod
    @lru_cache(maxsize=64)
    def of(n: int, dtype: np.dtype, thread: int) -> "Workspace":
        """Return a thread's workspace, which is cached.

        Making one takes longer than thresholding a few small patches.
        """
        size = -(-n // LANES) * LANES
        double = np.dtype(float)
        chunks = (scratch((CHUNK * size,), kind) for kind in (dtype, double))
        stacks = (scratch((n, n, LANES), kind) for kind in (double, dtype, dtype))
        lists = (scratch((n, LANES), double) for _ in range(4))
        factors = scratch((n, n), dtype), scratch((n, 2 * LANES), dtype)
        return Workspace._make([*chunks, scratch((size, size), double), *stacks, *factors, *lists])


def _spread(matrices: NDArray, thresholds: NDArray, excess: bool, out: NDArray, values: NDArray) -> None:
    flipped = not matrices.flags.c_contiguous
    n = matrices.shape[2]
    if flipped:
        matrices = matrices.swapaxes(1, 2)
        out = out.swapaxes(1, 2)

    def work(begin: int, end: int) -> None:
        _threshold(
            begin,
            end,
            matrices,
            flipped,
            thresholds,
            excess,
            out,
            values,
            Workspace.of(n, matrices.dtype, get_ident()),
        )

    spread(work, shares(len(matrices), n * matrices.size, LANES))


@inline
def _tile(chunk: NDArray, size: int, count: int, row: int, column: int) -> Any:
    """Sum eight rows and a vector of columns of the Gram matrix of `count` lines of `size` values."""
    a = b = c = d = e = f = g = h = splat(0, chunk)
    for k in range(count):
        line = load(chunk, k * size + column)
        i = k * size + row
        a = a + line * item(chunk, i)
        b = b + line * item(chunk, i + 1)
        c = c + line * item(chunk, i + 2)
        d = d + line * item(chunk, i + 3)
        e = e + line * item(chunk, i + 4)
        f = f + line * item(chunk, i + 5)
        g = g + line * item(chunk, i + 6)
        h = h + line * item(chunk, i + 7)
    return a, b, c, d, e, f, g, h


@inline
def add_gram(matrix: NDArray, flipped: bool, used: int, chunk: NDArray, gram: NDArray) -> None:
    """Add to the first `used` rows of the lower triangle of `gram`, from products in the dtype of `chunk`."""
    n, rows = (matrix.shape[0], matrix.shape[1]) if flipped else (matrix.shape[1], matrix.shape[0])
    size = len(gram)
    for top in range(0, rows, CHUNK):
        count = min(CHUNK, rows - top)
        if flipped:
            whole_columns = n - n % LANES
            whole_rows = count - count % LANES
            for j in range(0, whole_columns, LANES):
                for i in range(0, whole_rows, LANES):
                    for k, line in enumerate(transposed(matrix, j * rows + top + i, rows)):
                        store(chunk, (i + k) * size + j, line)
            for j in range(n):
                for i in range(whole_rows if j < whole_columns else 0, count):
                    chunk[np.uintp(i * size + j)] = item(matrix, j * rows + top + i)
        else:
            for i in range(count):
                for j in range(0, n - LANES + 1, LANES):
                    store(chunk, i * size + j, load(matrix, (top + i) * n + j))
                for j in range(n - n % LANES, n):
                    chunk[i * size + j] = matrix[top + i, j]
        for j in range(0, used, 8):
            for k in range(0, j + 1, LANES):
                tile = _tile(chunk, size, count, j, k)
                for i in range(8):
                    store(gram, (j + i) * size + k, load(gram, (j + i) * size + k) + tile[i])


@inline
def is_resolved(gram: NDArray, n: int, threshold: float) -> bool:
    """Tell whether a Gram matrix of float32 products is exact enough for this threshold.

    Gershgorin's bounds on the eigenvalues decide. Overflow and underflow fail the test.
    """
    least = np.inf
    most = 0.0
    for j in range(n):
        total = 0.0
        for k in range(n):
            total += abs(gram[max(j, k), min(j, k)])
        least = min(least, 2 * gram[j, j] - total)
        most = most if total <= most else total
    return most > LEAST_SINGLE_EIGENVALUE and max(least, threshold**2) >= RESOLVED * most


@inline
def multiply(left: NDArray, right: NDArray, out: NDArray, panel: NDArray) -> None:
    """Set `out = left @ right`, all contiguous. Tiles at the far ends overlap their neighbours.

    A tile's columns of `right` go into the `panel`, as rows a power of two apart would evict each other.
    """
    rows, columns = out.shape
    depth = len(right)
    if rows < 4 or columns < LANES:
        for i in range(rows):
            for j in range(columns):
                total = 0.0
                for k in range(depth):
                    total += left[i, k] * right[k, j]
                out[i, j] = total
        return
    for top in range(0, rows, CHUNK):
        for j in range(0, columns, 2 * LANES):
            near = min(j, columns - LANES)
            far = min(j + LANES, columns - LANES)
            for k in range(depth):
                store(panel, 2 * k * LANES, load(right, k * columns + near))
                store(panel, (2 * k + 1) * LANES, load(right, k * columns + far))
            for row in range(top, min(top + CHUNK, rows), 4):
                _multiply_tile(left, panel, out, min(row, rows - 4), near, far)


@inline
def _multiply_tile(left: NDArray, panel: NDArray, out: NDArray, i: int, near: int, far: int) -> None:
    """Multiply four rows by two vectors, which take the fewest loads."""
    depth = len(panel)
    columns = out.shape[1]
    a = b = c = d = e = f = g = h = splat(0, panel)
    for k in range(depth):
        u = load(panel, 2 * k * LANES)
        v = load(panel, (2 * k + 1) * LANES)
        at = i * depth + k
        p = item(left, at)
        q = item(left, at + depth)
        r = item(left, at + 2 * depth)
        s = item(left, at + 3 * depth)
        a = a + u * p
        b = b + u * q
        c = c + u * r
        d = d + u * s
        e = e + v * p
        f = f + v * q
        g = g + v * r
        h = h + v * s
    for k in range(4):
        store(out, (i + k) * columns + near, (a, b, c, d)[k])
        store(out, (i + k) * columns + far, (e, f, g, h)[k])


@inline
def _compose(vectors: NDArray, factors: NDArray, function: NDArray) -> None:
    """Fill the lower triangle of Σₖ factorₖ vₖ vₖᵀ, in each lane."""
    n = len(vectors)
    clear(function)
    for k in range(n):
        row = k * n * LANES
        factor = splat(load(factors, k * LANES), vectors)
        for i in range(0, n * LANES, LANES):
            scaled = load(vectors, row + i) * factor
            for j in range(0, i + 1, LANES):
                store(function, i * n + j, load(function, i * n + j) + scaled * load(vectors, row + j))


@inline
def is_worth_single(rows: int, itemsize: int) -> bool:
    """Return whether products in float32 are worth a try."""
    return itemsize == 4 and rows >= 2 * CHUNK


@inline
def put_in_lane(lane: int, room: Workspace) -> None:
    """Copy `gram` into one lane of `grams`."""
    for j in range(len(room.grams)):
        for k in range(j + 1):
            room.grams[j, k, lane] = room.gram[j, k]


@inline
def find_singular_values(count: int, room: Workspace) -> None:
    """Leave the singular values of the first `count` lanes in `factors`, and their vectors in `vectors`."""
    decompose(room.grams, count, room.factors, room.vectors, room.couplings, room.work)
    for k in range(0, room.factors.size, LANES):
        store(room.factors, k, sqrt(maximum(0, load(room.factors, k))))


@inline
def find_functions(excess: bool, room: Workspace) -> None:
    """Leave in `function` the matrices that keep what the singular values have above or below `limits`."""
    limits = load(room.limits, 0)
    for k in range(0, room.factors.size, LANES):
        share = limits / maximum(LEAST_SINGULAR_VALUE, maximum(limits, load(room.factors, k)))
        store(room.factors, k, 1 - share if excess else share)
    _compose(room.vectors, room.factors, room.function)


@inline
def take_from_lane(lane: int, room: Workspace) -> None:
    """Copy one lane of `function` into `square`."""
    for j in range(len(room.square)):
        for k in range(j + 1):
            room.square[j, k] = room.square[k, j] = room.function[j, k, lane]


@kernel
def _threshold(
    begin: int,
    end: int,
    matrices: NDArray,
    flipped: bool,
    thresholds: NDArray,
    excess: bool,
    out: NDArray,
    values: NDArray,
    room: Workspace,
) -> None:
    n = len(room.square)
    gram = room.gram
    square = room.square
    try_single = is_worth_single(matrices.shape[2] if flipped else matrices.shape[1], matrices.itemsize)
    for head in range(begin, end, LANES):
        count = min(LANES, end - head)
        for lane in range(count):
            room.limits[0, lane] = thresholds[head + lane]
            if try_single:
                clear(gram)
                add_gram(matrices[head + lane], flipped, n, room.quick, gram)
                try_single = is_resolved(gram, n, room.limits[0, lane])  # its neighbours will be alike
            if not try_single:
                clear(gram)
                add_gram(matrices[head + lane], flipped, n, room.exact, gram)
            put_in_lane(lane, room)
        find_singular_values(count, room)
        if len(values):
            for lane in range(count):
                for k in range(n):
                    values[head + lane, k] = room.factors[k, lane]
            continue
        find_functions(excess, room)
        for lane in range(count):
            take_from_lane(lane, room)
            left, right = (square, matrices[head + lane]) if flipped else (matrices[head + lane], square)
            multiply(left, right, out[head + lane], room.panel)
