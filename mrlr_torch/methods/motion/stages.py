"""A method that follows the motion fits it, chooses the weights, checks the gain, and fits again."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.compensation import Motion, about, motion_of
from mrlr_torch.methods.motion.fit import fit_model, polish
from mrlr_torch.methods.motion.judgement import judge
from mrlr_torch.methods.motion.model import STILL, TIMES, Model
from mrlr_torch.methods.motion.signs import curves_by_views, on_own_modes
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.subject import Subject
from mrlr_torch.methods.weight_search import with_weights
from mrlr_torch.scan import Scan

log = logging.getLogger(__name__)

TRIALS = 4
"""The frames' weights get only this many trials, since the model has done most of the work."""

FIRST = 2.5
"""The first trial's weights get this factor, which keeps the frames close to the model's."""

USUAL_FRAMES = 16
"""More frames pool more noise, so each wants less of the weights within a frame: less by their root."""


class Followed(NamedTuple):
    """It has what to solve, and what gives the displacement afterwards. `note` says why motion was given up.

    `displacement` gives `Outcome.motion`, and `from_start` gives `Outcome.displacement`.
    """

    subject: Subject
    method: Method
    displacement: Callable[[], Tensor] | None = None
    note: str | None = None
    from_start: Callable[[], Tensor] | None = None

    @property
    def setting(self) -> Subject:
        """This is the released name of `subject`."""
        return self.subject


def estimate_motion(scan: Scan, progress: bool = False, pause: Callable[[], None] = lambda: None) -> Motion:
    """Estimate the motion in a scan, on its device. `pause` is called every few steps."""
    model = polish(fit_model(scan, "auto", progress, pause), "auto", progress, pause)
    return motion_of(model, model.frames(), "auto")


def follow(plain: Subject, method: Method, journal: Journal, progress: bool) -> Followed:
    """Do all that comes before the last solve, unless the journal has it."""
    scan = cast(Scan, plain.scan)
    backend = method.backend
    stills = plain.stills if method.stills else None
    still = stills.centre(plain.start) if stills and stills.before is not None else None
    model = _once(
        journal, "model", scan, backend, lambda: fit_model(scan, backend, progress, journal.pause, still)
    )
    chosen = _choose(model, plain, method, journal, progress)
    if chosen.name != method.name:
        note = f"held-out views show no gain from following the motion, so this is {chosen.name}"
        log.warning("%s, and there is no displacement", note)
        shape = (scan.geometry.frames, len(scan.geometry.image_shape), *scan.geometry.image_shape)
        return Followed(plain, chosen, lambda: scan.sinogram.new_zeros(shape), note)
    final = _once(journal, "polished", scan, backend, lambda: polish(model, backend, progress, journal.pause))
    return Followed(_about(final, plain, backend), chosen, final.from_mean, None, final.from_start)


def _about(model: Model, plain: Subject, backend: str) -> Subject:
    """A still scan from after holds the last frame, unless one from before is the object. Its edges move."""
    stills = replace(plain.stills, edge=math.inf) if plain.stills and not model.anchored else None
    return replace(about(model, backend), stills=stills)


def _choose(model: Model, plain: Subject, method: Method, journal: Journal, progress: bool) -> Method:
    """Return the method with its weights, or else its fallback with its own."""
    if method.weight != "auto" or (parts := model.scan.hold_out()) is None:
        return with_weights(plain, method, journal, progress).taken()
    fallback = CATALOGUE[method.name].fallback
    rival = partial(with_weights, plain, method.renamed(fallback or method.name), journal, progress)
    if fallback and not model.anchored and model.reach() < STILL:
        return rival().taken()
    judgement = judge(model, parts[1], method.backend)
    pooling = min(1, math.sqrt(USUAL_FRAMES / model.scan.geometry.frames))
    first = {"weight": FIRST * pooling, "tv_weight": FIRST * pooling, "time_weight": FIRST / 2}
    settled = judgement.is_beyond_doubt(model.scan.periodic)
    if model.grid_gain < math.inf:  # a search that 0.2.0 began ends as it would have
        first |= {key: first[key] * judgement.trust for key in ("weight", "time_weight")}
        if settled and fallback and not model.scan.periodic:
            settled = judgement.error < _first_error(plain, method.renamed(fallback), journal, progress)
    budget = 0 if settled else TRIALS
    subject = replace(
        _about(model, plain, method.backend) if budget else Subject(plain.scan), noise=judgement.deviation
    )
    chosen = with_weights(subject, method, journal, progress, first, budget)
    del subject
    if budget and fallback and (other := rival()).error <= judgement.handicap(model) * chosen.error:
        return other.taken()
    return chosen.taken()


def _first_error(plain: Subject, method: Method, journal: Journal, progress: bool) -> float:
    """Return that of a method's first trial. It shows a poor model whose misfit passes for noise."""

    def error() -> Tensor:
        return torch.tensor(with_weights(plain, method, Journal(), progress, budget=1).error)

    return float(journal.once(f"{method.name} glance", error))


def _once(journal: Journal, stage: str, scan: Scan, backend: str, fit: Callable[[], Model]) -> Model:
    model = cache(fit)
    resumed = f"{stage} nodes" in journal
    smooth = f"{stage} image" in journal and f"{stage} jumps" not in journal  # as 0.2.0 has saved it
    jumps = torch.zeros(0)
    stiffness, gain, mass = torch.tensor([1, math.inf, math.nan])
    if not smooth:
        jumps = journal.once(f"{stage} jumps", lambda: torch.tensor(model().jumps, dtype=torch.float64))
        stiffness, gain, mass = journal.once(
            f"{stage} matter",
            lambda: torch.tensor(
                [model().stiffness, model().grid_gain, math.nan if (m := model().mass) is None else float(m)]
            ),
        )
    image = journal.once(f"{stage} image", lambda: model().image)
    nodes = journal.once(f"{stage} nodes", lambda: model().nodes)
    smoothing = journal.once(f"{stage} smoothing", lambda: image.new_tensor(model().smoothing))
    kept = None if mass.isnan() else mass.to(image)
    stored = Model(
        scan, image, nodes, float(smoothing), tuple(jumps.tolist()), kept, float(stiffness), float(gain)
    )
    curves = journal.once(
        f"{stage} modes", lambda: curves_by_views(stored, backend) if resumed else stored.modes(TIMES)
    )
    return on_own_modes(stored, curves) if resumed else stored
