"""Choose a method's weights from the measurements alone, by predicting some that were held out."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.preflight import sample_terms
from mrlr_torch.methods.reference_scans import START
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.static_check import distrust
from mrlr_torch.methods.subject import Subject
from mrlr_torch.methods.trials import Trials
from mrlr_torch.scan import BaseScan, Scan

log = logging.getLogger(__name__)

TRIALS = 9
"""At most this many trials are made. Together they make two to three times the final solve's iterations."""

STEP = 2.5
"""The weights of neighbouring trials have this ratio."""

CAUTION = 1.75
"""The best trial's weights get this factor. Held-out views see little of what no view sees, such as the
finest noise, so they favour weights on the low side. The weight in time gets no such factor: frames that
lack some of their views already lean too much on their neighbours."""

INDIFFERENCE = 2e-3
"""A trial is no better for an error that is lower by less than this share."""

TRADE = torch.tensor([-1.0, 1.0])
"""Two priors within a frame stand in for each other, so the error has a valley that runs this way."""

DENSE = 1.0
"""With this many views a frame for each pixel across, a held-out view has neighbours that share its aliasing.
An image that rings then predicts it best, so the weights stay at least at those that the noise suggests."""


class Choice(NamedTuple):
    """It has a method with all its weights, and the best trial's error, which is infinite without one."""

    method: Method
    error: float = math.inf
    warning: str | None = None

    def taken(self) -> Method:
        """Return the method, and give any warning about what it makes of the scan."""
        if self.warning:
            log.warning("%s", self.warning)
        return self.method


def with_weights(
    subject: Subject,
    method: Method,
    journal: Journal,
    progress: bool,
    first: Mapping[str, float] | None = None,
    budget: int = TRIALS,
) -> Choice:
    """Fill in the open weights: by a search, or in proportion to a main weight that is given.

    `first` has factors on the weights of the first trial. With a `budget` of 0 those are the choice.
    Still scans are left out if the frames predict held-out data better without them.
    """
    if not (subject.stills and method.stills and method.weight == "auto"):
        return _search(subject, method, journal, progress, first, budget)
    guided = _search(subject, method, journal, progress, first or START, budget, " with stills")
    if guided.error == math.inf:
        return guided
    plain = _search(subject, replace(method, before=None, after=None), journal, progress, first, budget)
    if guided.error <= plain.error:
        return guided
    doubt = (
        "the still scans do not help to predict held-out views, so they are not used; "
        "if the sample moves, try --method motion"
    )
    return plain._replace(warning="; ".join(filter(None, (doubt, plain.warning))))


def _search(
    subject: Subject,
    method: Method,
    journal: Journal,
    progress: bool,
    first: Mapping[str, float] | None,
    budget: int,
    label: str = "",
) -> Choice:
    shape = subject.scan.sequence_shape
    if method.weight != "auto":
        return Choice(in_proportion(method, shape))
    trials = Trials(subject, method, f"{method.name}{label} trial", journal, progress)
    units = open_weights(method, shape)
    if trials.held is None or trials.noise_level == 0:
        log.warning("there is too little data to hold any out, so the weights follow its noise alone")
        return Choice(_scaled(method, units, trials.noise_level))
    tied = CATALOGUE[method.name].tied
    older = journal.is_older(trials.label)
    bounded = first is None and _is_dense(subject.scan) and not older
    first = first or {key: 1 / CAUTION for key in units if key != "time_weight"}
    units = {key: unit * first.get(key, 1) * tied.get(key, 1) for key, unit in units.items()}
    best = torch.zeros(len(units))
    if budget:
        ways = directions(len(units))[: len(units.keys() - tied.keys())]
        if len(ways) == 2 and "time_weight" not in units and not older:
            ways[1:] = TRADE, ways[0]
        best = minimise(lambda powers: trials(weights_at(powers, units, trials)), ways, budget, INDIFFERENCE)
    if bounded:
        best = best.where(torch.tensor([key == "time_weight" for key in units]), best.relu())
    warning = distrust(trials) if budget > 1 else None
    trials.close()
    return Choice(replace(method, **weights_at(best, units, trials, CAUTION)), trials.least, warning)


