"""Interpolate frames linearly at given places, with zeros outside, or apply the transpose.

Frames are `(T, channels, *space)`. Places are `(T, ndim, *points)` in the convention of `grid_sample`:
the last spatial axis comes first, and the frame's sides lie at -1 and 1.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import is_native, is_on_gpu, is_tracked
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.numerics.scratch import new_empty

_LINEAR = (0, 0, False)
"""The codes in torch for linear interpolation, zeros outside, and pixels as areas."""


def sample(frames: Tensor, places: Tensor) -> Tensor:
    """Return the frames' values at the places, `(T, channels, *points)`, differentiably in both tensors."""
    if _has_gpu_kernel(places) and not is_tracked(frames, places):
        return gpu.sampling.sample(frames, places)[0]
    if not is_native(frames) or is_tracked(frames, places):
        return _sampler(places)(frames, places.movedim(1, -1), *_LINEAR)
    values = new_empty(frames, (*frames.shape[:2], *places.shape[2:]))
    _sweep("SAMPLE", frames.contiguous(), places, values)
    return values


def deposit(values: Tensor, places: Tensor, size: Sequence[int]) -> Tensor:
    """Apply the transpose of `sample`, onto frames of this size. It is differentiable in both tensors."""
    return _Deposit.apply(values, places, tuple(size))


class _Deposit(torch.autograd.Function):
    """The transpose of `sample`, with gradients in the values and in the places."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, places: Tensor, size: tuple[int, ...]) -> Tensor:
        ctx.save_for_backward(values, places)
        if _has_gpu_kernel(places):
            return gpu.sampling.deposit(values.detach(), places.detach(), size)
        if not is_native(values):  # the sampler's derivative in its input is its transpose
            like = values.new_empty(*values.shape[:2], *size)
            grid = places.movedim(1, -1)
            return _sampler(places, "_backward")(values, like, grid, *_LINEAR, [True, False])[0]
        frames = new_empty(values, (*values.shape[:2], *size))
        _sweep("DEPOSIT", frames, places, values.detach().contiguous())
        return frames

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
        values, places = ctx.saved_tensors
        if not ctx.needs_input_grad[1]:
            return sample(grad, places), None, None
        if _has_gpu_kernel(places):
            samples, slopes = gpu.sampling.sample(grad, places, values)
            return samples, slopes, None
        if not is_native(values):
            grid = places.movedim(1, -1)
            slopes = _sampler(places, "_backward")(values, grad, grid, *_LINEAR, [False, True])[1]
            return sample(grad, places), slopes.movedim(-1, 1), None
        samples = values.clone(memory_format=torch.contiguous_format)
        slopes = places.new_zeros(places.shape)
        _sweep("SLOPES", grad.contiguous(), places, samples, slopes)
        return samples, slopes, None


def _sampler(places: Tensor, direction: str = "") -> Any:
    return getattr(torch.ops.aten, f"grid_sampler_{places.shape[1]}d{direction}")


def _sweep(task: str, frames: Tensor, places: Tensor, values: Tensor, slopes: Tensor | None = None) -> None:
    from mrlr_torch.kernels.cpu import sampling

    places = places.to(frames.dtype).contiguous()
    lists = (
        part.detach().flatten(2).numpy() for part in (places, values, places if slopes is None else slopes)
    )
    sampling.sweep(getattr(sampling, task), frames.detach().numpy(), *lists)


def _has_gpu_kernel(places: Tensor) -> bool:
    return is_on_gpu(places) and CHECK.passes(
        places.device, places.dtype, places.shape[1], instead="grid_sample"
    )


def _trial(device: torch.device, dtype: torch.dtype, ndim: int) -> list[tuple[Tensor, Tensor]]:
    size = (4, 5, 6)[-ndim:]
    frames, places, values = (seeded_noise(torch.empty(2, n, *size, dtype=dtype)) for n in (2, ndim, 2))
    values = values.flip(0)
    grid = places.movedim(1, -1)
    spread, slopes = _sampler(places, "_backward")(values, frames, grid, *_LINEAR, [True, True])
    right = _sampler(places)(frames, grid, *_LINEAR), slopes.movedim(-1, 1), spread
    frames, places, values = (each.to(device) for each in (frames, places, values))
    samples, of_places = gpu.sampling.sample(frames, places, values)
    assert of_places is not None
    return list(zip((samples, of_places, gpu.sampling.deposit(values, places, size)), right, strict=True))


CHECK = SelfCheck("the Triton kernel for warping", _trial, 1e-5)
