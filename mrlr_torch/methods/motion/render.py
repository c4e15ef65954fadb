"""Carry an object along its paths into frames.

Each pixel of the object is deposited where its path leads, by the transpose of `Warp`. Pulling frames from
the object instead would tie the paths to places in the frames, where even a steady translation of one body
is neither smooth in time nor of low rank.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import pad

from mrlr_torch.methods.motion.paths import Lattice, along_each_axis
from mrlr_torch.numerics import is_native
from mrlr_torch.operators.sampling import deposit

AIR, SOLID = 0.1, 0.25
"""Where pixels land on one another, air counts this much against what has `SOLID` of the top density."""

GAP = 1e-3
"""A pixel on which less lands is filled from its surroundings."""

BLOCK = 4
"""The side of those surroundings, and of theirs in turn."""

SMALLEST_VOLUME = 0.25
"""Matter is squeezed to no less than this share. Paths that fold would give it any density."""


class Renderer:
    """Frames of this shape from an object of the same. `pixel` is in half-widths.

    If `sharp`, the object is sharpened by as much as each pixel's deposit will blur it.
    """

    def __init__(self, lattice: Lattice, shape: tuple[int, ...], pixel: float, sharp: bool) -> None:
        self.shape, self.sharp, self.to_pixels = shape, sharp, lattice.to_pixels(shape, pixel)
        self.spacing, self.pixel, self.cells = lattice.spacing, pixel, np.zeros((2, max(shape)), np.float32)
        for cells, size, count in zip(self.cells[3 - len(shape) :], shape, lattice.counts, strict=False):
            cells[:size] = ((np.arange(size) - (size - 1) / 2) * pixel / self.spacing + (count - 1) / 2).clip(
                0, count - 1
            )
        self.rest = torch.stack(torch.meshgrid(lattice.axes, indexing="ij"))
        self.scales = (2 / (pixel * self.rest.new_tensor(shape))).view(-1, *[1] * len(shape))
        self.middle = (self.rest.new_tensor(shape).view_as(self.scales) + 1) / 2

    def __call__(self, image: Tensor, moves: Tensor, mass: Tensor | None = None) -> Tensor:
        """Return a frame for each of the displacements `(times, ndim, *nodes)`.

        Matter keeps its density. With a `mass` of 1 it keeps its mass instead, and gets denser when squeezed.
        """
        near = _dilated(image.detach())
        weights = (near / (SOLID * near.max()).clamp_min(1e-30)).clamp(AIR, 1)
        gains = None if mass is None else (-mass * self._log_volume(moves)).exp()
        if is_native(image) and image.dtype == moves.dtype == torch.float32:
            return self._by_kernel(image, weights, moves, gains)
        places = along_each_axis(self.to_pixels, ((self.rest + moves) * self.scales).flip(1))
        values = image.expand(len(moves), *self.shape)
        for axis, size in enumerate(self.shape if self.sharp else ()):
            bend = _Bend.apply(image, axis)
            part = places.detach()[:, -1 - axis].mul(size / 2).add_(1.5 * size - 0.5).frac_()
            values = torch.addcmul(values, part.mul_(part - 1), bend, value=0.5)  # half the blur's variance
        values = values if gains is None else values * along_each_axis(self.to_pixels, gains)
        both = torch.stack([weights * values, weights.expand_as(values)], 1)
        return _mean(deposit(both, places, self.shape))[:, 0]

    def _by_kernel(self, image: Tensor, weights: Tensor, moves: Tensor, gains: Tensor | None) -> Tensor:
        from mrlr_torch.kernels.cpu.rendering import LANES, columns

        width, flat = self.shape[-1], len(self.shape) == 2
        bends = [_Bend.apply(image, axis) if self.sharp else 0 * weights for axis in range(image.ndim)]
        order = torch.from_numpy(columns(width))
        pixels = pad(torch.stack([weights, image, *bends]), (0, len(order) - width))
        pixels = pixels.unflatten(-1, (LANES, -1)).mT.flatten(-2).contiguous()
        places = ((self.rest + moves) / self.pixel + self.middle).unbind(1)
        gains = torch.ones_like(places[0]) if gains is None else gains
        nodes = (
            torch.stack([*[gains] * flat, *places, gains], -2)
            @ self.to_pixels[-1][order.clamp_max(width - 1)].T
        )
        frames = _Carried.apply(
            *(each[:, None] if flat else each for each in (pixels, nodes)), self.cells, width
        )
        return frames[:, 0] if flat else frames

    def _log_volume(self, moves: Tensor) -> Tensor:
        """Return the logarithm of the factor by which the matter at each node has grown."""
        ndim = len(self.shape)
        rows = [
            torch.gradient(part, spacing=self.spacing, dim=tuple(range(1, ndim + 1)))
            for part in moves.unbind(1)
        ]
        j = [[slope + (a == b) for b, slope in enumerate(row)] for a, row in enumerate(rows)]
        if ndim == 2:
            volume = j[0][0] * j[1][1] - j[0][1] * j[1][0]
        else:
            a, b, c = (j[0][n] * (j[1][n - 2] * j[2][n - 1] - j[1][n - 1] * j[2][n - 2]) for n in range(3))
            volume = a + b + c
        return volume.clamp_min(SMALLEST_VOLUME).log()


class _Bend(torch.autograd.Function):
    """The second difference along an axis, with the ends repeated. It is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, axis: int) -> Tensor:
        ctx.axis, size, slopes, bend = axis, image.shape[axis], image.diff(dim=axis), torch.zeros_like(image)
        bend.narrow(axis, 0, size - 1).copy_(slopes)
        bend.narrow(axis, 1, size - 1).sub_(slopes)
        return bend

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None]:
        return _Bend.apply(pull, ctx.axis), None


