"""Render frames by warping an object forwards with its deformation field.

Each pixel of the object is deposited at its displaced position, by the transpose of `Warp`. Backward warping
would define the field on the pixels of the frames, where even a steady translation of one body is neither
smooth in time nor of low rank.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.gaps import BLOCK
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.methods.motion.deformation import Lattice, along_each_axis
from mrlr_torch.numerics import TINY, full_precision, is_native, is_on_gpu
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.numerics.scratch import new_empty
from mrlr_torch.operators.sampling import deposit

AIR_WEIGHT = 0.1
"""The weight of air where several pixels land on one another. That of solid material is 1."""

SOLID_SHARE = 0.25
"""Material counts as solid from this share of the object's top density on."""

GAP_WEIGHT = 1e-3
"""The weight with which its surroundings count in each pixel of a frame. They fill it if less lands on it."""

SHARPENING = 0.5
"""A blur adds this factor times its variance times the image's second difference. Sharpening subtracts that.
"""

MIN_JACOBIAN = 0.25
"""The least share of its volume to which material is compressed. A fold would give it any density."""


class Renderer:
    """The forward warp of an object into frames of the same shape.

    Args:
        lattice: The nodes at which the displacements are given.
        shape: The shape of the object and of each frame.
        pixel: The pixels' size, in half-widths.
        sharp: Whether each pixel is first sharpened by as much as its linear deposit will blur it.
    """

    def __init__(self, lattice: Lattice, shape: tuple[int, ...], pixel: float, sharp: bool) -> None:
        self.shape = shape
        self.sharp = sharp
        self.to_pixels = lattice.to_pixels(shape, pixel)
        self.lattice = lattice
        self.pixel = pixel
        self.rest = torch.stack(torch.meshgrid(lattice.axes, indexing="ij"))
        self.scales = (2 / (pixel * self.rest.new_tensor(shape))).view(-1, *[1] * len(shape))

    def __call__(
        self, image: Tensor, moves: Tensor, mass: Tensor | None = None, contrast: Tensor | None = None
    ) -> Tensor:
        """Return a frame of `image` for each of the displacements `moves`, which are `(times, ndim, *nodes)`.

        Without a `mass`, or with one of 0, material keeps its density. With a `mass` of 1 it keeps its mass
        instead, and gets denser when compressed. A `contrast` `(times, *nodes)` is the logarithm of a further
        factor on the attenuation.
        """
        logarithm = contrast
        if mass is not None:
            logarithm = (0 if contrast is None else contrast) - mass * self._log_volume(moves)
        gains = None if logarithm is None else logarithm.exp()
        single = image.dtype == moves.dtype == torch.float32
        if single and is_native(image):
            return self._on_cpu(image, moves, gains)
        if single and is_on_gpu(image) and CHECK.passes(image.device, image.dtype, image.ndim, "torch"):
            return self._on_gpu(image, moves, gains)
        return self._plainly(image, moves, gains)

    def _plainly(self, image: Tensor, moves: Tensor, gains: Tensor | None) -> Tensor:
        near = _dilated(image.detach())
        weights = (near / (SOLID_SHARE * near.max()).clamp_min(TINY)).clamp(AIR_WEIGHT, 1)
        places = along_each_axis(self.to_pixels, ((self.rest + moves) * self.scales).flip(1))
        values = image.expand(len(moves), *self.shape)
        for axis, size in enumerate(self.shape if self.sharp else ()):
            bend = _SecondDifference.apply(image, axis)
            # A deposit at this fraction between two pixels has the variance fraction · (1 - fraction).
            fraction = places.detach()[:, -1 - axis].mul(size / 2).add_(1.5 * size - 0.5).frac_()
            values = torch.addcmul(values, fraction.mul_(fraction - 1), bend, value=SHARPENING)
        if gains is not None:
            values = values * along_each_axis(self.to_pixels, gains)
        both = torch.stack([weights * values, weights.expand_as(values)], 1)
        return _mean(deposit(both, places, self.shape))[:, 0]

    def _on_gpu(self, image: Tensor, moves: Tensor, gains: Tensor | None) -> Tensor:
        channels = moves if gains is None else torch.cat([moves, gains[:, None]], 1)
        return _CarriedOnGpu.apply(image.contiguous(), channels.contiguous(), *self._for_gpu)

    @cached_property
    def _for_gpu(self) -> tuple[Any, list[Tensor]]:
        """The GPU's kernels, and each axis's matrix from the pixels back to the nodes."""
        numbers = gpu.rendering.Numbers(
            1 / self.pixel, SHARPENING * self.sharp, SOLID_SHARE, AIR_WEIGHT, GAP_WEIGHT
        )
        return gpu.rendering.Carrier(self.to_pixels, numbers), [matrix.T for matrix in self.to_pixels]

    def _on_cpu(self, image: Tensor, moves: Tensor, gains: Tensor | None) -> Tensor:
        carrier, rest, to_columns = self._for_cpu
        places = torch.add(rest, moves, alpha=1 / self.pixel)
        channels = places if gains is None else torch.cat([places, gains[:, None]], 1)
        return _CarriedOnCpu.apply(image, channels.movedim(1, -2).contiguous() @ to_columns, carrier)

    @cached_property
    def _for_cpu(self) -> tuple[Any, Tensor, Tensor]:
        """The CPU's kernels, the nodes' rest positions in a bordered frame, and their map to columns."""
        from mrlr_torch.kernels.cpu.rendering import Carrier, Layout, columns

        shape = tuple(self.shape)
        cells = np.zeros((2, max(self.shape)), np.float32)
        for own, matrix in zip(cells[3 - len(shape) :], self.to_pixels, strict=False):
            own[: len(matrix)] = matrix.numpy() @ np.arange(matrix.shape[1])
        numbers = np.float32(SHARPENING * self.sharp), np.float32(GAP_WEIGHT)
        middle = (self.rest.new_tensor(shape).view_as(self.scales) + 1) / 2
        to_columns = self.to_pixels[-1][columns(shape[-1]).astype(int)].T.contiguous()
        carrier = Carrier(Layout(shape, cells, columns(shape[-1], margin=1), *numbers))
        return carrier, self.rest / self.pixel + middle, to_columns

    def _log_volume(self, moves: Tensor) -> Tensor:
        """Return the logarithm of the Jacobian determinant at each node, the factor by which volumes grow."""
        ndim = len(self.shape)
        rows = [
            torch.gradient(part, spacing=self.lattice.spacing, dim=tuple(range(1, ndim + 1)))
            for part in moves.unbind(1)
        ]
        j = [[slope + (a == b) for b, slope in enumerate(row)] for a, row in enumerate(rows)]
        if ndim == 2:
            volume = j[0][0] * j[1][1] - j[0][1] * j[1][0]
        else:
            a, b, c = (j[0][n] * (j[1][n - 2] * j[2][n - 1] - j[1][n - 1] * j[2][n - 2]) for n in range(3))
            volume = a + b + c
        return volume.clamp_min(MIN_JACOBIAN).log()


