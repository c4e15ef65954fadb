"""Find the eigenvectors of small symmetric matrices, in float64.

LAPACK spends its time on overhead at these sizes. Here each SIMD lane holds another matrix, and all
go through Householder reduction and implicit QL in lockstep. Arrays have the lanes as their last axis.
"""

from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import inline
from mrlr_torch.kernels.cpu.simd import (
    LANES,
    any_lane,
    copysign,
    load,
    maximum,
    ramp,
    splat,
    sqrt,
    store,
    where,
)

MOST_SWEEPS = 60
"""The most QL sweeps for one eigenvalue."""

NEGLIGIBLE_COUPLING = 1e-16
"""An entry beside the diagonal counts as 0 below this share of the matrix's largest entry."""

LEAST_REFLECTED_SQUARE = 1e-200
"""A row whose squared length is no larger is not reflected, since the reflection divides by its length."""

LEAST_ROTATED_SQUARE = 1e-290
"""A pair whose squared length is no larger is not rotated, since the rotation divides by its length."""

LEAST_SCALE = 1e-300
"""A floor under a matrix's largest entry, so that a matrix of zeros can be divided by it."""


@inline
def _tridiagonalise(a: NDArray, d: NDArray, e: NDArray, work: NDArray) -> None:
    """Reduce the lower triangle of `a`. Row i keeps the u of the reflection I - u uᵀ that cleared it."""
    n = len(a)
    for i in range(n - 1, 0, -1):
        row = i * n * LANES
        last = (i - 1) * LANES
        square = splat(0, a)
        for k in range(0, i * LANES, LANES):
            square += load(a, row + k) * load(a, row + k)
            store(work, k, 0)
        pivot = load(a, row + last)
        length = copysign(sqrt(square), pivot)
        store(d, i * LANES, load(a, row + i * LANES))
        store(e, last, -length)
        store(a, row + last, pivot + length)
        scale = where(square > LEAST_REFLECTED_SQUARE, 1 / sqrt(square + pivot * length), 0)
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
    for at in range(0, z.size, LANES):
        store(z, at, 0)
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
    """Run implicit QL with Wilkinson's shift. Each lane's sweep starts at its own first negligible `e`."""
    n = len(d)
    for low in range(n - 1):
        for _ in range(MOST_SWEEPS):
            stop = splat(n - 1, d)
            end = splat(0, d)
            for m in range(n - 1, low - 1, -1):
                small = abs(load(e, m * LANES)) < NEGLIGIBLE_COUPLING
                stop = where(small, m, stop)
                end = where(small, load(d, m * LANES), end)
            if not any_lane(stop > low):
                break
            start = load(d, low * LANES)
            coupling = load(e, low * LANES)
            g = (load(d, (low + 1) * LANES) - start) / (2 * coupling)
            g = end - start + coupling / (g + copysign(sqrt(g * g + 1), g))
            s = c = splat(1, d)
            p = splat(0, d)
            for i in range(n - 2, low - 1, -1):
                live = stop > i
                at = i * LANES
                if not any_lane(live):
                    continue
                f = s * load(e, at)
                b = c * load(e, at)
                square = f * f + g * g
                turn = live & (square > LEAST_ROTATED_SQUARE)
                r = sqrt(square)
                store(e, at + LANES, where(stop > i + 1, r, load(e, at + LANES)))
                sin = where(turn, f * (1 / r), 0)
                cos = where(turn, g * (1 / r), 1)
                below = load(d, at + LANES) - p
                r = (load(d, at) - below) * sin + 2 * cos * b
                p = where(live, sin * r, 0)
                store(d, at + LANES, below + p)
                g = where(live, cos * r - b, g)
                s = where(live, sin, 1)
                c = cos
                narrow_sin = splat(sin, z)
                narrow_cos = splat(cos, z)
                for k in range(at * n, at * n + n * LANES, LANES):
                    upper = load(z, k)
                    lower = load(z, k + n * LANES)
                    store(z, k, narrow_cos * upper - narrow_sin * lower)
                    store(z, k + n * LANES, narrow_sin * upper + narrow_cos * lower)
            store(d, low * LANES, start - p)
            store(e, low * LANES, where(stop > low, g, 0))


@inline
def decompose(
    a: NDArray, count: int, values: NDArray, vectors: NDArray, couplings: NDArray, work: NDArray
) -> None:
    """Diagonalise the first `count` lanes of the lower triangle `a`, which is lost. Eigenvectors are rows."""
    n = len(a)
    used = ramp(a) < count
    size = splat(LEAST_SCALE, a)  # scale each matrix to a largest entry of 1, so that tolerances are absolute
    for j in range(n):
        size = maximum(abs(load(a, (j * n + j) * LANES)), size)
    for j in range(0, n * LANES, LANES):
        for k in range(0, j + 1, LANES):
            store(a, j * n + k, where(used, load(a, j * n + k) * (1 / size), 0))
    _tridiagonalise(a, values, couplings, work)
    _multiply_reflections(a, vectors)
    _diagonalise(values, couplings, vectors)
    for j in range(0, n * LANES, LANES):
        store(values, j, load(values, j) * size)
