"""Correct beam intensity drift, which adds one offset to all the line integrals of a view.

Air beside the sample gives that offset. The views' totals could not: they also grow with a real gain of
contrast. Nor can a sample cell that is wider than the detector pass for air, since its projection is a dome
and the beam's change is flat. Without air only a flicker is proved, since no sample could change so fast.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter, median_filter, minimum_filter

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.regression import Estimate
from mrlr_torch.corrections.significance import FEWEST, HARMLESS, significant, significant_power, spread
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Block, Views

MIN_AIR_PIXELS = 4
"""Fewer pixels than this do not count as air."""

AIR_PERCENTILE = 2
"""This percentile of the mean view stands for its brightest pixels."""

NEAR_AIR = 0.02
"""The mean of a pixel in air lies at most this share of `Views.peak` above the brightest pixels."""

OFF_BALANCE = 0.15
"""At some time, air is within this share of `Views.peak` from the flat fields, unless those were taken at
another exposure. A wide sample never is."""

WIDE_AIR = 0.1
"""If more than this share of the detector is alike in every view, that is no part of a sample that turns."""

AIR_GROUPS = 4
"""The pixels of air are split into this many groups, whose disagreement gives the noise of their level."""

MIN_FOLLOWED_SHARE = 0.5
"""A whole view, or a strip, follows a change of the beam if it shows more than this share of the change."""

HARMLESS_OFFSET = 0.02
"""An offset that all views share is left if it is below this share of `Views.peak`."""

WIDEST_CELL = 4
"""A cell is at most this many times as wide as the detector, so a flatter dome is the beam's own."""

FLATTEST_DOME = 0.5 / WIDEST_CELL**2
"""The projection of the widest cell falls by this share from the axis to the detector's edge."""

USUAL_DOME = 0.1
"""The projection of a sample of up to twice the detector's width falls by more than this share."""

STEADY_LEVEL = 0.25
"""Air that is far darker than the flat fields varies by less than this share. A turning slab varies more."""

MIN_DOME_BINS = 3
"""Air shows the slope of a dome only if its distances from the axis span this many bins."""

WIDENED_AIR_BINS = 5
"""Air that is too narrow to show a slope is widened to this many bins about each of its pixels."""

SLOW_DEGREE = 5
"""A polynomial in time of this degree stands for a fade."""

VIEWS_A_DEGREE = 4
"""A short scan gets one degree of the fade's polynomial for each this many views."""

STRIPS = 8
"""Without air, the detector is cut into this many strips, which have to agree."""

MIN_VIEWS_WITHOUT_AIR = 56
"""With fewer views than this, how the sample varies with the angle cannot be told from the beam."""

VIEWS_A_HARMONIC = 12
"""A harmonic of the angle is fitted for each this many views, so that most of a flicker is left over."""

MAX_HARMONICS = 16
"""A strip's mean has next to nothing beyond this many harmonics of the angle."""

TOGETHER = 4
"""Strips that flicker together give their mean this many times the variance that independent ones would."""

MIN_FADE_IN_ONE_TURN = 0.02
"""Without air, a fade within one turn counts if half of it exceeds this share of the darkest strip's mean."""


