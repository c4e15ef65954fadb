"""Tell how well a moving object predicts the views that it has not seen, and how much of their change."""

import math
from dataclasses import replace
from typing import NamedTuple, cast

from torch import Tensor

from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.methods.validation import HeldOut, Score
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.scan import Scan

NEAR_NOISE = 1.05
"""An error within this factor of the noise's leaves nothing that held-out views could rank."""

LITTLE_UNEXPLAINED = 0.05
"""Motion that leaves less of the change in the views accounts for that change. Bodies that move leave under
2% in our scenes, and a field that only mimics a gain of contrast leaves 10% or more."""

MOSTLY_EXPLAINED = 0.25
"""A field that is right still leaves up to this share, where pixels are coarse beside the sample's edges."""

LARGEST_HANDICAP = 0.1
"""A field that mimics a change of contrast still predicts views well, on a finer grid than the fallback has.
So it has to win by the share that is unexplained, up to this and up to what the finer grid has gained."""

FULLY_TRUSTED = 0.1
"""Up to this unexplained share the frames are held to the model in full, since noise can feign as much."""

CHANGED_TOTAL = 0.03
"""A change of contrast changes the sum of a view by more than this share. The beam's drift is less."""

TOTAL_PARTS = 4
"""The sum of a view's line integrals is compared between this many parts of the scan."""


class Judgement(NamedTuple):
    """What the held-out views tell of a model.

    Attributes:
        score: How well it predicts them.
        deviation: The noise's deviation in the residual, where the object's texture does not inflate it.
        noise: The error of the score that this noise would give alone.
        unexplained: The share of the views' change in time, beyond the noise, that the motion leaves.
    """

    score: Score
    deviation: float
    noise: float
    unexplained: float

    def is_beyond_doubt(self, periodic: bool) -> bool:
        """Return whether trials could neither improve on the model nor show another method to be better."""
        explains_change = periodic or self.unexplained <= LITTLE_UNEXPLAINED
        return explains_change and self.score.error <= NEAR_NOISE * self.noise

    def is_motion(self, model: MotionModel) -> bool:
        """Return whether the model explains so much of the views' change that its field is a measurement.

        The limit is stricter if the sample's total attenuation changes, since a field can mimic that.
        """
        may_mimic = not model.scan.periodic and total_changes(model.scan)
        return self.unexplained <= (LITTLE_UNEXPLAINED if may_mimic else MOSTLY_EXPLAINED)

    @property
    def trust(self) -> float:
        """The factor on the weights that hold frames to the model. It falls as more is left unexplained."""
        return FULLY_TRUSTED / min(max(self.unexplained, FULLY_TRUSTED), 1)

    def margin(self, model: MotionModel) -> float:
        """Return the gain that following this motion needs over the fallback.

        A cycle is always motion, and so is a change that keeps the sample's total attenuation.
        """
        if model.scan.periodic or self.unexplained <= LITTLE_UNEXPLAINED or not total_changes(model.scan):
            return 0.0
        handicap = min(1 + min(self.unexplained, LARGEST_HANDICAP), model.grid_gain)
        return 1 - 1 / handicap


def total_changes(scan: Scan) -> bool:
    """Return whether the sum of a view's line integrals differs clearly between the parts of the scan."""
    totals = scan.joined().sinogram[0].flatten(1).sum(1)
    means = [float(part.mean()) for part in totals.tensor_split(min(TOTAL_PARTS, len(totals)))]
    return max(means) - min(means) > CHANGED_TOTAL * abs(float(totals.mean()))


def score_model(name: str, model: MotionModel, held: HeldOut) -> Score:
    """Return the score of a model, which predicts each held-out view at its own time."""
    return held.score_views(name, model.views(held.backend, cast(Scan, held.scan).measured_views()))


def judge(name: str, model: MotionModel, held: HeldOut) -> Judgement:
    """Return the score of a model, with how it compares with the noise and with a sample at rest."""
    scan = cast(Scan, held.scan)
    predicted = model.views(held.backend, scan.measured_views())
    frames = model.frames()
    static = scan.operator(held.backend)(frames.mean(0).expand_as(frames))
    return judge_views(name, predicted, static, held)


def judge_views(name: str, predicted: Tensor, static: Tensor, held: HeldOut) -> Judgement:
    """Return the judgement of `predicted` views, given the `static` ones of the same sample at rest."""
    scan = cast(Scan, held.scan)
    deviation = replace(scan, sinogram=scan.data - predicted).noise()
    noisy = scan.data + deviation * seeded_noise(scan.data)
    of_noise = scan.residual(noisy) ** 2
    left = float(scan.residual(predicted) ** 2 - of_noise)
    change = float(scan.residual(static) ** 2 - of_noise)
    unexplained = left / change if change > 0 else math.inf
    return Judgement(
        held.score_views(name, predicted), deviation, float(scan.image_residual(noisy)), unexplained
    )
