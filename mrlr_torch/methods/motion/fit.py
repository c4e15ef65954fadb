"""Fit one object and its deformation field to the views of a scan, coarse to fine.

Optical flow between reconstructed frames would mostly follow their streak artefacts. Here nothing is
reconstructed frame by frame, and each view counts at its own time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrlr_torch.methods.fitting import Take, fitting
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.line_search import minimise
from mrlr_torch.methods.motion.budget import STEPS
from mrlr_torch.methods.motion.coarse_to_fine import Fitter, levels_of
from mrlr_torch.methods.motion.descent import Descent
from mrlr_torch.methods.motion.form import FormSearch
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.judgement import Judgement, judge, score_model
from mrlr_torch.methods.motion.jumps import with_exact_jumps
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.methods.validation import HeldOut, Score, wins
from mrlr_torch.numerics import TINY
from mrlr_torch.scan import Scan

STIFFNESS_TRIALS = 4
"""The most stiffnesses that are tried for the deformation of a reference scan."""

STIFFNESS_STEP = 3.0
"""The ratio between neighbouring stiffnesses."""

STIFFNESS_MARGIN = 5e-3
"""A softer field has to lower the error by this share. Bending to sharpen a blurred reference gains less."""

SMOOTHING_TRIALS = 4
"""The most weights of total variation that are tried for the object."""

SMOOTHING_STEP = 2.5
"""The ratio between neighbouring smoothings."""

SMOOTHING_MARGIN = 2e-3
"""Another smoothing has to lower the held-out error by this share."""

SMOOTHING_CAUTION = 1.3
"""The best trial's smoothing gets this factor, for the reason given in `weight_search.CAUTION`."""

REFERENCE_SMOOTHING = 0.3
"""A reference that is refined on a finer grid gets this share of the usual smoothing. It has had its own."""

LATE_RATE = 0.5
"""The learning rates get this factor once the model is fitted."""

FINENESS = 2
"""An object on a grid this many times as fine is tried too.

Sharp edges alias on the scan's grid, and cannot be moved by parts of a pixel.
"""

MOST_PIXELS = 128**3
"""The finer grid is tried only up to this many pixels, which can be fitted in a few minutes."""

NOISY = 0.5
"""Noise that alone makes a held-out error of this size hides whatever a finer grid could show."""


def fit_model(
    scan: Scan, backend: str, progress: bool, journal: Journal, reference: Tensor | None = None
) -> MotionModel:
    """Return the model of a scan, from all but its held-out views.

    Args:
        scan: The scan.
        backend: The projector.
        progress: Show a progress bar.
        journal: Keeps the verdicts, and is paused after each step.
        reference: An image from before the scan, which is taken as its object. The field may then jump at
            the start.
    """
    kept, held = scan.hold_out() or (scan, None)
    of_levels = sum(count for _, count in levels_of(scan))
    total = STEPS["static"] + of_levels + SMOOTHING_TRIALS * STEPS["trial"] + STEPS["finer"]
    with fitting("motion", total, scan.data.device, progress, journal.pause) as take:
        fitter = Fitter(kept, reference, backend, take)
        candidate = fitter.fit(Freedom() if reference is None else Freedom(anchored=True, jumps=(0.0,)))
        model = candidate.model
        if held is not None:
            model = FormSearch(fitter, HeldOut(held, backend), journal).best(candidate)
            refinement = _Refinement(HeldOut(held, backend), journal, take)
            if model.anchored:
                model = refinement.softened(model)
            model = refinement.with_best_object(model)
        return replace(model, scan=scan)


def polish(model: MotionModel, backend: str, progress: bool, pause: Callable[[], None]) -> MotionModel:
    """Return the model, fitted further to all the views of its scan."""
    with fitting("motion", STEPS["polish"], model.scan.data.device, progress, pause) as take:
        reference = model.image if model.anchored else None
        descent = Descent(model.scan, model, max(model.image.shape), backend, reference)
        take(descent.steps(STEPS["polish"], LATE_RATE, LATE_RATE))
        return with_exact_jumps(descent, backend)


@dataclass(frozen=True)
class _Refinement:
    """The choices about a model that held-out views decide. Each method returns the model that wins."""

    held: HeldOut
    journal: Journal
    take: Take

    def softened(self, model: MotionModel) -> MotionModel:
        """Soften the deformation of a reference scan, for as long as that predicts better."""
        unfiltered = replace(self.held, ramp=False)
        reference = model.image
        best: Score | None = None
        for power in range(STIFFNESS_TRIALS):
            start = replace(model, stiffness=STIFFNESS_STEP**-power)
            candidate = self._refit(start, max(reference.shape), "finest", LATE_RATE, LATE_RATE, reference)
            score = score_model(f"stiffness {start.stiffness:.2g}", candidate, unfiltered)
            question = "the stiffness of the motion"
            if best and not wins(self.journal, question, score, best, STIFFNESS_MARGIN, needs_proof=True):
                break
            best = score
            model = candidate
        return model

    def with_best_object(self, model: MotionModel) -> MotionModel:
        """Try other smoothings of the object, and then a finer grid."""
        if model.anchored:
            smoothing = REFERENCE_SMOOTHING
            judgement = judge("", model, self.held)
        else:
            smoothing, model, judgement = self._best_smoothing(model)
        model = replace(model, smoothing=smoothing)
        if not judgement.noise < NOISY or model.image.numel() * FINENESS**model.image.ndim > MOST_PIXELS:
            return model
        # A reference would leave its place if its field moved too.
        image_rate, field_rate = (LATE_RATE, 0) if model.anchored else (1, LATE_RATE)
        finer = self._refit(model, FINENESS * max(model.image.shape), "finer", image_rate, field_rate)
        on_finer = score_model("a finer grid", finer, self.held)
        on_own = replace(judgement.score, name="the scan's grid")
        if not wins(self.journal, "the grid of the moving object", on_finer, on_own):
            return model
        return replace(finer, grid_gain=on_own.error / max(on_finer.error, TINY))

    def _best_smoothing(self, model: MotionModel) -> tuple[float, MotionModel, Judgement]:
        """Return the smoothing to go on with, and the best trial's model and judgement."""
        tried: list[tuple[MotionModel, Judgement]] = []

        def attempt(power: Tensor) -> Score:
            start = replace(model, smoothing=SMOOTHING_STEP ** float(power))
            candidate = self._refit(start, max(model.image.shape), "trial", LATE_RATE, 0)
            judgement = judge(f"smoothing {start.smoothing:.2g}", candidate, self.held)
            tried.append((candidate, judgement))
            return judgement.score

        def is_better(challenger: Score, incumbent: Score) -> bool:
            question = "the smoothing of the moving object"
            return wins(self.journal, question, challenger, incumbent, SMOOTHING_MARGIN)

        power = float(minimise(attempt, [torch.ones(1)], SMOOTHING_TRIALS, is_better))
        best, judgement = min(tried, key=lambda pair: pair[1].score.error)
        return SMOOTHING_CAUTION * SMOOTHING_STEP**power, best, judgement

    def _refit(
        self,
        start: MotionModel,
        side: int,
        steps: str,
        image_rate: float,
        field_rate: float,
        reference: Tensor | None = None,
    ) -> MotionModel:
        """Return a model after `STEPS[steps]` further steps, on a grid with this side."""
        descent = Descent(start.scan, start, side, self.held.backend, reference)
        self.take(descent.steps(STEPS[steps], image_rate, field_rate))
        return descent.model()
