"""Remove stripes in the sinogram, which become ring artefacts, by one offset for each detector pixel.

The offsets are found in the mean of all views, and no single view is filtered. Turning blurs all of a
sample but what is concentric with the axis, so that mean is modelled as

    a smooth curve + projections of cylinders about the axis + offsets.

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
from mrlr_torch.corrections.effects import SLIGHT, effect_of_offsets
from mrlr_torch.corrections.outliers import MIRRORED_SHARE, opposite_maximum
from mrlr_torch.corrections.rings import LEEWAY, broad_offsets, finest_period, lopsided_offsets
from mrlr_torch.corrections.significance import HARMLESS, significant, significant_power, spread
from mrlr_torch.corrections.stripe_proof import is_no_wall, possible_size, proved_size, variance_of_mean
from mrlr_torch.errors import listing
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.blocks import runs
from mrlr_torch.scan.base import MEDIAN_DEVIATION
from mrlr_torch.scan.views import Block, Views

SECTORS = 8
"""The angles are cut into this many sectors. A stripe is alike in all, so their differences are its noise."""

MIN_BINS = 24
"""Stripes are not looked for on a detector with fewer bins than this."""

WIDEST_BAND = 16
"""One strong stripe may span this many bins."""

MIN_STRONG_JUMP = 2.5 * HARMLESS
"""The edge of a strong stripe jumps by more than this share of `Views.peak`."""

SLOPE_BINS = 7
"""A jump is measured against the median slope over this many bins."""

STEADY_SHARE = 0.3
"""A stripe's jump has more than this share of its usual height in all sectors but one."""

BAND_PIXELS = 1 << 18
"""Rows are searched together in bands of up to this many pixels, whose sectors then take 17 MB."""

PERIODS = (6, 9, 13, 19, 28, 40)
"""The smooth curve takes what is slower than one of these periods in bins, of which the likeliest is used."""

LEFT_OVER = 0.6
"""Faint offsets keep about this share of their effect, as their symmetric part resembles the sample."""

LOCAL_POWER_BINS = 17
"""The local power of the faint offsets is a median over this many bins."""


@dataclass(frozen=True, eq=False)
class Stripes(Correction, name="stripes"):
    """Stripes in the sinogram, which become ring artefacts.

    Attributes:
        offsets: `(rows, bins)`, what each detector pixel adds to its line integral in every view.
    """

    needs_circle = True

    offsets: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        seen = np.flatnonzero(views.seen)
        turns = np.round(views.angles / (2 * np.pi), 5) % 1
        if len(np.unique(turns[seen])) < SECTORS // 2 or len(seen) < SECTORS or views.bins < MIN_BINS:
            return None
        sectors = np.array_split(seen[np.argsort(turns[seen], kind="stable")], SECTORS)
        strong, faint = np.zeros((2, len(views.rows), views.bins), np.float32)
        bands = math.ceil(strong.size / BAND_PIXELS)
        doubted = 0.0
        for rows in runs(views.rows, math.ceil(len(views.rows) / bands)):
            means = np.stack([views.mean(numbers, rows) for numbers in sectors])
            strong[rows], unproved = _strong_offsets(means, views.axis, MIN_STRONG_JUMP * views.peak, force)
            means -= strong[rows]
            roughness = _roughness(means, views)
            if roughness > significant_power(views.bins / 4):
                size = math.inf if force else proved_size(means, views.axis)
                faint[rows] = _faint_offsets(means, views.axis, size) if size else 0
                left = _roughness(means - faint[rows], views)
                if not force and left > significant_power(3):
                    possible = possible_size(means - faint[rows], views.axis, views.peak, striped=size > 0)
                    unproved = max(unproved, possible)
            doubted = max(doubted, unproved)
        offsets = strong + faint
        found = []
        striped_rows = faint.any(1)
        if striped_rows.any():
            size = float(spread(faint[striped_rows]))
            for further_offsets in broad_offsets, lopsided_offsets:
                mended = cls("", offsets).applied_to(views)
                offsets[striped_rows] += further_offsets(mended, size)[striped_rows]
            doubted = max(doubted, LEFT_OVER * size)
            found.append(f"all over the detector, typically {size:.2g}")
        columns = np.flatnonzero(strong.any(0))
        if len(columns):
            found.append(f"up to {np.abs(strong).max():.2g} in column(s) {listing(columns)}")
        doubt = ""
        if doubted:
            doubt = "lines in the sinogram may be stripes, or the sample's own layers about the axis"
        note = f"removed stripes, which become rings: offsets {' and '.join(found)}"
        effect = effect_of_offsets(views, doubted)
        return cls(note, offsets, doubt=doubt, effect=effect) if found else doubtful(doubt, effect)

    def apply(self, block: Block) -> None:
        block.values[...] -= self.offsets[block.rows]


