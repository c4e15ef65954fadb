"""Find the eigenvectors of small positive semi-definite matrices, by one-sided Jacobi rotations.

Pairs of columns of G + δI are rotated until all are orthogonal. The columns are then the eigenvectors, each
as long as its eigenvalue, so one matrix is all that has to be held, and it stays in registers. The device
itself decides when to stop.

The columns stand in two halves, and each is paired with its opposite. Between rounds all but the first
move on by one seat, as in a round-robin tournament, so that a sweep pairs each with every other.

Most cards are 64 times as fast in float32 as in float64. So a first launch rotates in float32 all matrices
whose threshold that resolves, and a second one takes the rest.
"""

import torch
import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels.gpu.runtime import ALL_REGISTERS, WARP, Block, cdiv, inline, kernel, launch

ROWS_A_WARP = 16
"""A warp takes this many rows if they are real, and half as many if not. A thread then holds 32 numbers."""

SHIFT = tl.constexpr(2**-6)
"""δ as a share of the trace, which keeps null columns from vanishing.

A larger one would cost digits, and a smaller one sweeps.
"""

ORTHOGONAL = {torch.float32: 1e-6, torch.float64: 2e-15}
"""The cosine below which two columns count as orthogonal. It is about ten times its own rounding error."""

RESOLVED = tl.constexpr(2e-4)
"""Float32 serves a threshold whose square is above this share of the trace.

It finds the eigenvalues to a few 1e-7 of the trace.
"""

MOST_SWEEPS = tl.constexpr(60)
"""The most sweeps, after which a matrix gets NaN. The hardest spectra take a third as many."""

LEAST_TRACE = tl.constexpr(1e-300)
"""A floor under the trace in float64, so that a matrix of zeros can be divided by it."""


