"""Fit a moving object of a given form to the views, on ever finer grids."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from mrlr_torch.methods.fitting import Take
from mrlr_torch.methods.motion.budget import STEPS
from mrlr_torch.methods.motion.descent import Descent
from mrlr_torch.methods.motion.flow import model_from_flow
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.jumps import suspected_jumps, with_exact_jumps
from mrlr_torch.methods.motion.levels import sides
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.scan import Scan

RATE_AFTER_FLOW = 0.3
"""The field's learning rate gets this factor after a start from the optical flow, which is near its goal."""

LEVELS_AFTER_FLOW = 3
"""A start from the optical flow takes only this many of the finest levels. Coarser ones would lose it."""


class Candidate(NamedTuple):
    """A fitted model.

    Attributes:
        model: The model.
        from_flow: Whether its fit began with the optical flow, and not at rest.
        suspects: The times of any jumps that it seems to lack.
    """

    model: MotionModel
    from_flow: bool
    suspects: list[float]


def levels_of(scan: Scan) -> list[tuple[int, int]]:
    """Return the side of each level's grid and its number of steps, the coarsest first."""
    *coarse, full = sides(scan.geometry.image_shape)
    excess = STEPS["coarsest"] - STEPS["finest"]
    levels = [(side, STEPS["finest"] + (excess >> number)) for number, side in enumerate(coarse)]
    return [*levels, (full, STEPS["finest"])]


@dataclass(frozen=True, eq=False)
class Fitter:
    """The fit of models to one scan.

    Attributes:
        scan: The views to fit.
        reference: An image from before the scan, which is taken as its object.
        backend: The projector.
        take: Takes the steps.
    """

    scan: Scan
    reference: Tensor | None
    backend: str
    take: Take

    def fit(self, freedom: Freedom, from_flow: bool = False) -> Candidate:
        """Return a model of this form, fitted from rest or else from the optical flow."""
        levels = levels_of(self.scan)
        model = None
        if from_flow:
            levels = levels[-LEVELS_AFTER_FLOW:]
            model = model_from_flow(self.scan, freedom, self.reference, self.backend)
        for number, (side, count) in enumerate(levels):
            descent = Descent(self.scan, model, side, self.backend, self.reference, freedom)
            if number == 0 and self.reference is None:  # the field needs an object to move
                self.take(descent.steps(STEPS["static"], field_rate=0))
            self.take(descent.steps(count, field_rate=RATE_AFTER_FLOW if from_flow else 1))
            model = with_exact_jumps(descent, self.backend)
        assert model is not None
        return Candidate(model, from_flow, suspected_jumps(descent))

    def continued(self, model: MotionModel) -> MotionModel:
        """Return a model after a few further steps on its own grid."""
        descent = Descent(self.scan, model, max(model.image.shape), self.backend, self.reference)
        self.take(descent.steps(STEPS["trial"], image_rate=0.5))
        return descent.model()