class _SecondDifference(torch.autograd.Function):
    """The second difference along an axis, with the end values repeated. It is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, axis: int) -> Tensor:
        ctx.axis = axis
        size = image.shape[axis]
        slopes = image.diff(dim=axis)
        bend = torch.zeros_like(image)
        bend.narrow(axis, 0, size - 1).copy_(slopes)
        bend.narrow(axis, 1, size - 1).sub_(slopes)
        return bend

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return _SecondDifference.apply(upstream, ctx.axis), None


class _CarriedOnCpu(torch.autograd.Function):
    """The forward warp by the CPU's kernels. `kernels.cpu.rendering` describes the arguments."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, nodes: Tensor, carrier: Any) -> Tensor:
        from mrlr_torch.kernels.cpu.rendering import bordered

        ctx.carrier = carrier
        ctx.shapes = (image.shape, nodes.shape)
        rows = bordered(image.shape)
        count, *_, length = nodes.shape
        volume = image.detach().reshape(-1, *image.shape[-2:]).contiguous()
        pixels = new_empty(image, (2, *rows, len(carrier.layout.order))).numpy()
        sums = new_empty(image, (count, *rows, length + 2, 2)).numpy()
        frames = new_empty(image, (count, *volume.shape)).numpy()
        carrier.lay_out(volume.numpy(), max(SOLID_SHARE * float(volume.max()), TINY), AIR_WEIGHT, pixels)
        ctx.arrays = pixels, nodes.detach().numpy().reshape(count, -1, *nodes.shape[-3:]), sums, frames
        carrier.carry(*ctx.arrays)
        return torch.from_numpy(frames.reshape(count, *image.shape))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None]:
        pixels, nodes, _, frames = ctx.arrays
        arrays = vars(ctx).pop("arrays")
        of_values = new_empty(upstream, (len(frames), *pixels.shape[1:]))
        of_nodes = new_empty(upstream, nodes.shape)
        of_image = new_empty(upstream, frames.shape[1:])
        of_frames = upstream.contiguous().numpy().reshape(frames.shape)
        ctx.carrier.gather(*arrays, of_frames, of_values.numpy(), of_nodes.numpy(), of_image=of_image.numpy())
        return of_image.view(ctx.shapes[0]), of_nodes.view(ctx.shapes[1]), None


