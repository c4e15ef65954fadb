"""Choose a method's weights from the measurements alone, by predicting some that were held out."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.line_search import directions, minimise
from mrlr_torch.methods.problem_setup import ProblemSetup, sample_terms
from mrlr_torch.methods.reference_scans import FIRST_FACTORS
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.static_check import doubt_about_frames
from mrlr_torch.methods.trials import Trials
from mrlr_torch.methods.validation import Score, wins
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

TRADE = torch.tensor([-1.0, 1.0])
"""Two priors within a frame stand in for each other, so the error has a valley that runs this way."""

DENSE_VIEWS = 1.0
"""With this many views a frame for each pixel across, a held-out view has neighbours that share its aliasing.
An image that rings then predicts it best, so the weights stay at least at those that the noise suggests."""


class Choice(NamedTuple):
    """The end of a search.

    Attributes:
        method: The method with all its weights.
        best: The best trial's score, or None if no trial was made.
        warning: Why the frames of this method are not to be trusted, if they are not.
    """

    method: Method
    best: Score | None = None
    warning: str | None = None

    def score(self, name: str | None = None) -> Score:
        """Return the best trial's score under a name, or else the method's. It is infinite without trials."""
        return replace(self.best or Score("", math.inf), name=name or self.method.name)

    def taken(self) -> Method:
        """Return the method, and give any warning about what it makes of the scan."""
        if self.warning:
            log.warning("%s", self.warning)
        return self.method


def choose_weights(
    setup: ProblemSetup,
    method: Method,
    journal: Journal,
    progress: bool,
    first: Mapping[str, float] | None = None,
    budget: int = TRIALS,
) -> Choice:
    """Fill in the open weights: by a search, or in proportion to a main weight that is given.

    Reference scans are given up if the frames predict the held-out views better without them.

    Args:
        setup: What is solved.
        method: The method, with its defaults filled in.
        journal: The run's journal, which keeps the trials and their verdicts.
        progress: Show progress bars.
        first: Factors on the usual weights, for the first trial.
        budget: The most trials. With 0, the weights of the first trial are taken untried.
    """
    if method.weight != "auto":
        return Choice(in_proportion(method, setup.scan.sequence_shape))
    if not setup.references_for(method):
        return _search(Trials(setup, method, f"{method.name} trial", journal, progress), first, budget)

    label = f"{method.name} with stills trial"  # checkpoints have the trials under this name
    title = f"{method.name} with reference scans"
    guided = _search(Trials(setup, method, label, journal, progress, title), first or FIRST_FACTORS, budget)
    if guided.best is None:
        return guided
    plain = choose_weights(setup, replace(method, before=None, after=None), journal, progress, first, budget)
    question = f"whether {method.name} uses the reference scans"
    if not wins(journal, question, plain.score("without them"), guided.score("with them")):
        return guided
    doubt = (
        "the reference scans do not help to predict held-out views, so they are not used; "
        "if the sample moves, try --method motion"
    )
    return plain._replace(warning="; ".join(filter(None, (doubt, plain.warning))))


def _search(trials: Trials, first: Mapping[str, float] | None, budget: int) -> Choice:
    """Return the weights that these trials find. `first` and `budget` are as in `choose_weights`."""
    method = trials.method
    scan = trials.setup.scan
    if trials.held is None or trials.noise_level == 0:
        log.warning("there is too little data to hold any out, so the weights follow its noise alone")
        return Choice(_scaled(method, open_weights(method, scan.sequence_shape), trials.noise_level))

    units = first_units(method, scan.sequence_shape, first)
    powers = torch.zeros(len(units))
    if budget:
        ways = free_directions(method, units)
        if len(ways) == 2 and "time_weight" not in units:
            ways[1:] = TRADE, ways[0]
        powers = minimise(lambda at: trials(weights_at(at, units, trials)), ways, budget, trials.is_better)
    if first is None and _is_dense(scan):
        in_time = torch.tensor([key == "time_weight" for key in units])
        powers = powers.where(in_time, powers.relu())
    warning = doubt_about_frames(trials) if budget > 1 else None
    trials.close()
    chosen = replace(method, **weights_at(powers, units, trials, CAUTION))
    return Choice(chosen, trials.best if trials.count else None, warning)


def first_units(
    method: Method, shape: tuple[int, ...], first: Mapping[str, float] | None
) -> dict[str, float]:
    """Return the open weights of the first trial, for noise of unit variance in each pixel.

    Without `first` factors they are as much lower than the usual ones as `CAUTION` raises them in the end.
    """
    usual = open_weights(method, shape)
    first = first or {key: 1 / CAUTION for key in usual if key != "time_weight"}
    tied = method.entry.tied
    return {key: unit * first.get(key, 1) * tied.get(key, 1) for key, unit in usual.items()}


def free_directions(method: Method, units: Mapping[str, float]) -> list[Tensor]:
    """Return the directions of the search: one for each open weight that is not tied to the main one."""
    free = units.keys() - method.entry.tied.keys()
    return directions(len(units))[: len(free)]


def _is_dense(scan: BaseScan) -> bool:
    if not isinstance(scan, Scan):
        return False
    g = scan.geometry
    return bool(scan.measured_views().sum() >= DENSE_VIEWS * g.frames * max(g.image_shape[-2:]))


def weights_at(
    powers: Tensor, units: dict[str, float], trials: Trials, caution: float = 1.0
) -> dict[str, Any]:
    """Return weights for the scan's noise, rounded as the log shows them.

    Args:
        powers: How many steps each weight lies above its unit.
        units: The weights for noise of unit variance.
        trials: The trials, which know the scan's noise.
        caution: A factor on all weights but that in time.
    """
    weights = {}
    for (key, unit), power in zip(units.items(), powers.tolist(), strict=True):
        factor = 1 if key == "time_weight" else caution
        weights[key] = float(f"{factor * trials.noise_level * unit * STEP**power:.3g}")
    return weights


def in_proportion(method: Method, shape: tuple[int, ...]) -> Method:
    """Fill in the open weights in their usual proportion to the main one, which is given."""
    main = float(torch.tensor(method.weight, dtype=torch.float64).mean())
    return _scaled(method, open_weights(method, shape), main / proportions(method, shape)["weight"])


def for_shape(method: Method, old: tuple[int, ...], new: tuple[int, ...]) -> Method:
    """Return the method with its main weight adapted from one shape of the sequence to another.

    Smaller matrices have smaller singular values, so they need a smaller threshold.
    """
    if old == new:
        return method
    factor = proportions(method, new)["weight"] / proportions(method, old)["weight"]
    return replace(method, weight=(factor * torch.tensor(method.weight, dtype=torch.float64)).tolist())


def open_weights(method: Method, shape: tuple[int, ...]) -> dict[str, float]:
    """Return the `proportions` of the weights that are still to be chosen."""
    usual = proportions(method, shape)
    return {key: unit for key, unit in usual.items() if getattr(method, key) in (None, "auto")}


def proportions(method: Method, shape: tuple[int, ...]) -> dict[str, float]:
    """Return the method's weights in their usual balance, for noise of unit variance in each pixel."""
    usual = dict(method.entry.weights)
    main_term = sample_terms(replace(method, weight=1.0), len(shape) - 1)[0]
    usual["weight"] *= main_term.norm.noise_gain(shape)
    return {key: unit for key, unit in usual.items() if key != "time_weight" or shape[0] > 1}


def _scaled(method: Method, units: dict[str, float], level: float) -> Method:
    weights: dict[str, Any] = {key: level * unit for key, unit in units.items()}
    return replace(method, **weights)
