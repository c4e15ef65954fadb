"""A stage may turn a little faster or slower than its angles say, so that its turns do not match.

That turns all parts of the sample alike, which its own motion hardly does. So each region of a still image
gives the error on its own, and they have to agree.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.significance import CLEAR, FEWEST, SHADED, VISIBLE, significant
from mrlr_torch.corrections.static_image import Still
from mrlr_torch.geometry.angles import are_even, gaps_after, turned
from mrlr_torch.scan.views import Views

MOST = 0.02
"""A stage keeps its speed better than this share. A sample that turns faster does so by itself."""

SLIGHTEST = 1 / 3
"""An error that changes the views by less than this share of their misfit is lost in the sample's motion."""

AT_ONCE = 2 / 3
"""The first step finds more than this share of a true error, though it sees only coarse views."""

SIDES = (64, 128, 320)
"""The error is found with this many bins, and then refined with more."""

TILE = 4
"""A region is this many pixels across, so that a moving part spoils only its own."""

VIEWS = 320
"""The fit takes at most this many views."""

BANDS = 3
"""The fit takes at most this many bands of rows."""

STEPS = 6
"""The fit takes at most this many steps at each size."""

LEAST_TURN = 3.5 * np.pi
"""The views have to span nearly two turns, so that most directions are seen again."""

WIDEST_STEP = np.pi / 4
"""Views that lie further apart than this are taken to be planned one by one, and not timed."""

ROUNDS = 8
"""The regions' mean is reweighted this many times, by when it has settled."""


@dataclass(frozen=True, eq=False)
class Speed(Correction, name="speed"):
    """The stage has turned by this share more than the angles say."""

    needs_circle = True

    excess: float

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        turn = turned(views.angles)
        several = abs(turn[-1]) > LEAST_TURN and np.abs(turn[-1] / len(turn)) < WIDEST_STEP
        if views.bins < 3 * FEWEST or not (are_even(turn, views.times) and (several or force)):
            return None
        least = VISIBLE / (np.ptp(turn) * views.bins / 2)
        excess = 0.0
        steps = list[_Step]()
        for side in SIDES:
            still = Still.of(views, views.geometry, side, VIEWS, BANDS)
            size = float(still.filtered(still.data).norm())
            still = replace(still, data=still.data - still.data.mean(2, True))  # what is round shows no turn
            lever = turn[still.numbers] - turn[still.numbers].mean()
            for _ in range(STEPS):
                steps.append(step := _step(still.under(cls("", excess).applied_to(views).geometry), lever))
                excess += step.excess
                if not (force or max(least, step.error / CLEAR) < abs(excess) < MOST):
                    return None
                if abs(step.excess) < max(least, abs(excess)) / FEWEST:
                    break
            if still.factor == 1:
                break
        effect = abs(excess) * step.change / step.left
        way = "more" if excess > 0 else "less"
        found = f"{abs(excess):.3%} {way}"
        harmless = abs(excess) * step.change < SHADED * size / CLEAR
        if not force and effect < 1 and (abs(excess) < step.error or effect < SLIGHTEST or harmless):
            return None
        if not (force or _is_proven(steps, effect, still.wide)):
            return doubtful(f"the stage may have turned {found} than its angles say, or else the sample has")
        step_deg = np.rad2deg((1 + excess) * turn[-1] / (views.times[-1] - views.times[0]))
        return cls(f"the stage turned {found} than its angles say, by {step_deg:.6g}° a view", excess)

    def applied_to(self, views: Views) -> Views:
        g = views.geometry
        turn = turned(views.geometry.angles_rad[0])
        return replace(views, geometry=g.turned(self.excess * turn))


class _Step(NamedTuple):
    """The regions agree on this further `excess`, and their scatter could feign one of `error`.

    That is worth so many independent `regions`. An excess of 1 would `change` the views by this much, and
    the image has `left` this much of them.
    """

    excess: float
    error: float
    regions: float
    change: float
    left: float


def _is_proven(steps: list[_Step], effect: float, wide: bool) -> bool:
    """The error has to explain far more than the motion leaves, or else to show at once in many regions.

    The views are linear in a small error of the speed, so steps that creep on are chasing the motion. The
    regions of a `wide` sample prove nothing by agreeing, since one body that turns may fill the view. That
    can also explain more than the rest of the motion leaves, so the bar is higher.
    """
    first = steps[0]
    last = steps[-1]
    excess = sum(step.excess for step in steps)
    if effect > (CLEAR**2 if wide else CLEAR):
        return abs(excess) > last.error
    at_once = first.excess / excess > AT_ONCE and abs(first.excess) > first.error
    return not wide and at_once and last.regions >= FEWEST and abs(excess) > CLEAR * last.error


def _step(still: Still, lever: NDArray) -> _Step:
    images, left = still.fit(still.data)
    turning = _turning(images, gaps_after(np.sort(still.beam.angles_rad[0] % (2 * np.pi))).max() / 2)
    levers = torch.from_numpy(lever).float()[:, None]
    unexplained = still.fit(levers * still.projector(turning))[1]
    maps = [turning * still.projector.adjoint(levers * still.filtered(each)) for each in (left, unexplained)]

    scores, gains = (avg_pool2d(each, TILE, ceil_mode=True).flatten().double().numpy() for each in maps)
    agreed = _consensus(scores[gains > 0] / gains[gains > 0], gains[gains > 0])
    return _Step(*agreed, float(unexplained.norm()), float(left.norm()) + 1e-30)


def _turning(images: Tensor, angle: float) -> Tensor:
    """Return how `(n, 1, side, side)` change as they turn, by a difference over this angle either way.

    Over half the gap between views, that hides their streaks, which would draw the views together.
    """
    cos = math.cos(angle)
    sin = math.sin(angle)
    turns = images.new_tensor([[[cos, sign * sin, 0], [-sign * sin, cos, 0]] for sign in (1, -1)])
    both = images.transpose(0, 1).expand(2, -1, -1, -1)
    ahead, behind = grid_sample(both, affine_grid(turns, list(both.shape), False), "bicubic", "zeros", False)
    return (ahead - behind)[:, None] / (2 * angle)


def _consensus(values: NDArray, weights: NDArray) -> tuple[float, float, float]:
    """Return their weighted mean, in which outliers count less, the least significant one, and a count."""
    if len(values) < FEWEST:
        return 0.0, np.inf, 0.0
    order = np.argsort(values)
    mean = values[order][np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]
    for _ in range(ROUNDS):
        offsets = (values - mean) * weights**0.5
        ranks = np.argsort(np.abs(offsets))
        usual = abs(offsets[ranks[np.searchsorted(weights[ranks].cumsum(), weights.sum() / 2)]]) + 1e-30
        trusted = weights / (1 + (offsets / (CLEAR * usual)) ** 2)
        mean = trusted @ values / trusted.sum()
    count = trusted.sum() ** 2 / (trusted @ trusted) / CLEAR  # neighbours share their features
    error = CLEAR * np.linalg.norm(trusted * (values - mean)) / trusted.sum()
    return float(mean), float(significant(1, max(count - 1, 2)) * error), float(count)
