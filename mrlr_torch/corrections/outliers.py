"""Measurements that mean nothing: lost views, erratic detector pixels and zingers.

Each is masked out, and its value is filled in.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import grey_closing, grey_opening, maximum_filter, median_filter

from mrlr_torch.corrections.base import Correction, spread
from mrlr_torch.corrections.counts import fill_masked
from mrlr_torch.errors import listing
from mrlr_torch.scan.views import MOST_GATHERED, Block, Views

FEWEST = 8
"""Views, and bins. With fewer, nothing is usual."""

DARKENING = 0.7
"""Without a beam even a view's brightest rays darken, by at least this share of the sample's shadow."""

ROUGHENING = 3.0
"""Its noise is then this many times higher than usual, or lower if the detector clips it."""

EMPTY = 0.1
"""A view shows no sample if it has less than this share of the contrast of those around it."""

WIDEST_SPIKE = 3
"""Pixels. A zinger or a cluster of bad pixels is no wider."""

SPIKE = 4.0
"""A zinger is this many times as tall as 95% of the bumps on rays that are as dark: about 10 σ."""

CERTAIN = 2.0
"""Details can add up to a low spike by chance, so at least one has to be this many times taller."""

FAINTEST = 0.08
"""Of the sample's shadow. Smaller spikes do no harm, and in noiseless data they are detail."""

ECHO = 0.3
"""A real detail shows in the neighbouring views too, with at least this share of its height."""

ERRATIC = 4.0
"""An erratic pixel strays from its neighbours this many times as much as the pixels around it do."""


@dataclass(frozen=True, eq=False)
class MissingViews(Correction):
    """Each of the `missing` views is filled in from two `others`, of which the second has its `share`."""

    missing: NDArray
    others: NDArray
    shares: NDArray

    @classmethod
    def in_time(cls, views: Views) -> Self:
        """Return the views that have no ray left, each to be filled in from those taken before and after."""
        missing, seen = np.flatnonzero(~views.seen), np.flatnonzero(views.seen)
        before, shares = np.divmod(np.interp(missing, seen, np.arange(len(seen))), 1)
        return cls("", missing, seen.take(before.astype(int)[:, None] + [0, 1], mode="clip"), shares)

    def apply(self, block: Block) -> None:
        for place in np.flatnonzero(np.isin(block.numbers, self.missing)):
            n = np.searchsorted(self.missing, block.numbers[place])
            before, after = block.source.read(self.others[n], block.rows).values.astype(float)
            block.values[place], block.weights[place] = before + self.shares[n] * (after - before), 0

    def applied_to(self, views: Views) -> Views:
        seen = views.seen & ~np.isin(np.arange(len(views)), self.missing)
        return replace(super().applied_to(views), seen=seen)


class LostViews(MissingViews, name="lost-views"):
    """Views taken with the shutter closed or the beam down, and blank ones."""

    @classmethod
    def estimate(cls, views: Views) -> Self | None:
        numbers = np.flatnonzero(views.seen)
        if min(len(numbers), views.bins) < FEWEST:
            return None
        low, high, roughness, contrast = views.each(_looks, numbers).T
        rise, usual = low - np.median(low), np.median(roughness)
        unusual = (roughness > ROUGHENING * usual) | (roughness < usual / ROUGHENING)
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
    means = np.stack([part.mean(-1) for part in np.array_split(values, 2 * FEWEST, -1) if part.size], -1)
    roughness = np.abs(np.diff(values, 2)).mean((1, 2))
    return np.stack([*np.percentile(values, [5, 95], axis=(1, 2)), roughness, np.ptp(means, (1, 2))], 1)


@dataclass(frozen=True, eq=False)
class BadPixels(Correction, name="bad-pixels"):
    """The `erratic` pixels are stuck, flicker or respond unevenly, so no offset can mend their stripe."""

    erratic: NDArray

    @classmethod
    def estimate(cls, views: Views) -> Self | None:
        if min(views.seen.sum(), views.bins) < 2 * FEWEST:
            return None
        size, alive = np.concatenate([_straying(band) for band in views.bands(views.sample(views.seen))], 1)
        around = median_filter(size, (1, 4 * WIDEST_SPIKE + 1), mode="mirror")
        usual = np.maximum(around, np.percentile(size, 75))
        erratic = (size > ERRATIC * usual) & (size > FAINTEST * views.peak / 2) & (alive > 0)
        beside = maximum_filter(size, footprint=[[1, 1, 0, 0, 0, 1, 1]], mode="mirror")
        erratic &= beside < ECHO * size  # a thin detail that lingers at its turning point also passes those
        erratic &= opposite_maximum(size, views.axis) < ECHO * size  # the wall of a tube shows on both sides
        note = (
            f"masked {erratic.sum()} erratic pixel(s), in column(s) {listing(np.flatnonzero(erratic.any(0)))}"
        )
        return cls(note, erratic) if erratic.any() else None

    def apply(self, block: Block) -> None:
        block.weights[:, self.erratic[block.rows]] = 0
        fill_masked(block.values, block.weights > 0)


def _straying(band: Block) -> NDArray:
    """Return how far each pixel strays from its neighbours, and whether it counts in any view."""
    strays = band.values - median_filter(band.values, (1, 1, 2 * WIDEST_SPIKE - 1), mode="mirror")
    strays = np.abs(strays - np.median(strays, 0))
    return np.stack([np.percentile(strays, 90, axis=0), band.weights.any(0)])  # some fail only in the dark


