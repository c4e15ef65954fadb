"""Make the periodised wavelet transform of `operators.wavelet`, with one launch for each level.

Along each axis, either direction makes two values from one run of neighbours. Tables say where those lie and
what they weigh, so the kernel knows nothing of wavelets, borders or odd sizes. A thread makes all eight
values of a volume from one block of neighbours, which it filters axis by axis in its registers.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.kernels.gpu.runtime import (
    ALL_REGISTERS,
    Block,
    cdiv,
    gather,
    inline,
    kernel,
    launch,
    locate,
    scatter,
)

WARPS = 4
ROWS = tl.constexpr(4)
"""A program makes this many pairs of rows."""

COLUMNS = tl.constexpr(32)
"""A program makes this many pairs of columns."""

CHUNK = tl.constexpr(6)
"""A thread takes this many taps along the last axis at once, which is all of db3's."""


class _Axis(NamedTuple):
    """The tables of one level along one axis. In the inverse, the even taps are those of the approximation.

    Attributes:
        places: `(2 + taps, pairs)`: where the two values go, or -1 for none, and where each tap is read.
        weights: `(taps, 2, pairs)`.
    """

    places: Tensor
    weights: Tensor
    taps: int
    pairs: int


def transform(images: Tensor, ndim: int, filters: NDArray, levels: int, inverse: bool) -> Tensor:
    """Transform the last 2 or 3 axes of contiguous images. `filters` are PyWavelets' `rec_lo` and `rec_hi`.

    The approximations between the levels stay in the corners of spare images.
    """
    out = torch.empty_like(images)
    spares = [torch.empty_like(images) for _ in range(min(levels - 1, 2))]
    plan = _plan(images.shape, ndim, filters.tobytes(), levels, inverse, images.device, images.dtype)
    low = images
    for done, (programs, tables) in enumerate(plan, 1):
        new = out if done == levels else spares[done % len(spares)]
        ends = (low, images, new, new) if inverse else (low, low, new, out)
        launch(_level, programs, *ends, *tables, warps=WARPS, registers=ALL_REGISTERS)
        low = new
    return out


@lru_cache(64)
def _plan(
    shape: torch.Size,
    ndim: int,
    bank: bytes,
    levels: int,
    inverse: bool,
    device: torch.device,
    dtype: torch.dtype,
) -> list[tuple[int, tuple]]:
    """Return the number of programs of each level in its turn, and the arguments after the images."""
    count = math.prod(shape[:-ndim])
    sides = (1, *shape[-ndim:])[-3:]
    plan = []
    for level in sorted(range(levels), reverse=inverse):
        depth, height, width = (
            _axis(cdiv(side, 2**level), bank, inverse, multiple, device, dtype)
            for side, multiple in zip(sides, (1, 1, CHUNK.value), strict=True)
        )
        tiles = cdiv(height.pairs, ROWS.value) * cdiv(width.pairs, COLUMNS.value)
        plan.append((count * depth.pairs * tiles, (*sides, *depth, *height, *width)))
    return plan


