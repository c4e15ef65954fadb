"""Project along any rays in plain torch, which defines the weights and gives their gradient in the poses.

A ray crosses the planes of voxels across the axis that it runs most nearly along. In each, its footprint is a
product of two trapezoids: its width there, blurred by how far it leans within the plane. So a uniform body
has its exact projection in any pose. A separable beam has the exact areas of the fast kernels instead.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrlr_torch.geometry import Geometry
from mrlr_torch.kernels.beams import FAVOUR, LEAST_LEAN, THINNEST, is_separable, ray_table
from mrlr_torch.numerics import full_precision
from mrlr_torch.numerics.blocks import as_slice, per_block, runs

TAPS = 16
"""A ray meets about this many voxels of a plane, which sets how many rays are taken at once."""


def volume_table(poses: Tensor, g: Geometry) -> Tensor:
    """Return the `ray_table` as `(frames, views, 6, 3)`, along the slices, rows and columns of a volume."""
    *vectors, angle = ray_table(poses, g)
    vectors = [each.flip(-1) * each.new_tensor([1, -1, 1]) for each in vectors]
    return torch.stack([*vectors, angle], 1).view(g.frames, g.views, 6, 3)


def project(
    table: Tensor, g: Geometry, images: Tensor, separable: bool
) -> Iterator[tuple[int, slice, Tensor]]:
    """Yield each frame of `(N, T, *space)`, runs of its rays, and their line integrals `(N, rays)`."""
    rays = math.prod(g.sinogram_shape[1:])
    shape = (1, *g.image_shape)[-3:]
    for frame in range(g.frames):
        for run in runs(range(rays), per_block(TAPS * len(images) * max(shape))):
            numbers = torch.arange(run.start, run.stop, device=images.device)
            vectors = _rays(table[frame, numbers // (rays // g.views)], g, numbers)
            integrals = g.pixel_size * _integrals(images[:, frame].flatten(1), g, vectors, separable)
            yield frame, as_slice(run), integrals


def _rays(table: Tensor, g: Geometry, numbers: Tensor) -> Tensor:
    """Return `(rays, 4, 3)`: each ray's detector pixel, its direction, and its steps to a bin and a row."""
    source, centre, step, rise, inwards, angle = table.unbind(1)
    rows = g.rows or 1
    x = (numbers[:, None] % g.bins - (g.bins - 1) / 2).to(table)
    y = (numbers[:, None] // g.bins % rows - (rows - 1) / 2).to(table)
    across = x * step
    if g.curved:
        cos = (angle * x).cos()
        sin = (angle * x).sin()
        across = (sin * step + (1 - cos) * inwards) / angle
        step = cos * step + sin * inwards
    point = centre + across + y * rise
    return torch.stack([point, -source if g.parallel else point - source, step, rise], 1)


class _Walk(NamedTuple):
    """Rays on their way through the planes. An axis of 3 runs over the planes, their lines and their voxels.

    Attributes:
        rays: `(rays, 4, 3, 1)`, as from `_rays`.
        sizes: `(rays, 3, 1)`, the volume's sizes.
        way: `(rays, planes)`, how far each plane lies from the ray's detector pixel.
    """

    rays: Tensor
    sizes: Tensor
    way: Tensor


def _integrals(volumes: Tensor, g: Geometry, rays: Tensor, separable: bool) -> Tensor:
    """Return the line integrals `(N, rays)` through flat volumes `(N, voxels)`, with lengths in pixels."""
    shape = (1, *g.image_shape)[-3:]
    index = torch.arange(3, device=rays.device)
    sizes = index.new_tensor(shape)
    strides = index.new_tensor([shape[1] * shape[2], shape[2], 1])
    axes = (rays[:, 1].abs() * (1 - FAVOUR * index.to(rays)) * (index >= separable)).argmax(1)
    order = index.new_tensor([[0, 1, 2], [1, 0, 2], [2, 0, 1]])[axes]
    rays = rays.gather(2, order[:, None].expand(-1, 4, -1))[..., None]
    sizes = sizes[order, None]
    strides = strides[order, None]
    planes = torch.arange(max(shape)).to(index)
    walk = _Walk(rays, sizes, planes - (sizes[:, 0] - 1) / 2 - rays[:, 0, 0])

    weights, lines, voxels = (_strips if separable else _trapezoids)(walk, g)
    inside = planes < sizes[:, 0]
    offsets = planes * strides[:, 0]
    for n, places in enumerate((lines, voxels), 1):
        inside = inside & (places >= 0) & (places < sizes[:, n])
        offsets = offsets + places * strides[:, n]
    return (volumes[:, offsets * inside] * (weights * inside).to(volumes)).sum((1, 2, 4))


def _cells(start: Tensor, reach: Tensor) -> Tensor:
    """Return the borders of the cells that these intervals meet, along a new first axis."""
    taps = torch.arange(math.ceil(reach.max().item()) + 2).to(start)
    return start.detach().floor() + taps.view(-1, *[1] * start.ndim)


def _trapezoids(walk: _Walk, g: Geometry) -> tuple[Tensor, Tensor, Tensor]:
    """Return weights `(lines, voxels, rays, planes)`, and the numbers of those lines and voxels."""
    through, *others = walk.rays.unbind(2)
    depth = torch.ones_like(walk.way) if g.parallel else 1 + walk.way / through[:, 1]
    slopes = [own[:, 1] / through[:, 1] for own in others]
    shares = []
    cells = []
    for own, slope, size in zip(others, slopes, walk.sizes[:, 1:].unbind(1), strict=True):
        width = (depth * (own[:, 2:] - slope[:, None] * through[:, 2:]).norm(dim=1)).clamp_min(THINNEST)
        lean = slope.abs().clamp_min(LEAST_LEAN)
        start = own[:, 0] + slope * walk.way + (size - width - lean) / 2
        borders = _cells(start, width + lean)
        cells.append(borders[:-1].long())
        shares.append(_share_within(borders - start, width, lean).diff(dim=0))
    if g.rows is None:
        shares[0] = torch.ones_like(shares[0][:1])
        cells[0] = torch.zeros_like(cells[0][:1])
    path = (1 + slopes[0] ** 2 + slopes[1] ** 2).sqrt() * (depth > 0)
    return shares[0][:, None] * (shares[1] * path), cells[0][:, None], cells[1]


def _strips(walk: _Walk, g: Geometry) -> tuple[Tensor, Tensor, Tensor]:
    """Return what `_trapezoids` does, for a separable beam: a bin's strip area times its row's overlap."""
    through, up, along = walk.rays.unbind(2)
    fanning = float(not g.parallel)
    sides = through.new_tensor([-0.5, 0.5])[:, None, None]
    slopes = (along[:, 1] + fanning * sides * along[:, 2]) / (through[:, 1] + fanning * sides * through[:, 2])
    edges = (
        along[:, 0] + sides * along[:, 2] + slopes * (walk.way - sides * through[:, 2]) + walk.sizes[:, 2] / 2
    )
    leans = slopes.abs().clamp(LEAST_LEAN, 1)
    width = edges[1] - edges[0]
    voxels = _cells((edges - leans / 2).amin(0), width.abs() + leans.amax(0))[:-1]
    areas = _share_within(edges + leans / 2 - voxels[:, None], torch.ones_like(leans), leans).diff(dim=1)[
        :, 0
    ]
    weights = (areas / width * (1 + slopes.mean(0) ** 2).sqrt())[None]
    if g.rows is None:
        return weights, torch.zeros_like(weights[:, :1]).long(), voxels.long()
    aside = voxels + (1 - walk.sizes[:, 2]) / 2 - along[:, 0]
    ahead = (walk.way * along[:, 2] - aside * through[:, 2]) / (
        through[:, 1] * along[:, 2] - along[:, 1] * through[:, 2]
    )
    height = (up[:, 3] * (1 + fanning * ahead)).clamp_min(THINNEST)
    bottom = up[:, 0] + up[:, 1] * ahead + (walk.sizes[:, 1] - height) / 2
    borders = _cells(bottom, height)
    secant = (1 + up[:, 1] ** 2 / (through[:, 1] ** 2 + along[:, 1] ** 2)).sqrt()
    return (
        ((borders - bottom) / height).clamp(0, 1).diff(dim=0) * weights * secant,
        borders[:-1].long(),
        voxels.long(),
    )


def _share_within(reach: Tensor, width: Tensor, lean: Tensor) -> Tensor:
    """Return the share of a trapezoid that lies within `reach` of its start."""
    near, far = (each.relu().minimum(lean) for each in (reach, reach - width))
    return (near * (reach - near / 2) - far * (reach - width - far / 2)) / (width * lean)


class WithPoses(torch.autograd.Function):
    """The gradient in the poses. What a kernel has `made` of `given` passes through unchanged."""

    @staticmethod
    def forward(ctx: Any, made: Tensor, poses: Tensor, given: Tensor, g: Geometry, adjoint: bool) -> Tensor:
        ctx.save_for_backward(poses, given)
        ctx.g = g
        ctx.adjoint = adjoint
        return made.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple:
        poses, given = ctx.saved_tensors
        g = ctx.g
        pair = [torch.stack([x.real, x.imag]) if x.is_complex() else x for x in (given.detach(), grad)]
        images, views = pair[::-1] if ctx.adjoint else pair
        images = images.reshape(-1, *g.sequence_shape)
        views = views.reshape(len(images), g.frames, -1)
        with torch.enable_grad(), full_precision(grad.device):
            leaf = poses.detach().requires_grad_()
            table = volume_table(leaf, g)
            own = table.detach().to(grad.device).requires_grad_()
            for frame, rays, integrals in project(own, g, images, is_separable(g)):
                (integrals * views[:, frame, rays]).sum().backward()
            assert own.grad is not None
            table.backward(own.grad.to(table))
        return grad, leaf.grad, None, None, None
