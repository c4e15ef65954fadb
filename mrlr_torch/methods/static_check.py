"""Tell whether frames are to be trusted more than one static image of all their views."""

from dataclasses import replace

from torch import Tensor

from mrlr_torch.corrections.coarse import coarse_image
from mrlr_torch.methods.trials import FIRST_ITERATIONS, Trials
from mrlr_torch.methods.validation import Score, scores_once, wins
from mrlr_torch.priors import TV
from mrlr_torch.scan import Scan

FRAMES_LOSE = 1.05
"""Frames lose to a static image if their error is this many times as large. Trials are no more exact."""

MEAN_LOSES = 1.3
"""The mean of true frames is as good as any static image. With this many times its error, they are false."""

STATIC_TV = 0.3
"""The static image's weight on total variation, in units of the noise, as in the method `tv`."""


def doubt_about_frames(trials: Trials) -> str | None:
    """Return a warning if the best trial's frames predict the held-out views worse than a static image.

    Frames that have only a narrow range of angles predict their neighbouring views well, however wrong they
    are in other directions. Then it is their mean that gives them away.
    """
    kept = trials.kept
    if not isinstance(kept, Scan) or trials.held is None or kept.geometry.frames == 1:
        return None
    journal = trials.journal
    names = "their mean", "a static image"
    mean, static = scores_once(journal, f"{trials.label} still", names, lambda: _static_scores(trials, kept))
    frames = replace(trials.best, name="the frames")
    question = f"whether to trust the frames of {trials.title}"

    def loses(candidate: Score, factor: float) -> bool:
        return wins(journal, question, static, candidate, margin=1 - 1 / factor, needs_proof=True)

    if loses(frames, FRAMES_LOSE):
        fault = f"the frames predict held-out views {frames.error / static.error - 1:.0%} worse"
    elif static.error < mean.error and loses(mean, MEAN_LOSES):
        fault = f"the mean of the frames predicts held-out views {mean.error / static.error - 1:.0%} worse"
    else:
        return None
    return (
        f"{fault} than one static image does, so do not trust the frames; they may have too few directions. "
        "Try a longer --window, or --phases if the motion repeats"
    )


def _static_scores(trials: Trials, kept: Scan) -> tuple[Score, Score]:
    """Return the scores of the mean of the best trial's frames, and of the best static image.

    A mean that predicts nearly as well as the frames stands for the static image, which saves its solve.
    """

    def score(image: Tensor) -> Score:
        assert trials.held is not None
        return trials.held.score("", image.expand(kept.sequence_shape))

    unknowns = trials.journal.held(trials.label).x
    frames = unknowns if unknowns.ndim == len(kept.sequence_shape) else unknowns[0]
    mean = frames.mean(0, keepdim=True)
    of_mean = score(mean)
    if of_mean.error < MEAN_LOSES * trials.best.error:
        return of_mean, of_mean
    prior = TV(STATIC_TV * trials.noise_level / kept.geometry.frames**0.5)
    backend = trials.method.backend
    static = coarse_image(kept.joined(), backend, FIRST_ITERATIONS, prior=prior, start=mean, tolerance=None)
    return of_mean, min(of_mean, score(static), key=float)
