"""Estimate by what share a flaw would change the image, which decides between a warning and a note.

By the Fourier slice theorem, the squared norm of an image is that of its ramp-filtered views. So no estimate
here needs a reconstruction. Each is good to about a factor of 2.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct

from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Views

SLIGHT = 0.03
"""A doubt that could change the image by under this share is a note, and not a warning."""

BLUR_BINS = 0.6
"""Views count after a Gaussian of this many bins, since no reconstruction keeps finer detail."""


def as_in_image(lines: NDArray) -> NDArray:
    """Filter lines of the detector, along their last axis, so that each frequency counts as in the image."""
    cycles = np.arange(lines.shape[-1]) / (2 * lines.shape[-1])
    gains = np.sqrt(cycles) * np.exp(-2 * (np.pi * BLUR_BINS * cycles) ** 2)
    return idct(dct(lines, norm="ortho") * gains, norm="ortho")


def effect_of_offsets(views: Views, size: float) -> float:
    """Return the effect of errors in the line integrals that differ from bin to bin.

    Args:
        views: The scan's views.
        size: The errors' root mean square over all rays.
    """
    return size * views.bins**0.5 / (views.peak + TINY)


def effect_of_shifts(views: Views, bins: float) -> float:
    """Return the effect of views that are misplaced along their rows by about this many bins."""
    lines = views.gather(views.sample(views.seen))[0]
    slopes = as_in_image(np.gradient(lines, axis=-1))
    return float(bins * np.linalg.norm(slopes) / (np.linalg.norm(as_in_image(lines)) + TINY))
