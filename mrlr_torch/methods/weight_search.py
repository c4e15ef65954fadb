"""Choose a method's weights from the measurements alone, by predicting some that were held out."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.model import Setting
from mrlr_torch.methods.preflight import sample_terms
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.trials import ReleasedTrials, Trials

log = logging.getLogger(__name__)

TRIALS = 9
"""Together they make two to three times the iterations of the final solve."""

STEP = 2.5
"""The ratio between neighbouring trials."""


@dataclass(frozen=True)
class Rule:
    """How a search goes.

    Attributes:
        caution: A factor on the best trial's weights. Held-out views see little of what no view sees,
            such as the finest noise, so they favour weights on the low side. The weight in time gets no
            such factor: frames that lack some of their views already lean too much on their neighbours.
        indifference: A trial is no better for an error that is lower by less than this share.
        cumulative: As in `minimise`.
    """

    caution: float
    indifference: float
    cumulative: bool = False


RULE = Rule(1.75, 2e-3)

RELEASED_RULE, RELEASED_LABEL = Rule(1.5, 0.0, cumulative=True), "trial"
"""Those of 0.1.0, for the searches in its checkpoints."""


class Choice(NamedTuple):
    """A method with all its weights, and the least error of any trial. That is infinite if none was made."""

    method: Method
    error: float = math.inf


def with_weights(
    setting: Setting,
    method: Method,
    journal: Journal,
    progress: bool,
    first: Mapping[str, float] | None = None,
    budget: int = TRIALS,
) -> Choice:
    """Fill in the open weights: by a search, or in proportion to a main weight that is given.

    `first` has factors on the weights of the first trial. With a `budget` of 0 those are the choice.
    """
    usual = proportions(method, setting.scan.sequence_shape)
    units = {key: unit for key, unit in usual.items() if getattr(method, key) in (None, "auto")}
    if method.weight != "auto":
        level = float(torch.tensor(method.weight, dtype=torch.float64).mean()) / usual["weight"]
        return Choice(_scaled(method, units, level))

    released = f"{RELEASED_LABEL} 1" in journal
    label = RELEASED_LABEL if released else f"{method.name} trial"
    trials = (ReleasedTrials if released else Trials)(setting, method, label, journal, progress)
    if trials.held is None or trials.noise_level == 0:
        log.warning("there is too little data to hold any out, so the weights follow its noise alone")
        return Choice(_scaled(method, units, trials.noise_level))
    if released:
        return search(trials, units, {}, RELEASED_RULE, TRIALS)
    tied = CATALOGUE[method.name].tied
    first = first or {key: 1 / RULE.caution for key in units if key != "time_weight"}
    units = {key: unit * first.get(key, 1) * tied.get(key, 1) for key, unit in units.items()}
    return search(trials, units, tied, RULE, budget)


def proportions(method: Method, shape: tuple[int, ...]) -> dict[str, float]:
    """The method's weights in their usual balance, for noise of unit variance in each pixel."""
    usual = dict(CATALOGUE[method.name].weights)
    usual["weight"] *= sample_terms(replace(method, weight=1.0), len(shape) - 1)[0].norm.noise_gain(shape)
    return {key: unit for key, unit in usual.items() if key != "time_weight" or shape[0] > 1}


def _scaled(method: Method, units: dict[str, float], level: float) -> Method:
    weights: dict[str, Any] = {key: level * unit for key, unit in units.items()}
    return replace(method, **weights)


def search(
    trials: Trials, units: dict[str, float], tied: Mapping[str, float], rule: Rule, budget: int
) -> Choice:
    """From these weights for unit noise, find first their common scale and then their balance."""

    def weights(powers: Tensor, caution: float = 1.0) -> dict[str, Any]:
        chosen = {}
        for (key, unit), power in zip(units.items(), powers.tolist(), strict=True):
            factor = 1 if key == "time_weight" else caution
            weight = factor * trials.noise_level * unit * STEP**power
            chosen[key] = float(f"{weight:.3g}")  # as the log will show it
        return chosen

    # All together, then the last alone, then the first alone; with two weights, one of them is enough.
    axes = torch.eye(len(units))
    directions = [axes.sum(0), axes[-1], axes[0]][: len(units.keys() - tied.keys())]
    best = torch.zeros(len(units))
    if budget:
        best = minimise(
            lambda powers: trials(weights(powers)), directions, budget, rule.indifference, rule.cumulative
        )
    trials.close()
    return Choice(replace(trials.method, **weights(best, rule.caution)), trials.least)


def minimise(
    score: Callable[[Tensor], float],
    directions: list[Tensor],
    budget: int,
    indifference: float = 0.0,
    cumulative: bool = False,
) -> Tensor:
    """From 0, walk downhill in whole steps along each direction in turn, with at most `budget` scores.

    Where a walk has bracketed the minimum, a parabola places it between the steps. For the
    coordinates that the walk moves, this replaces what earlier parabolas gave, unless `cumulative`.
    """
    point = refinement = torch.zeros_like(directions[0])
    best, budget = score(point), budget - 1
    for direction in directions:
        line, at = {0: best}, 0
        while budget and (unseen := [n for n in (at - 1, at + 1) if n not in line]):
            line[unseen[0]], budget = score(point + unseen[0] * direction), budget - 1
            if line[unseen[0]] < (1 - indifference) * line[at]:
                at = unseen[0]
        point, best = point + at * direction, line[at]
        below, above = line.get(at - 1, math.nan), line.get(at + 1, math.nan)
        if below + above > 2 * best:
            vertex = (below - above) / (2 * (below + above - 2 * best))
            earlier = refinement if cumulative else refinement * (direction == 0)
            refinement = earlier + direction * min(max(vertex, -0.5), 0.5)
    return point + refinement
