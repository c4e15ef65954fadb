"""Projection along any rays in plain torch. It defines the weights, and gives their gradient in the poses.

A ray crosses the planes of voxels across the axis that it runs most nearly along. In each, its footprint is
a product of two trapezoids: its width there, smeared by how far it leans within the plane. So a uniform body
casts its exact shadow in any pose. For a separable beam these are the areas of the fast kernels.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.geometry import Geometry
from mrlr_torch.kernels.beams import FAVOUR, LEAST_LEAN, THINNEST, ray_table
from mrlr_torch.numerics import full_precision
from mrlr_torch.numerics.blocks import as_slice, per_block, runs

TAPS = 16
"""A ray meets about this many voxels of a plane, which sets how many rays are taken at once."""


def volume_table(poses: Tensor, g: Geometry) -> Tensor:
    """Return the `ray_table` as `(frames, views, 6, 3)`, along the slices, rows and columns of a volume."""
    *vectors, angle = ray_table(poses, g)
    vectors = [each.flip(-1) * each.new_tensor([1, -1, 1]) for each in vectors]
    return torch.stack([*vectors, angle], 1).view(g.frames, g.views, 6, 3)


def project(table: Tensor, g: Geometry, images: Tensor) -> Iterator[tuple[int, slice, Tensor]]:
    """Yield each frame of `(N, T, *space)`, runs of its rays, and their line integrals `(N, rays)`."""
    rays, shape = math.prod(g.sinogram_shape[1:]), (1, *g.image_shape)[-3:]
    for frame in range(g.frames):
        for run in runs(range(rays), per_block(TAPS * len(images) * max(shape))):
            numbers = torch.arange(run.start, run.stop, device=images.device)
            vectors = _rays(table[frame, numbers // (rays // g.views)], g, numbers)
            yield frame, as_slice(run), g.pixel_size * _integrals(images[:, frame].flatten(1), g, vectors)


def _rays(table: Tensor, g: Geometry, numbers: Tensor) -> Tensor:
    """Return `(rays, 4, 3)`: each one's detector pixel, its direction, and its steps to a bin and a row."""
    source, centre, step, rise, inwards, angle = table.unbind(1)
    rows = g.rows or 1
    x, y = (
        (n[:, None] % size - (size - 1) / 2).to(table)
        for n, size in ((numbers, g.bins), (numbers // g.bins, rows))
    )
    across = x * step
    if g.curved:
        cos, sin = (angle * x).cos(), (angle * x).sin()
        across, step = (sin * step + (1 - cos) * inwards) / angle, cos * step + sin * inwards
    point = centre + across + y * rise
    return torch.stack([point, -source if g.parallel else point - source, step, rise], 1)


def _integrals(volumes: Tensor, g: Geometry, rays: Tensor) -> Tensor:
    shape, index = (1, *g.image_shape)[-3:], torch.arange(3, device=rays.device)
    sizes, strides = index.new_tensor(shape), index.new_tensor([shape[1] * shape[2], shape[2], 1])
    axes = (rays[:, 1].abs() * (1 - FAVOUR * index.to(rays))).argmax(1)
    order = index.new_tensor([[0, 1, 2], [1, 0, 2], [2, 0, 1]])[axes]
    through, *others = rays.gather(2, order[:, None].expand(-1, 4, -1))[..., None].unbind(2)
    sizes, strides, planes = sizes[order, None], strides[order, None], torch.arange(max(shape)).to(index)

    way = planes - (sizes[:, 0] - 1) / 2 - through[:, 0]
    depth = torch.ones_like(way) if g.parallel else 1 + way / through[:, 1]
    slopes = [own[:, 1] / through[:, 1] for own in others]
    weights = ((1 + slopes[0] ** 2 + slopes[1] ** 2).sqrt() * (planes < sizes[:, 0]) * (depth > 0)).to(
        volumes
    )
    offsets = planes.minimum(sizes[:, 0] - 1) * strides[:, 0]
    for n in (1, 2)[g.rows is None :]:
        own, slope = others[n - 1], slopes[n - 1]
        width = (depth * (own[:, 2:] - slope[:, None] * through[:, 2:]).norm(dim=1)).clamp_min(THINNEST)
        lean = slope.abs().clamp_min(LEAST_LEAN)
        start = own[:, 0] + slope * way + (sizes[:, n] - width - lean) / 2
        first = start.detach().floor()
        taps = (
            torch.arange(math.ceil((width + lean).max().item()) + 2).to(index).view(-1, *[1] * weights.ndim)
        )
        shares = _before((first - start).to(volumes) + taps, width.to(volumes), lean.to(volumes)).diff(dim=0)
        voxels = first.long() + taps[:-1]
        inside = (voxels >= 0) & (voxels < sizes[:, n])
        weights, offsets = weights * (shares * inside), offsets + voxels * inside * strides[:, n]
    return (volumes[:, offsets] * weights).sum(-1).flatten(1, -2).sum(1)


def _before(reach: Tensor, width: Tensor, lean: Tensor) -> Tensor:
    """Return the share of a trapezoid that lies within `reach` of its start."""
    near, far = (each.relu().minimum(lean) for each in (reach, reach - width))
    return (near * (reach - near / 2) - far * (reach - width - far / 2)) / (width * lean)


class WithPoses(torch.autograd.Function):
    """It passes on what a kernel has made of `given`, and tells autograd how that depends on the poses."""

    @staticmethod
    def forward(ctx: Any, made: Tensor, poses: Tensor, given: Tensor, g: Geometry, adjoint: bool) -> Tensor:
        ctx.save_for_backward(poses, given)
        ctx.g, ctx.adjoint = g, adjoint
        return made.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple:
        (poses, given), g = ctx.saved_tensors, ctx.g
        pair = [torch.stack([x.real, x.imag]) if x.is_complex() else x for x in (given.detach(), grad)]
        images, views = pair[::-1] if ctx.adjoint else pair
        images = images.reshape(-1, *g.sequence_shape)
        views = views.reshape(len(images), g.frames, -1)
        with torch.enable_grad(), full_precision(grad.device):
            table = volume_table(leaf := poses.detach().requires_grad_(), g)
            own = table.detach().to(grad.device).requires_grad_()
            for frame, rays, integrals in project(own, g, images):
                (integrals * views[:, frame, rays]).sum().backward()
            assert own.grad is not None
            table.backward(own.grad.to(table))
        return grad, leaf.grad, None, None, None
