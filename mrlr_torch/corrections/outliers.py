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
"""Without a beam even a view's brightest rays darken, by at least this share of the sample's shadow."""

EMPTY = 0.1
"""A view shows no sample if it has less than this share of the contrast of those around it."""

WIDEST_SPIKE = 3
"""A zinger or a cluster of bad pixels is at most this many pixels wide."""

FAINTEST = 0.08
"""Spikes below this share of the sample's shadow do no harm, and in noiseless data they are detail."""

ECHO = 0.3
"""A real detail shows in the neighbouring views too, with at least this share of its height."""

ERRATIC = 4.0
"""A lost view or an erratic pixel has this many times more noise than is usual, or less if it is stuck."""


@dataclass(frozen=True, eq=False)
class MissingViews(Correction):
    """Each of the `missing` views is filled in from two `others`, of which the second has its `share`."""

    missing: NDArray
    others: NDArray
    shares: NDArray

    @classmethod
    def in_time(cls, views: Views) -> Self:
        """Return the views that have no ray left, each to be filled in from those taken before and after."""
        missing = np.flatnonzero(~views.seen)
        seen = np.flatnonzero(views.seen)
        before, shares = np.divmod(np.interp(missing, seen, np.arange(len(seen))), 1)
        return cls("", missing, seen.take(before.astype(int)[:, None] + [0, 1], mode="clip"), shares)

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
    """These views were taken with the shutter closed or the beam down, or are blank."""

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        numbers = np.flatnonzero(views.seen)
        if min(len(numbers), views.bins) < FEWEST:
            return None
        low, high, roughness, contrast = views.each(_looks, numbers).T
        rise = low - np.median(low)
        usual = np.median(roughness)
        unusual = (roughness > ERRATIC * usual) | (roughness < usual / ERRATIC)
        dark = (rise > DARKENING * views.peak) & unusual
        empty = contrast < EMPTY * median_filter(contrast, 2 * FEWEST + 1, mode="mirror")
        empty &= (
            np.abs(high - np.median(high)) > views.peak / 2
        )  # a wide sample is as flat, at its usual level
        if (constant := (high == low) & (roughness == 0)).any():
            constant &= np.median(spread(np.diff(views.gather(views.sample())[0], 2), -1)) > 0
        lost = numbers[dark | empty | constant]
        if not 0 < len(lost) < len(numbers) / 2:
            return None
        rest = replace(views, seen=views.seen & ~np.isin(np.arange(len(views)), lost))
        others = rest.nearest_in_angle()
        near, far = (rest.turn(other)[lost] + 1e-9 for other in others)
        note = f"masked {len(lost)} lost view(s), dark or blank: {listing(lost)}"
        return cls(note, lost, np.stack(others, 1)[lost], near / (near + far))


def _looks(block: Block) -> NDArray:
    """Return each view's low and high end, its roughness, and the range of its means over runs of bins."""
    values = block.values
    runs = [run for run in np.array_split(np.arange(values.shape[-1]), 2 * FEWEST) if run.size]
    means = np.add.reduceat(values, [run[0] for run in runs], -1) / [run.size for run in runs]
    roughness = [np.abs(np.diff(view, 2)).mean() for view in values]  # one view stays in the cache
    ends = percentiles(values.reshape(len(values), -1), [5, 95])
    return np.stack([*ends, roughness, np.ptp(means, (1, 2))], 1)


@dataclass(frozen=True, eq=False)
class BadPixels(Correction, name="bad-pixels"):
    """The `erratic` pixels are stuck, flicker or respond unevenly, so no offset can mend their stripe."""

    erratic: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        if min(views.seen.sum(), views.bins) < 2 * FEWEST:
            return None
        some = views.sample(views.seen)
        bands = views.bands(some[np.argsort(views.angles[some] % (2 * np.pi), kind="stable")])
        size, tallest, stuck, unlike_matter, alive = np.concatenate([_straying(band) for band in bands], 1)
        around = median_filter(size, (1, 4 * WIDEST_SPIKE + 1), mode="mirror")
        usual = np.maximum(around, np.percentile(size, 75))
        erratic = (size > ERRATIC * usual) & (size > FAINTEST * views.peak / 2)
        beside = maximum_filter(tallest, footprint=[[1, 1, 0, 0, 0, 1, 1]], mode="constant")
        passing = beside > size / 2  # a thin detail that lingers here has passed those columns
        passing |= np.abs(np.arange(views.bins) - views.axis) < WIDEST_SPIKE  # or stays near the axis
        passing |= opposite_maximum(size, views.axis) > ECHO * size  # or is a wall, which shows on both sides
        passing |= opposite_maximum(np.ones(views.bins), views.axis) == 0  # unless the other is not seen
        erratic &= force | (unlike_matter > 0) | ~passing
        erratic = (erratic | (stuck > 0)) & (alive > 0)
        note = (
            f"masked {erratic.sum()} erratic pixel(s), in column(s) {listing(np.flatnonzero(erratic.any(0)))}"
        )
        return cls(note, erratic) if erratic.any() else None

    def apply(self, block: Block) -> None:
        block.weights[:, self.erratic[block.rows]] = 0
        fill_masked(block.values, block.weights > 0)


def _straying(band: Block) -> NDArray:
    """Return five maps of views that are sorted by angle.

    They tell how far a pixel often strays from its neighbours, and how far at most; whether it has less noise
    than even air; whether it has less than its neighbours, or jumps at nearly every angle; and whether it
    counts in any view.
    """
    values = band.values
    strays = values - median_filter(values, (1, 1, 2 * WIDEST_SPIKE - 1), mode="mirror")
    often, most = percentiles(np.abs(strays - median(strays)), [90, 99], axis=0)  # some fail in the dark

    def noise(lines: NDArray) -> tuple[NDArray, NDArray]:
        own = median(np.abs(np.diff(lines, axis=0)))
        return own, median_filter(own, (1, 2 * WIDEST_SPIKE + 1), mode="mirror")

    own, usual = noise(values)
    quiet = own < usual / ERRATIC
    stuck = quiet & (own < np.percentile(own, 10, axis=1, keepdims=True) / ERRATIC)
    own, usual = noise(level := values - values.mean(2, keepdims=True))  # what changes them all is no noise
    afar = median(np.abs(level - np.roll(level, len(level) // 4, 0)))  # a wall's wobble is slow
    unlike_matter = quiet | (own > np.maximum(ERRATIC * usual, afar / 2))
    often[:, [0, -1]] *= unlike_matter[:, [0, -1]]  # at an edge, any slope strays
    return np.stack([often, most, stuck, unlike_matter, band.weights.any(0)])


def opposite_maximum(profile: NDArray, axis: float) -> NDArray:
    """Return the largest value near the column on the other side of the axis, or 0 if there is none."""
    bins = profile.shape[-1]
    near = np.round(2 * axis - np.arange(bins)).astype(int) + np.arange(-1, 2)[:, None]
    return (profile[..., near.clip(0, bins - 1)] * ((near >= 0) & (near < bins))).max(-2)
