"""The periodized wavelet transform of `operators.wavelet`, with one launch for each level and axis."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels.gpu.runtime import Block, kernel, launch, locate

WARPS = 4
ROWS, COLUMNS = tl.constexpr(16), tl.constexpr(32)
"""A program's tile. A warp reads along one of its rows, whichever axis is filtered."""


def transform(images: Tensor, filters: Tensor, ndim: int, levels: int, inverse: bool) -> Tensor:
    """Transform the last `ndim` axes of `(N, D, H, W)`. `filters` are PyWavelets' `rec_lo` and `rec_hi`."""
    out = images.clone() if inverse else torch.empty_like(images)
    spares, shape = [torch.empty_like(images) for _ in range(ndim - 1)], images.shape[1:]
    for level in sorted(range(levels), reverse=inverse):
        depth, height, width = box = [-(-n >> level) for n in shape]
        tiles = len(images) * depth * triton.cdiv(height, ROWS.value) * triton.cdiv(width, COLUMNS.value)
        source = out if inverse or level else images
        for axis, target in zip(range(3 - ndim, 3), [*spares, out], strict=True):
            sizes = *shape, *box, filters.shape[1]
            launch(_filter, tiles, source, target, filters, *sizes, axis, int(inverse), warps=WARPS)
            source = target
    return out


@kernel
def _filter(
    source: Block,
    target: Block,
    filters: Block,
    slices: Block,
    rows: Block,
    columns: Block,
    depth: Block,
    height: Block,
    width: Block,
    taps: Block,
    axis: Block,
    inverse: Block,
) -> None:
    """One level along one axis, within the corner `(depth, height, width)` of each volume."""
    plane, down, across = locate(tl.cdiv(height, ROWS), tl.cdiv(width, COLUMNS))
    z = plane % depth
    i, j = down * ROWS + tl.arange(0, ROWS)[:, None], across * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    at, inside = ((plane // depth * slices + z) * rows + i) * columns + j, (i < height) & (j < width)
    place = tl.where(axis == 0, z, tl.where(axis == 1, i, j)).to(tl.int32)
    size = tl.where(axis == 0, depth, tl.where(axis == 1, height, width))
    stride = tl.where(axis == 0, rows.to(tl.int64) * columns, tl.where(axis == 1, columns, 1))
    line, pairs, lag = source + at - place * stride, size // 2, taps // 2 - 1
    high, period = size - pairs, tl.maximum(pairs, 1)

    old, new = tl.where(inverse != 0, pairs, size - 1), tl.where(inverse != 0, size - 1, pairs)
    odd_one = place == tl.where(size % 2 == 1, new, -1)  # it is only moved
    total = tl.load(line + old * stride, inside & odd_one, 0)
    live = inside & ~odd_one
    if inverse != 0:
        index = (place + lag) // 2 % period
        for tap in range(0, taps, 2):
            weights = filters + tap + (place + lag) % 2
            total += tl.load(weights) * tl.load(line + index * stride, live, 0)
            total += tl.load(weights + taps) * tl.load(line + (high + index) * stride, live, 0)
            index = tl.where(index == 0, period, index) - 1
    else:
        detail = place >= high
        index = (2 * tl.where(detail, place - high, place) + lag * (2 * period - 1)) % (2 * period)
        for tap in range(taps):
            weight = tl.where(detail, tl.load(filters + taps + tap), tl.load(filters + tap))
            total += weight * tl.load(line + index * stride, live, 0)
            index = tl.where(index == 2 * period - 1, 0, index + 1)
    tl.store(target + at, total, inside)