@dataclass(frozen=True, eq=False)
class Drift(Correction, name="drift"):
    """Beam intensity drift: a slow fade of the beam, and its flicker from view to view.

    Attributes:
        offsets: `(views,)`, what the drift has added to all line integrals of each view.
    """

    offsets: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False, however_small: bool = False) -> Correction | None:
        seen = views.seen
        peak = views.peak
        all_times = np.linspace(-1, 1, len(views))
        if min(seen.sum(), views.bins // 2) < FEWEST:
            return None
        values = views.gather(np.flatnonzero(seen))[0]
        times = all_times[seen]
        mean = values.mean(0)
        stripe_size = float(spread(np.diff(mean, 2))) / 6**0.5
        # A sample's layers look like stripes too, but not in the air beside it.
        brightest = np.sort(mean, None)[:MIN_AIR_PIXELS]
        stripe_size = min(stripe_size, 2 * float(np.ptp(brightest)))
        air = _air(values, mean, peak, stripe_size, views.axis)
        if air is None:
            proved, unproved = _without_air(values, times, views.angles[seen], force)
            source = "what all rays have in common"
            is_a_cell = False
        else:
            fade, flicker = _from_air(values[:, air], times)
            if not (force or _is_followed(flicker, values.mean((1, 2)))):
                flicker = np.zeros_like(flicker)
            # Where air is scarce, the sample grazes some of it. A bright stripe is no sign of that.
            lowest = median_filter(mean, (1, 3), mode="mirror")[air].min()
            fade -= max(0, fade.mean() - lowest - significant(air.sum()) * stripe_size)
            unproved = _fade_of_a_cell(values - flicker[:, None, None], air, fade, views.axis, stripe_size)
            is_a_cell = unproved.std() > 0 and not flicker.any()  # a beam that flickers may well fade too
            if fade.min() > OFF_BALANCE * peak and not unproved.any():
                dome = _dome_of_level(values, air, views.axis)
                unproved += fade.min() * (dome.value + dome.margin() > FLATTEST_DOME)
            proved = flicker + fade - unproved
            source = f"{air.sum()} pixels of air"
        offsets = proved + unproved if force else proved
        doubt = ""
        effect = float(np.sqrt(np.mean(unproved**2))) / (peak + TINY)
        if not force and is_a_cell and unproved.std() > HARMLESS * peak:
            doubt = (
                f"a sample that is wider than the detector changes all line integrals by about "
                f"{np.ptp(unproved):.2g} during the scan, which would hide a slow drift of the beam"
            )
            effect = 0.0  # the dome proves the change to be the sample's, and nothing points to the beam
        elif not force and unproved.std() > HARMLESS * peak:
            doubt = (
                f"all line integrals change by about {np.ptp(unproved):.2g} during the scan, and no ray sees "
                "air to tell whether the beam drifts or the sample changes"
            )
        elif not force and unproved.min() > OFF_BALANCE * peak:
            doubt = (
                f"the line integrals level off at {unproved.min():.2g} beside the sample, so the flats may "
                "have been taken with a brighter beam, or else a wide cell surrounds the sample"
            )
        harmless = offsets.std() < HARMLESS * peak and np.abs(offsets.mean()) < HARMLESS_OFFSET * peak
        if harmless and not however_small:
            return doubtful(doubt, effect)
        note = f"removed a drift of the beam: offsets from {offsets.min():.3g} to {offsets.max():.3g}"
        return cls(f"{note}, by {source}", np.interp(all_times, times, offsets), doubt=doubt, effect=effect)

    def apply(self, block: Block) -> None:
        block.values[...] -= self.offsets[block.numbers, None, None]


def _air(
    values: NDArray, mean: NDArray, peak: float, stripe_size: float, axis: float
) -> NDArray[np.bool_] | None:
    """Return a mask `(rows, bins)` of the pixels that the sample never covers, or None if there are too few.

    Air is the brightest pixels of the `mean` view, if they all rise and fall as one.
    """
    air = mean <= np.percentile(mean, AIR_PERCENTILE) + NEAR_AIR * peak + significant(mean.size) * stripe_size
    own_change = values[:, air] - mean[air]
    own_change -= np.median(own_change, 1, keepdims=True)
    inner_air = air[:, 1:-1]
    noise = np.median(np.diff(values, 2).std(0)[inner_air]) / 6**0.5 if inner_air.any() else 0
    air[air] = own_change.std(0) <= significant_power(len(values) / 4) ** 0.5 * noise + HARMLESS * peak / 2
    if air.sum() < MIN_AIR_PIXELS:
        return None
    level = values[:, air].mean(1)
    whole = values.mean((1, 2))
    if level.min() > OFF_BALANCE * peak:
        dome = _dome_of_level(values, air, axis)
        return air if dome.value + dome.standard_error < USUAL_DOME else None
    # A long sample that sweeps over the edge darkens it while the rest of the view brightens.
    follows = np.cov(level, whole)[0, 1] > MIN_FOLLOWED_SHARE * level.var()
    follows &= level.min() < level.max() / 2  # a level that stays up may be that of a faint, wide sample
    return air if follows or air.mean() > WIDE_AIR or level.max() < 0 else None


def _dome_of_level(values: NDArray, air: NDArray, axis: float) -> Estimate[float]:
    """Return the share by which the steady level of what may be `air` falls towards the detector's edge.

    If that is proved to be less than any cell makes it, the pixels are air, however dark they are. The flat
    fields were then taken at another exposure or current. The sample may graze the pixels beside it.
    """
    air = minimum_filter(air, (1, 3), mode="nearest")
    distances = np.broadcast_to(np.abs(np.arange(air.shape[1]) - axis), air.shape)
    lines = values[:, air]
    if air.sum() < MIN_AIR_PIXELS or np.ptp(distances[air]) < 1:
        return Estimate(0.0, math.inf)
    level = lines.mean(1)
    if level.std() > STEADY_LEVEL * level.mean():
        return Estimate(0.0, math.inf)
    gains = lines.mean(0) / level.mean()
    dome = _dome((distances[air] / distances.max()) ** 2, gains, np.zeros_like(gains))
    return dome._replace(value=abs(dome.value), freedom=len(gains) - 2)


def _dome(squares: NDArray, gains: NDArray, errors: NDArray) -> Estimate[float]:
    """Return how much the pixels' `gains` fall with the `squares` of their distances from the axis."""
    weights = 1 / (errors**2 + 1e-12)
    x, y = (each - np.average(each, weights=weights) for each in (squares, gains))
    leverage = (weights * x) @ x + TINY
    slope = (weights * x) @ y / leverage
    scatter = max(1, weights @ (y - slope * x) ** 2 / (len(y) - 2))
    return Estimate(float(-slope), float(scatter / leverage) ** 0.5)


def _from_air(air: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
    """Return the beam's fade and its flicker, from the line integrals of air, `(views, pixels)`.

    The fade is the smooth part of the air's level. The flicker is as much of the rest as is not noise.
    """
    level = air.mean(1)
    slow = _slow_basis(times)
    groups = np.stack([part.mean(1) for part in np.array_split(air, AIR_GROUPS, 1)])
    variance = (groups - groups.mean(1, keepdims=True)).var(0, ddof=1).mean() / AIR_GROUPS
    fade = slow @ np.linalg.lstsq(slow, level, rcond=None)[0]
    flicker = level - fade
    if flicker.var() > significant_power(len(times) / 2) * variance:
        return fade, flicker * (1 - variance / flicker.var())
    degree = slow.shape[1] - 1
    fades = fade.var() * len(times) / degree > significant_power(degree) * variance
    if not fades:
        fade = np.full_like(fade, fade.mean())
    return fade, np.zeros_like(flicker)


def _is_followed(flicker: NDArray, whole: NDArray) -> bool:
    """Return whether the mean of the `whole` view may flicker as the air does.

    The mean does not if the air's flicker comes from a sample that grazes it.
    """
    steps = np.diff(flicker)
    changes = np.diff(whole)
    power = steps @ steps + TINY
    share = steps @ changes / power
    margin = significant() * np.std(changes - share * steps) / power**0.5
    return bool(share > min(MIN_FOLLOWED_SHARE, 1 - margin))


def _fade_of_a_cell(values: NDArray, air: NDArray, fade: NDArray, axis: float, stripe_size: float) -> NDArray:
    """Return the part of the air's fade that grows towards the axis, as a wide cell's projection does."""
    distances = np.broadcast_to(np.abs(np.arange(air.shape[1]) - axis), air.shape)
    if np.ptp(distances[air]) < MIN_DOME_BINS:
        air = maximum_filter(air, (1, WIDENED_AIR_BINS))
    lines = values[:, air]
    squares = (distances[air] / distances.max()) ** 2

    def is_domed(gains: NDArray, errors: NDArray) -> bool:
        """Return whether the pixels' shares of the fade fall with the square of their distance."""
        dome = _dome(squares, gains, errors)
        return dome.value > max(dome.margin(), FLATTEST_DOME)

    course = fade - fade.mean()
    means = lines.mean(0)
    if fade.max() > -fade.min() and course.std() > 1e-6:  # no cell is brighter than the flat fields
        gains = course @ lines / (course @ course)
        if is_domed(gains, (lines - np.outer(course, gains)).std(0) / np.linalg.norm(course)):
            return fade
    if fade.min() > 0 and is_domed(means / fade.mean(), np.full_like(means, stripe_size / fade.mean())):
        return np.full_like(fade, fade.min())
    return np.zeros_like(fade)


def _without_air(values: NDArray, times: NDArray, angles: NDArray, force: bool) -> tuple[NDArray, NDArray]:
    """Return the flicker and the fade that the detector's strips share and the angle does not explain."""
    nothing = np.zeros_like(times)
    if len(times) < MIN_VIEWS_WITHOUT_AIR and not force:
        return nothing, nothing
    strips = np.stack([part.mean((1, 2)) for part in np.array_split(values, STRIPS, 2)], 1)
    orders = np.arange(1, 1 + min(len(times) // VIEWS_A_HARMONIC, MAX_HARMONICS))
    arguments = orders * angles[:, None]
    slow = _slow_basis(times)
    harmonics = np.hstack([np.cos(arguments), np.sin(arguments)])
    design = np.hstack([slow, harmonics])
    factors = np.linalg.lstsq(design, strips, rcond=1e-6)[0]
    rest = strips - design @ factors
    flicker = rest.mean(1)
    flickers = flicker.var() * STRIPS > TOGETHER * rest.var(1).mean()
    if not (flickers or force):
        flicker = nothing

    if _is_told_apart(times, harmonics):
        of_strips = slow @ factors[: slow.shape[1]]
        fade = np.median(of_strips - of_strips[0], 1)
        course = fade - fade.mean()
        shares = course @ of_strips / (course @ course + TINY)
        above_noise = course.var() * len(times) > significant() ** 2 * rest.var(0).mean()
        fades = shares.min() > MIN_FOLLOWED_SHARE and above_noise
    else:
        # Within one turn, only opposite views tell. A static sample gives both the same total.
        even = harmonics[:, np.tile(orders, 2) % 2 == 0]
        design = np.hstack([slow[:, :2], even] if _is_told_apart(times, even) else [slow[:, :2]])
        slope = np.linalg.lstsq(design, strips.mean(1), rcond=None)[0][1]
        fade = slope * (times - times[0])
        fades = design.shape[1] > 2 and abs(slope) > MIN_FADE_IN_ONE_TURN * strips.max()
    return flicker, (fade if fades or force else nothing)


def _is_told_apart(times: NDArray, harmonics: NDArray) -> bool:
    """Return whether these harmonics of the angle leave over half the variance of a steady change in time."""
    design = np.column_stack([np.ones_like(times), harmonics])
    unexplained = times - design @ np.linalg.lstsq(design, times, rcond=1e-6)[0]
    return bool(unexplained.var() > times.var() / 2)


def _slow_basis(times: NDArray) -> NDArray:
    """Return the Legendre polynomials that make up a fade, `(views, degree + 1)`, at times from -1 to 1."""
    return np.polynomial.legendre.legvander(times, min(SLOW_DEGREE, len(times) // VIEWS_A_DEGREE))
