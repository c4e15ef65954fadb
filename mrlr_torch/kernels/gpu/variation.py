"""Make total variation's share of a primal-dual iteration in one pass, as the CPU's kernel does.

A pixel's pull needs the new duals of the neighbours before it. Each thread works those out again for itself,
which is cheaper than a second pass. So the old duals must stay, and the new ones go elsewhere.
"""

import torch
import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels.gpu.runtime import TINY, WARP, Block, cdiv, clamp, inline, kernel, launch, locate
from mrlr_torch.kernels.variation import Variation

WARPS = 4
LANES = tl.constexpr(WARP * WARPS)


def total(kind: Variation, images: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the value of the variation of the images, taken as `(A, B, C, W)` of this shape."""
    return _sweep_all(kind, images, shape, *[None] * 7).sum()


def ascend(
    kind: Variation, images: Tensor, shape: tuple[int, ...], dual: Tensor, target: Tensor, *numbers: Tensor
) -> tuple[Tensor, Tensor]:
    """Update `target` in place, and return the new dual and the parts of |y' - y|².

    The numbers are σ, w, ρ and τ, and s is -τ.
    """
    new = torch.empty_like(dual)
    return new, _sweep_all(kind, images, shape, dual, new, target, *numbers)


def add_smooth_gradient(image: Tensor, misfit: Tensor, numbers: Tensor, total: Tensor) -> None:
    """Add the gradient of c · min(a √misfit, b) · Σ √(|∇ image|² + d) to `total`.

    The `numbers` are a, b, c and d.
    """
    planes, rows, width = (1, *image.shape)[-3:]
    programs = planes * cdiv(rows * width, LANES.value)
    launch(_smooth, programs, image, misfit, numbers, total, planes, rows, width, image.ndim, warps=WARPS)


def _sweep_all(kind: Variation, images: Tensor, shape: tuple[int, ...], *others: Tensor | None) -> Tensor:
    stacks, planes, rows, width = shape
    programs = stacks * planes * cdiv(rows * width, LANES.value)
    sums = images.new_empty(programs)
    launch(_sweep, programs, images, sums, *others, *shape, *kind, warps=WARPS)
    return sums


@inline
def _own_pixel(planes: Block, rows: Block, width: Block, first: tl.constexpr, axes: tl.constexpr) -> Block:
    """Return this thread's offset, whether it exists, and the places, sizes and strides of some axes."""
    pixels = rows.to(tl.int64) * width
    stack, plane, block = locate(planes, tl.cdiv(pixels, LANES))
    pixel = block * LANES + tl.arange(0, LANES)
    every = (
        (plane + 0 * pixel, pixel.to(tl.int32) // width, pixel.to(tl.int32) % width),
        (planes, rows, width),
        (pixels, width, 1),
    )
    places = ()
    sizes = ()
    strides = ()
    for k in tl.static_range(first - 1, first - 1 + axes):
        places = places + (every[0][k],)
        sizes = sizes + (every[1][k],)
        strides = strides + (every[2][k],)
    return (stack * planes + plane) * pixels + pixel, pixel < pixels, places, sizes, strides


@inline
def _moved_back(places: Block, axis: tl.constexpr, distance: Block) -> Block:
    moved = ()
    for k in tl.static_range(len(places)):
        moved += (places[k] - distance if k == axis else places[k],)
    return moved


@inline
def _differences(
    x: Block, at: Block, places: Block, sizes: Block, strides: Block, live: Block, periodic: tl.constexpr
) -> Block:
    """Return the difference to the next pixel along each axis, which is 0 at the end."""
    here = tl.load(x + at, live, 0)
    found = ()
    for k in tl.static_range(len(places)):
        inner = places[k] < sizes[k] - 1
        step = tl.where(inner, strides[k], -places[k] * strides[k] if periodic else 0)
        found += (tl.load(x + at + step, live, 0) - here,)
    return found


@inline
def _projected(
    slopes: Block, dual: Block, size: Block, live: Block, sigma: Block, weight: Block, isotropic: tl.constexpr
) -> Block:
    """Return a pixel's old dual and its new one."""
    old = ()
    raised = ()
    new = ()
    square = 0
    for k in tl.static_range(len(slopes)):
        old += (tl.load(dual + k * size, live, 0),)
        raised += (old[k] + sigma * slopes[k],)
        square += raised[k] * raised[k]
    length = tl.sqrt(square)
    for k in tl.static_range(len(slopes)):
        if isotropic:
            new += (tl.where(length > weight, raised[k] * (weight / tl.maximum(length, TINY)), raised[k]),)
        else:
            new += (tl.where(raised[k] == raised[k], clamp(raised[k], -weight, weight), raised[k]),)
    return old, new


@kernel
def _sweep(
    x: Block,
    sums: Block,
    dual: Block,
    updated: Block,
    target: Block,
    sigma: Block,
    weight: Block,
    relaxation: Block,
    tau: Block,
    stacks: Block,
    planes: Block,
    rows: Block,
    width: Block,
    first: tl.constexpr,
    axes: tl.constexpr,
    isotropic: tl.constexpr,
    periodic: tl.constexpr,
) -> None:
    at, live, places, sizes, strides = _own_pixel(planes, rows, width, first, axes)
    size = rows.to(tl.int64) * width * planes * stacks
    slopes = _differences(x, at, places, sizes, strides, live, periodic)

    summed = tl.full((LANES,), 0, x.dtype.element_ty)
    if dual is None:
        for k in tl.static_range(axes):
            summed += slopes[k] * slopes[k] if isotropic else tl.abs(slopes[k])
        summed = tl.sqrt(summed) if isotropic else summed
    else:
        numbers = (tl.load(sigma), tl.load(weight))
        pull = summed
        old, new = _projected(slopes, dual + at, size, live, *numbers, isotropic)
        for k in tl.static_range(axes):
            move = new[k] - old[k]
            summed += move * move
            tl.store(updated + at + k * size, old[k] + tl.load(relaxation) * move, live)
            pull -= tl.where((places[k] < sizes[k] - 1) | periodic, new[k] + move, 0)

            back = tl.where(places[k] > 0, 1, 1 - sizes[k])
            exists = live & ((places[k] > 0) | periodic)
            there = at - back * strides[k]
            theirs = _differences(x, there, _moved_back(places, k, back), sizes, strides, exists, periodic)
            was, now = _projected(theirs, dual + there, size, exists, *numbers, isotropic)
            pull += 2 * now[k] - was[k]
        tl.store(target + at, tl.load(target + at, live) - tl.load(tau) * pull, live)
    tl.store(sums + tl.program_id(0), tl.sum(summed))


@inline
def _inverse_length(slopes: Block, floor: Block) -> Block:
    square = floor
    for k in tl.static_range(len(slopes)):
        square += slopes[k] * slopes[k]
    return 1 / tl.sqrt(square)


@kernel
def _smooth(
    x: Block,
    misfit: Block,
    numbers: Block,
    target: Block,
    planes: Block,
    rows: Block,
    width: Block,
    axes: tl.constexpr,
) -> None:
    at, live, places, sizes, strides = _own_pixel(planes, rows, width, 4 - axes, axes)
    floor = tl.load(numbers + 3)
    slopes = _differences(x, at, places, sizes, strides, live, False)
    pull = tl.full((LANES,), 0, x.dtype.element_ty)
    for k in tl.static_range(axes):
        before = _moved_back(places, k, 1)
        exists = live & (places[k] > 0)
        theirs = _differences(x, at - strides[k], before, sizes, strides, exists, False)
        pull += theirs[k] * _inverse_length(theirs, floor) - slopes[k] * _inverse_length(slopes, floor)
    weight = tl.minimum(tl.load(numbers) * tl.sqrt(tl.load(misfit)), tl.load(numbers + 1))
    tl.store(target + at, tl.load(target + at, live) + tl.load(numbers + 2) * weight * pull, live)
