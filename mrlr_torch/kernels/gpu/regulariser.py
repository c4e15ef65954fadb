"""Differentiate the penalty on the deformation field, which `methods/motion/regulariser.py` states.

The penalty has little arithmetic. These kernels are there because each takes the place of several launches.
"""

import torch
import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels.gpu.runtime import WARP, Block, cdiv, kernel, launch, locate

WARPS = 4
LANES = tl.constexpr(WARP * WARPS)

GROUPS = tl.constexpr(3)
"""The penalty has this many groups of stencils, each under a root of its own."""


def bending_gradient(
    fields: Tensor, taps: list[Tensor], groups: Tensor, floors: Tensor, factors: Tensor
) -> Tensor:
    """Return what `kernels.cpu.bending.gradient` does. The `taps` are the three parts of `Taps`."""
    _, modes, stencils = groups.shape
    size = fields.shape[1]
    corners = factors.shape[1]
    values = fields.new_empty((modes, stencils, corners))
    scales = torch.empty_like(factors)
    out = torch.empty_like(fields)
    shared = values, scales, *taps, groups, modes, stencils, size, corners
    launch(_convolve, cdiv(corners, LANES.value), fields, floors, factors, *shared, warps=WARPS)
    launch(_transpose, modes * cdiv(size, LANES.value), out, *shared, warps=WARPS)
    return out


def rank_slopes(values: Tensor, axes: Tensor, numbers: Tensor, others: Tensor) -> Tensor:
    """Return `others` + axes · diag(a / (s (s + b))) · axesᵀ, with s² = `values` + c.

    The `numbers` are a, b and c.
    """
    modes = others.shape[0]
    out = torch.empty_like(others)
    launch(_slopes, cdiv(modes * modes, LANES.value), values, axes, numbers, others, out, modes, warps=WARPS)
    return out


@kernel
def _convolve(
    fields: Block,
    floors: Block,
    factors: Block,
    values: Block,
    scales: Block,
    starts: Block,
    offsets: Block,
    weights: Block,
    groups: Block,
    modes: Block,
    stencils: Block,
    size: Block,
    corners: Block,
) -> None:
    """Keep each stencil's value on each mode, and each group's factor over its root."""
    corner = tl.program_id(0) * LANES + tl.arange(0, LANES)
    live = corner < corners
    zero = tl.full((LANES,), 0, fields.dtype.element_ty)
    squares = (zero,) * GROUPS
    for both in tl.range(0, modes * stencils, loop_unroll_factor=1):
        field = fields + both // stencils * size + corner
        start = starts + both % stencils
        value = zero
        for tap in tl.range(tl.load(start), tl.load(start + 1), loop_unroll_factor=1):
            value += tl.load(weights + tap) * tl.load(field + tl.load(offsets + tap), live, 0)
        tl.store(values + both * corners + corner, value, live)
        more = ()
        for group in tl.static_range(GROUPS):
            more += (squares[group] + tl.load(groups + group * modes * stencils + both) * value * value,)
        squares = more
    for group in tl.static_range(GROUPS):
        at = group * corners + corner
        tl.store(
            scales + at, tl.load(factors + at, live) / tl.sqrt(tl.load(floors + group) + squares[group]), live
        )


@kernel
def _transpose(
    out: Block,
    values: Block,
    scales: Block,
    starts: Block,
    offsets: Block,
    weights: Block,
    groups: Block,
    modes: Block,
    stencils: Block,
    size: Block,
    corners: Block,
) -> None:
    """Each entry of a mode gathers the pulls of the stencils that cover it."""
    mode, _, block = locate(1, tl.cdiv(size, LANES))
    entry = block * LANES + tl.arange(0, LANES)
    total = tl.full((LANES,), 0, out.dtype.element_ty)
    for stencil in tl.range(0, stencils, loop_unroll_factor=1):
        both = mode * stencils + stencil
        for tap in tl.range(tl.load(starts + stencil), tl.load(starts + stencil + 1), loop_unroll_factor=1):
            corner = entry - tl.load(offsets + tap)
            inside = (corner >= 0) & (corner < corners)
            scale = 0.0
            for group in tl.static_range(GROUPS):
                share = tl.load(groups + group * modes * stencils + both)
                scale += share * tl.load(scales + group * corners + corner, inside, 0)
            total += tl.load(weights + tap) * scale * tl.load(values + both * corners + corner, inside, 0)
    tl.store(out + mode * size + entry, total, entry < size)


@kernel
def _slopes(values: Block, axes: Block, numbers: Block, others: Block, out: Block, modes: Block) -> None:
    lane = tl.program_id(0) * LANES + tl.arange(0, LANES)
    entry = tl.minimum(lane, modes * modes - 1)
    row = axes + entry // modes * modes
    column = axes + entry % modes * modes
    total = tl.full((LANES,), 0, tl.float64)
    for k in tl.range(0, modes, loop_unroll_factor=1):
        size = tl.sqrt(tl.maximum(tl.load(values + k), 0) + tl.load(numbers + 2))
        total += tl.load(row + k) * tl.load(column + k) / (size * (size + tl.load(numbers + 1)))
    tl.store(out + lane, tl.load(others + entry) + tl.load(numbers) * total, lane < modes * modes)