def _is_dense(scan: BaseScan) -> bool:
    if not isinstance(scan, Scan):
        return False
    g = scan.geometry
    return bool(scan.measured_views().sum() >= DENSE * g.frames * max(g.image_shape[-2:]))


def in_proportion(method: Method, shape: tuple[int, ...]) -> Method:
    """Fill in the open weights in their usual proportion to the main one, which is given."""
    level = (
        float(torch.tensor(method.weight, dtype=torch.float64).mean()) / proportions(method, shape)["weight"]
    )
    return _scaled(method, open_weights(method, shape), level)


def open_weights(method: Method, shape: tuple[int, ...]) -> dict[str, float]:
    """Return the `proportions` of the weights that are still to be chosen."""
    usual = proportions(method, shape)
    return {key: unit for key, unit in usual.items() if getattr(method, key) in (None, "auto")}


def proportions(method: Method, shape: tuple[int, ...]) -> dict[str, float]:
    """Return the method's weights in their usual balance, for noise of unit variance in each pixel."""
    usual = dict(CATALOGUE[method.name].weights)
    usual["weight"] *= sample_terms(replace(method, weight=1.0), len(shape) - 1)[0].norm.noise_gain(shape)
    return {key: unit for key, unit in usual.items() if key != "time_weight" or shape[0] > 1}


def _scaled(method: Method, units: dict[str, float], level: float) -> Method:
    weights: dict[str, Any] = {key: level * unit for key, unit in units.items()}
    return replace(method, **weights)


def weights_at(
    powers: Tensor, units: dict[str, float], trials: Trials, caution: float = 1.0
) -> dict[str, Any]:
    """Return the weights that lie so many steps from these for unit noise, rounded as the log shows them."""
    return {
        key: float(
            f"{(1 if key == 'time_weight' else caution) * trials.noise_level * unit * STEP**power:.3g}"
        )
        for (key, unit), power in zip(units.items(), powers.tolist(), strict=True)
    }


def directions(count: int) -> list[Tensor]:
    """Return where to search: all weights together, the last alone, the first alone, and then the others."""
    axes = torch.eye(count)
    return [axes.sum(0), axes[-1], *axes[:-2]][:count]


def minimise(
    score: Callable[[Tensor], float], ways: list[Tensor], budget: int, indifference: float = 0.0
) -> Tensor:
    """Return where `walk` ends. Each coordinate is refined by the last walk that moved it."""
    point, vertices = walk(score, ways, budget, indifference)
    refinement = torch.zeros_like(point)
    for direction, vertex in vertices:
        refinement = refinement * (direction == 0) + direction * vertex
    return point + refinement


def walk(
    score: Callable[[Tensor], float], ways: list[Tensor], budget: int, indifference: float
) -> tuple[Tensor, list[tuple[Tensor, float]]]:
    """From 0, walk downhill in whole steps along each direction in turn, with at most `budget` scores.

    Return the best point and, for each walk that has bracketed the minimum, where a parabola places that.
    """
    point = torch.zeros_like(ways[0])
    vertices = []
    best = score(point)
    budget = budget - 1
    for direction in ways:
        line = {0: best}
        at = 0
        while budget and (unseen := [n for n in (at - 1, at + 1) if n not in line]):
            line[unseen[0]] = score(point + unseen[0] * direction)
            budget = budget - 1
            if line[unseen[0]] < (1 - indifference) * line[at]:
                at = unseen[0]
        point = point + at * direction
        best = line[at]
        below = line.get(at - 1, math.nan)
        above = line.get(at + 1, math.nan)
        if below + above > 2 * best:
            vertex = (below - above) / (2 * (below + above - 2 * best))
            vertices.append((direction, min(max(vertex, -0.5), 0.5)))
    return point, vertices
