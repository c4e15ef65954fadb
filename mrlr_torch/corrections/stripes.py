"""Stripes in the sinogram, which become rings: a further unknown, one offset for each detector pixel.

The offsets are found in the mean of all views, and no single view is filtered. Turning blurs all of a
sample but what is concentric with the axis, so that mean is modelled as

    a smooth curve + shadows of cylinders about the axis + offsets.

The cylinders are what lets a real tube survive.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct
from scipy.ndimage import median_filter, uniform_filter1d

from mrlr_torch.corrections.base import Correction, spread
from mrlr_torch.corrections.cylinders import Cylinders
from mrlr_torch.corrections.outliers import ECHO, opposite_maximum
from mrlr_torch.corrections.rings import broad_offsets, finest_period
from mrlr_torch.errors import listing
from mrlr_torch.numerics.blocks import runs
from mrlr_torch.scan.views import Block, Views

SECTORS = 8
"""Of the angles. A stripe is the same in all of them, and how they differ tells the noise of the mean."""

FEWEST_BINS = 24

WIDEST_BAND = 16
"""Bins that one strong stripe may span."""

SIGNIFICANT = 4.5
"""Standard deviations. Noise reaches this in hardly one row of a hundred."""

CLEAR = 2.5
"""Faint stripes are everywhere if the typical one is this many times the noise of its estimate."""

HARMLESS = 0.03
"""Rings of this relative size in the image are left. White offsets s give about s √bins / peak."""

FAINTEST = 0.01
"""Of the sample's shadow: a single stripe below this is left."""

BAND_PIXELS = 1 << 18
"""Rows are searched together in bands of up to this many pixels, whose sectors then take 17 MB."""

PERIODS = (6, 9, 13, 19, 28, 40)
"""Bins. The smooth curve takes what is slower than one of these, and the likeliest is used."""


@dataclass(frozen=True, eq=False)
class Stripes(Correction, name="stripes"):
    """Each pixel of the detector adds one of the `offsets` to all its values."""

    offsets: NDArray

    @classmethod
    def estimate(cls, views: Views) -> Self | None:
        seen, turns = np.flatnonzero(views.seen), np.round(views.angles / (2 * np.pi), 5) % 1
        if len(np.unique(turns[seen])) < SECTORS // 2 or len(seen) < SECTORS or views.bins < FEWEST_BINS:
            return None
        sectors = np.array_split(seen[np.argsort(turns[seen], kind="stable")], SECTORS)
        strong, faint = np.zeros((2, len(views.rows), views.bins), np.float32)
        bands = math.ceil(strong.size / BAND_PIXELS)
        for rows in runs(views.rows, math.ceil(len(views.rows) / bands)):
            means = np.stack([views.mean(numbers, rows) for numbers in sectors])
            strong[rows] = _strong_offsets(means, views.axis, FAINTEST * views.peak)
            faint[rows] = _faint_offsets(means - strong[rows], views.axis, HARMLESS * views.peak)
        offsets, found = strong + faint, []
        if (striped := faint.any(1)).any():
            size = float(spread(faint[striped]))
            offsets[striped] += broad_offsets(cls("", offsets).applied_to(views), size)[striped]
            found.append(f"all over the detector, typically {size:.2g}")
        if strong.any():
            found.append(
                f"up to {np.abs(strong).max():.2g} in column(s) {listing(np.flatnonzero(strong.any(0)))}"
            )
        return (
            cls(f"removed stripes, which become rings: offsets {' and '.join(found)}", offsets)
            if found
            else None
        )

    def apply(self, block: Block) -> None:
        block.values[...] -= self.offsets[block.rows]


def _strong_offsets(means: NDArray, axis: float, least: float) -> NDArray:
    """Bands that jump off the curve and back in every sector, on one side of the axis only."""
    slopes = np.diff(means)
    each = slopes - median_filter(slopes, (1, 1, 7), mode="mirror")
    jumps = np.median(each, 0)
    noise = np.maximum(spread(each - jumps, 0) / SECTORS**0.5, spread(jumps))
    heights = np.abs(jumps)
    steady = np.sort(each * np.sign(jumps), 0)[1] > ECHO * heights  # in all sectors but one
    clear = steady & (heights > np.maximum(SIGNIFICANT * noise, least))
    clear &= opposite_maximum(heights, axis - 0.5) < heights / 2

    offsets = np.zeros(means.shape[1:])
    for row in np.flatnonzero(clear.any(1)):
        for first, last in _bands(np.flatnonzero(clear[row]), jumps[row]):
            steps = jumps[row, first : last + 1]
            offsets[row, first + 1 : last + 1] = np.cumsum(steps - steps.mean())[:-1]
    return offsets


def _bands(places: NDArray, jumps: NDArray) -> Iterator[tuple[int, int]]:
    """The first and last of each run of these jumps that ends where it began, the narrowest first."""
    taken = np.zeros(len(jumps), bool)
    runs = [(a, b) for a in places for b in places[(places > a) & (places <= a + WIDEST_BAND)]]
    for first, last in sorted(runs, key=lambda run: run[1] - run[0]):
        heights = np.cumsum(jumps[places[(places >= first) & (places <= last)]])
        if abs(heights[-1]) < np.abs(heights).max() / 2 and not taken[first : last + 1].any():
            taken[first : last + 1] = True
            yield first, last


def _faint_offsets(means: NDArray, axis: float, harmless: float) -> NDArray:
    """What the smooth curve and the cylinders leave of the mean, as far as the sectors agree on it."""
    _, rows, bins = means.shape
    sharp = np.diff(means, 4) / 70**0.5  # white offsets keep their size, and little of a sample is left
    detail, noise = sharp.mean(0), np.sqrt(_variance_of_mean(sharp))
    size = spread(detail)
    if spread(detail / (noise + 1e-30)) < CLEAR or size * bins**0.5 < harmless:
        return np.zeros((rows, bins))

    cylinders, measured = Cylinders(bins, axis, SIGNIFICANT, PERIODS[-1]), dct(means.mean(0), norm="ortho")

    def cost(period: float) -> float:
        """Minus twice the log-likelihood of a few rows, with a price for each cylinder."""
        gains = _high_pass(bins, period)
        rest, picks = cylinders.pursue(measured[rows // 8 :: 1 + rows // 4], gains)
        each = (bins - 1) * np.log((rest**2 * gains).sum(1)) - np.log(gains[1:]).sum()
        return each.sum() + SIGNIFICANT**2 * picks

    gains = _high_pass(bins, min({max(period, finest_period(bins)) for period in PERIODS}, key=cost))
    offsets = idct(cylinders.pursue(measured, gains)[0] * gains, norm="ortho")
    size = spread(offsets)
    variance = _variance_of_mean(idct(dct(means, norm="ortho") * gains, norm="ortho"))
    return offsets.clip(-SIGNIFICANT * size, SIGNIFICANT * size) * size**2 / (size**2 + variance)


def _variance_of_mean(sectors: NDArray) -> NDArray:
    return uniform_filter1d(sectors.var(0, ddof=1) / SECTORS, 3, mode="mirror").clip(min=0)


def _high_pass(bins: int, period: float) -> NDArray:
    """Gains on the cosine transform: the share of each frequency that a cubic smoothing spline leaves."""
    power = (np.arange(bins) / (2 * bins) * period) ** 4
    return power / (1 + power)