@dataclass(frozen=True, eq=False)
class Zingers(Correction, name="zingers"):
    """Stray photons and faults of the read-out make `spikes` in one view. Each is a view, row and column."""

    spikes: NDArray

    @classmethod
    def estimate(cls, views: Views) -> Self | None:
        if min(len(views), views.bins) < FEWEST:
            return None
        bright = _lone_spikes(views, -1)  # they are the usual kind, and make their neighbours look dark
        spikes = np.r_[bright, _lone_spikes(cls("", bright).applied_to(views) if len(bright) else views, 1)]
        note = f"masked {len(spikes)} zinger(s), in view(s) {listing(np.unique(spikes[:, 0]))}"
        return cls(note, spikes[np.argsort(spikes[:, 0], kind="stable")]) if len(spikes) else None

    def apply(self, block: Block) -> None:
        for place in np.flatnonzero(np.isin(block.numbers, self.spikes[:, 0])):
            first, last = np.searchsorted(self.spikes[:, 0], block.numbers[place] + np.arange(2))
            rows, columns = (self.spikes[first:last, 1:] - [block.rows.start, 0]).T
            inside = (rows >= 0) & (rows < len(block.rows))
            block.weights[place, rows[inside], columns[inside]] = 0
            fill_masked(block.values[place : place + 1], block.weights[place : place + 1] > 0)


def _bumps(values: NDArray, sign: int, axis: int) -> NDArray:
    """The top-hat transform: how far each value stands above, or below, all that is wider than a spike."""
    size = [WIDEST_SPIKE + 1 if n == axis else 1 for n in range(values.ndim)]
    return sign * (values - (grey_opening if sign > 0 else grey_closing)(values, size, mode="mirror"))


def _usual_bumps(views: Views, sign: int) -> tuple[NDArray, NDArray]:
    """Return the bump that each pixel has in every view, and a curve from a ray's level to its noise.

    The curve gives the height that 95% of the other bumps stay under. It rises in the shadow.
    """
    numbers, stripes, some = views.sample(), [], []
    step = 1 + len(numbers) * len(views.rows) * views.bins // MOST_GATHERED
    for band in views.bands(numbers):
        heights = _bumps(band.values, sign, 2)
        stripes.append(np.median(heights, 0))
        both = np.stack([band.values - sign * heights, heights - stripes[-1]])
        some.append(both.reshape(2, -1)[:, ::step].copy())
    levels, heights = np.concatenate(some, 1)
    classes = np.array_split(np.argsort(levels), np.clip(len(levels) // 500, 1, 16))
    return np.concatenate(stripes), np.transpose(
        [(levels[n].mean(), np.percentile(heights[n], 95)) for n in classes]
    )


def _lone_spikes(views: Views, sign: int) -> NDArray:
    """Return the indices of the spikes that the neighbouring views lack, as `(spikes, 3)`."""
    (stripes, curve), numbers, least = _usual_bumps(views, sign), np.arange(len(views)), FAINTEST * views.peak
    in_time = np.abs(numbers - 1), len(views) - 1 - np.abs(len(views) - 2 - numbers)
    neighbours = [(others, views.turn(others)) for others in (*in_time, *views.nearest_in_angle())]

    def measure(values: NDArray) -> tuple[NDArray, NDArray]:
        across = _bumps(values, sign, 2)
        tall = len(views.rows) > 2 * WIDEST_SPIKE
        heights = np.minimum(across - stripes, _bumps(values, sign, 1)) if tall else across - stripes
        return heights, values - sign * across

    @lru_cache(len(neighbours) + 1)
    def look(view: int) -> tuple[NDArray, NDArray, float]:
        values = views.read([view]).values
        return values[0], measure(values)[0][0], min(np.percentile(values, 5), 0)

    def echoes(view: int, turn: float, row: int, column: int, height: float, beneath: float) -> bool:
        reach = WIDEST_SPIKE + round(min(turn, 2) * views.bins / 2)  # as far as a point can travel
        window = slice(max(0, row - 1), row + 2), slice(max(0, column - reach), column + reach + 1)
        values, heights, _ = look(view)
        near = reach <= 2 * WIDEST_SPIKE and (sign * (values[window] - beneath)).max() > height / 2
        return near or heights[window].max() > ECHO * height

    def is_lone(view: int, row: int, column: int, height: float, beneath: float, limit: float) -> bool:
        values, _, air = look(view)
        heard = (
            echoes(others[view], turns[view], row, column, height, beneath) for others, turns in neighbours
        )
        return values[row, column] < air - limit or sum(heard) < 2

    found: list[tuple] = []
    for block in views.blocks():
        heights, beneath = measure(block.values)
        at = np.nonzero((heights > least) & (block.weights > 0))
        limits = np.maximum(SPIKE * np.interp(beneath[at], *curve), least)
        columns = block.numbers[at[0]], *at[1:], heights[at], beneath[at], limits
        found += zip(*(column[heights[at] > limits] for column in columns), strict=True)
    certain = any(is_lone(*spike) for spike in found if spike[3] > CERTAIN * spike[-1])
    return np.array([spike[:3] for spike in found if certain and is_lone(*spike)], np.intp).reshape(-1, 3)


def opposite_maximum(profile: NDArray, axis: float) -> NDArray:
    """The largest value near the column on the other side of the axis; 0 where there is none."""
    bins = profile.shape[-1]
    near = np.round(2 * axis - np.arange(bins)).astype(int) + np.arange(-1, 2)[:, None]
    return (profile[..., near.clip(0, bins - 1)] * ((near >= 0) & (near < bins))).max(-2)
