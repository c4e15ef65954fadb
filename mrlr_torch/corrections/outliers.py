"""Find the measurements that mean nothing: lost views and erratic detector pixels.

Each is masked out, and its value is filled in.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, median_filter

from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.counts import fill_masked
from mrlr_torch.corrections.filters import median, percentiles
from mrlr_torch.corrections.significance import FEWEST, spread
from mrlr_torch.errors import listing
from mrlr_torch.scan.views import Block, Views

DARKENING = 0.7
"""Without a beam even a view's brightest rays darken, by at least this share of `Views.peak`."""

EMPTY = 0.1
"""A view shows no sample if it has less than this share of the contrast of the views around it."""

CONTRAST_VIEWS = 17
"""A view's contrast is compared with the median over a window of this many views."""

CONTRAST_STRIPS = 16
"""A view's contrast is the range of its means over this many strips of bins, which average the noise out."""

END_PERCENTILES = (5, 95)
"""These percentiles of a view's line integrals stand for its brightest and its darkest rays."""

LOST_ROUGHNESS_RATIO = 4.0
"""A view without beam is this many times rougher than the usual view, or this many times smoother."""

WIDEST_SPIKE = 3
"""A zinger or a cluster of bad pixels is at most this many pixels wide."""

FAINTEST = 0.08
"""Spikes below this share of `Views.peak` do no harm, and in noiseless data they are detail."""

MIRRORED_SHARE = 0.3
"""A feature of the sample shows on the other side of the axis too, with at least this share of its height."""

ERRATIC = 4.0
"""An erratic pixel varies this many times more than is usual, and a stuck one this many times less."""

MIN_FOR_BAD_PIXELS = 16
"""Bad pixels are looked for only in a scan with at least this many views, and as many bins."""

SURE_VIEWS = 48
"""In fewer views than this, noise makes a few pixels in a million look stuck. Other views then have to agree."""

STRAY_PERCENTILES = (90, 99)
"""These percentiles over the views say how far a pixel often strays, and how far at most.

Both are high, since some pixels fail only in the dark.
"""

USUAL_STRAY_PERCENTILE = 75
"""No pixel is expected to stray less than this percentile of all pixels does."""

AIR_NOISE_PERCENTILE = 10
"""This percentile of the noise along a row stands for the noise in air."""


@dataclass(frozen=True, eq=False)
class MissingViews(Correction):
    """Views without a measurement, each of which is masked out and filled in from two others.

    Attributes:
        missing: `(n,)`, the numbers of the missing views, in rising order.
        others: `(n, 2)`, the two views between which each missing one is interpolated.
        shares: `(n,)`, the share of the second of the two.
    """

    missing: NDArray
    others: NDArray
    shares: NDArray

    @classmethod
    def in_time(cls, views: Views) -> Self:
        """Return the correction that fills in each wholly masked view from its neighbours in time."""
        missing = np.flatnonzero(~views.seen)
        seen = np.flatnonzero(views.seen)
        before, shares = np.divmod(np.interp(missing, seen, np.arange(len(seen))), 1)
        others = seen.take(before.astype(int)[:, None] + [0, 1], mode="clip")
        return cls("", missing, others, shares)

    def apply(self, block: Block) -> None:
        for place in np.flatnonzero(np.isin(block.numbers, self.missing)):
            n = np.searchsorted(self.missing, block.numbers[place])
            before, after = block.source.read(self.others[n], block.rows).values.astype(float)
            block.values[place] = before + self.shares[n] * (after - before)
            block.weights[place] = 0

    def applied_to(self, views: Views) -> Views:
        seen = views.seen & ~np.isin(np.arange(len(views)), self.missing)
        return replace(super().applied_to(views), seen=seen)


class LostViews(MissingViews, name="lost-views"):
    """Views that were taken with the shutter closed or the beam down, or that are blank."""

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        numbers = np.flatnonzero(views.seen)
        if min(len(numbers), views.bins) < FEWEST:
            return None
        low, high, roughness, contrast = views.each(_view_statistics, numbers).T
        rise = low - np.median(low)
        usual = np.median(roughness)
        unusual = (roughness > LOST_ROUGHNESS_RATIO * usual) | (roughness < usual / LOST_ROUGHNESS_RATIO)
        dark = (rise > DARKENING * views.peak) & unusual
        empty = contrast < EMPTY * median_filter(contrast, CONTRAST_VIEWS, mode="mirror")
        # A wide sample can be as flat, but it keeps its usual level.
        empty &= np.abs(high - np.median(high)) > views.peak / 2
        constant = (high == low) & (roughness == 0)
        if constant.any():  # that proves a loss only if the other views have noise
            noise = spread(np.diff(views.gather(views.sample())[0], 2), -1)
            constant &= np.median(noise) > 0
        lost = numbers[dark | empty | constant]
        if not 0 < len(lost) < len(numbers) / 2:
            return None
        rest = replace(views, seen=views.seen & ~np.isin(np.arange(len(views)), lost))
        others = rest.nearest_in_angle()
        to_before, to_after = (rest.turn(other)[lost] + 1e-9 for other in others)
        note = f"masked {len(lost)} lost view(s), dark or blank: {listing(lost)}"
        return cls(note, lost, np.stack(others, 1)[lost], to_before / (to_before + to_after))


