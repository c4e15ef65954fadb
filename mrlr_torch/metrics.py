"""Measure image quality, frame by frame.

Each function takes `(..., H, W)` tensors and returns `(...)`; with `ndim=3` a frame is a volume, and
`relative_error(x, reference, ndim=x.ndim)` is the error of the whole sequence. SSIM and HaarPSI compare
the magnitudes of complex images, and average over the slices of a volume.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import square_norm

__all__ = ["haarpsi", "psnr", "relative_error", "ssim"]


def _pair(image: Tensor, reference: Tensor, magnitudes: bool = False) -> tuple[Tensor, Tensor]:
    """Return both in float64, which also keeps TF32 and autocast out of the convolutions."""
    image = torch.as_tensor(image)
    reference = torch.as_tensor(reference)
    if image.shape != reference.shape:
        raise InputError(f"the image has shape {tuple(image.shape)}, its reference {tuple(reference.shape)}")
    dtype = torch.promote_types(torch.promote_types(image.dtype, reference.dtype), torch.float64)
    image, reference = image.to(dtype), reference.to(image.device, dtype)
    return (image.abs(), reference.abs()) if magnitudes and dtype.is_complex else (image, reference)


def _range(reference: Tensor, given: float | None) -> Tensor | float:
    values = reference.abs() if reference.is_complex() else reference
    return values.max() - values.min() if given is None else given


def _by_frame(scores: Tensor, image: Tensor, ndim: int) -> Tensor:
    return scores.reshape(*image.shape[:-ndim], -1).mean(-1)


def relative_error(image: Tensor, reference: Tensor, *, ndim: int = 2) -> Tensor:
    """Return |image - reference| / |reference|, in the L2 norm."""
    image, reference = _pair(image, reference)
    keep = image.ndim - ndim
    return (square_norm(image - reference, keep) / square_norm(reference, keep)).sqrt()


def psnr(image: Tensor, reference: Tensor, data_range: float | None = None, *, ndim: int = 2) -> Tensor:
    """Return the peak signal-to-noise ratio in dB. The range defaults to that of the whole reference."""
    image, reference = _pair(image, reference)
    mean_square = square_norm(image - reference, image.ndim - ndim) / math.prod(image.shape[-ndim:])
    return 10 * torch.log10(_range(reference, data_range) ** 2 / mean_square)


def ssim(image: Tensor, reference: Tensor, data_range: float | None = None, *, ndim: int = 2) -> Tensor:
    """Return the structural similarity (Wang et al. 2004), in an 11 × 11 Gaussian window with σ = 1.5."""
    image, reference = _pair(image, reference, magnitudes=True)
    if min(image.shape[-2:]) < 11:
        raise InputError(f"SSIM needs images of at least 11 × 11 pixels, not {tuple(image.shape[-2:])}")
    window = torch.exp(-(torch.arange(-5, 6).to(image) ** 2) / 4.5)
    taps = (window / window.sum()).unbind()

    def mean(z: Tensor) -> Tensor:
        for axis in (-2, -1):
            first, *rest = (tap * z.narrow(axis, i, z.shape[axis] - 10) for i, tap in enumerate(taps))
            z = sum(rest, first)
        return z

    c1, c2 = ((k * _range(reference, data_range)) ** 2 for k in (0.01, 0.03))
    a = mean(image)
    b = mean(reference)
    variances = mean(image**2 + reference**2) - a**2 - b**2
    covariance = mean(image * reference) - a * b
    local = (2 * a * b + c1) * (2 * covariance + c2) / ((a**2 + b**2 + c1) * (variances + c2))
    return _by_frame(local, image, ndim)


def haarpsi(image: Tensor, reference: Tensor, *, ndim: int = 2, peak: float | None = None) -> Tensor:
    """Return HaarPSI (Reisenhofer et al. 2018). `peak`, or else the largest value, counts as 255."""
    image, reference = _pair(image, reference, magnitudes=True)
    both = torch.stack([image, reference])
    both = (255 * both / (peak or both.max().clamp_min(1e-300))).reshape(-1, 1, *image.shape[-2:])

    def same(z: Tensor, kernels: Tensor) -> Tensor:
        half = kernels.shape[-1] // 2
        return conv2d(pad(z, (half - 1, half, half - 1, half)), kernels)

    def edges(z: Tensor, scale: int) -> Tensor:
        """Return the responses as `(2 images, frames, 2 directions, h, w)`."""
        haar = z.new_full((2**scale, 2**scale), 2.0**-scale)
        haar[: 2 ** (scale - 1)] *= -1
        return same(z, torch.stack([haar, haar.T])[:, None]).abs().unflatten(0, (2, -1))

    small = same(both, both.new_full((1, 1, 2, 2), 0.25))[..., ::2, ::2]
    fine, middle = ((2 * a * b + 30) / (a**2 + b**2 + 30) for a, b in (edges(small, 1), edges(small, 2)))
    weights = edges(small, 3).amax(0) + 1e-100
    pooled = (torch.sigmoid(4.2 * (fine + middle) / 2) * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))
    return _by_frame((torch.logit(pooled) / 4.2) ** 2, image, ndim)
