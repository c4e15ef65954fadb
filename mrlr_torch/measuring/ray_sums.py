"""Write the sum over a region as a weighted sum of rays, as nearly as the views allow.

For a region's weights w and any coefficients v on the rays, the estimate ⟨w, x⟩ + ⟨v, y − A x⟩ is off by

    ⟨v, noise⟩ + ⟨w − Aᴴ v, x − truth⟩.

So the image's error counts only in the leftover w − Aᴴ v. If that error has the covariance C, the best
v solves

    (A C Aᴴ + ε) v = A C w.

A prior mostly shrinks what happens in a region as a whole. So C allows a large error along w itself, and the
leftover then has next to nothing along w. The fewer the views and the smaller the region, the more noise
that costs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from mrlr_torch.numerics import TINY
from mrlr_torch.operators import Projector

ITERATIONS = 10
"""The iterations of conjugate gradients. Any v gives a valid estimate, since its leftover is computed."""

DAMPING = 0.03
"""ε, as a share of the square of a ray's norm. Less would fit finer detail than the pixels model."""

REGION_VARIANCE = 5
"""The error along a region's own weights gets this many times the variance that its pixels give it."""

LONGEST_WAVE = 50
"""The image's error is taken to grow with the wavelength, up to about this many pixels."""

UNIT_WAVE = 4
"""The wavelength, in pixels, at which that spectrum is 1."""


def error_spectrum(frequencies: Tensor) -> Tensor:
    """Return the power that an image's error is taken to have at these cycles a pixel. It falls as 1 / f."""
    return ((UNIT_WAVE**-2 + LONGEST_WAVE**-2) / (frequencies.square() + LONGEST_WAVE**-2)).sqrt()


@dataclass(frozen=True, eq=False)
class RaySums:
    """The solver for the coefficients v, each frame by itself.

    Attributes:
        projector: A, for some frames.
        trust: The square root of each ray's weight, which is about 1 for a usual ray.
        spread: How the standard deviation of the image's error varies from pixel to pixel, up to 1.
    """

    projector: Projector
    trust: Tensor
    spread: Tensor

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of one frame, of the images and of the views alike."""
        return tuple(range(1, self.spread.ndim))

    def correlated(self, images: Tensor) -> Tensor:
        """Return the images filtered by the `error_spectrum`, within each slice."""
        height, width = images.shape[-2:]
        frequencies = torch.hypot(torch.fft.fftfreq(height)[:, None], torch.fft.rfftfreq(width))
        return torch.fft.irfft2(error_spectrum(frequencies) * torch.fft.rfft2(images), (height, width))

    def coefficients(self, w: Tensor) -> Tensor:
        """Return v, shaped like the views, for the weights `w` of a region in each frame."""
        A = self.projector
        g = A.geometry
        damping = DAMPING * g.pixel_size**2 * max(g.image_shape[-2:]) * g.bins_a_pixel
        gains = A.whitening() / error_spectrum(torch.fft.rfftfreq(g.bins) * g.bins_a_pixel)

        def of_pixels(images: Tensor) -> Tensor:
            return self.spread * self.correlated(self.spread * images)

        unit = w / self._dot(w, w).sqrt().clamp_min(TINY)
        along_region = REGION_VARIANCE * self._dot(unit, of_pixels(unit))

        def projected_covariance(images: Tensor) -> Tensor:
            return self.trust * A(of_pixels(images) + along_region * self._dot(unit, images) * unit)

        def normal(rays: Tensor) -> Tensor:
            return projected_covariance(A.adjoint(self.trust * rays)) + damping * rays

        def ramp_filter(rays: Tensor) -> Tensor:
            return torch.fft.irfft(gains * torch.fft.rfft(rays), g.bins)

        return self.trust * self._conjugate_gradients(normal, projected_covariance(w), ramp_filter)

    def _dot(self, one: Tensor, other: Tensor) -> Tensor:
        return (one * other).sum(self.axes, keepdim=True)

    def _conjugate_gradients(
        self, normal: Callable[[Tensor], Tensor], target: Tensor, precondition: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Solve `normal(v) = target` with each frame's own steps. A frame whose target is 0 gets 0."""
        v = torch.zeros_like(target)
        residual = target
        direction = torch.zeros_like(target)
        size = torch.zeros(())
        for _ in range(ITERATIONS):
            filtered = precondition(residual)
            size, previous = self._dot(residual, filtered), size
            direction = filtered + _quotient(size, previous) * direction
            image = normal(direction)
            step = _quotient(size, self._dot(direction, image))
            v += step * direction
            residual = residual - step * image
        return v


def _quotient(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0)
