"""Go on from the journal of an earlier release, whose search for the weights or motion fit was another one.

Those releases stored the errors of their trials and not the weights that these led to. So their walks are
retraced here, which keeps the finished trials and any last solve that was under way.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from mrlr_torch.compat.motion import complete_models
from mrlr_torch.methods import Method
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.line_search import directions, minimise, walk
from mrlr_torch.methods.motion import stages
from mrlr_torch.methods.motion.judgement import judge
from mrlr_torch.methods.motion.model import LEAST_MOTION, MotionModel, alignment_of
from mrlr_torch.methods.motion.recipe import as_prepared
from mrlr_torch.methods.motion.storage import model_once, stored_model
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Context, Prepared
from mrlr_torch.methods.static_check import doubt_about_frames
from mrlr_torch.methods.trials import PlainTrials
from mrlr_torch.methods.validation import HeldOut, Score
from mrlr_torch.methods.weight_search import (
    Choice,
    first_units,
    joint_directions,
    open_weights,
    weights_at,
    with_factor,
)
from mrlr_torch.scan import Scan
from mrlr_torch.solvers import Problem, Result

TRIALS = 9
"""The searches of 0.1.0 and 0.2.0 made at most this many trials."""

CAUTION_OF_0_1 = 1.5
"""The factor that 0.1.0 put on the best trial's weights."""

CAUTION_OF_0_2 = 1.75
"""The factor that 0.2.0 put on the best trial's weights."""

MARGIN_OF_0_2 = 2e-3
"""The share by which a trial of 0.2.0 had to lower the error."""


def as_begun(setup: ProblemSetup, method: Method, context: Context) -> Prepared | None:
    """Return what is left to solve, or None if today's recipe can go on from the journal as it is."""
    journal = context.journal
    if any(key.endswith(" trial 1") for key in journal.finished()):
        journal.searches_jointly = True
    if "drift" in journal or "trial 1" in journal:
        return _of_0_1(setup, method, context)
    if "model nodes" in journal:
        complete_models(journal, cast(Scan, setup.scan), method.backend)
        model = stored_model(journal, "model", cast(Scan, setup.scan))
        from_0_2 = model.grid_gain == math.inf
        return _motion_of_0_2(model, setup, method, context) if from_0_2 and method.weight == "auto" else None
    if method.weight == "auto" and journal.is_older(f"{method.name} trial"):
        return Prepared(setup, _search_of_0_2(setup, method, context).taken())
    return None


class _WholeSolves(PlainTrials):
    """The trials of 0.1.0. Each goes on from the last to its end, and is scored by the plain residual."""

    last: Result | None = None

    def _attempt(self, stage: str, posed: Problem, term_weights: Tensor) -> list[Score]:
        assert self.held is not None
        self.last = self._solve(stage, posed, self.last or self.setup.start)
        return [Score(stage, float(self.held.scan.residual(self.held.operator(self.last.image))))]


def _of_0_1(setup: ProblemSetup, method: Method, context: Context) -> Prepared:
    journal = context.journal
    arrays = {}
    if "drift" in journal:  # it holds the motion, and no object
        scan = cast(Scan, setup.scan)
        displacement = journal["displacement"].to(scan.data)
        compensated = replace(scan, sinogram=scan.data - journal["drift"].to(scan.data))
        setup = ProblemSetup(compensated, align=alignment_of(displacement, scan))
        margin = (displacement.shape[-1] - scan.geometry.image_shape[-1]) // 2
        arrays["motion"] = partial(pad, displacement, [-margin] * 4)
    if "trial 1" in journal:
        trials = _WholeSolves(setup, method, "trial", journal, context.progress)
        units = open_weights(method, setup.scan.sequence_shape)
        powers, vertices = walk(
            lambda at: trials(weights_at(at, units, trials)),
            directions(len(units)),
            TRIALS,
            lambda new, old: new.error < old.error,
        )
        powers = powers + sum(direction * vertex for direction, vertex in vertices)
        method = with_factor(trials, powers, units, CAUTION_OF_0_1)
    return Prepared(setup, method, arrays)


def _search_of_0_2(
    setup: ProblemSetup,
    method: Method,
    context: Context,
    first: Mapping[str, float] | None = None,
    budget: int = TRIALS,
) -> Choice:
    """Search as 0.2.0 did: on all rows, along one weight at a time, and with no bound for dense views."""
    trials = PlainTrials(setup, method, f"{method.name} trial", context.journal, context.progress)
    units = first_units(method, setup.scan.sequence_shape, first)
    powers = torch.zeros(len(units))
    if budget:
        powers = minimise(
            lambda at: trials(weights_at(at, units, trials)),
            joint_directions(method, units),
            budget,
            lambda new, old: new.error < (1 - MARGIN_OF_0_2) * old.error,
        )
    # 0.2.0 had no check of the frames, and a search that it has finished has let go of them.
    can_be_checked = f"{trials.label}/x" in context.journal or f"{trials.label} still" in context.journal
    warning = doubt_about_frames(trials) if can_be_checked else None
    trials.close()
    return Choice(with_factor(trials, powers, units, CAUTION_OF_0_2), trials.best, warning)


def _motion_of_0_2(
    model: MotionModel, plain: ProblemSetup, method: Method, context: Context
) -> Prepared | None:
    """Choose between the motion and its fallback as 0.2.0 did, with full trust in the model."""
    parts = model.scan.hold_out()
    if parts is None:
        return None
    journal = context.journal
    model = model_once(journal, "model", model.scan, lambda: model)
    name = CATALOGUE[method.name].fallback
    search_fallback = partial(_search_of_0_2, plain, method.renamed(name or method.name), context)
    if name and model.reach() < LEAST_MOTION:
        return as_prepared(stages.given_up(plain, search_fallback().taken()))
    judgement = judge("", model, HeldOut(parts[1], method.backend))
    budget = 0 if judgement.is_beyond_doubt(model.scan.periodic) else stages.TRIALS
    setup = stages.compensated(plain, model, method.backend) if budget else ProblemSetup(plain.scan)
    setup = replace(setup, noise=judgement.deviation)
    choice = _search_of_0_2(
        setup, method, context, stages.first_factors(model.scan.geometry.frames, trust=1), budget
    )
    if name and budget:
        other = search_fallback()
        if choice.score().error >= (1 - judgement.margin(model)) * other.score().error:
            return as_prepared(stages.given_up(plain, other.taken()))
    return as_prepared(stages.polished(model, plain, choice.taken(), journal, context.progress))
