"""The smoothed total variation of the moving object, with a weight that follows the misfit."""

import torch
from torch import Tensor

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import is_on_gpu
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.operators import Gradient

TV_WEIGHT = 0.15
"""The weight of total variation, in units of the RMS residual over the root of the rays that see a slice."""

MAX_TV_WEIGHT = 1e-3
"""The largest weight of total variation. Without a limit, a poor first fit would flatten the object."""

TV_SMOOTHING = 0.003
"""Total variation is quadratic below this difference between neighbours, in the fit's unit of attenuation."""


class SmoothedTV:
    """The smoothed total variation of the object in the motion fit.

    Args:
        like: An image with the object's number of axes, precision and device.
        rays: How many rays see a slice.
        factor: A further factor on the weight, applied after its limit.
    """

    def __init__(self, like: Tensor, rays: float, factor: float) -> None:
        self.rays = rays
        self.factor = factor
        self.differences = Gradient(like.ndim)
        self.numbers = like.new_tensor([TV_WEIGHT / rays**0.5, MAX_TV_WEIGHT, factor, TV_SMOOTHING**2])

    def add_gradient(self, image: Tensor, misfit: Tensor, total: Tensor) -> None:
        """Add the weighted penalty's gradient at `image` to `total`, given the mean squared residual."""
        if is_on_gpu(image) and CHECK.passes(image.device, image.dtype, image.ndim, instead="torch"):
            self._by_kernel(image, misfit, total)
        else:
            self._plainly(image, misfit, total)

    def _by_kernel(self, image: Tensor, misfit: Tensor, total: Tensor) -> None:
        gpu.variation.add_smooth_gradient(image, misfit, self.numbers, total)

    def _plainly(self, image: Tensor, misfit: Tensor, total: Tensor) -> None:
        slopes = self.differences(image[None])
        lengths = slopes[0].square().add_(TV_SMOOTHING**2)
        for slope in slopes[1:]:
            lengths.addcmul_(slope, slope)
        weight = (TV_WEIGHT * (misfit / self.rays).sqrt()).clamp_max(MAX_TV_WEIGHT)
        gradient = self.differences.adjoint(slopes.mul_(lengths.rsqrt_()))[0]
        total.addcmul_(gradient, weight, value=self.factor)


def _trial(device: torch.device, dtype: torch.dtype, ndim: int) -> list[tuple[Tensor, Tensor]]:
    """Return the GPU's gradients beside the plain ones, for a weight below its limit and a weight at it."""
    image = TV_SMOOTHING * seeded_noise(torch.empty((3, 4, 37)[-ndim:], dtype=dtype))
    on_device = image.to(device)
    pairs = []
    for misfit in image.new_tensor([1e-3, 1.0]):
        found = on_device.clone()
        expected = image.clone()
        SmoothedTV(on_device, 100, 3.0)._by_kernel(on_device, misfit.to(device), found)
        SmoothedTV(image, 100, 3.0)._plainly(image, misfit, expected)
        pairs.append((found, expected))
    return pairs


CHECK = SelfCheck("the Triton kernel for the moving object's edges", _trial, 1e-5)
