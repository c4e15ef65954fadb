"""Project along any rays, with the weights of `operators/projection/plain.py`.

Each thread walks along one ray. The adjoint walks the same way and adds atomically, so its sums may differ
from run to run by their rounding.
"""

import triton.language as tl
from torch import Tensor

from mrlr_torch.geometry import Geometry
from mrlr_torch.kernels import beams
from mrlr_torch.kernels.gpu.projection import LANES, WARPS, Sizes
from mrlr_torch.kernels.gpu.runtime import ALL_REGISTERS, Block, cdiv, clamp, inline, kernel, launch, locate

FAVOUR, LEAST_LEAN, THINNEST = map(tl.constexpr, (beams.FAVOUR, beams.LEAST_LEAN, beams.THINNEST))


def sweep(forwards: bool, images: Tensor, sinograms: Tensor, tables: list[Tensor], g: Geometry) -> None:
    """Fill the `sinograms` from the `images`, or else add their back-projection to the `images`.

    The `tables` are a `volume_table` and the `arcs`. The former has each view's arc in place of its angle.
    """
    sizes = Sizes.of(g)
    programs = sizes.count(images) * sizes.views * cdiv(sizes.rows * sizes.bins, LANES.value)
    arguments = images, sinograms, *tables, *sizes, int(g.parallel), forwards, g.rows is not None
    launch(_sweep, programs, *arguments, warps=WARPS, registers=ALL_REGISTERS)


@inline
def _share_within(reach: Block, width: Block, lean: Block) -> Block:
    """Return the share of a footprint that lies within `reach` of its start."""
    near = clamp(reach, 0, lean)
    far = clamp(reach - width, 0, lean)
    return (near * (reach - 0.5 * near) - far * (reach - width - 0.5 * far)) / (width * lean)


@inline
def _along(pose: Block, arc: Block, y: Block, parallel: Block) -> Block:
    """Return one coordinate of a detector pixel, of its ray's direction, and of its two steps."""
    step = tl.load(pose + 6)
    rise = tl.load(pose + 9)
    inwards = tl.load(pose + 12)
    point = tl.load(pose + 3) + arc[0] * step + arc[1] * inwards + y * rise
    return point, tl.where(parallel > 0, 0, point) - tl.load(pose), arc[2] * step + arc[3] * inwards, rise


@inline
def _course(own: Block, through: Block, start: Block, size: Block) -> Block:
    """Return a ray's place in plane 0 along one axis, its slope, its width at the detector, and its lean."""
    slope = own[1] / through[1]
    across = own[2] - slope * through[2]
    up = own[3] - slope * through[3]
    place = own[0] + slope * start + 0.5 * size
    return place, slope, tl.sqrt(across * across + up * up), tl.maximum(tl.abs(slope), LEAST_LEAN)


@inline
def _footprint(course: Block, plane: Block, depth: Block) -> Block:
    """Return a footprint's first voxel along one axis, how far it reaches in that voxel, and its width."""
    width = tl.maximum(course[2] * depth, THINNEST)
    start = course[0] + course[1] * plane - 0.5 * (width + course[3])
    first = tl.floor(start)
    return clamp(first, -1e9, 1e9).to(tl.int32), first + 1 - start, width


@inline
def _taps(course: Block, deepest: Block) -> Block:
    return tl.max(tl.ceil(tl.maximum(course[2] * deepest, THINNEST) + course[3]).to(tl.int32)) + 1


@kernel
def _sweep(
    images: Block,
    sinograms: Block,
    table: Block,
    arcs: Block,
    frames: Block,
    slices: Block,
    height: Block,
    width: Block,
    views: Block,
    rows: Block,
    bins: Block,
    parallel: Block,
    forwards: tl.constexpr,
    is_3d: tl.constexpr,
) -> None:
    dtype: tl.constexpr = images.dtype.element_ty
    rays = rows.to(tl.int64) * bins
    pixels = height.to(tl.int64) * width
    n, view, block = locate(views, tl.cdiv(rays, LANES))
    lane = block * LANES + tl.arange(0, LANES)
    ray = tl.minimum(lane, rays - 1)
    pose = table + (n % frames * views + view) * 18
    y = (ray // bins).to(dtype) + 0.5 - 0.5 * rows.to(dtype)
    own = arcs + tl.load(pose + 15).to(tl.int64) * 4 * bins + ray % bins
    arc = tl.load(own), tl.load(own + bins), tl.load(own + 2 * bins), tl.load(own + 3 * bins)

    up = tl.abs(_along(pose, arc, y, parallel)[1])
    down = tl.abs(_along(pose + 1, arc, y, parallel)[1]) * (1 - FAVOUR)
    right = tl.abs(_along(pose + 2, arc, y, parallel)[1]) * (1 - 2 * FAVOUR)
    by_z = up > tl.maximum(down, right)
    by_x = right > tl.maximum(up, down)
    through = _along(pose + tl.where(by_z, 0, tl.where(by_x, 2, 1)), arc, y, parallel)
    planes = tl.where(by_z, slices, tl.where(by_x, width, height))
    lines = tl.where(by_z, height, slices)
    voxels = tl.where(by_x, height, width)
    to_plane = tl.where(by_z, pixels, tl.where(by_x, 1, width))
    to_line = tl.where(by_z, width, pixels)
    to_voxel = tl.where(by_x, width, 1).to(tl.int64)
    start = 0.5 - 0.5 * planes.to(dtype) - through[0]
    rising = _course(_along(pose + tl.where(by_z, 1, 0), arc, y, parallel), through, start, lines.to(dtype))
    running = _course(_along(pose + tl.where(by_x, 1, 2), arc, y, parallel), through, start, voxels.to(dtype))
    growth = tl.where(parallel > 0, 0, 1 / through[1])
    near = 1 + growth * start
    path = tl.sqrt(1 + rising[1] * rising[1] + running[1] * running[1])
    deepest = near + tl.maximum(growth, 0) * planes.to(dtype)
    line_taps = _taps(rising, deepest) if is_3d else 1
    voxel_taps = _taps(running, deepest)

    images += n * slices * pixels
    sinograms += (n * views + view) * rays
    total = tl.full((LANES,), 0, dtype) if forwards else path * tl.load(sinograms + ray)
    for plane in range(tl.max(planes)):
        depth = near + growth * plane
        live = (lane < rays) & (plane < planes) & (depth > 0)
        line, above, tall = _footprint(rising, plane, depth)
        voxel, reach, wide = _footprint(running, plane, depth)
        left = tl.full((LANES,), 0, dtype)
        for tap in range(voxel_taps):
            upto = _share_within(reach + tap, wide, running[3])
            inside = live & (voxel + tap >= 0) & (voxel + tap < voxels)
            below = tl.full((LANES,), 0, dtype)
            for step in range(line_taps):
                at = images + plane * to_plane + (voxel + tap) * to_voxel
                weight = upto - left
                counts = inside
                if is_3d:
                    higher = _share_within(above + step, tall, rising[3])
                    at = at + (line + step) * to_line
                    weight = weight * (higher - below)
                    below = higher
                    counts = inside & (line + step >= 0) & (line + step < lines)
                if forwards:
                    total += weight * tl.load(at, counts, 0)
                else:
                    tl.atomic_add(at, weight * total, counts, sem="relaxed")
            left = upto
    if forwards:
        tl.store(sinograms + ray, path * total, lane < rays)
