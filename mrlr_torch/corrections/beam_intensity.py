"""A beam that fades or flickers adds one number to all the line integrals of a view.

Air beside the sample gives that number. The views' totals could not: they also grow with a real gain of
contrast. Nor can a cell that is wider than the detector pass for air, since its shadow is a dome and the
beam's change is flat. Without air, only a flicker is proved, which no sample could follow.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, median_filter

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.significance import FEWEST, HARMLESS, significant, significant_power, spread
from mrlr_torch.scan.views import Block, Views

FEWEST_PIXELS = 4
"""Air has at least this many pixels."""

NEAR_AIR = 0.02
"""The mean of a pixel in air lies at most this share of the sample's shadow above the brightest ones."""

OFF_BALANCE = 0.15
"""At some time, air is within this share of the sample's shadow from the flats. A wide sample never is."""

WIDE_AIR = 0.1
"""This share of the detector that is alike in every view is no part of a sample that turns."""

WIDEST_CELL = 4
"""A cell is at most this many times as wide as the detector, so a flatter dome is the beam's own."""

SLOW_DEGREE = 5
"""A polynomial in time of this degree stands for a fade."""

STRIPS = 8
"""Without air, the detector is cut into this many strips, which have to agree."""

FEWEST_WITHOUT_AIR = 56
"""With fewer views than this, how the sample varies with the angle cannot be told from the beam."""

VIEWS_A_HARMONIC = 12
"""A harmonic of the angle is fitted for each this many views, so that most of a flicker is left over."""

MOST_HARMONICS = 16
"""A strip's mean has next to nothing beyond this many harmonics of the angle."""

TOGETHER = 4
"""Strips that flicker together give their mean this many times the variance that independent ones would."""