def decompose(grams: Tensor, size: int, thresholds: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return what `eigh` does for `(N, n, n)`, but in no order. `size` is 32 or 64, and at least n.

    With `thresholds` `(N,)` on the eigenvalues' roots, it is only as exact as float32 matrices need.
    """
    count, n, _ = grams.shape
    grams = grams.contiguous()
    parts = 2 if grams.is_complex() else 1
    group = 2 * WARP // size  # the matrices of one program, whose pairs lie across a warp
    warps = size * parts // ROWS_A_WARP
    values = torch.empty((count, n), dtype=torch.float64, device=grams.device)
    vectors = torch.empty_like(grams)
    given, numbers = (each if parts == 1 else each.view(torch.float64) for each in (grams, vectors))
    arguments = (
        given,
        values,
        numbers,
        thresholds,
        count,
        n,
        numbers.stride(1),
        size,
        group,
        parts,
    )
    for dtype in [torch.float64] if thresholds is None else ORTHOGONAL:
        precision = dtype == torch.float32, ORTHOGONAL[dtype] ** 2
        launch(_jacobi, cdiv(count, group), *arguments, *precision, warps=warps, registers=ALL_REGISTERS)
    return values, vectors


@inline
def _total(x: Block) -> Block:
    return tl.sum(x, 0)[None, :, :]


@inline
def _move_on(left: Block, right: Block, seat: Block, pairs: Block) -> Block:
    """The left half moves up a seat and the right half down, and at each end a column crosses over."""
    before = tl.broadcast_to(tl.maximum(seat - 1, 0), left.shape)
    after = tl.broadcast_to(tl.minimum(seat + 1, pairs - 1), left.shape)
    raised = tl.gather(tl.where(seat == 0, right, left), before, 2)
    lowered = tl.gather(right, after, 2)
    return tl.where(seat == 0, left, raised), tl.where(seat == pairs - 1, left, lowered)


@kernel
def _jacobi(
    grams: Block,
    values: Block,
    vectors: Block,
    thresholds: Block,
    count: Block,
    n: Block,
    stride: Block,
    size: tl.constexpr,
    group: tl.constexpr,
    parts: tl.constexpr,
    single: tl.constexpr,
    orthogonal: tl.constexpr,
) -> None:
    """Diagonalise a group of matrices.

    Blocks are `(row, matrix, seat)`. The halves are `u + i ui` and `v + i vi`; real ones have 1 part.

    `stride`, between the rows of `vectors`, is also that of `grams`. If the compiler knew it, it would keep
    all the offsets in registers from the first load to the last store.
    """
    row = tl.arange(0, size)[:, None, None]
    seat = tl.arange(0, size // 2)[None, None, :]
    matrix = tl.program_id(0).to(tl.int64) * group + tl.arange(0, group)[None, :, None]
    pairs = tl.maximum((n + 1) // 2, 2)
    taken = (matrix < count) & (seat < pairs)
    has_u = taken & (seat < n)
    has_v = taken & (pairs + seat < n)
    in_u = has_u & (row < n)
    in_v = has_v & (row < n)
    diagonal_u = in_u & (row == seat)
    diagonal_v = in_v & (row == pairs + seat)

    at = grams + (matrix * n * n + seat) * parts + row * n * parts
    u = tl.load(at, in_u, 0)
    v = tl.load(at + pairs * parts, in_v, 0)
    trace = tl.sum(_total(tl.where(diagonal_u, u, 0) + tl.where(diagonal_v, v, 0)), 2)[:, :, None]
    if thresholds is not None:
        threshold = tl.load(thresholds + matrix, matrix < count, 0).to(tl.float64)
        mine = (threshold * threshold > RESOLVED * trace) == single
        taken = taken & mine
        has_u = has_u & mine
        has_v = has_v & mine
        in_u = in_u & mine
        in_v = in_v & mine
    dtype: tl.constexpr = tl.float32 if single else tl.float64
    scale = 1 / (trace + LEAST_TRACE)
    u = (u * scale + tl.where(diagonal_u, SHIFT, 0)).to(dtype)
    v = (v * scale + tl.where(diagonal_v, SHIFT, 0)).to(dtype)
    if parts == 2:
        ui = (tl.load(at + 1, in_u, 0) * scale).to(dtype)
        vi = (tl.load(at + pairs * parts + 1, in_v, 0) * scale).to(dtype)

    sweeps = 0
    turned = taken.to(tl.int32)
    while (tl.max(turned) > 0) & (sweeps < MOST_SWEEPS):
        sweeps = sweeps + 1
        turned = turned * 0
        for _ in range(2 * pairs - 1):
            if parts == 2:
                uu = _total(u * u + ui * ui)
                vv = _total(v * v + vi * vi)
                uv = _total(u * v + ui * vi)
                uvi = _total(u * vi - ui * v)
                overlap = uv * uv + uvi * uvi
            else:
                uu = _total(u * u)
                vv = _total(v * v)
                uv = _total(u * v)
                overlap = uv * uv
            turn = taken & (overlap > orthogonal * uu * vv)
            gap = 0.5 * (vv - uu)
            root = tl.sqrt(gap * gap + overlap)
            divisor = tl.where(turn, gap + tl.where(gap < 0, -root, root), 1)
            tangent = turn.to(dtype) / divisor  # of the smaller angle that parts them, over uᴴv
            secant = 1 + tangent * tangent * overlap
            cos = 1 / tl.sqrt(secant)
            if single:  # its root and quotient are approximate, and the columns' lengths would drift
                cos += 0.5 * cos * (1 - secant * cos * cos)
            sin = cos * tangent * uv
            if parts == 2:
                sini = cos * tangent * uvi
                u, ui, v, vi = (
                    cos * u - sin * v - sini * vi,
                    cos * ui - sin * vi + sini * v,
                    cos * v + sin * u - sini * ui,
                    cos * vi + sin * ui + sini * u,
                )
                ui, vi = _move_on(ui, vi, seat, pairs)
            else:
                u, v = cos * u - sin * v, cos * v + sin * u
            u, v = _move_on(u, v, seat, pairs)
            turned |= turn.to(tl.int32)

    if parts == 2:
        uu = _total(u * u + ui * ui)
        vv = _total(v * v + vi * vi)
    else:
        uu = _total(u * u)
        vv = _total(v * v)
    length_u = tl.sqrt(tl.where(has_u, uu, 1))
    length_v = tl.sqrt(tl.where(has_v, vv, 1))
    trace = tl.where(tl.max(turned, 2)[:, :, None] > 0, float("nan"), trace)
    tl.store(values + matrix * n + seat, (length_u - SHIFT) * trace, has_u)
    tl.store(values + matrix * n + pairs + seat, (length_v - SHIFT) * trace, has_v)
    at = vectors + (matrix * n * stride + seat * parts) + row * stride
    tl.store(at, u * (1 / length_u), in_u)
    tl.store(at + pairs * parts, v * (1 / length_v), in_v)
    if parts == 2:
        tl.store(at + 1, ui * (1 / length_u), in_u)
        tl.store(at + pairs * parts + 1, vi * (1 / length_v), in_v)
