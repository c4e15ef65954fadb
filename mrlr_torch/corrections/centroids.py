"""Find where the sample lies in each view, from its profiles across and along the axis."""

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, rfft, rfftfreq
from scipy.ndimage import gaussian_filter1d

from mrlr_torch.corrections.significance import CLEAR, spread
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Block, Views

WIDTHS = np.geomspace(4, 1, 8)
"""Profiles are matched after Gaussians of these widths in rows, in turn, so a large shift is found first."""

BANDS = 4
"""A view is averaged in this many bands of rows, and in as many bands of bins."""


def bands_of(views: Views) -> list[NDArray]:
    """Return the profiles across the axis, `(views, bands, bins)`, and along it, `(views, bands + 2, rows)`.

    The last two profiles along the axis are the means of all even and of all odd bins, which differ by
    noise alone.
    """
    count = min(BANDS, len(views.rows))

    def profiles(block: Block) -> NDArray:
        across = [band.mean(1) for band in np.array_split(block.values, count, 1)]
        along = [band.mean(2) for band in np.array_split(block.values, count, 2)]
        even_and_odd = [block.values[..., first::2].mean(2) for first in (0, 1)]
        return np.concatenate([*across, *along, *even_and_odd], 1)

    across, along = np.split(views.each(profiles).astype(float), [count * views.bins], 1)
    return [across.reshape(len(views), count, -1), along.reshape(len(views), count + 2, -1)]


def slid(lines: NDArray, shifts: NDArray) -> NDArray:
    """Return profiles `(views, ..., length)` with each view's moved towards its end by the view's shift.

    The interpolation is by Fourier transform, and a profile is mirrored beyond its ends.
    """
    length = lines.shape[-1]
    phases = np.exp(-2j * np.pi * shifts.reshape(-1, *[1] * (lines.ndim - 1)) * rfftfreq(2 * length))
    return irfft(rfft(np.concatenate([lines, lines[..., ::-1]], -1)) * phases)[..., :length]


def centres_of_mass(lines: NDArray) -> NDArray:
    """Return the centre of mass of each profile in `(views, bins)`, as a column."""
    return lines @ np.arange(lines.shape[1]) / np.maximum(lines.sum(1), TINY)


def heights(along: NDArray) -> NDArray:
    """Return each view's position along the axis in rows, or zeros if noise hides the differences.

    Args:
        along: The profiles along the axis, as `bands_of` gives them.
    """
    even = _matched(along[:, -2])
    odd = _matched(along[:, -1])
    positions = (even + odd) / 2
    standard_error = spread(even - odd) / 2
    return positions if spread(positions) > CLEAR * standard_error else np.zeros_like(positions)


def _matched(lines: NDArray) -> NDArray:
    """Return how far each profile in `(views, length)` is shifted from the median one, whatever its level."""
    shifts = np.zeros(len(lines))
    for width in WIDTHS:
        aligned = gaussian_filter1d(slid(lines, -shifts), width, order=1, mode="nearest")
        usual = np.median(aligned, 0)
        margin = min(round(width + 2 * shifts.std()) + 1, lines.shape[1] // 4)
        inner = slice(margin, -margin)
        slope = np.gradient(usual)[inner]
        usual = usual[inner]
        slope = slope - usual * (usual @ slope) / (usual @ usual + TINY)  # and whatever its contrast
        shifts -= (aligned[:, inner] @ slope / (slope @ slope + TINY)).clip(-width, width)
    return shifts
