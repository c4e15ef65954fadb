"""A stage may turn a little faster or slower than its angles say, so that its turns do not match.

A sample that turns about the axis by itself gives the very same views. So a run only reports what it sees,
and the angles are changed when the user vouches for the flaw.

A wrong speed turns all parts of the sample alike, which other motion hardly does. So each region of a static
image gives the error of the speed on its own, and the regions have to agree.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.gauss_newton import gauss_newton
from mrlr_torch.corrections.regression import Estimate, consensus
from mrlr_torch.corrections.significance import VISIBLE
from mrlr_torch.corrections.static_image import CoarseViews, GeometryModel
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.angles import are_even, gaps_after, turned
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Views

LEAST_TURN_RAD = 3.5 * np.pi
"""The views have to span nearly two turns, so that most directions are seen again."""

WIDEST_STEP_RAD = np.pi / 4
"""Views that lie further apart than this are taken to be planned one by one, and not timed."""

FEWEST_BINS = 24
"""The speed is not looked at on a detector with fewer bins than this."""

LEVELS = (64, 128, 320)
"""The views are binned to about this many bins in turn."""

MOST_VIEWS = 320
"""The fit takes at most this many views."""

BANDS = 3
"""The fit takes at most this many bands of rows."""

REGION_PIXELS = 4
"""A region is this many pixels across, so that a moving part spoils only its own region."""

SETTLED = 1 / 8
"""The fit at one level ends with a step that is under this share of the excess."""

LARGEST_EXCESS = 0.02
"""A stage keeps its speed better than this share. A sample that turns faster does so by itself."""

PROMISING = 1 / 2
"""The fit is given up when the excess is under this share of what chance could give."""

HARMLESS_CHANGE = 0.025
"""An excess that changes the views by under this share is left, unless it outweighs their residual."""

SLIGHTEST_EFFECT = 1 / 3
"""An excess that changes the views by under this share of their residual is lost in the sample's motion."""


@dataclass(frozen=True, eq=False)
class Speed(Correction, name="speed"):
    """The correction of a stage that turns at another speed than its angles say.

    Attributes:
        excess: The share by which the stage has turned further than stated. It is negative for a slow stage.
    """

    needs_circle = True
    remedy = "--calibrate speed"

    excess: float

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        turn = turned(views.angles)
        several_turns = abs(turn[-1]) > LEAST_TURN_RAD and np.abs(turn[-1] / len(turn)) < WIDEST_STEP_RAD
        if not (_is_measurable(views) and (several_turns or force)):
            return None
        evidence = _weigh(views, force)
        if evidence is None:
            return None
        if force:
            return cls._of(evidence.excess, views)
        if evidence.is_negligible:
            return None
        degrees = abs(np.rad2deg(evidence.excess.value * turn[-1]))
        return doubtful(
            f"the sample turns by {degrees:.2g}° during the scan, or else the stage has turned "
            f"{_amount(evidence.excess)} than its angles say"
        )

    @classmethod
    def calibrated(cls, views: Views) -> "Speed":
        """Return the speed for `--calibrate speed`. The stated one stays unless the views prove another."""
        if not _is_measurable(views):
            raise InputError(
                f"--calibrate speed takes angles in even steps, and a detector of at least {FEWEST_BINS} bins"
            )
        evidence = _weigh(views, force=True)
        assert evidence is not None
        excess = evidence.excess
        if abs(excess.value) > excess.margin():
            return cls._of(excess, views)
        return cls(f"the views prove no change of the speed, within ±{excess.standard_error:.3%}", 0.0)

    @classmethod
    def _of(cls, excess: Estimate[float], views: Views) -> "Speed":
        step_rad = turned(views.angles)[-1] / (views.times[-1] - views.times[0])
        step_deg = np.rad2deg((1 + excess.value) * step_rad)
        note = f"the stage turned {_amount(excess)} than its angles say, by {step_deg:.6g}° a view"
        return cls(note, excess.value)

    def applied_to(self, views: Views) -> Views:
        return replace(views, geometry=faster(views.geometry, self.excess))


def _is_measurable(views: Views) -> bool:
    return views.bins >= FEWEST_BINS and are_even(turned(views.angles), views.times)


def _amount(excess: Estimate[float]) -> str:
    return f"{abs(excess.value):.3%} (±{excess.standard_error:.3%}) {'more' if excess.value > 0 else 'less'}"


def faster(g: Geometry, excess: float) -> Geometry:
    """Return the geometry of a stage that turns further by the share `excess`. The first view stays."""
    return g.turned(excess * turned(g.angles_rad[0]))