class _CarriedOnGpu(torch.autograd.Function):
    """The forward warp by the GPU's kernels."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, nodes: Tensor, carrier: Any, to_nodes: list[Tensor]) -> Tensor:
        frames, kept = carrier.carry(image, nodes)
        ctx.save_for_backward(image, nodes, frames, *kept)
        ctx.carrier = carrier
        ctx.to_nodes = to_nodes
        return frames

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor, None, None]:
        image, nodes, frames, *kept = ctx.saved_tensors
        of_image, of_channels = ctx.carrier.pull_back(image, nodes, frames, kept, upstream.contiguous())
        return of_image, along_each_axis(ctx.to_nodes, of_channels), None, None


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
    """Return the weighted means from `sums`, whose two channels are the weighted values and the weights.

    Pixels without weight are filled from the means over ever larger blocks around them.
    """
    total, weight = sums.split(1, 1)
    space = sums.shape[2:]
    if max(space) > 1:
        around = _mean(pool(sums.detach(), [min(BLOCK, n) for n in space], ceil_mode=True))
        for axis in reversed(range(2, sums.ndim)):
            blocks = around.unsqueeze(axis + 1).expand(
                *around.shape[: axis + 1], BLOCK, *around.shape[axis + 1 :]
            )
            around = blocks.flatten(axis, axis + 1).narrow(axis, 0, sums.shape[axis])
        total = total.add(around, alpha=GAP_WEIGHT)
    return total / (weight + GAP_WEIGHT)


def pool(values: Tensor, sides: int | list[int], ceil_mode: bool = False) -> Tensor:
    """Return the means over blocks of `(N, channels, *space)`, for images or volumes."""
    return getattr(nn.functional, f"avg_pool{values.ndim - 2}d")(values, sides, ceil_mode=ceil_mode)


def _trial(device: torch.device, dtype: torch.dtype, ndim: int) -> list[tuple[Tensor, Tensor]]:
    """Return the GPU's frames and all three gradients beside the plain ones.

    The deformation folds, leaves gaps and moves pixels out of the frame.
    """
    shape = (5, 6, 19)[-ndim:]

    def rendered(device: torch.device, way: Callable[..., Tensor]) -> list[Tensor]:
        lattice = Lattice.over(shape, 7, device)
        image = seeded_noise(torch.empty(shape, dtype=dtype)).relu()
        nodes = 0.1 * seeded_noise(torch.empty(2, ndim + 1, *lattice.counts, dtype=dtype))
        given = [each.to(device).requires_grad_() for each in (image, nodes[:, 1:].clone(), 1 + nodes[:, 0])]
        frames = way(Renderer(lattice, shape, 2 / max(shape), sharp=True), *given)
        return [frames.detach(), *torch.autograd.grad(frames, given, seeded_noise(frames.detach()))]

    with torch.inference_mode(False), torch.enable_grad(), full_precision(device):
        found = rendered(device, Renderer._on_gpu)
        return list(zip(found, rendered(torch.device("cpu"), Renderer._plainly), strict=True))


CHECK = SelfCheck("the Triton kernels for rendering the moving object", _trial, 1e-3)