@dataclass(frozen=True, eq=False)
class Drift(Correction, name="drift"):
    """The beam has added one of the `offsets` to each view."""

    offsets: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        seen = views.seen
        peak = views.peak
        every = np.linspace(-1, 1, len(views))
        if min(seen.sum(), views.bins // 2) < FEWEST:
            return None
        values = views.gather(np.flatnonzero(seen))[0]
        times = every[seen]
        mean = values.mean(0)
        stripes = float(spread(np.diff(mean, 2))) / 6**0.5
        brightest = np.sort(mean, None)[:FEWEST_PIXELS]
        stripes = min(stripes, 2 * float(np.ptp(brightest)))  # a sample's layers are no stripes in its air
        if (air := _air(values, mean, peak, stripes)) is None:
            proved, unproved = _without_air(values, times, views.angles[seen], force)
            source = "what all rays have in common"
        else:
            fade, flicker = _from_air(values[:, air], times)
            flicker = flicker * (force or _is_followed(flicker, values.mean((1, 2))))
            # Where air is scarce, the sample grazes some of it. A bright stripe is no sign of that.
            lowest = median_filter(mean, (1, 3), mode="mirror")[air].min()
            fade -= max(0, fade.mean() - lowest - significant(air.sum()) * stripes)
            unproved = _of_a_cell(values - flicker[:, None, None], air, fade, views.axis, stripes)
            proved = flicker + fade - unproved
            source = f"{air.sum()} pixels of air"
        offsets = proved + force * unproved
        doubt = ""
        if not force and unproved.std() > HARMLESS * peak:
            doubt = (
                f"all line integrals change by about {np.ptp(unproved):.2g} during the scan, and no ray sees "
                "air to tell whether the beam drifts or the sample changes"
            )
        if offsets.std() < HARMLESS * peak and np.abs(offsets.mean()) < NEAR_AIR * peak:
            return doubtful(doubt)
        note = f"removed a drift of the beam: offsets from {offsets.min():.3g} to {offsets.max():.3g}"
        return cls(f"{note}, by {source}", np.interp(every, times, offsets), doubt=doubt)

    def apply(self, block: Block) -> None:
        block.values[...] -= self.offsets[block.numbers, None, None]


def _air(values: NDArray, mean: NDArray, peak: float, stripes: float) -> NDArray[np.bool_] | None:
    """Return the pixels that the sample never shades: the brightest, if they all rise and fall as one."""
    air = mean <= np.percentile(mean, 2) + NEAR_AIR * peak + significant(mean.size) * stripes
    own = values[:, air] - mean[air]
    own -= np.median(own, 1, keepdims=True)
    noise = np.median(np.diff(values, 2).std(0)[air[:, 1:-1]]) / 6**0.5 if air[:, 1:-1].any() else 0
    air[air] = own.std(0) <= significant_power(len(own) / 4) ** 0.5 * noise + HARMLESS * peak / 2
    if air.sum() < FEWEST_PIXELS:
        return None
    level = values[:, air].mean(1)
    whole = values.mean((1, 2))
    if level.min() > OFF_BALANCE * peak:
        return None
    # A long sample that sweeps over the edge darkens it while the rest of the view brightens.
    follows = np.cov(level, whole)[0, 1] > level.var() / 2
    follows &= level.min() < level.max() / 2  # a level that stays up may be that of a faint, wide sample
    return air if follows or air.mean() > WIDE_AIR or level.max() < 0 else None


def _from_air(air: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
    """Return the smooth fade in the level of `(views, pixels)`, and as much of the rest as is not noise."""
    level = air.mean(1)
    slow = _slow(times)
    blocks = np.stack([part.mean(1) for part in np.array_split(air, FEWEST_PIXELS, 1)])
    noise = (blocks - blocks.mean(1, keepdims=True)).var(0, ddof=1).mean() / FEWEST_PIXELS
    fade = slow @ np.linalg.lstsq(slow, level, rcond=None)[0]
    flicker = level - fade
    degree = slow.shape[1] - 1
    if flicker.var() > significant_power(len(times) / 2) * noise:
        return fade, flicker * (1 - noise / flicker.var())
    fades = fade.var() * len(times) / degree > significant_power(degree) * noise
    return fade if fades else np.full_like(fade, fade.mean()), 0 * flicker


def _is_followed(flicker: NDArray, whole: NDArray) -> bool:
    """Return whether the whole view may flicker as the air does. A sample that grazes the air does not."""
    steps = np.diff(flicker)
    changes = np.diff(whole)
    share = steps @ changes / (size := steps @ steps + 1e-30)
    return bool(share > min(0.5, 1 - significant() * np.std(changes - share * steps) / size**0.5))


def _of_a_cell(values: NDArray, air: NDArray, fade: NDArray, axis: float, stripes: float) -> NDArray:
    """Return the part of the air's fade that grows towards the axis, as a wide cell's shadow does."""
    places = np.broadcast_to(np.abs(np.arange(air.shape[1]) - axis), air.shape)
    if np.ptp(places[air]) < FEWEST_PIXELS - 1:  # too narrow to show a slope
        air = maximum_filter(air, (1, 2 * FEWEST_PIXELS - 3))
    lines = values[:, air]
    squares = (places[air] / places.max()) ** 2

    def is_domed(gains: NDArray, errors: NDArray) -> bool:
        weights = 1 / (errors**2 + 1e-12)
        x, y = (each - np.average(each, weights=weights) for each in (squares, gains))
        slope = (weights * x) @ y / (leverage := (weights * x) @ x + 1e-30)
        scatter = max(1, weights @ (y - slope * x) ** 2 / (len(y) - 2))
        return -slope > max(significant() * (scatter / leverage) ** 0.5, 0.5 / WIDEST_CELL**2)

    course = fade - fade.mean()
    means = lines.mean(0)
    if fade.max() > -fade.min() and course.std() > 1e-6:  # no cell is brighter than the flats
        gains = course @ lines / (course @ course)
        if is_domed(gains, (lines - np.outer(course, gains)).std(0) / np.linalg.norm(course)):
            return fade
    if fade.min() > 0 and is_domed(means / fade.mean(), np.full_like(means, stripes / fade.mean())):
        return np.full_like(fade, fade.min())
    return 0 * fade


def _without_air(values: NDArray, times: NDArray, angles: NDArray, force: bool) -> tuple[NDArray, NDArray]:
    """Return the flicker and the fade that all strips of the detector share, besides what turns."""
    if len(times) < FEWEST_WITHOUT_AIR and not force:
        return 0 * times, 0 * times
    strips = np.stack([part.mean((1, 2)) for part in np.array_split(values, STRIPS, 2)], 1)
    orders = np.arange(1, 1 + min(len(times) // VIEWS_A_HARMONIC, MOST_HARMONICS)) * angles[:, None]
    slow = _slow(times)
    turning = np.hstack([np.cos(orders), np.sin(orders)])
    design = np.hstack([slow, turning])
    factors = np.linalg.lstsq(design, strips, rcond=1e-6)[0]
    rest = strips - design @ factors
    flicker = rest.mean(1)
    flickers = flicker.var() * STRIPS > TOGETHER * rest.var(1).mean()
    if not _is_told_apart(times, turning):
        # Within one turn, only opposite views tell. A still sample gives both the same total.
        even = turning[:, np.arange(turning.shape[1]) % orders.shape[1] % 2 == 1]
        design = np.hstack([slow[:, :2], even] if _is_told_apart(times, even) else [slow[:, :2]])
        slope = np.linalg.lstsq(design, strips.mean(1), rcond=None)[0][1]
        shown = design.shape[1] > 2 and abs(slope) > NEAR_AIR * strips.max()
        return flicker * (flickers or force), slope * (times - times[0]) * (shown or force)
    fades = slow @ factors[: slow.shape[1]]
    fade = np.median(fades - fades[0], 1)
    shares = (course := fade - fade.mean()) @ fades / (course @ course + 1e-30)
    alike = shares.min() > 0.5 and course.var() * len(times) > significant() ** 2 * rest.var(0).mean()
    return flicker * (flickers or force), fade * (alike or force)


def _is_told_apart(times: NDArray, waves: NDArray) -> bool:
    """Return whether a good part of a steady change in time is beyond these functions of the angle."""
    design = np.column_stack([np.ones_like(times), waves])
    return bool(np.var(times - design @ np.linalg.lstsq(design, times, rcond=1e-6)[0]) > times.var() / 2)


def _slow(times: NDArray) -> NDArray:
    return np.polynomial.legendre.legvander(times, min(SLOW_DEGREE, len(times) // 4))
