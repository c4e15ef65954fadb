"""Back-project for `solvers/fbp.py`: each voxel takes the filtered views where its centre falls."""

import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels.gpu.projection import LANES, LAYERS, WARPS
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


def backproject(views: Tensor, turns: Tensor, axes: list[Tensor], numbers: Tensor, volumes: Tensor) -> None:
    """Add the back-projection of `(N, views, rows, bins)` to `volumes` `(N, D, H, W)`.

    `BackProjection` in `solvers/backprojection.py` explains the arguments.
    """
    count, slices, height, width = volumes.shape
    layers = LAYERS if slices > 1 else 1
    programs = count * cdiv(slices, layers) * cdiv(height * width, LANES.value)
    arguments = views, volumes, turns, *axes, numbers, *views.shape[1:], slices, height, width, layers
    launch(_backproject_filtered, programs, *arguments, warps=WARPS, registers=ALL_REGISTERS)


@inline
def _between(place: Block, size: Block) -> Block:
    """Return two neighbours of a place that exist, and their weights. Beyond the ends the values are 0."""
    low = tl.floor(place)
    share = place - low
    first = tl.minimum(tl.maximum(low, -2), size).to(tl.int32)
    before = tl.where((first >= 0) & (first < size), 1 - share, 0)
    after = tl.where((first >= -1) & (first < size - 1), share, 0)
    return (
        tl.minimum(tl.maximum(first, 0), size - 1),
        tl.minimum(tl.maximum(first + 1, 0), size - 1),
        before,
        after,
    )


@kernel
def _backproject_filtered(
    views: Block,
    volumes: Block,
    turns: Block,
    zs: Block,
    ys: Block,
    xs: Block,
    numbers: Block,
    count: Block,
    rows: Block,
    bins: Block,
    slices: Block,
    height: Block,
    width: Block,
    layers: tl.constexpr,
) -> None:
    pixels = height.to(tl.int64) * width
    n, band, block = locate(tl.cdiv(slices, layers), tl.cdiv(pixels, LANES))
    lane = block * LANES + tl.arange(0, LANES)[None, :]
    layer = band * layers + tl.arange(0, layers)[:, None]
    pixel = tl.minimum(lane, pixels - 1)
    x = tl.load(xs + pixel % width)
    y = tl.load(ys + pixel // width)
    z = gather(zs + tl.minimum(tl.broadcast_to(layer, (layers, LANES)), slices - 1))
    closeness = tl.load(numbers)
    beside = tl.load(numbers + 1)
    foot = tl.load(numbers + 2)
    plane = tl.load(numbers + 3)
    views += n * count * rows * bins
    total = tl.full((layers, LANES), 0, volumes.dtype.element_ty)
    for _view in tl.range(0, count, loop_unroll_factor=1):
        cos = tl.load(turns)
        sin = tl.load(turns + 1)
        zoom = 1 / (1 + (y * cos - x * sin) * closeness)
        left, right, of_left, of_right = _between(
            (x * cos + y * sin - beside) * zoom + (foot + 0.5 * (bins - 1)), bins
        )
        lower, upper, of_lower, of_upper = _between(z * zoom + (plane + 0.5 * (rows - 1)), rows)
        below = of_left * gather(views + (lower * bins + left)) + of_right * gather(
            views + (lower * bins + right)
        )
        above = of_left * gather(views + (upper * bins + left)) + of_right * gather(
            views + (upper * bins + right)
        )
        total += (of_lower * below + of_upper * above) * (tl.load(turns + 2) * zoom * zoom)
        views += rows * bins
        turns += 3
    at = volumes + (n * slices + layer) * pixels + pixel
    inside = (lane < pixels) & (layer < slices)
    scatter(at, gather(at, inside) + total, inside)
