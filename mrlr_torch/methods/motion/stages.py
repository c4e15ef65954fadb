"""The stages of following the motion: fit it, choose the weights, test the gain, and fit it to all views."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

from torch import Tensor

from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.compensation import Motion
from mrlr_torch.methods.motion.fit import fit_model, polish
from mrlr_torch.methods.motion.judgement import Judgement, judge
from mrlr_torch.methods.motion.model import LEAST_MOTION, MotionModel
from mrlr_torch.methods.motion.precision import displacement_error
from mrlr_torch.methods.motion.storage import model_once
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.validation import HeldOut, Score, scores_once, wins
from mrlr_torch.methods.weight_search import choose_weights
from mrlr_torch.scan import Scan

log = logging.getLogger(__name__)

TRIALS = 4
"""The frames' weights get only this many trials, since the model has done most of the work."""

FIRST_FACTORS = {"weight": 2.5, "tv_weight": 2.5, "time_weight": 1.25}
"""The factors on the usual weights in the first trial, which keep the frames close to the model's."""

USUAL_FRAMES = 16
"""More frames than this pool more noise, so the weights within a frame fall with the root of their number."""

_QUESTION = "whether to follow the motion"


class Followed(NamedTuple):
    """What `follow` leaves for the last solve.

    Attributes:
        subject: What is to be solved.
        method: The method with its weights, or its fallback.
        displacement: A function that returns `Outcome.motion`.
        note: Why the motion was given up, if it was.
        from_start: A function that returns `Outcome.displacement`, if the views determine one.
        error: A function that returns its standard error.
        doubt: Why the displacement is not to be trusted, if it is not.
    """

    subject: ProblemSetup
    method: Method
    displacement: Callable[[], Tensor] | None = None
    note: str | None = None
    from_start: Callable[[], Tensor] | None = None
    error: Callable[[], Tensor] | None = None
    doubt: str | None = None

    @property
    def setting(self) -> ProblemSetup:
        """Another name for `subject`."""
        return self.subject


def estimate_motion(scan: Scan, progress: bool = False, pause: Callable[[], None] = lambda: None) -> Motion:
    """Estimate the motion in a scan from its projections, on the scan's device.

    Args:
        scan: An X-ray scan in frames.
        progress: Show a progress bar.
        pause: Called after each step of the fit. It may raise to stop the fit.
    """
    model = fit_model(scan, "auto", progress, Journal(offer=lambda _: pause()))
    model = polish(model, "auto", progress, pause)
    change = model.change_within_frames(model.frames(), scan.operator("auto"), "auto")
    return Motion(model.displacement(margin=True), change)


def follow(
    plain: ProblemSetup, method: Method, journal: Journal, progress: bool, quietly: bool = False
) -> Followed:
    """Do all that comes before the last solve of a motion-compensated method.

    Args:
        plain: The scan as a method without motion would solve it.
        method: The method, with its defaults filled in.
        journal: Keeps each finished stage, which is then not done again.
        progress: Show progress bars.
        quietly: Give no warning if the motion is given up.
    """
    scan = cast(Scan, plain.scan)
    references = plain.references_for(method)
    before = references.filled(plain.start) if references and references.before is not None else None
    model = model_once(
        journal, "model", scan, lambda: fit_model(scan, method.backend, progress, journal, before)
    )
    judgement = _judged(model, method.backend)
    chosen = _choose(model, judgement, plain, method, journal, progress)
    if chosen.name != method.name:
        return given_up(plain, chosen, (model, judgement), quietly)
    return polished(model, plain, chosen, journal, progress, judgement)


def given_up(
    plain: ProblemSetup,
    fallback: Method,
    fitted: tuple[MotionModel, Judgement] | None = None,
    quietly: bool = False,
) -> Followed:
    """Return what is left to solve if the fallback has won, and warn of that.

    A `fitted` model still gives the displacement if it explains the views' change, or finds no motion.
    """
    note = f"held-out views show no gain from following the motion, so this is {fallback.name}"
    frames, *space = plain.scan.sequence_shape
    followed = Followed(plain, fallback, partial(plain.scan.data.new_zeros, frames, len(space), *space), note)
    model, judgement = fitted or (None, None)
    level = logging.DEBUG if quietly else logging.WARNING
    if not (model and judgement and (model.reach() < LEAST_MOTION or judgement.is_motion(model))):
        log.log(level, "%s, and there is no displacement", note)
        return followed
    log.log(level, "%s; the displacement is that of the moving object", note)
    return followed._replace(from_start=model.from_start, error=partial(displacement_error, model, judgement))


