"""Fit one object and the paths of its points to the views of a scan, coarse to fine.

Optical flow between reconstructed frames would mostly follow their streaks. Here nothing is
reconstructed frame by frame, and each view counts at its own time.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrlr_torch.methods.motion.descent import Descent
from mrlr_torch.methods.motion.judgement import Judgement, judge
from mrlr_torch.methods.motion.jumps import suspected_jumps, with_exact_jumps
from mrlr_torch.methods.motion.levels import sides
from mrlr_torch.methods.motion.model import Model
from mrlr_torch.methods.weight_search import INDIFFERENCE, STEP, minimise
from mrlr_torch.numerics import full_precision
from mrlr_torch.numerics.scratch import recycling
from mrlr_torch.scan import Scan

log = logging.getLogger(__name__)

STEPS = {"still": 30, "coarsest": 220, "finest": 80, "trial": 40, "finer": 80, "polish": 100}
"""Adam takes these steps. The paths wait for an object to move, and each level halves its excess."""

TRIALS = 4
"""The object's smoothing gets this many trials, and so does the stiffness of a still scan's paths."""

WORTH_SOFTENING = 5e-3
"""Softer paths have to lower the error by this share. Bending to sharpen a blurred still gains less."""

STILL_SMOOTHING = 0.3
"""A still scan that is refined on a finer grid gets this share of the usual smoothing. It has had its own."""

ROUNDS = 3
"""The fit begins anew with the jumps that it has shown, at most this many times."""

SOFTER = 3.0
"""This is the ratio between the stiffnesses that are tried for the paths of a still scan."""

CAUTION = 1.3
"""The best trial's smoothing gets this factor, for the reason given in `weight_search.CAUTION`."""

LATE_RATE = 0.5
"""The rates get this factor once the model is fitted."""

FINENESS = 2
"""An object on a grid this many times as fine is tried too.

Sharp edges alias on the scan's grid, and cannot be moved by parts of a pixel.
"""

MOST_PIXELS = 128**3
"""The finer grid is tried only up to this many pixels, which can be fitted in a few minutes."""

NOISY = 0.5
"""Noise that makes this much of `Scan.image_residual` hides whatever a finer grid could show."""

Take = Callable[[Iterator[None]], None]


def fit_model(
    scan: Scan, backend: str, progress: bool, pause: Callable[[], None], still: Tensor | None = None
) -> Model:
    """Return the model of a scan, from all but its held-out views. `pause` is called after each step.

    A `still` image from before the scan is taken as its object. The paths may then jump at the start.
    """
    kept, held = scan.hold_out() or (scan, None)
    levels = sides(scan.geometry.image_shape)
    counts = [STEPS["finest"] + ((STEPS["coarsest"] - STEPS["finest"]) >> n) for n in range(len(levels) - 1)]
    counts.append(STEPS["finest"])
    total = STEPS["still"] + sum(counts) + TRIALS * STEPS["trial"] + STEPS["finer"]
    with _fitting(scan, total, progress, pause) as take:

        def coarse_to_fine(jumps: tuple[float, ...]) -> tuple[Model, list[float]]:
            """Return a model with these jumps, and the times of any that it seems to lack."""
            model = None
            for side, count in zip(levels, counts, strict=True):
                descent = Descent(kept, model, side, backend, still, jumps)
                take(descent.steps(0 if model or still is not None else STEPS["still"], path_rate=0))
                take(descent.steps(count))
                model = with_exact_jumps(
                    descent.model(), sum(len(each.times) for each in descent.batches), backend
                )
            assert model is not None
            return model, suspected_jumps(descent)

        model, suspects = coarse_to_fine(() if still is None else (0.0,))
        for _ in range(ROUNDS):
            if not suspects or held is None:
                break
            other, further = coarse_to_fine((*model.jumps, *suspects))
            smooth, sudden = (judge(each, held, backend).error for each in (model, other))
            log.debug(
                "with jumps at %s the held-out error goes from %.5f to %.5f", other.jumps, smooth, sudden
            )
            model, suspects = (other, further) if sudden < (1 - INDIFFERENCE) * smooth else (model, [])
        if held is not None:
            model = _best_paths(model, held, backend, take) if model.anchored else model
            model = _best_object(model, held, backend, take)
        return replace(model, scan=scan)


