"""Interpolate linearly at scattered places, or apply its transpose or its derivative in the places.

The transpose has to add atomically. It adds whole numbers, whose sum does not depend on their order, so its
results repeat.
"""

import math

import torch
import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels.gpu.runtime import WARP, Block, cdiv, kernel, launch, locate

WARPS = 4
LANES = tl.constexpr(WARP * WARPS)


def sample(frames: Tensor, places: Tensor, given: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """Return the samples and, if values are `given`, the gradient of Σ given · samples in the places."""
    values = frames.new_empty(*frames.shape[:2], *places.shape[2:])
    slopes = None if given is None else places.new_empty(places.shape)
    _sweep_all(
        frames.contiguous(), places, values, None if given is None else given.contiguous(), slopes, None
    )
    return values, slopes


def deposit(values: Tensor, places: Tensor, size: tuple[int, ...]) -> Tensor:
    """Apply the transpose of `sample`. The unit is so small that all values together just fit 62 bits."""
    largest = torch.linalg.vector_norm(values, math.inf).clamp_min(torch.finfo(values.dtype).tiny * 2.0**62)
    unit = largest * (math.prod(values.shape[2:]) / 2.0**62)
    sums = values.new_zeros(*values.shape[:2], *size, dtype=torch.int64)
    _sweep_all(sums, places, values.contiguous(), None, None, unit)
    return sums * unit


def _sweep_all(frames: Tensor, places: Tensor, *others: Tensor | None) -> None:
    points = math.prod(places.shape[2:])
    sizes = (*frames.shape[:1:-1], 1)[:3]
    arguments = frames, places.contiguous(), *others, frames.shape[1], points, *sizes, places.shape[1]
    launch(_sweep, len(frames) * cdiv(points, LANES.value), *arguments, warps=WARPS)


@kernel
def _sweep(
    frames: Block,
    places: Block,
    values: Block,
    given: Block,
    slopes: Block,
    unit: Block,
    channels: Block,
    points: Block,
    width: Block,
    height: Block,
    depth: Block,
    ndim: tl.constexpr,
) -> None:
    """Sample the frames or, given a `unit`, deposit on them. Axes count from the last, as in `places`."""
    t, _, block = locate(1, tl.cdiv(points, LANES))
    point = block * LANES + tl.arange(0, LANES)
    zero = tl.full((LANES,), 0, values.dtype.element_ty)
    sizes = (width, height, depth)
    strides = (1, width, width.to(tl.int64) * height)
    live = point < points
    lows = ()
    shares = ()
    gradient = (zero,) * ndim
    for axis in tl.static_range(ndim):
        place = (
            tl.load(places + (t * ndim + axis) * points + point, live, 0) * sizes[axis] + (sizes[axis] - 1)
        ) * 0.5
        place = tl.where((place > -1) & (place < sizes[axis]), place, -2)
        lows = lows + (tl.floor(place).to(tl.int32),)
        shares = shares + (place - tl.floor(place),)

    for channel in tl.range(0, channels, loop_unroll_factor=1):
        frame = frames + (t * channels + channel) * strides[2] * depth
        own = (t * channels + channel) * points + point
        value = zero if unit is None else tl.load(values + own, live, 0) / tl.load(unit)
        factor = zero if given is None else tl.load(given + own, live, 0)
        for corner in tl.static_range(2**ndim):
            at = frame
            inside = live
            weights = ()
            weight = 1
            for axis in tl.static_range(ndim):
                index = lows[axis] + (corner >> axis) % 2
                at = at + index * strides[axis]
                inside = inside & (index >= 0) & (index < sizes[axis])
                weights += (shares[axis] if (corner >> axis) % 2 else 1 - shares[axis],)
                weight *= weights[axis]
            if unit is not None:
                tl.atomic_add(at, (value * weight).to(tl.int64), inside, sem="relaxed")
            else:
                found = tl.load(at, inside, 0)
                value += weight * found
                if given is not None:
                    more = ()
                    for axis in tl.static_range(ndim):
                        slope = factor * found * sizes[axis] * (0.5 if (corner >> axis) % 2 else -0.5)
                        for other in tl.static_range(1, ndim):
                            slope *= weights[(axis + other) % ndim]
                        more += (gradient[axis] + slope,)
                    gradient = more
        if unit is None:
            tl.store(values + own, value, live)
    if given is not None:
        for axis in tl.static_range(ndim):
            tl.store(slopes + (t * ndim + axis) * points + point, gradient[axis], live)
