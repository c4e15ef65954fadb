"""A beam that fades or flickers adds one number to all the line integrals of a view.

Air beside the sample gives that number. The views' totals could not: they also grow with a real gain of
contrast. Without air, only what is alike in every part of the detector is taken for the beam.
"""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.base import Correction, spread
from mrlr_torch.scan.views import Block, Views

log = logging.getLogger(__name__)

FEWEST_VIEWS, FEWEST_PIXELS = 8, 4

FEWEST_WITHOUT_AIR = 60
"""Views. Fewer cannot tell how the sample itself varies with the angle."""

HARMLESS = 0.004
"""Of the sample's shadow. A drift of this size changes a frame's total by about 1%."""

NEAR_AIR = 0.02
"""Of the sample's shadow: how far above the brightest pixels the mean of a pixel in air may lie."""

SCATTER = 4.0
"""Standard deviations of the stripes, by which the means of pixels in air may differ."""

OFF_BALANCE = 0.15
"""Of the sample's shadow: at some time the air is this close to the flats. A wide sample never is."""

WIDE_AIR = 0.1
"""Of the detector. So much that is flat in every view can only be air."""

SIGNIFICANT = 1.5
"""A drift stands out if it is this many times as large as the noise of its estimate."""

STRIPS = 8
"""Parts of the detector that have to agree, if none sees air."""

AGREEMENT = 0.2
"""How far they may differ, as a share of what they have in common."""

SLOW_DEGREE = 5
"""Of the polynomial in time that stands for a fade."""


@dataclass(frozen=True, eq=False)
class Drift(Correction, name="drift"):
    """The beam has added one of the `offsets` to each view."""

    offsets: NDArray

    @classmethod
    def estimate(cls, views: Views, warn: bool = True) -> Self | None:
        seen, peak, every = views.seen, views.peak, np.linspace(-1, 1, len(views))
        if min(seen.sum(), views.bins // 2) < FEWEST_VIEWS:
            return None
        values, times = views.gather(np.flatnonzero(seen))[0], every[seen]
        stripes = float(spread(np.diff(values.mean(0), 2))) / 6**0.5
        if (air := _air(values, peak, stripes)) is None:
            offsets = _without_air(values, times, views.angles[seen], HARMLESS * peak if warn else np.inf)
            source = "what all rays have in common"
        else:
            offsets, source = _from_air(values[:, air], times), f"{air.sum()} pixels of air"
            means = values[:, air].mean(0)  # where air is scarce, the sample grazes some of these pixels
            offsets -= max(0, means.mean() - means.min() - SCATTER * stripes)
        if offsets.std() < HARMLESS * peak and np.abs(offsets.mean()) < NEAR_AIR * peak:
            return None
        note = f"removed a drift of the beam: offsets from {offsets.min():.3g} to {offsets.max():.3g}"
        return cls(f"{note}, by {source}", np.interp(every, times, offsets))

    def apply(self, block: Block) -> None:
        block.values[...] -= self.offsets[block.numbers, None, None]


def _air(values: NDArray, peak: float, stripes: float) -> NDArray[np.bool_] | None:
    """The pixels that the sample never shades: the brightest ones, if they all rise and fall as one."""
    mean = values.mean(0)
    air = mean <= np.percentile(mean, 2) + NEAR_AIR * peak + SCATTER * stripes
    own = values[:, air] - mean[air]
    own -= np.median(own, 1, keepdims=True)
    noise = np.median(np.diff(values, 2).std(0)[air[:, 1:-1]]) / 6**0.5 if air[:, 1:-1].any() else 0
    air[air] = own.std(0) <= SIGNIFICANT * noise + HARMLESS * peak / 2
    if air.sum() < FEWEST_PIXELS:
        return None
    level, whole = values[:, air].mean(1), values.mean((1, 2))
    if level.min() > OFF_BALANCE * peak:
        return None
    # A long sample that sweeps over the edge darkens it while the rest of the view brightens.
    follows = np.cov(level, whole)[0, 1] > level.var() / 2
    follows &= level.min() < level.max() / 2  # a level that stays up may be that of a faint, wide sample
    return air if follows or air.mean() > WIDE_AIR or level.max() < 0 else None


def _from_air(air: NDArray, times: NDArray) -> NDArray:
    """The level of `(views, pixels)`: a smooth fade, and as much of the rest as is not noise."""
    level, pixels = air.mean(1), air.shape[1]
    blocks = np.stack([part.mean(1) for part in np.array_split(air, FEWEST_PIXELS, 1)])
    noise = (blocks - blocks.mean(1, keepdims=True)).var(0, ddof=1).mean() / min(pixels, FEWEST_PIXELS)
    slow = _slow(times)
    fade = slow @ np.linalg.lstsq(slow, level, rcond=None)[0]
    flicker = level - fade
    if flicker.var() > SIGNIFICANT**2 * noise:
        return fade + flicker * (1 - noise / flicker.var())
    chance = noise * slow.shape[1] / len(times)  # what noise alone would put into the fade
    return fade if fade.var() > (2 * SIGNIFICANT) ** 2 * chance else np.full_like(fade, fade.mean())


def _without_air(values: NDArray, times: NDArray, angles: NDArray, least: float) -> NDArray:
    """What is left of each strip's mean, after all that repeats with the angle, if the strips agree on it.

    A fade above `least` that could as well be the sample's is warned of.
    """
    if len(times) < FEWEST_WITHOUT_AIR:
        return np.zeros_like(times)
    strips = np.stack([part.mean((1, 2)) for part in np.array_split(values, STRIPS, 2)], 1)
    orders = np.arange(1, 1 + min(len(times) // 12, 2 * STRIPS)) * angles[:, None]
    slow = _slow(times)
    design = np.concatenate([slow, np.cos(orders), np.sin(orders)], 1)
    factors = np.linalg.lstsq(design, strips, rcond=1e-6)[0]
    flicker, discord = _common(strips - design @ factors)
    offsets = flicker * (discord < STRIPS**0.5 / 2)  # independent strips would have √STRIPS
    if np.ptp(angles) > 3.5 * np.pi:  # within fewer turns, time and angle cannot be told apart
        fade, discord = _common((slow - slow[0]) @ factors[: slow.shape[1]])
        # A gain of contrast would follow the thickness, so the strips must agree better than that does.
        if discord < min(AGREEMENT, strips.mean(0).std() / np.abs(strips.mean()) / 2):
            return offsets + fade
        if discord < 2 * AGREEMENT and fade.std() > least:
            log.warning(
                "all line integrals change by about %.2g during the scan, and no ray sees air to tell "
                "whether the beam or the sample did that; it is taken to be the sample",
                fade[np.abs(fade).argmax()],
            )
    return offsets


def _common(courses: NDArray) -> tuple[NDArray, float]:
    """The mean of `(views, strips)`, and how far the strips are from it, relative to its size."""
    common = courses.mean(1)
    return common, (courses - common[:, None]).std() / (np.sqrt(np.mean(common**2)) + 1e-30)


def _slow(times: NDArray) -> NDArray:
    return np.polynomial.legendre.legvander(times, min(SLOW_DEGREE, len(times) // 4))
