"""Fit one object and the paths of its points to the views of a scan, coarse to fine.

Optical flow between reconstructed frames would mostly follow their streaks. Here nothing is
reconstructed frame by frame, and each view counts at its own time.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from mrlr_torch.methods.motion.descent import Descent
from mrlr_torch.methods.motion.judgement import Judgement, judge
from mrlr_torch.methods.motion.levels import sides
from mrlr_torch.methods.motion.model import Model
from mrlr_torch.methods.weight_search import INDIFFERENCE, STEP, minimise
from mrlr_torch.numerics import full_precision
from mrlr_torch.scan import Scan

log = logging.getLogger(__name__)

STEPS = {"still": 30, "coarsest": 220, "finest": 80, "trial": 40, "finer": 80, "polish": 100}
"""Of Adam. The paths wait until there is an object to move, and the levels between have steps between."""

TRIALS = 4
"""Of the object's smoothing, with the paths held."""

CAUTION = 1.3
"""A factor on the best trial's smoothing, for the reason given in `weight_search.CAUTION`."""

LATE_RATE = 0.5
"""A factor on the rates once the model is fitted."""

FINENESS, MOST_PIXELS = 2, 128**3
"""Sharp edges alias on the scan's grid, and cannot be moved by parts of a pixel. So an object on a grid this
much finer is tried too, unless that has more pixels than can be fitted in a few minutes."""

NOISY = 0.5
"""Noise that makes this much of `Scan.image_residual` hides whatever a finer grid could show."""

Take = Callable[[Iterator[None]], None]


def fit_model(scan: Scan, backend: str, progress: bool, pause: Callable[[], None]) -> Model:
    """The model of a scan, from all but its held-out views. `pause` is called after each step."""
    (kept, held), levels = scan.hold_out() or (scan, None), sides(scan.geometry.image_shape)
    counts = torch.linspace(STEPS["coarsest"], STEPS["finest"], len(levels)).long().tolist()
    total = STEPS["still"] + sum(counts) + TRIALS * STEPS["trial"] + STEPS["finer"]
    with _fitting(scan, total, progress, pause) as take:
        model = None
        for side, count in zip(levels, counts, strict=True):
            descent = Descent(kept, model, side, backend)
            take(descent.steps(0 if model else STEPS["still"], path_rate=0))
            take(descent.steps(count))
            model = descent.model()
        assert model is not None
        return replace(model if held is None else _best_object(model, held, backend, take), scan=scan)


def _best_object(model: Model, held: Scan, backend: str, take: Take) -> Model:
    """Try other smoothings and a finer grid, and keep what predicts the held-out views best."""
    side, tried = max(model.image.shape), list[tuple[Judgement, Model]]()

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

    smoothing = CAUTION * STEP ** float(minimise(smoothed, [torch.ones(1)], TRIALS, INDIFFERENCE))
    judgement, best = tried[0]
    if judgement.noise < NOISY and best.image.numel() * FINENESS**best.image.ndim <= MOST_PIXELS:
        attempt(replace(best, smoothing=smoothing), FINENESS * side, STEPS["finer"], 1, LATE_RATE)
    return replace(tried[0][1], smoothing=smoothing)


def polish(model: Model, backend: str, progress: bool, pause: Callable[[], None]) -> Model:
    """The model, fitted further to all the views of its scan."""
    with _fitting(model.scan, STEPS["polish"], progress, pause) as take:
        descent = Descent(model.scan, model, max(model.image.shape), backend)
        take(descent.steps(STEPS["polish"], LATE_RATE, LATE_RATE))
        return descent.model()


@contextmanager
def _fitting(scan: Scan, total: int, progress: bool, pause: Callable[[], None]) -> Iterator[Take]:
    """Autograd whatever the caller's mode is, and a function that runs steps under a progress bar."""

    def take(steps: Iterator[None]) -> None:
        for _ in steps:
            bar.update()
            pause()

    bar = tqdm(total=total, desc="motion", disable=not progress, leave=False)
    with bar, full_precision(scan.sinogram.device), torch.inference_mode(False), torch.enable_grad():
        yield take