def _strong_offsets(means: NDArray, axis: float, least: float, force: bool) -> tuple[NDArray, float]:
    """Return the offsets `(rows, bins)` of the strong stripes, and the root mean square of those in doubt.

    A strong stripe is a band of columns that jumps off the curve and back, by over `least`, in each sector's
    mean view. It is proved if the other side of the axis lacks it or, where the detector does not reach that
    side, if it is no tube's wall. Here and below, `means` is `(sectors, rows, bins)`, and `axis` is the
    column of the centre of rotation.
    """
    slopes = np.diff(means)
    sector_jumps = slopes - median_filter(slopes, (1, 1, SLOPE_BINS), mode="mirror")
    jumps = np.median(sector_jumps, 0)
    noise = np.maximum(spread(sector_jumps - jumps, 0) / SECTORS**0.5, spread(jumps))
    heights = np.abs(jumps)
    second_lowest = np.sort(sector_jumps * np.sign(jumps), 0)[1]
    steady = second_lowest > STEADY_SHARE * heights
    clear = steady & (heights > np.maximum(significant(means.shape[-1]) * noise, least))

    unopposed = opposite_maximum(heights, axis - 0.5) < heights / 2
    offsets = np.zeros(means.shape[1:])
    doubted_squares = 0.0
    mean = means.mean(0)
    for row in np.flatnonzero(clear.any(1)):
        for first, last in _bands(np.flatnonzero(clear[row]), jumps[row]):
            steps = jumps[row, first : last + 1]
            band = slice(first + 1, last + 1)
            found = np.cumsum(steps - steps.mean())[:-1]
            if not (force or unopposed[row, [first, last]].all() or _is_bright(mean[row], band, found, axis)):
                continue
            mirror_seen = 2 * axis - last >= 1 and 2 * axis - first < means.shape[-1] - 1
            if force or mirror_seen or is_no_wall(mean[row], noise[row, first] / 2, first + 1, last, axis):
                offsets[row, band] = found
            else:
                doubted_squares += found @ found
    mended = maximum_filter(offsets != 0, (1, 3))[:, 1:]
    both_sides = opposite_maximum(np.ones(heights.shape[1]), axis - 0.5) > 0
    left_over = clear & unopposed & both_sides & ~mended
    if not force:
        doubted_squares += np.sum(heights[left_over & offsets.any(1, keepdims=True)] ** 2)
    return offsets, float(doubted_squares / offsets.size) ** 0.5


def _is_bright(mean: NDArray, band: slice, offsets: NDArray, axis: float) -> bool:
    """Return whether a row of the mean view dips like these offsets on the band, and not across the axis.

    Other jumps across the axis do not matter then, since no object that stays beside the axis makes a dip.
    """
    dips = median_filter(mean, 2 * len(offsets) + 3, mode="mirror") - mean
    depth = -offsets.min()
    opposite = max(opposite_maximum(dips, axis)[band].max(), 0)
    return bool(dips[band].max() > depth / 2 > offsets.max() and opposite < MIRRORED_SHARE * depth)


def _bands(places: NDArray, jumps: NDArray) -> Iterator[tuple[int, int]]:
    """Yield the first and last place of each run of jumps that comes back to its level, the narrowest first.

    `jumps` has a value for each border between two bins, of which only those at `places` count.
    """
    taken = np.zeros(len(jumps), bool)
    candidates = []
    for first in places:
        within_reach = places[(places > first) & (places <= first + WIDEST_BAND)]
        candidates += [(first, last) for last in within_reach]
    for first, last in sorted(candidates, key=lambda ends: ends[1] - ends[0]):
        heights = np.cumsum(jumps[places[(places >= first) & (places <= last)]])
        if abs(heights[-1]) < np.abs(heights).max() / 2 and not taken[first : last + 1].any():
            taken[first : last + 1] = True
            yield first, last


def _roughness(means: NDArray, views: Views) -> float:
    """Return the power of the mean view's detail over that of its noise, or 0 if its rings are slight."""
    sharp = np.diff(means, 4) / 70**0.5  # white offsets keep their size, and little of a sample is left
    detail = sharp.mean(0)
    makes_rings = effect_of_offsets(views, float(spread(detail))) > SLIGHT
    power = spread(detail / (variance_of_mean(sharp) ** 0.5 + TINY)) ** 2
    return float(power) if makes_rings else 0.0


def _faint_offsets(means: NDArray, axis: float, proved: float) -> NDArray:
    """Return the offsets `(rows, bins)` that the smooth curve and the cylinders leave of the mean view.

    The offsets shrink where the sectors disagree on them. They also shrink where they are far larger than the
    `proved` standard deviation, since most of them is then the sample's.
    """
    _, rows, bins = means.shape
    limit = significant(RADII_A_BIN * bins)
    cylinders = Cylinders(bins, axis, limit, PERIODS[-1])
    measured = dct(means.mean(0), norm="ortho")

    def cost(period: float) -> float:
        """Return minus twice the log-likelihood of a few rows, with a price for each cylinder."""
        gains = _high_pass(bins, period)
        rest, picks = cylinders.pursue(measured[rows // 8 :: 1 + rows // 4], gains)
        of_rows = (bins - 1) * np.log((rest**2 * gains).sum(1)) - np.log(gains[1:]).sum()
        return of_rows.sum() + limit**2 * picks

    periods = {max(period, finest_period(bins)) for period in PERIODS}
    gains = _high_pass(bins, min(periods, key=cost))
    offsets = idct(cylinders.pursue(measured, gains)[0] * gains, norm="ortho")
    size = spread(offsets)
    variance = variance_of_mean(idct(dct(means, norm="ortho") * gains, norm="ortho"))
    offsets = offsets.clip(-limit * size, limit * size)
    size = min(size, LEEWAY**0.5 * proved)
    local_power = median_filter(offsets**2, (1, LOCAL_POWER_BINS), mode="mirror") / MEDIAN_DEVIATION**2
    surplus = (local_power - (LEEWAY * proved) ** 2).clip(min=0)
    return offsets * size**2 / (size**2 + variance + surplus)


def _high_pass(bins: int, period: float) -> NDArray:
    """Return the share of each frequency of the cosine transform that a cubic smoothing spline leaves."""
    power = (np.arange(bins) / (2 * bins) * period) ** 4
    return power / (1 + power)