@lru_cache(256)
def _axis(
    size: int, bank: bytes, inverse: bool, multiple: int, device: torch.device, dtype: torch.dtype
) -> _Axis:
    filters = np.frombuffer(bank).reshape(2, -1)
    pairs, odd = divmod(size, 2)
    taps = np.arange(filters.shape[1] if pairs else 1)[:, None]
    each = np.arange(pairs)
    lag = filters.shape[1] // 2 - 1
    sides = np.arange(2)[:, None]
    period = max(pairs, 1)
    bands = each + sides * (size - pairs)
    if inverse:
        targets = (2 * each + sides - lag) % (2 * period)
        sources = (each - taps // 2) % period + taps % 2 * (size - pairs)
        weights = filters[taps % 2, taps // 2 * 2 + sides.T]
    else:
        targets = bands
        sources = (2 * each + taps - lag) % (2 * period)
        weights = filters.T[: len(taps)]
    weights = np.repeat(weights[..., None], pairs, -1)
    if odd:  # the last sample joins the approximation as it is
        source, target = (pairs, size - 1) if inverse else (size - 1, pairs)
        targets = np.column_stack([targets, [target, -1]])
        sources = np.pad(sources, [(0, 0), (0, 1)], constant_values=source)
        weights = np.pad(weights, [(0, 0), (0, 0), (0, 1)])
        weights[0, 0, -1] = 1
    more = -len(taps) % multiple
    places = np.concatenate([targets, sources, np.repeat(sources[:1], more, 0)]).astype(np.int32)
    weights = np.pad(weights, [(0, more), (0, 0), (0, 0)]).astype(f"f{dtype.itemsize}", order="C")
    return _Axis(
        torch.tensor(places, device=device), torch.tensor(weights, device=device), len(weights), pairs + odd
    )


@inline
def _tap(places: Block, weights: Block, pairs: Block, pair: Block, tap: Block) -> Block:
    at = weights + (2 * tap * pairs + pair)
    return tl.load(places + ((2 + tap) * pairs + pair)), tl.load(at), tl.load(at + pairs)


@kernel
def _level(
    low_source: Block,
    source: Block,
    low_target: Block,
    target: Block,
    slices: Block,
    rows: Block,
    columns: Block,
    z_places: Block,
    z_weights: Block,
    z_taps: Block,
    z_pairs: Block,
    y_places: Block,
    y_weights: Block,
    y_taps: Block,
    y_pairs: Block,
    x_places: Block,
    x_weights: Block,
    x_taps: Block,
    x_pairs: Block,
) -> None:
    """Taps that are even along every axis read `low_source`, and the first value goes to `low_target`."""
    plane, down, across = locate(tl.cdiv(y_pairs, ROWS), tl.cdiv(x_pairs, COLUMNS))
    volume = plane // z_pairs * slices
    z = (plane % z_pairs).to(tl.int32)
    pixels = rows.to(tl.int64) * columns
    i = down.to(tl.int32) * ROWS + tl.arange(0, ROWS)[:, None]
    j = across.to(tl.int32) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    y = tl.minimum(i, y_pairs - 1)
    x = tl.minimum(j, x_pairs - 1)
    zero = tl.full((ROWS, COLUMNS), 0, source.dtype.element_ty)
    made = (zero,) * 8
    for first in tl.range(0, x_taps, CHUNK, loop_unroll_factor=1):
        along = ()
        for k in tl.static_range(CHUNK):
            along += (_tap(x_places, x_weights, x_pairs, x, first + k),)
        for z_tap in tl.range(0, z_taps, loop_unroll_factor=1):
            layer, near, far = _tap(z_places, z_weights, z_pairs, z, z_tap)
            a = zero
            b = zero
            c = zero
            d = zero
            start = (volume + layer) * pixels
            for y_tap in tl.range(0, y_taps, loop_unroll_factor=1):
                row, upper, lower = _tap(y_places, y_weights, y_pairs, y, y_tap)
                lines = tl.where((z_tap | y_tap) % 2 == 0, low_source, source) + start, source + start
                left = zero
                right = zero
                for k in tl.static_range(CHUNK):
                    value = gather(lines[k % 2] + (row * columns + along[k][0]))
                    left = left + along[k][1] * value
                    right = right + along[k][2] * value
                a = a + upper * left
                b = b + upper * right
                c = c + lower * left
                d = d + lower * right
            square = (a, b, c, d)
            more = ()
            for n in tl.static_range(8):
                more += (made[n] + (far if n // 4 else near) * square[n % 4],)
            made = more
    for n in tl.static_range(8):
        layer = tl.load(z_places + (n // 4 * z_pairs + z))
        row = tl.load(y_places + (n // 2 % 2 * y_pairs + y))
        column = tl.load(x_places + (n % 2 * x_pairs + x))
        inside = (i < y_pairs) & (j < x_pairs) & ((layer | row | column) >= 0)
        scatter(
            (target if n else low_target) + (volume + layer) * pixels + (row * columns + column),
            made[n],
            inside,
        )
