"""Stripes in the sinogram become rings. They are a further unknown, one offset for each detector pixel.

The offsets are found in the mean of all views, and no single view is filtered. Turning blurs all of a
sample but what is concentric with the axis, so that mean is modelled as

    a smooth curve + shadows of cylinders about the axis + offsets.

The cylinders let a real tube survive. No offsets are taken out that are larger than the data prove.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct
from scipy.ndimage import maximum_filter, median_filter

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.cylinders import RADII_A_BIN, Cylinders
from mrlr_torch.corrections.outliers import ECHO, opposite_maximum
from mrlr_torch.corrections.rings import LEEWAY, broad_offsets, finest_period, lopsided_offsets
from mrlr_torch.corrections.significance import FEWEST, HARMLESS, significant, significant_power, spread
from mrlr_torch.corrections.stripe_proof import is_no_wall, proved_size, variance_of_mean
from mrlr_torch.errors import listing
from mrlr_torch.numerics.blocks import runs
from mrlr_torch.scan.base import MEDIAN_DEVIATION
from mrlr_torch.scan.views import Block, Views

SECTORS = 8
"""The angles are cut into this many sectors. A stripe is alike in all, so they differ by its noise."""

WIDEST_BAND = 16
"""One strong stripe may span this many bins."""

HARMLESS_RINGS = 0.03
"""Rings of this relative size in the image are left. White offsets s give about s √bins / peak."""

BAND_PIXELS = 1 << 18
"""Rows are searched together in bands of up to this many pixels, whose sectors then take 17 MB."""

PERIODS = (6, 9, 13, 19, 28, 40)
"""The smooth curve takes what is slower than one of these periods in bins, of which the likeliest is used."""


@dataclass(frozen=True, eq=False)
class Stripes(Correction, name="stripes"):
    """Each pixel of the detector adds one of the `offsets` to all its values."""

    needs_circle = True

    offsets: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        seen = np.flatnonzero(views.seen)
        turns = np.round(views.angles / (2 * np.pi), 5) % 1
        if len(np.unique(turns[seen])) < SECTORS // 2 or len(seen) < SECTORS or views.bins < 3 * FEWEST:
            return None
        sectors = np.array_split(seen[np.argsort(turns[seen], kind="stable")], SECTORS)
        strong, faint = np.zeros((2, len(views.rows), views.bins), np.float32)
        bands = math.ceil(strong.size / BAND_PIXELS)
        doubted = False
        for rows in runs(views.rows, math.ceil(len(views.rows) / bands)):
            means = np.stack([views.mean(numbers, rows) for numbers in sectors])
            strong[rows], unproved = _strong_offsets(means, views.axis, 2.5 * HARMLESS * views.peak, force)
            means -= strong[rows]
            roughness = _roughness(means, HARMLESS_RINGS * views.peak)
            if roughness > significant_power(views.bins / 4):
                size = math.inf if force else proved_size(means, views.axis)
                faint[rows] = _faint_offsets(means, views.axis, size) if size else 0
                left = _roughness(means - faint[rows], HARMLESS_RINGS * views.peak)
                unproved |= not force and left > significant_power(3)
            doubted |= unproved
        offsets = strong + faint
        found = []
        if (striped := faint.any(1)).any():
            size = float(spread(faint[striped]))
            offsets[striped] += broad_offsets(cls("", offsets).applied_to(views), size)[striped]
            offsets[striped] += lopsided_offsets(cls("", offsets).applied_to(views), size)[striped]
            found.append(f"all over the detector, typically {size:.2g}")
        if len(columns := np.flatnonzero(strong.any(0))):
            found.append(f"up to {np.abs(strong).max():.2g} in column(s) {listing(columns)}")
        doubt = "lines in the sinogram may be stripes, or the sample's own layers about the axis" * doubted
        note = f"removed stripes, which become rings: offsets {' and '.join(found)}"
        return cls(note, offsets, doubt=doubt) if found else doubtful(doubt)

    def apply(self, block: Block) -> None:
        block.values[...] -= self.offsets[block.rows]


def _strong_offsets(means: NDArray, axis: float, least: float, force: bool) -> tuple[NDArray, bool]:
    """Return the bands that jump off the curve and back in every sector, and whether any is left in doubt.

    A band is proved if the other side of the axis lacks it or, where that is not seen, if it is no wall.
    """
    slopes = np.diff(means)
    each = slopes - median_filter(slopes, (1, 1, 7), mode="mirror")
    jumps = np.median(each, 0)
    noise = np.maximum(spread(each - jumps, 0) / SECTORS**0.5, spread(jumps))
    heights = np.abs(jumps)
    steady = np.sort(each * np.sign(jumps), 0)[1] > ECHO * heights  # in all sectors but one
    clear = steady & (heights > np.maximum(significant(means.shape[-1]) * noise, least))

    unopposed = opposite_maximum(heights, axis - 0.5) < heights / 2
    offsets = np.zeros(means.shape[1:])
    doubted = False
    mean = means.mean(0)
    for row in np.flatnonzero(clear.any(1)):
        for first, last in _bands(np.flatnonzero(clear[row]), jumps[row]):
            steps = jumps[row, first : last + 1]
            band = slice(first + 1, last + 1)
            found = np.cumsum(steps - steps.mean())[:-1]
            if not (force or unopposed[row, [first, last]].all() or _is_bright(mean[row], band, found, axis)):
                continue
            opposed = 2 * axis - last >= 1 and 2 * axis - first < means.shape[-1] - 1
            if force or opposed or is_no_wall(mean[row], noise[row, first] / 2, first + 1, last, axis):
                offsets[row, band] = found
            else:
                doubted = True
    mended = maximum_filter(offsets != 0, (1, 3))[:, 1:]
    both_sides = opposite_maximum(np.ones(heights.shape[1]), axis - 0.5) > 0
    doubted |= not force and bool((clear & unopposed & both_sides & ~mended)[offsets.any(1)].any())
    return offsets, doubted


def _is_bright(mean: NDArray, band: slice, offsets: NDArray, axis: float) -> bool:
    """Return whether a row has a dip like these offsets on the band, and none like it across the axis.

    Other jumps there do not matter then, since no matter that stays beside the axis makes a dip.
    """
    dips = median_filter(mean, 2 * len(offsets) + 3, mode="mirror") - mean
    depth = -offsets.min()
    opposite = max(opposite_maximum(dips, axis)[band].max(), 0)
    return bool(dips[band].max() > depth / 2 > offsets.max() and opposite < ECHO * depth)


def _bands(places: NDArray, jumps: NDArray) -> Iterator[tuple[int, int]]:
    """Return the ends of each run of these jumps that comes back to its level, the narrowest first."""
    taken = np.zeros(len(jumps), bool)
    runs = [(a, b) for a in places for b in places[(places > a) & (places <= a + WIDEST_BAND)]]
    for first, last in sorted(runs, key=lambda run: run[1] - run[0]):
        heights = np.cumsum(jumps[places[(places >= first) & (places <= last)]])
        if abs(heights[-1]) < np.abs(heights).max() / 2 and not taken[first : last + 1].any():
            taken[first : last + 1] = True
            yield first, last


def _roughness(means: NDArray, harmless: float) -> float:
    """Return the typical power of the mean's detail over that of its noise, or 0 if it makes no rings."""
    sharp = np.diff(means, 4) / 70**0.5  # white offsets keep their size, and little of a sample is left
    detail = sharp.mean(0)
    bins = means.shape[-1]
    power = spread(detail / (variance_of_mean(sharp) ** 0.5 + 1e-30)) ** 2
    return float(power * (spread(detail) * bins**0.5 > harmless))


