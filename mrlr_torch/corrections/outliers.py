"""Measurements that mean nothing: lost views, zingers and erratic detector pixels.

Each function masks them out, fills in their values, and says what it found, or returns None.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import grey_closing, grey_opening, maximum_filter, median_filter

from mrlr_torch.corrections.counts import fill_masked
from mrlr_torch.corrections.views import Views, sample, spread
from mrlr_torch.errors import listing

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


def mask_lost_views(views: Views) -> str | None:
    """Views taken with the shutter closed or the beam down, and blank ones."""
    numbers = np.flatnonzero(views.seen)
    if min(len(numbers), views.values.shape[2]) < FEWEST:
        return None
    low, high = np.array([np.percentile(views.values[n], [5, 95]) for n in numbers]).T
    roughness = np.array([np.abs(np.diff(views.values[n], 2)).mean() for n in numbers])
    rise, usual = low - np.median(low), np.median(roughness)
    unusual = (roughness > ROUGHENING * usual) | (roughness < usual / ROUGHENING)
    dark = (rise > DARKENING * views.peak) & unusual
    contrast = np.array([np.ptp(_smoothed(views.values[n])) for n in numbers])
    empty = contrast < EMPTY * median_filter(contrast, 2 * FEWEST + 1, mode="mirror")
    empty &= (
        np.abs(high - np.median(high)) > views.peak / 2
    )  # a wide sample can be as flat, at its usual level
    constant = (
        (high == low) & (roughness == 0) & (np.median(spread(np.diff(sample(views.values), 2), -1)) > 0)
    )
    lost = numbers[dark | empty | constant]
    if not 0 < len(lost) < len(numbers) / 2:
        return None
    replace_views(views, lost)
    return f"masked {len(lost)} lost view(s), dark or blank: {listing(lost)}"


def replace_views(views: Views, lost: NDArray) -> None:
    """Mask these views out, and fill them in from those beside them in angle."""
    views.valid[lost] = False
    before, after = views.nearest_in_angle()
    near, far = views.turn(before)[lost] + 1e-9, views.turn(after)[lost] + 1e-9
    share = (near / (near + far))[:, None, None]
    views.values[lost] = (1 - share) * views.values[before[lost]] + share * views.values[after[lost]]


def _smoothed(view: NDArray) -> NDArray:
    """Means over runs of bins, in which the noise is small."""
    return np.stack([part.mean(-1) for part in np.array_split(view, 2 * FEWEST, -1) if part.size])


def mask_zingers(views: Views) -> str | None:
    """Spikes that are in one view only, from stray photons or faults of the read-out."""
    if min(len(views.values), views.values.shape[2]) < FEWEST:
        return None
    found = []
    for sign in (-1, 1):  # bright ones first: they are the usual kind, and make their neighbours look dark
        found.append(spikes := _lone_spikes(views, sign))
        views.valid[tuple(spikes.T)] = False
        _fill(views, np.unique(spikes[:, 0]))
    if not len(spikes := np.concatenate(found)):
        return None
    return f"masked {len(spikes)} zinger(s), in view(s) {listing(np.unique(spikes[:, 0]))}"


def _bumps(values: NDArray, sign: int, axis: int) -> NDArray:
    """The top-hat transform: how far each value stands above, or below, all that is wider than a spike."""
    size = [WIDEST_SPIKE + 1 if n == axis else 1 for n in range(values.ndim)]
    return sign * (values - (grey_opening if sign > 0 else grey_closing)(values, size, mode="mirror"))


def _lone_spikes(views: Views, sign: int) -> NDArray:
    """`(spikes, 3)` indices."""
    values = views.values
    heights = _bumps(values, sign, 2)
    beneath = values - sign * heights
    heights -= np.median(sample(heights), 0)  # what every view has is a stripe
    limit = np.maximum(SPIKE * _usual_height(heights, beneath), FAINTEST * views.peak)
    if values.shape[1] > 2 * WIDEST_SPIKE:
        np.minimum(heights, _bumps(values, sign, 1), out=heights)
    candidates = np.argwhere((heights > limit) & views.valid)
    floor = np.percentile(values.reshape(len(values), -1), 5, axis=1).clip(max=0)

    numbers, bins = np.arange(len(values)), values.shape[2]
    in_time = np.abs(numbers - 1), len(values) - 1 - np.abs(len(values) - 2 - numbers)
    neighbours = [(others, views.turn(others)) for others in (*in_time, *views.nearest_in_angle())]

    def echoes(view: int, row: int, column: int, others: NDArray, turns: NDArray) -> bool:
        reach = WIDEST_SPIKE + round(min(turns[view], 2) * bins / 2)  # as far as a point can travel
        window = (
            others[view],
            slice(max(0, row - 1), row + 2),
            slice(max(0, column - reach), column + reach + 1),
        )
        height = heights[view, row, column]
        if (
            reach <= 2 * WIDEST_SPIKE
            and (sign * (values[window] - beneath[view, row, column])).max() > height / 2
        ):
            return True
        return heights[window].max() > ECHO * height

    def is_lone(view: int, row: int, column: int) -> bool:
        brighter_than_air = values[view, row, column] < floor[view] - limit[view, row, column]
        return brighter_than_air or sum(echoes(view, row, column, *n) for n in neighbours) < 2

    spikes = candidates[[is_lone(*place) for place in candidates]].reshape(-1, 3)
    certain = (heights[*spikes.T] > CERTAIN * limit[*spikes.T]).any()
    return spikes if certain else spikes[:0]


def _usual_height(heights: NDArray, levels: NDArray) -> NDArray:
    """The height that 95% of the bumps at each ray's level stay under. Noise grows in the shadow."""
    some_heights, some_levels = sample(heights).ravel(), sample(levels).ravel()
    classes = np.array_split(np.argsort(some_levels), np.clip(len(some_levels) // 500, 1, 16))
    curve = [(some_levels[members].mean(), np.percentile(some_heights[members], 95)) for members in classes]
    return np.interp(levels, *np.transpose(curve)).astype(heights.dtype)


def mask_erratic_pixels(views: Views) -> str | None:
    """Pixels that are stuck, flicker or respond unevenly, so that no fixed offset can mend their stripe."""
    if min(views.seen.sum(), views.values.shape[2]) < 2 * FEWEST:
        return None
    values = sample(views.values[views.seen])
    strays = values - median_filter(values, (1, 1, 2 * WIDEST_SPIKE - 1), mode="mirror")
    strays = np.abs(strays - np.median(strays, 0))
    size = np.percentile(strays, 90, axis=0)  # a pixel may fail only in the darkest views
    around = median_filter(size, (1, 4 * WIDEST_SPIKE + 1), mode="mirror")
    usual = np.maximum(around, np.percentile(size, 75))
    erratic = (size > ERRATIC * usual) & (size > FAINTEST * views.peak / 2) & views.valid.any(0)
    beside = maximum_filter(size, footprint=[[1, 1, 0, 0, 0, 1, 1]], mode="mirror")
    erratic &= beside < ECHO * size  # a thin detail that lingers at its turning point also passes those
    erratic &= opposite_maximum(size, views.axis) < ECHO * size  # the wall of a tube shows on both sides
    if not erratic.any():
        return None
    views.valid[:, erratic] = False
    _fill(views, np.flatnonzero(views.seen))
    return f"masked {erratic.sum()} erratic pixel(s), in column(s) {listing(np.flatnonzero(erratic.any(0)))}"


def opposite_maximum(profile: NDArray, axis: float) -> NDArray:
    """The largest value near the column on the other side of the axis; 0 where there is none."""
    bins = profile.shape[-1]
    near = np.round(2 * axis - np.arange(bins)).astype(int) + np.arange(-1, 2)[:, None]
    return (profile[..., near.clip(0, bins - 1)] * ((near >= 0) & (near < bins))).max(-2)


def _fill(views: Views, numbers: NDArray) -> None:
    for number in numbers:
        fill_masked(views.values[number : number + 1], views.valid[number : number + 1])
