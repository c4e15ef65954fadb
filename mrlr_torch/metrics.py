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

_SSIM_RADIUS = 5
"""The pixels on each side of the centre of SSIM's window, which is 11 × 11 as in Wang et al."""

_SSIM_SIGMA = 1.5
"""The standard deviation of that Gaussian window, in pixels."""

_SSIM_K = (0.01, 0.03)
"""The paper's K₁ and K₂. As shares of the data's range, they keep SSIM's two quotients finite."""

_HAARPSI_C = 30
"""The constant C of Reisenhofer et al., which keeps the local similarity finite. It is for values to 255."""

_HAARPSI_ALPHA = 4.2
"""HaarPSI's α, the steepness of the logistic function under which the similarities are pooled."""


def _pair(image: Tensor, reference: Tensor, magnitudes: bool = False) -> tuple[Tensor, Tensor]:
    """Return the image and its reference in double precision, on the image's device.

    Double precision also keeps TF32 and autocast out of the convolutions.
    """
    image = torch.as_tensor(image)
    reference = torch.as_tensor(reference)
    if image.shape != reference.shape:
        raise InputError(f"the image has shape {tuple(image.shape)}, its reference {tuple(reference.shape)}")
    dtype = torch.promote_types(torch.promote_types(image.dtype, reference.dtype), torch.float64)
    image = image.to(dtype)
    reference = reference.to(image.device, dtype)
    return (image.abs(), reference.abs()) if magnitudes and dtype.is_complex else (image, reference)


def _range(reference: Tensor, given: float | None) -> Tensor | float:
    values = reference.abs() if reference.is_complex() else reference
    return values.max() - values.min() if given is None else given


def _by_frame(scores: Tensor, image: Tensor, ndim: int) -> Tensor:
    return scores.reshape(*image.shape[:-ndim], -1).mean(-1)


def relative_error(image: Tensor, reference: Tensor, *, ndim: int = 2) -> Tensor:
    """Return |image - reference| / |reference|, in the L2 norm.

    Args:
        image: The frames to score, real or complex, as `(..., H, W)` or `(..., D, H, W)`.
        reference: The ground truth, of the same shape.
        ndim: How many of the last axes make up one frame.

    Returns:
        One value for each frame, in float64, with the shape of the leading axes.
    """
    image, reference = _pair(image, reference)
    keep = image.ndim - ndim
    return (square_norm(image - reference, keep) / square_norm(reference, keep)).sqrt()


def psnr(image: Tensor, reference: Tensor, data_range: float | None = None, *, ndim: int = 2) -> Tensor:
    """Return the peak signal-to-noise ratio in dB.

    Args:
        image: The frames to score, real or complex, as `(..., H, W)` or `(..., D, H, W)`.
        reference: The ground truth, of the same shape.
        data_range: The peak, in the images' unit. The default is the largest less the smallest value of the
            whole reference, or of its magnitudes if it is complex.
        ndim: How many of the last axes make up one frame.

    Returns:
        One value for each frame, in float64, with the shape of the leading axes.
    """
    image, reference = _pair(image, reference)
    mean_square = square_norm(image - reference, image.ndim - ndim) / math.prod(image.shape[-ndim:])
    return 10 * torch.log10(_range(reference, data_range) ** 2 / mean_square)


def ssim(image: Tensor, reference: Tensor, data_range: float | None = None, *, ndim: int = 2) -> Tensor:
    """Return the structural similarity (Wang et al. 2004), in an 11 × 11 Gaussian window with σ = 1.5.

    Args:
        image: The frames to score, as `(..., H, W)` or `(..., D, H, W)`, with H and W at least 11. Complex
            images are compared by their magnitudes.
        reference: The ground truth, of the same shape.
        data_range: The range of the values, in the images' unit. The default is that of the whole reference.
        ndim: How many of the last axes make up one frame. A volume gets the mean over its slices.

    Returns:
        One value for each frame, in float64, with the shape of the leading axes. Equal images give 1.
    """
    image, reference = _pair(image, reference, magnitudes=True)
    side = 2 * _SSIM_RADIUS + 1
    if min(image.shape[-2:]) < side:
        raise InputError(
            f"SSIM needs images of at least {side} × {side} pixels, not {tuple(image.shape[-2:])}"
        )
    offsets = torch.arange(-_SSIM_RADIUS, _SSIM_RADIUS + 1).to(image)
    window = torch.exp(-(offsets**2) / (2 * _SSIM_SIGMA**2))
    taps = (window / window.sum()).unbind()

    def mean(z: Tensor) -> Tensor:
        for axis in (-2, -1):
            length = z.shape[axis] - side + 1
            first, *rest = (tap * z.narrow(axis, i, length) for i, tap in enumerate(taps))
            z = sum(rest, first)
        return z

    c1, c2 = ((k * _range(reference, data_range)) ** 2 for k in _SSIM_K)
    a = mean(image)
    b = mean(reference)
    variances = mean(image**2 + reference**2) - a**2 - b**2
    covariance = mean(image * reference) - a * b
    local = (2 * a * b + c1) * (2 * covariance + c2) / ((a**2 + b**2 + c1) * (variances + c2))
    return _by_frame(local, image, ndim)


def haarpsi(image: Tensor, reference: Tensor, *, ndim: int = 2, peak: float | None = None) -> Tensor:
    """Return the Haar wavelet-based perceptual similarity index, HaarPSI (Reisenhofer et al. 2018).

    Args:
        image: The frames to score, as `(..., H, W)` or `(..., D, H, W)`. Complex images are compared by their
            magnitudes.
        reference: The ground truth, of the same shape.
        ndim: How many of the last axes make up one frame. A volume gets the mean over its slices.
        peak: The value that counts as 255. The default is the largest value in either tensor.

    Returns:
        One value for each frame, in float64, with the shape of the leading axes. Equal images give 1.
    """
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

    def similarity(z: Tensor, scale: int) -> Tensor:
        a, b = edges(z, scale)
        return (2 * a * b + _HAARPSI_C) / (a**2 + b**2 + _HAARPSI_C)

    small = same(both, both.new_full((1, 1, 2, 2), 0.25))[..., ::2, ::2]
    local = torch.sigmoid(_HAARPSI_ALPHA * (similarity(small, 1) + similarity(small, 2)) / 2)
    weights = edges(small, 3).amax(0) + 1e-100
    pooled = (local * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))
    return _by_frame((torch.logit(pooled) / _HAARPSI_ALPHA) ** 2, image, ndim)