def _faint_offsets(means: NDArray, axis: float, proved: float) -> NDArray:
    """Return what the smooth curve and the cylinders leave of the mean, as far as the sectors agree on it.

    Where that is far larger than the `proved` offsets, most of it is the sample's.
    """
    _, rows, bins = means.shape
    limit = significant(RADII_A_BIN * means.shape[-1])
    cylinders = Cylinders(bins, axis, limit, PERIODS[-1])
    measured = dct(means.mean(0), norm="ortho")

    def cost(period: float) -> float:
        """Return minus twice the log-likelihood of a few rows, with a price for each cylinder."""
        gains = _high_pass(bins, period)
        rest, picks = cylinders.pursue(measured[rows // 8 :: 1 + rows // 4], gains)
        each = (bins - 1) * np.log((rest**2 * gains).sum(1)) - np.log(gains[1:]).sum()
        return each.sum() + limit**2 * picks

    gains = _high_pass(bins, min({max(period, finest_period(bins)) for period in PERIODS}, key=cost))
    offsets = idct(cylinders.pursue(measured, gains)[0] * gains, norm="ortho")
    size = spread(offsets)
    variance = variance_of_mean(idct(dct(means, norm="ortho") * gains, norm="ortho"))
    offsets = offsets.clip(-limit * size, limit * size)
    size = min(size, LEEWAY**0.5 * proved)
    surplus = median_filter(offsets**2, (1, 2 * FEWEST + 1), mode="mirror") / MEDIAN_DEVIATION**2
    return offsets * size**2 / (size**2 + variance + (surplus - (LEEWAY * proved) ** 2).clip(min=0))


def _high_pass(bins: int, period: float) -> NDArray:
    """Return the share of each frequency of the cosine transform that a cubic smoothing spline leaves."""
    power = (np.arange(bins) / (2 * bins) * period) ** 4
    return power / (1 + power)
