"""Smooth the moving object by total variation, whose weight follows the misfit."""

import torch
from torch import Tensor

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import is_on_gpu
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.operators import Gradient

EDGES = 0.15
"""Total variation has this weight, times the residual's size over the root of a slice's number of rays."""

MOST_EDGES = 1e-3
"""The weight of total variation stays below this, or a poor first fit would flatten the object."""

SMALL_EDGE = 0.003
"""Total variation is quadratic below this step in density."""


class Edges:
    """The total variation of objects `like` this one.

    Args:
        rays: How many rays see a slice.
        factor: A further factor on the weight.
    """

    def __init__(self, like: Tensor, rays: float, factor: float) -> None:
        self.rays = rays
        self.factor = factor
        self.differences = Gradient(like.ndim)
        self.numbers = like.new_tensor([EDGES / rays**0.5, MOST_EDGES, factor, SMALL_EDGE**2])

    def add_gradient(self, image: Tensor, misfit: Tensor, total: Tensor) -> None:
        """Add its gradient at this image to `total`. `misfit` is the mean squared residual."""
        if is_on_gpu(image) and CHECK.passes(image.device, image.dtype, image.ndim, instead="torch"):
            self._by_kernel(image, misfit, total)
        else:
            self._plainly(image, misfit, total)

    def _by_kernel(self, image: Tensor, misfit: Tensor, total: Tensor) -> None:
        gpu.variation.add_smooth_gradient(image, misfit, self.numbers, total)

    def _plainly(self, image: Tensor, misfit: Tensor, total: Tensor) -> None:
        slopes = self.differences(image[None])
        lengths = slopes[0].square().add_(SMALL_EDGE**2)
        for slope in slopes[1:]:
            lengths.addcmul_(slope, slope)
        weight = (EDGES * (misfit / self.rays).sqrt()).clamp_max(MOST_EDGES)
        pull = self.differences.adjoint(slopes.mul_(lengths.rsqrt_()))[0]
        total.addcmul_(pull, weight, value=self.factor)


def _trial(device: torch.device, dtype: torch.dtype, ndim: int) -> list[tuple[Tensor, Tensor]]:
    """Try a misfit below the limit on the weight, and one above it."""
    image = SMALL_EDGE * seeded_noise(torch.empty((3, 4, 37)[-ndim:], dtype=dtype))
    there = image.to(device)
    pairs = []
    for misfit in image.new_tensor([1e-3, 1.0]):
        found = there.clone()
        right = image.clone()
        Edges(there, 100, 3.0)._by_kernel(there, misfit.to(device), found)
        Edges(image, 100, 3.0)._plainly(image, misfit, right)
        pairs.append((found, right))
    return pairs


CHECK = SelfCheck("the Triton kernel for the moving object's edges", _trial, 1e-5)