@dataclass(frozen=True)
class _Evidence:
    """What the views say for a wrong speed.

    Attributes:
        excess: The fitted excess.
        effect: How much the excess changes the views, over the residual that is left with it.
        change: How much the excess changes the views, as a share of them.
    """

    excess: Estimate[float]
    effect: float
    change: float

    @property
    def is_negligible(self) -> bool:
        """Whether the excess is not even worth a warning."""
        insignificant = abs(self.excess.value) < self.excess.margin()
        slight = self.effect < SLIGHTEST_EFFECT or self.change < HARMLESS_CHANGE
        return self.effect < 1 and (insignificant or slight)


def _weigh(views: Views, force: bool) -> _Evidence | None:
    """Fit the excess from coarse views to fine ones. Return None as soon as it cannot be the stage's."""
    turn = turned(views.angles)
    least_visible = VISIBLE / (np.ptp(turn) * views.bins / 2)

    def geometry_of(values: NDArray) -> Geometry:
        return faster(views.geometry, values[0])

    values = np.zeros(1)
    for bins in LEVELS:
        coarse = CoarseViews.of(views, views.geometry, bins, MOST_VIEWS, BANDS)
        changing = replace(coarse, data=coarse.data - coarse.data.mean(2, True))  # round parts show no turn
        levers = torch.from_numpy(turn[coarse.numbers] - turn[coarse.numbers].mean()).float()[:, None]
        start = _SpeedModel(values, changing, geometry_of, levers, least_visible, force)
        estimate, model = gauss_newton(start)
        values = estimate.value
        if model.is_hopeless(values[0]):
            return None
        if coarse.factor == 1:
            break

    excess = model.consensus._replace(value=float(values[0]))
    change = excess.value * model.slopes
    effect = float(change.norm()) / (float(model.residual.norm()) + TINY)
    return _Evidence(excess, effect, coarse.share(change))


@dataclass(frozen=True, eq=False)
class _SpeedModel(GeometryModel):
    """The excess of the stage's speed, as the one parameter. Regions of the static image vote on each step.

    Attributes:
        levers: How far each view has turned from the mean of all, in radians, `(views, 1)`.
        least_visible: A smaller excess than this blurs no edge.
        force: Whether the user vouches for a wrong speed, so that the fit is never given up.
    """

    most_steps = 6

    levers: Tensor
    least_visible: float
    force: bool

    @cached_property
    def turning(self) -> Tensor:
        """The derivative of the static images `(bands, 1, side, side)` by their angle, per radian.

        A difference over the widest gap between views hides their streaks, which would draw them together.
        """
        angle = gaps_after(np.sort(self.views.geometry.angles_rad[0] % (2 * np.pi))).max() / 2
        cos = math.cos(angle)
        sin = math.sin(angle)
        images = self.static.images.transpose(0, 1).expand(2, -1, -1, -1)
        rotations = images.new_tensor([[[cos, sign * sin, 0], [-sign * sin, cos, 0]] for sign in (1, -1)])
        grid = affine_grid(rotations, list(images.shape), align_corners=False)
        ahead, behind = grid_sample(images, grid, "bicubic", "zeros", align_corners=False)
        return (ahead - behind)[:, None] / (2 * angle)

    @cached_property
    def slopes(self) -> Tensor:
        return self.unmimicked(self.levers * self.views.projector(self.turning))[None]

    @cached_property
    def consensus(self) -> Estimate[float]:
        """The further excess that the regions agree on. Each gives its own least-squares estimate."""

        def by_region(sinograms: Tensor) -> NDArray:
            """Return the inner product of filtered sinograms with each region's part of the slope."""
            back_projection = self.views.projector.adjoint(self.levers * self.views.filtered(sinograms))
            regions = avg_pool2d(self.turning * back_projection, REGION_PIXELS, ceil_mode=True)
            return regions.flatten().double().numpy()

        scores = by_region(self.residual)
        information = by_region(self.slopes[0])
        informed = information > 0
        return consensus(scores[informed] / information[informed], information[informed])

    @property
    def step(self) -> Estimate[NDArray]:
        value, standard_error, freedom = self.consensus
        return Estimate(np.array([value]), np.array([standard_error]), freedom)

    def is_last(self, step: NDArray) -> bool:
        excess = self.values[0] + step[0]
        return self.is_hopeless(excess) or abs(step[0]) < SETTLED * max(self.least_visible, abs(excess))

    def is_hopeless(self, excess: float) -> bool:
        """Return whether this excess is invisible, lost in its own error, or too large for a stage."""
        least = max(self.least_visible, PROMISING * self.consensus.margin())
        return not (self.force or least < abs(excess) < LARGEST_EXCESS)
