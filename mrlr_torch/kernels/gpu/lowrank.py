"""Make a nuclear norm's share of a primal-dual iteration, on the patches where they lie.

With Z = y + σ K x, one kernel sums each patch's Gram matrix. Another clips Z's singular values by that
matrix's eigenvectors, and updates the dual. A patch is a box, which a row of a table gives: the offset of its
first value, and its four sides from time to columns.
"""

import torch
import triton.language as tl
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

ENTRIES_A_WARP = 256
"""A warp holds this many entries of a patch's square matrices, so that none spill."""

TILE = tl.constexpr(32)
"""A program takes this many pixels at a time."""

SHARE = tl.constexpr(512)
"""A program takes this many pixels in all, which is the whole of a patch of 8³."""

LEAST_SINGULAR_VALUE = tl.constexpr(1e-37)
"""A floor under singular values in float32, so that a threshold of 0 does not make 0 / 0."""


def grams(z: Tensor, dual: Tensor, sigma: Tensor, boxes: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """Return `(patches, frames, frames)` in float64.

    The `sizes` are the most frames and the most pixels of a patch, and the slices, rows and columns of `z`.
    """
    frames, pixels, *space = sizes
    patches = boxes.shape[0]
    parts = cdiv(pixels, SHARE.value)
    shape = (patches, parts, frames, frames) if parts > 1 else (patches, frames, frames)
    out = z.new_empty(shape, dtype=torch.float64)
    arguments = z, dual, sigma, boxes, out, parts, frames, *space, _padded(frames)
    launch(_grams, patches * parts, *arguments, warps=_warps(frames), registers=ALL_REGISTERS)
    return out.sum(1) if parts > 1 else out


def clip(
    z: Tensor,
    dual: Tensor,
    ahead: Tensor,
    boxes: Tensor,
    sizes: tuple[int, ...],
    spectrum: tuple[Tensor, ...],
    *numbers: Tensor,
) -> Tensor:
    """Update `dual`, write 2 y' - y to `ahead`, and return the parts of |y' - y|².

    The `spectrum` has each patch's eigenvalues, eigenvectors and threshold. The numbers are σ and ρ.
    """
    frames, pixels, *space = sizes
    parts = cdiv(pixels, SHARE.value)
    programs = boxes.shape[0] * parts
    sums = z.new_empty(programs)
    arguments = z, dual, ahead, sums, boxes, *spectrum, *numbers, parts, frames, *space, _padded(frames)
    launch(_clip, programs, *arguments, warps=_warps(frames), registers=ALL_REGISTERS)
    return sums


def _warps(frames: int) -> int:
    return min(max(4, _padded(frames) ** 2 // ENTRIES_A_WARP), 8)


def _padded(frames: int) -> int:
    return max(16, 1 << (frames - 1).bit_length())  # `tl.dot` takes nothing smaller


@inline
def _tile(box: Block, first: Block, slices: Block, rows: Block, columns: Block, size: tl.constexpr) -> Block:
    """Return where some pixels of a patch lie, as `(frame, pixel)`, and which of them exist."""
    depth = tl.load(box + 2).to(tl.int32)
    height = tl.load(box + 3).to(tl.int32)
    width = tl.load(box + 4).to(tl.int32)
    frame = tl.arange(0, size)[:, None]
    pixel = first + tl.arange(0, TILE)[None, :]
    line = pixel // width
    at = tl.load(box) + (frame.to(tl.int64) * slices * rows * columns)
    at += ((line // height).to(tl.int64) * rows + line % height) * columns + pixel % width
    return at, (frame < tl.load(box + 1)) & (line < depth * height)


@inline
def _share(box: Block, part: Block) -> Block:
    first = part * SHARE
    return first.to(tl.int32), tl.minimum(
        first + SHARE, tl.load(box + 2) * tl.load(box + 3) * tl.load(box + 4)
    ).to(tl.int32)


@kernel
def _grams(
    z: Block,
    dual: Block,
    sigma: Block,
    boxes: Block,
    out: Block,
    parts: Block,
    frames: Block,
    slices: Block,
    rows: Block,
    columns: Block,
    size: tl.constexpr,
) -> None:
    patch, _, part = locate(1, parts)
    box = boxes + 5 * patch
    total = tl.full((size, size), 0, tl.float64)
    begin, end = _share(box, part)
    for first in tl.range(begin, end, TILE, loop_unroll_factor=1):
        at, live = _tile(box, first, slices, rows, columns, size)
        values = (gather(dual + at, live) + tl.load(sigma) * gather(z + at, live)).to(tl.float64)
        total = tl.dot(values, tl.trans(values), total, out_dtype=tl.float64)
    i = tl.arange(0, size)[:, None]
    j = tl.arange(0, size)[None, :]
    tl.store(
        out + (patch * parts + part) * frames * frames + (i * frames + j), total, (i < frames) & (j < frames)
    )


@kernel
def _clip(
    z: Block,
    dual: Block,
    ahead: Block,
    sums: Block,
    boxes: Block,
    values: Block,
    vectors: Block,
    limits: Block,
    sigma: Block,
    relaxation: Block,
    parts: Block,
    frames: Block,
    slices: Block,
    rows: Block,
    columns: Block,
    size: tl.constexpr,
) -> None:
    patch, _, part = locate(1, parts)
    i = tl.arange(0, size)[:, None]
    limit = tl.load(limits + patch)
    function = tl.full((size, size), 0, tl.float32)
    for first in tl.range(0, frames, 16, loop_unroll_factor=1):  # a longer product would spill
        j = first + tl.arange(0, 16)[None, :]
        basis = tl.load(vectors + patch * frames * frames + (i * frames + j), (i < frames) & (j < frames), 0)
        lengths = tl.sqrt(tl.maximum(tl.load(values + patch * frames + j, j < frames, 0), 0)).to(tl.float32)
        basis = basis.to(tl.float32)
        kept = tl.where(lengths < limit, 1, limit / tl.maximum(lengths, LEAST_SINGULAR_VALUE))
        function = tl.dot(basis * kept, tl.trans(basis), function, input_precision="ieee")

    box = boxes + 5 * patch
    summed = tl.full((size, TILE), 0, tl.float32)
    begin, end = _share(box, part)
    for first in tl.range(begin, end, TILE, loop_unroll_factor=1, disable_licm=size > 32):
        at, live = _tile(box, first, slices, rows, columns, size)
        old = gather(dual + at, live)
        if size > 32:  # a no-op, or Triton 3.6 would keep each thread's rows of it in registers, and spill
            function = tl.where(first < end, function, 0)
        move = tl.dot(function, old + tl.load(sigma) * gather(z + at, live), input_precision="ieee") - old
        scatter(dual + at, old + tl.load(relaxation) * move, live)
        scatter(ahead + at, old + 2 * move, live)
        summed += move * move
    tl.store(sums + tl.program_id(0), tl.sum(summed))