def _best_paths(model: Model, held: Scan, backend: str, take: Take) -> Model:
    """Soften the paths for as long as that predicts the held-out views clearly better."""
    best = math.inf, model
    for power in range(TRIALS):
        start = replace(best[1], stiffness=SOFTER**-power)
        descent = Descent(model.scan, start, max(model.image.shape), backend, model.image)
        take(descent.steps(STEPS["finest"], LATE_RATE, LATE_RATE))
        error = float(held.residual((candidate := descent.model()).views(backend, held.measured_views())))
        log.debug("paths with a stiffness of %.3g predict held-out views within %.6f", start.stiffness, error)
        if not error < (1 - WORTH_SOFTENING) * best[0]:
            break
        best = error, candidate
    return best[1]


def _best_object(model: Model, held: Scan, backend: str, take: Take) -> Model:
    """Try other smoothings and a finer grid, and keep what predicts the held-out views best."""
    side = max(model.image.shape)
    tried = list[tuple[Judgement, Model]]()

    def attempt(start: Model, side: int, steps: int, image_rate: float, path_rate: float) -> float:
        descent = Descent(model.scan, start, side, backend)
        take(descent.steps(steps, image_rate, path_rate))
        judgement = judge(candidate := descent.model(), held, backend)
        log.debug("an object %d across, smoothed by %.2f: %s", side, start.smoothing, judgement)
        tried.append((judgement, candidate))
        tried.sort(key=lambda pair: pair[0].error)
        return judgement.error

    def smoothed(power: Tensor) -> float:
        return attempt(replace(model, smoothing=STEP ** float(power)), side, STEPS["trial"], LATE_RATE, 0)

    if model.anchored:
        tried.append((judge(model, held, backend), model))
    smoothing = (
        STILL_SMOOTHING
        if model.anchored
        else CAUTION * STEP ** float(minimise(smoothed, [torch.ones(1)], TRIALS, INDIFFERENCE))
    )
    judgement, best = tried[0]
    if judgement.noise < NOISY and best.image.numel() * FINENESS**best.image.ndim <= MOST_PIXELS:
        rates = (LATE_RATE, 0) if model.anchored else (1, LATE_RATE)  # or the object would leave its place
        attempt(replace(best, smoothing=smoothing), FINENESS * side, STEPS["finer"], *rates)
    return replace(
        tried[0][1], smoothing=smoothing, grid_gain=judgement.error / max(tried[0][0].error, 1e-30)
    )


def polish(model: Model, backend: str, progress: bool, pause: Callable[[], None]) -> Model:
    """Return the model, fitted further to all the views of its scan."""
    with _fitting(model.scan, STEPS["polish"], progress, pause) as take:
        descent = Descent(
            model.scan, model, max(model.image.shape), backend, model.image if model.anchored else None
        )
        take(descent.steps(STEPS["polish"], LATE_RATE, LATE_RATE))
        return descent.model()


@contextmanager
def _fitting(scan: Scan, total: int, progress: bool, pause: Callable[[], None]) -> Iterator[Take]:
    """Turn autograd on whatever the caller's mode is, and give a function that runs steps under a bar."""

    def take(steps: Iterator[None]) -> None:
        for _ in steps:
            bar.update()
            pause()

    bar = tqdm(total=total, desc="motion", disable=not progress, leave=False)
    device = scan.sinogram.device
    with bar, recycling(), full_precision(device), torch.inference_mode(False), torch.enable_grad():
        yield take
