"""Tell how well a model predicts the views that it has not seen."""

import math
from dataclasses import replace
from typing import NamedTuple

from mrlr_torch.methods.motion.model import Model
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.scan import Scan

NEAR_NOISE = 1.05
"""An error within this factor of the noise's leaves nothing that held-out views could rank."""

UNEXPLAINED = 0.05
"""Motion that leaves less of the change in the views accounts for that change. Bodies that move leave under
2% in our scenes, and paths that only mimic a gain of contrast leave 10% or more."""

MOST_DOUBT = 0.1
"""Such paths still predict views well, on a finer grid than a rival has. So the rival may be worse by the
share that is unexplained, up to this and up to what that grid has gained. A cycle is motion by its nature."""

TRUSTED = 0.1
"""Up to this unexplained share the frames are held to the model in full, since noise can feign as much."""


class Judgement(NamedTuple):
    """All its errors are measured by `Scan.image_residual`.

    Attributes:
        deviation: The noise's deviation in the residual, where the object's texture does not inflate it.
        noise: The error that this noise would give alone.
        unexplained: The share of the views' change in time, beyond the noise, that the motion leaves.
    """

    error: float
    deviation: float
    noise: float
    unexplained: float

    def is_beyond_doubt(self, periodic: bool) -> bool:
        """Return whether trials could neither improve on the model nor show another method to be better."""
        return self.error <= NEAR_NOISE * self.noise and (periodic or self.unexplained <= UNEXPLAINED)

    @property
    def trust(self) -> float:
        """Return a factor on the weights that hold frames to the model.

        The more it leaves, the freer they are.
        """
        return TRUSTED / min(max(self.unexplained, TRUSTED), 1)

    def handicap(self, model: Model) -> float:
        """Return the factor on the error of a method that follows this motion, against one that does not."""
        if model.scan.periodic or self.unexplained <= UNEXPLAINED:
            return 1
        return min(1 + min(self.unexplained, MOST_DOUBT), model.grid_gain)


def judge(model: Model, held: Scan, backend: str) -> Judgement:
    predicted = model.views(backend, held.measured_views())
    frames = model.frames()
    deviation = replace(held, sinogram=held.data - predicted).noise()
    noisy = held.data + deviation * seeded_noise(held.data)
    still = held.operator(backend)(frames.mean(0).expand_as(frames))
    left, change = (
        float(held.residual(views) ** 2 - held.residual(noisy) ** 2) for views in (predicted, still)
    )
    error, noise = (float(held.image_residual(views)) for views in (predicted, noisy))
    return Judgement(error, deviation, noise, left / change if change > 0 else math.inf)