def _view_statistics(block: Block) -> NDArray:
    """Return `(views, 4)`: each view's low and high line integral, its roughness, and its contrast."""
    values = block.values
    strips = [strip for strip in np.array_split(np.arange(values.shape[-1]), CONTRAST_STRIPS) if strip.size]
    means = np.add.reduceat(values, [strip[0] for strip in strips], -1) / [strip.size for strip in strips]
    roughness = [np.abs(np.diff(view, 2)).mean() for view in values]  # one view stays in the cache
    low, high = percentiles(values.reshape(len(values), -1), END_PERCENTILES)
    return np.stack([low, high, roughness, np.ptp(means, (1, 2))], 1)


@dataclass(frozen=True, eq=False)
class BadPixels(Correction, name="bad-pixels"):
    """Detector pixels that are stuck, flicker or respond unevenly, so that no offset can mend their stripe.

    Attributes:
        erratic: `(rows, bins)`, True for the pixels that are masked out in every view.
    """

    erratic: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        if min(views.seen.sum(), views.bins) < MIN_FOR_BAD_PIXELS:
            return None
        some = views.sample(views.seen)
        erratic = _erratic_pixels(views, some, force)
        others = views.seen & ~np.isin(np.arange(len(views)), some)
        if erratic.any() and len(some) < SURE_VIEWS and others.sum() >= len(some):
            erratic &= _erratic_pixels(views, views.sample(others), force)
        if not erratic.any():
            return None
        columns = np.flatnonzero(erratic.any(0))
        return cls(f"masked {erratic.sum()} erratic pixel(s), in column(s) {listing(columns)}", erratic)

    def apply(self, block: Block) -> None:
        block.weights[:, self.erratic[block.rows]] = 0
        fill_masked(block.values, block.weights > 0)


def _erratic_pixels(views: Views, numbers: NDArray, force: bool) -> NDArray:
    """Return a mask `(rows, bins)` of the pixels that are erratic in the views with these numbers."""
    by_angle = numbers[np.argsort(views.angles[numbers] % (2 * np.pi), kind="stable")]
    maps = np.concatenate([_pixel_statistics(band) for band in views.bands(by_angle)], 1)
    often, most, stuck, unlike_object, alive = maps
    around = median_filter(often, (1, 4 * WIDEST_SPIKE + 1), mode="mirror")
    usual = np.maximum(around, np.percentile(often, USUAL_STRAY_PERCENTILE))
    erratic = (often > ERRATIC * usual) & (often > FAINTEST * views.peak / 2)

    # A thin detail of the sample can linger in a column too, in one of four ways.
    beside = maximum_filter(most, footprint=[[1, 1, 0, 0, 0, 1, 1]], mode="constant")
    passed_beside = beside > often / 2
    near_axis = np.abs(np.arange(views.bins) - views.axis) < WIDEST_SPIKE
    wall_on_both_sides = opposite_maximum(often, views.axis) > MIRRORED_SHARE * often
    other_side_unseen = opposite_maximum(np.ones(views.bins), views.axis) == 0
    may_be_detail = passed_beside | near_axis | wall_on_both_sides | other_side_unseen

    erratic &= force | (unlike_object > 0) | ~may_be_detail
    return np.asarray((erratic | (stuck > 0)) & (alive > 0))


def _pixel_statistics(band: Block) -> NDArray:
    """Return five maps of the detector's pixels, `(5, rows, bins)`, from views that are sorted by angle.

    1. How far a pixel often strays from its neighbours.
    2. How far it strays at most.
    3. Whether it is stuck, with less noise than even air has.
    4. Whether it is unlike any object: it has less noise than its neighbours, or jumps at nearly every angle.
    5. Whether it has any weight in any view.
    """
    values = band.values
    strays = values - median_filter(values, (1, 1, 2 * WIDEST_SPIKE - 1), mode="mirror")
    often, most = percentiles(np.abs(strays - median(strays)), STRAY_PERCENTILES, axis=0)

    def noise(lines: NDArray) -> tuple[NDArray, NDArray]:
        """Return each pixel's usual step from one view to the next, and that of the pixels around it."""
        own = median(np.abs(np.diff(lines, axis=0)))
        return own, median_filter(own, (1, 2 * WIDEST_SPIKE + 1), mode="mirror")

    own, usual = noise(values)
    quiet = own < usual / ERRATIC
    in_air = np.percentile(own, AIR_NOISE_PERCENTILE, axis=1, keepdims=True)
    stuck = quiet & (own < in_air / ERRATIC)

    levelled = values - values.mean(2, keepdims=True)  # what changes a whole row is no pixel's noise
    own, usual = noise(levelled)
    # A wall wobbles slowly, so it changes far more over a quarter of the views than from one to the next.
    distant_change = median(np.abs(levelled - np.roll(levelled, len(levelled) // 4, 0)))
    unlike_object = quiet | (own > np.maximum(ERRATIC * usual, distant_change / 2))
    often[:, [0, -1]] *= unlike_object[:, [0, -1]]  # at the detector's edge, any slope strays
    return np.stack([often, most, stuck, unlike_object, band.weights.any(0)])


def opposite_maximum(profile: NDArray, axis: float) -> NDArray:
    """Return, for each column of a profile, the largest value within one column of its mirror image.

    The mirror is the centre of rotation, in column `axis`. A mirror image off the detector gives 0.
    """
    bins = profile.shape[-1]
    near = np.round(2 * axis - np.arange(bins)).astype(int) + np.arange(-1, 2)[:, None]
    on_detector = (near >= 0) & (near < bins)
    return (profile[..., near.clip(0, bins - 1)] * on_detector).max(-2)
