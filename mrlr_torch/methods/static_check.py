"""Tell whether frames are to be trusted more than one still image of all their views."""

import torch
from torch import Tensor

from mrlr_torch.methods.trials import FIRST_ITERATIONS, Trials
from mrlr_torch.priors import TV
from mrlr_torch.scan import Scan
from mrlr_torch.solvers import reconstruct

WORSE = 1.05
"""Frames lose to a still image if their error is this many times as large. Trials are no more exact."""

ASTRAY = 1.3
"""The mean of true frames is a still image as good as any. With this many times the error, it is none."""

STILL_TV = 0.3
"""This is the still image's weight on total variation, in units of the noise, as in the method `tv`."""


def distrust(trials: Trials) -> str | None:
    """Return a warning if the best trial's frames predict the held-out views worse than a still image.

    Frames that have only a narrow range of angles predict their neighbouring views well, however wrong they
    are in other directions. Then it is their mean that gives them away.
    """
    kept = trials.kept
    held = trials.held
    if not isinstance(kept, Scan) or held is None or kept.geometry.frames == 1:
        return None

    def error(image: Tensor) -> Tensor:
        return held.image_residual(trials.predict(image.expand(kept.sequence_shape))).double()

    def errors() -> Tensor:
        x = trials.journal.held(trials.label).x
        mean = (x if x.ndim == len(kept.sequence_shape) else x[0]).mean(0, keepdim=True)
        if (of_mean := error(mean)) < ASTRAY * trials.least:
            return torch.stack([of_mean, of_mean])
        whole = kept.joined()
        prior = TV(STILL_TV * trials.noise_level / kept.geometry.frames**0.5)
        options: dict = {"ray_weights": whole.ray_weights, "start": mean, "iterations": FIRST_ITERATIONS}
        still = reconstruct(whole.operator(trials.method.backend), whole.data, prior, **options).image
        return torch.stack([of_mean, error(still).minimum(of_mean)])

    of_mean, of_still = trials.journal.once(f"{trials.label} still", errors).tolist()
    if trials.least > WORSE * of_still:
        fault = f"the frames predict held-out views {trials.least / of_still - 1:.0%} worse"
    elif of_mean > ASTRAY * of_still:
        fault = f"the mean of the frames predicts held-out views {of_mean / of_still - 1:.0%} worse"
    else:
        return None
    return (
        f"{fault} than one still image does, so do not trust the frames; they may have too few directions. "
        "Try a longer --window, or --phases if the motion repeats"
    )