class _Carried(torch.autograd.Function):
    """The frames from the CPU's kernel, whose module describes the arguments."""

    @staticmethod
    def forward(ctx: Any, pixels: Tensor, nodes: Tensor, cells: NDArray, width: int) -> Tensor:
        from mrlr_torch.kernels.cpu import rendering

        (count, *_), (channels, depth, height, _) = nodes.shape, pixels.shape
        plane = height, width
        sums = np.empty((count, depth + 2 * (channels == 5), plane[0] + 2, plane[1] + 2, 2), np.float32)
        blocks = pixels.new_empty(count, 2, *(-(-n // BLOCK) for n in (depth, *plane)))
        ctx.arrays = arrays = pixels.detach().numpy(), nodes.detach().numpy(), cells, sums
        rendering.carry(*arrays, blocks.numpy(), BLOCK)
        around, frames = (
            _mean(blocks if channels == 5 else blocks[:, :, 0]),
            pixels.new_empty(count, depth, *plane),
        )
        rendering.divide(sums, around.reshape(count, *blocks.shape[2:]).numpy(), BLOCK, GAP, frames.numpy())
        ctx.save_for_backward(frames)
        return frames

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, Tensor, None, None]:
        from mrlr_torch.kernels.cpu import rendering

        (pixels, nodes, cells, sums), frames = ctx.arrays, ctx.saved_tensors[0].detach().numpy()
        of_pixels, of_nodes = rendering.gather(
            pixels, nodes, cells, sums, GAP, frames, pull.contiguous().numpy()
        )
        return torch.from_numpy(of_pixels), torch.from_numpy(of_nodes), None, None


def _dilated(image: Tensor) -> Tensor:
    """Return the largest of each pixel and its neighbours. One axis at a time is many times faster."""
    for axis, size in enumerate(image.shape):
        pairs = torch.maximum(image.narrow(axis, 0, size - 1), image.narrow(axis, 1, size - 1))
        image = torch.maximum(
            torch.cat([image.narrow(axis, 0, 1), pairs], axis),
            torch.cat([pairs, image.narrow(axis, -1, 1)], axis),
        )
    return image


def _mean(sums: Tensor) -> Tensor:
    """The first channel over the second, with the gaps filled."""
    total, weight = sums.split(1, 1)
    if max(space := sums.shape[2:]) > 1:
        around = _mean(pool("avg", sums.detach(), [min(BLOCK, n) for n in space], ceil_mode=True))
        for axis in reversed(range(2, sums.ndim)):
            blocks = around.unsqueeze(axis + 1).expand(
                *around.shape[: axis + 1], BLOCK, *around.shape[axis + 1 :]
            )
            around = blocks.flatten(axis, axis + 1).narrow(axis, 0, sums.shape[axis])
        total = total.add(around, alpha=GAP)
    return total / (weight + GAP)


def pool(kind: str, values: Tensor, *args: object, **options: object) -> Tensor:
    """Torch's "max" or "avg" pooling, of images or volumes."""
    return getattr(nn.functional, f"{kind}_pool{values.ndim - 2}d")(values, *args, **options)
