"""Gram matrices and their eigenvectors, in float64, for batches of matrices with few columns.

LAPACK spends its time on overhead at these sizes. Here each SIMD lane holds another matrix, and all
go through Householder reduction and implicit QL in lockstep.
"""

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.runtime import inline, kernel, shares, spread
from mrlr_torch.kernels.simd import LANES, any_lane, copysign, load, maximum, splat, sqrt, store, where

CHUNK = 64
"""Rows that are converted to float64 at a time."""


def gram(matrices: NDArray, out: NDArray) -> None:
    """`out[i] = matrices[i].T @ matrices[i]`, for real `matrices` with any strides."""
    flipped = matrices.strides[1] < matrices.strides[2]
    stored = np.ascontiguousarray(matrices.swapaxes(1, 2) if flipped else matrices)
    spread(_gram, shares(len(matrices)), stored, flipped, out)


def eigh(matrices: NDArray, values: NDArray, vectors: NDArray) -> None:
    """The eigenvalues, in no order, and eigenvectors (as rows) of symmetric `matrices` `(N, n, n)`."""
    spread(_eigh, shares(-(-len(matrices) // LANES)), matrices, values, vectors)


@kernel
def _gram(begin: int, end: int, matrices: NDArray, flipped: bool, out: NDArray) -> None:
    n = out.shape[1]
    rows = matrices.shape[2] if flipped else matrices.shape[1]
    size = -(-n // LANES) * LANES
    chunk, sums = np.zeros((CHUNK, size)), np.empty((size, size))
    for index in range(begin, end):
        sums[:] = 0
        for top in range(0, rows, CHUNK):
            count = min(CHUNK, rows - top)
            if flipped:
                for j in range(n):
                    for i in range(count):
                        chunk[i, j] = matrices[index, j, np.uintp(top + i)]
            else:
                for i in range(count):
                    for j in range(n):
                        chunk[i, j] = matrices[index, top + i, j]
            for j in range(0, n, 4):
                for k in range(0, j + 1, LANES):
                    at = j * size + k
                    a, b = load(sums, at), load(sums, at + size)
                    c, d = load(sums, at + 2 * size), load(sums, at + 3 * size)
                    for i in range(count):
                        line = load(chunk, i * size + k)
                        a += line * chunk[i, np.uintp(j)]
                        b += line * chunk[i, np.uintp(j + 1)]
                        c += line * chunk[i, np.uintp(j + 2)]
                        d += line * chunk[i, np.uintp(j + 3)]
                    store(sums, at, a)
                    store(sums, at + size, b)
                    store(sums, at + 2 * size, c)
                    store(sums, at + 3 * size, d)
        for j in range(n):
            for k in range(j + 1):
                out[index, j, k] = out[index, k, j] = sums[j, k]


@inline
def _tridiagonalise(a: NDArray, d: NDArray, e: NDArray, work: NDArray) -> None:
    """Reduce the lower triangle of `a`. Row i is left holding u, of the reflection I - u uᵀ that cleared it."""
    n = len(a)
    for i in range(n - 1, 0, -1):
        row, last = i * n * LANES, (i - 1) * LANES
        square = splat(0, a)
        for k in range(0, i * LANES, LANES):
            square += load(a, row + k) * load(a, row + k)
            store(work, k, 0)
        pivot = load(a, row + last)
        length = copysign(sqrt(square), pivot)
        store(d, i * LANES, load(a, row + i * LANES))
        store(e, last, -length)
        store(a, row + last, pivot + length)
        scale = where(square > 1e-200, 1 / sqrt(square + pivot * length), 0)
        for k in range(0, i * LANES, LANES):
            store(a, row + k, load(a, row + k) * scale)
        for j in range(0, i * LANES, LANES):  # work = A u
            u = load(a, row + j)
            total = load(a, j * n + j) * u
            for k in range(0, j, LANES):
                entry = load(a, j * n + k)
                total += entry * load(a, row + k)
                store(work, k, load(work, k) + entry * u)
            store(work, j, total)
        half = splat(0, a)
        for k in range(0, i * LANES, LANES):
            half += load(work, k) * load(a, row + k) * 0.5
        for j in range(0, i * LANES, LANES):
            u = load(a, row + j)
            w = load(work, j) - half * u
            store(work, j, w)
            for k in range(0, j + 1, LANES):
                store(a, j * n + k, load(a, j * n + k) - u * load(work, k) - w * load(a, row + k))
    store(d, 0, load(a, 0))
    store(e, (n - 1) * LANES, 0)


@inline
def _multiply_reflections(a: NDArray, z: NDArray) -> None:
    """Make the rows of `z` the basis in which the matrix is tridiagonal."""
    n = len(a)
    z[:] = 0
    store(z, 0, 1)
    for i in range(1, n):
        row = i * n * LANES
        store(z, row + i * LANES, 1)
        for j in range(0, row, n * LANES):
            along = splat(0, z)
            for k in range(0, i * LANES, LANES):
                along += load(z, j + k) * splat(load(a, row + k), z)
            for k in range(0, i * LANES, LANES):
                store(z, j + k, load(z, j + k) - along * load(a, row + k))


@inline
def _diagonalise(d: NDArray, e: NDArray, z: NDArray) -> None:
    """Implicit QL with Wilkinson's shift. Each lane's sweep starts at its own first negligible `e`."""
    n = len(d)
    for low in range(n - 1):
        for _ in range(60):
            stop, end = splat(n - 1, d), splat(0, d)
            for m in range(n - 1, low - 1, -1):
                small = abs(load(e, m * LANES)) < 1e-16
                stop, end = where(small, m, stop), where(small, load(d, m * LANES), end)
            if not any_lane(stop > low):
                break
            start, coupling = load(d, low * LANES), load(e, low * LANES)
            g = (load(d, (low + 1) * LANES) - start) / (2 * coupling)
            g = end - start + coupling / (g + copysign(sqrt(g * g + 1), g))
            s = c = splat(1, d)
            p = splat(0, d)
            for i in range(n - 2, low - 1, -1):
                live, at = stop > i, i * LANES
                if not any_lane(live):
                    continue
                f, b = s * load(e, at), c * load(e, at)
                square = f * f + g * g
                turn = live & (square > 1e-290)
                r = sqrt(square)
                store(e, at + LANES, where(stop > i + 1, r, load(e, at + LANES)))
                sin, cos = where(turn, f * (1 / r), 0), where(turn, g * (1 / r), 1)
                below = load(d, at + LANES) - p
                r = (load(d, at) - below) * sin + 2 * cos * b
                p = where(live, sin * r, 0)
                store(d, at + LANES, below + p)
                g, s, c = where(live, cos * r - b, g), where(live, sin, 1), cos
                narrow_sin, narrow_cos = splat(sin, z), splat(cos, z)
                for k in range(at * n, at * n + n * LANES, LANES):
                    upper, lower = load(z, k), load(z, k + n * LANES)
                    store(z, k, narrow_cos * upper - narrow_sin * lower)
                    store(z, k + n * LANES, narrow_sin * upper + narrow_cos * lower)
            store(d, low * LANES, start - p)
            store(e, low * LANES, where(stop > low, g, 0))


@kernel
def _eigh(begin: int, end: int, matrices: NDArray, values: NDArray, vectors: NDArray) -> None:
    n = matrices.shape[1]
    a, z = np.zeros((n, n, LANES)), np.empty((n, n, LANES), vectors.dtype)
    d, e, work, sizes = np.empty((n, LANES)), np.empty((n, LANES)), np.empty((n, LANES)), np.empty(LANES)
    for head in range(begin * LANES, end * LANES, LANES):
        count = min(LANES, len(matrices) - head)
        for j in range(n):
            for lane in range(LANES):
                for k in range(j + 1):
                    a[j, k, lane] = matrices[head + min(lane, count - 1), j, k]
        size = splat(1e-300, a)  # scale each matrix to a largest entry of 1, so that tolerances are absolute
        for j in range(n):
            size = maximum(abs(load(a, (j * n + j) * LANES)), size)
        store(sizes, 0, size)
        for j in range(0, n * LANES, LANES):
            for k in range(0, j + 1, LANES):
                store(a, j * n + k, load(a, j * n + k) * (1 / size))
        _tridiagonalise(a, d, e, work)
        _multiply_reflections(a, z)
        _diagonalise(d, e, z)
        for j in range(n):
            for lane in range(count):
                values[head + lane, j] = d[j, lane] * sizes[lane]
                for k in range(n):
                    vectors[head + lane, j, k] = z[j, k, lane]
