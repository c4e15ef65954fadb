"""Estimate by what share a flaw would change the image, which decides between a warning and a note.

By the Fourier slice theorem, the squared norm of an image is that of its ramp-filtered views. So no estimate
here needs a reconstruction. Each is good to about a factor of 2.
"""

from collections.abc import Callable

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
    return ramp_filtered(lines, np.sqrt, BLUR_BINS)


def ramp_filtered(lines: NDArray, root_ramp: Callable[[NDArray], NDArray], blur_bins: float) -> NDArray:
    """Filter lines along their last axis, with their ends mirrored, by a Gaussian and the root of a ramp.

    Args:
        lines: Lines of the detector. The result is float32 if both they and the ramp are.
        root_ramp: The root of the ramp filter's gain, as a function of the cycles a bin.
        blur_bins: The Gaussian's standard deviation.
    """
    cycles = np.arange(lines.shape[-1]) / (2 * lines.shape[-1])
    gains = root_ramp(cycles)
    gains *= np.exp(-2 * (np.pi * blur_bins * cycles) ** 2)
    return idct(dct(lines, norm="ortho") * gains, norm="ortho")


def effect_of_offsets(views: Views, size: float) -> float:
    """Return the effect of offsets that differ from bin to bin, and are the same in all views.

    Args:
        views: The scan's views.
        size: The offsets' root mean square.
    """
    return size * views.bins**0.5 / (views.peak + TINY)


def effect_of_spikes(views: Views, heights: NDArray) -> float:
    """Return the effect of errors of these sizes in single rays."""
    lines = views.gather(views.sample(views.seen))[0]
    of_a_spike = np.sum(as_in_image(1.0 * (np.arange(views.bins) == views.bins // 2)) ** 2)
    of_all_views = np.mean(as_in_image(lines) ** 2) * len(views) * len(views.rows) * views.bins
    return float(np.sqrt(of_a_spike * np.sum(heights**2) / (of_all_views + TINY)))


def effect_of_shifts(views: Views, bins: float) -> float:
    """Return the effect of views that are misplaced along their rows by about this many bins."""
    lines = views.gather(views.sample(views.seen))[0]
    slopes = as_in_image(np.gradient(lines, axis=-1))
    return float(bins * np.linalg.norm(slopes) / (np.linalg.norm(as_in_image(lines)) + TINY))


def effect_of_axis(views: Views, bins: float) -> float:
    """Return the effect of a centre of rotation that is off by this many bins.

    The part of that shift that is a sinusoid in the angle only moves the image. In half a turn it is most.
    """
    angles = views.angles[views.seen]
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    left = 1 - waves @ np.linalg.lstsq(waves, np.ones_like(angles), rcond=None)[0]
    return effect_of_shifts(views, bins * float(np.sqrt(np.mean(left**2))))