def _judged(model: MotionModel, backend: str) -> Judgement:
    """Return the judgement of a model on its held-out views, or on all if it can spare none."""
    parts = model.scan.hold_out()
    return judge("the moving object", model, HeldOut(parts[1] if parts else model.scan, backend))


def polished(
    model: MotionModel,
    plain: ProblemSetup,
    method: Method,
    journal: Journal,
    progress: bool,
    judgement: Judgement | None = None,
) -> Followed:
    """Return what is left to solve once the model has been fitted to the held-out views too."""
    backend = method.backend
    final = model_once(
        journal, "polished", model.scan, lambda: polish(model, backend, progress, journal.pause)
    )
    judgement = judgement or _judged(model, backend)
    doubt = None
    if model.reach() >= LEAST_MOTION and not judgement.is_motion(model):
        doubt = (
            f"the motion leaves {min(judgement.unexplained, 1):.0%} of the views' change unexplained, so do "
            "not trust its displacement and strain; material may appear, vanish or break up"
        )
        log.warning("%s", doubt)
    return Followed(
        compensated(plain, final, backend),
        method,
        displacement=final.from_mean,
        from_start=final.from_start,
        error=partial(displacement_error, final, judgement),
        doubt=doubt,
    )


def compensated(plain: ProblemSetup, model: MotionModel, backend: str) -> ProblemSetup:
    """Return the setup for frames that depart from a moving object.

    The prior acts on that departure. Interpolation blurs each frame by another amount, so even the true
    frames would differ once they are aligned.

    A reference scan from before is the object itself. Without one, a scan from after the series still holds
    the last frame, but its edges say nothing of where the moving sample has its own.
    """
    references = None
    if plain.references and not model.anchored:
        references = replace(plain.references, edge=math.inf)
    return replace(plain, references=references).about(model, backend)


def first_factors(frames: int, trust: float) -> dict[str, float]:
    """Return the factors on the usual weights in the first trial. `trust` is that of a `Judgement`."""
    pooling = min(1, math.sqrt(USUAL_FRAMES / frames))
    return {
        "weight": FIRST_FACTORS["weight"] * pooling * trust,
        "tv_weight": FIRST_FACTORS["tv_weight"] * pooling,
        "time_weight": FIRST_FACTORS["time_weight"] * trust,
    }


def _choose(
    model: MotionModel,
    judgement: Judgement,
    plain: ProblemSetup,
    method: Method,
    journal: Journal,
    progress: bool,
) -> Method:
    """Return the method with its weights, or else its fallback with its own."""
    search = partial(choose_weights, journal=journal, progress=progress)
    if method.weight != "auto" or model.scan.hold_out() is None:
        return search(plain, method).taken()
    name = CATALOGUE[method.name].fallback
    fallback = method.renamed(name) if name else None
    at_rest = not model.anchored and model.reach() < LEAST_MOTION
    only_mimics = model.freedom.free_contrast and not judgement.is_motion(model)
    if fallback and (at_rest or only_mimics):
        return search(plain, fallback).taken()

    first = first_factors(model.scan.geometry.frames, judgement.trust)
    if _needs_no_trials(judgement, plain, fallback, journal, progress):
        noise_alone = ProblemSetup(plain.scan, noise=judgement.deviation, projectors=plain.projectors)
        return search(noise_alone, method, first=first, budget=0).taken()

    setup = replace(compensated(plain, model, method.backend), noise=judgement.deviation)
    choice = search(setup, method, first=first, budget=TRIALS)
    del setup  # its frames would stay beside the fallback's
    if fallback:
        other = search(plain, fallback)
        if not wins(journal, _QUESTION, choice.score(), other.score(), judgement.margin(model)):
            return other.taken()
    return choice.taken()


def _needs_no_trials(
    judgement: Judgement, plain: ProblemSetup, fallback: Method | None, journal: Journal, progress: bool
) -> bool:
    """Return whether the model predicts held-out views down to their noise.

    The misfit of a poor model can pass for noise. So it also has to beat the fallback's first trial.
    """
    periodic = plain.scan.periodic
    if not judgement.is_beyond_doubt(periodic):
        return False
    if periodic or fallback is None:
        return True

    def first_trial() -> list[Score]:
        return [choose_weights(plain, fallback, Journal(), progress, budget=1).score()]

    names = [f"one trial of {fallback.name}"]
    [glance] = scores_once(journal, f"{fallback.name} glance", names, first_trial)
    return wins(journal, _QUESTION, judgement.score, glance)
