"""Choose a method's weights from the measurements alone, by predicting some that were held out."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.line_search import descend, directions, minimise
from mrlr_torch.methods.own_prior import is_in_time
from mrlr_torch.methods.problem_setup import ProblemSetup, sample_terms
from mrlr_torch.methods.reference_scans import FIRST_FACTORS
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.static_check import doubt_about_frames
from mrlr_torch.methods.trials import MARGIN, PlainTrials, Trials
from mrlr_torch.methods.validation import Score, wins
from mrlr_torch.scan import BaseScan, Scan

log = logging.getLogger(__name__)

TRIALS = 11
"""A descent makes at most this many trials, which together make about twice the final solve's iterations."""

JOINT_TRIALS = 9
"""A joint search makes at most this many trials."""

JOINT_FIRST_FACTORS = {"weight": 0.3, "tv_weight": 2.5, "time_weight": 4.0}
"""The factors on the usual weights at which a joint search with reference scans begins."""

TRADE = torch.tensor([-1.0, 1.0])
"""Two priors within a frame stand in for each other, so the error has a valley that runs this way."""

STEP = 2.5
"""The weights of neighbouring trials have this ratio."""

CAUTION = 1.75
"""The best trial's weights get this factor. Held-out data see little of what no data see, such as the
finest noise, so they favour weights on the low side. The weight in time gets no such factor: frames that
lack some of their views already lean too much on their neighbours."""

BLURRED_CAUTION = 1.55
"""The factor in place of `CAUTION` for trials of an X-ray scan, whose blurred views reward less noise. It
raises no weight beyond the usual one, since the error climbs steeply on that side."""

LEAP = 2
"""Clean views that were simulated from pixels have a second minimum, at least this many steps lower."""

WIDEST_VALLEY = 0.6
"""If the error stays within `MARGIN` for more steps than this, the held-out data are blind to that weight.
The trials then give no reason to refine it, or to lower it."""

DENSE_VIEWS = 1.0
"""With this many views a frame for each pixel across, a held-out view has neighbours that share its aliasing.
An image that rings then predicts it best, so the weights stay at least at those that the noise suggests."""


class Choice(NamedTuple):
    """The end of a search.

    Attributes:
        method: The method with all its weights.
        best: The best trial's score, or None if no trial was made.
        warning: Why the frames of this method are not to be trusted, if they are not.
        ranked: The score by which that trial was ranked, if that is another one.
    """

    method: Method
    best: Score | None = None
    warning: str | None = None
    ranked: Score | None = None

    def score(self, name: str | None = None) -> Score:
        """Return the best trial's score under a name, or else the method's. It is infinite without trials."""
        return replace(self.best or Score("", math.inf), name=name or self.method.name)

    def ranked_score(self, name: str) -> Score:
        """Return the score that compares with other searches of the same frames, under a name."""
        return replace(self.ranked or self.score(), name=name)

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
    is_joint = journal.searches_jointly or not _leans_on_time(setup.scan, method)
    kind = PlainTrials if is_joint else Trials
    if not setup.references_for(method):
        return _search(kind(setup, method, f"{method.name} trial", journal, progress), first, budget)

    label = f"{method.name} with stills trial"  # checkpoints have the trials under this name
    title = f"{method.name} with reference scans"
    factors = first or (JOINT_FIRST_FACTORS if is_joint else FIRST_FACTORS)
    guided = _search(kind(setup, method, label, journal, progress, title), factors, budget)
    if guided.best is None:
        return guided
    plain = choose_weights(setup, replace(method, before=None, after=None), journal, progress, first, budget)
    question = f"whether {method.name} uses the reference scans"
    if not wins(journal, question, plain.ranked_score("without them"), guided.ranked_score("with them")):
        return guided
    doubt = (
        "the reference scans do not help to predict held-out views, so they are not used; "
        "if the sample moves, try --method motion"
    )
    return plain._replace(warning="; ".join(filter(None, (doubt, plain.warning))))


def _leans_on_time(scan: BaseScan, method: Method) -> bool:
    """Tell whether these are X-rays and the prior has differences in time. Only then do weights take turns.

    Elsewhere the priors stand in for each other, or trials converge slowly, and one weight at a time stalls.
    """
    return isinstance(scan, Scan) and bool(_weights_in_time(scan, method))


def _search(trials: Trials, first: Mapping[str, float] | None, budget: int) -> Choice:
    """Return the weights that these trials find. `first` and `budget` are as in `choose_weights`."""
    method = trials.method
    scan = trials.setup.scan
    if trials.held is None or trials.noise_level == 0:
        log.warning("there is too little data to hold any out, so the weights follow its noise alone")
        return Choice(_scaled(method, open_weights(method, scan.sequence_shape), trials.noise_level))

    units = first_units(method, scan.sequence_shape, first)
    search = _jointly if isinstance(trials, PlainTrials) else _in_turns
    chosen = search(trials, units, budget, first is None and _is_dense(scan))
    warning = doubt_about_frames(trials) if budget > 1 else None
    trials.close()
    return Choice(chosen, trials.best, warning, trials.ranked) if trials.count else Choice(chosen)


def _in_turns(trials: Trials, units: dict[str, float], budget: int, dense: bool) -> Method:
    """Return the method with weights that are found one at a time. `dense` views cannot lower them."""
    keys = _weights_in_time(trials.setup.scan, trials.method)
    in_time = torch.tensor([key in keys for key in units])
    powers = _best_powers(trials, units, in_time, budget) if budget else torch.zeros(len(units))
    if dense:
        powers = powers.where(in_time, powers.relu())
    powers = powers.where(in_time, _with_caution(powers, blurred=budget > 0))
    return replace(trials.method, **weights_at(powers, units, trials))


def _jointly(trials: Trials, units: dict[str, float], budget: int, dense: bool) -> Method:
    """Return the method with weights that first move together, and then each alone or against another."""
    powers = torch.zeros(len(units))
    if budget:
        ways = joint_directions(trials.method, units)
        if len(ways) == 2 and "time_weight" not in units:
            ways[1:] = TRADE, ways[0]
        budget = min(budget, JOINT_TRIALS)
        powers = minimise(lambda at: trials(weights_at(at, units, trials)), ways, budget, trials.is_better)
    if dense:
        powers = powers.where(torch.tensor([key == "time_weight" for key in units]), powers.relu())
    return with_factor(trials, powers, units, CAUTION)


def joint_directions(method: Method, units: Mapping[str, float]) -> list[Tensor]:
    """Return the directions of a joint search: one for each open weight that is not tied to the main one."""
    free = units.keys() - method.entry.tied.keys()
    return directions(len(units))[: len(free)]


def with_factor(trials: Trials, powers: Tensor, units: dict[str, float], factor: float) -> Method:
    """Return the trials' method with these weights, and a factor on all but that in time."""
    raised = {key: unit if key == "time_weight" else factor * unit for key, unit in units.items()}
    return replace(trials.method, **weights_at(powers, raised, trials))


def _with_caution(powers: Tensor, blurred: bool) -> Tensor:
    """Return the powers raised by `CAUTION`, or by `BLURRED_CAUTION` if blurred views have chosen them."""
    usual = math.log(CAUTION, STEP)
    if not blurred:
        return powers + usual
    return powers.maximum((powers + math.log(BLURRED_CAUTION, STEP)).clamp_max(usual))


def _weights_in_time(scan: BaseScan, method: Method) -> set[str]:
    """Return the method's weights that act on differences in time. In a user's prior the main one may."""
    main_term = sample_terms(method, len(scan.sequence_shape) - 1)[0]
    keys = method.entry.weights.keys() & {"time_weight"}
    return keys | {"weight"} if is_in_time(main_term) else keys


def _best_powers(trials: Trials, units: dict[str, float], in_time: Tensor, budget: int) -> Tensor:
    """Return how many steps the best weights lie above their units.

    A weight in time shrinks each change between frames, which is what a dynamic scan is made to measure. So
    it is the lowest that the held-out data cannot tell from the best.
    """
    ways = _directions(trials.method, units, budget)
    scores: dict[tuple[float, ...], Score] = {}

    def score(powers: Tensor) -> Score:
        place = tuple(powers.tolist())
        if place not in scores:
            scores[place] = trials(weights_at(powers, units, trials))
        return scores[place]

    powers, parabolas = descend(score, ways, budget, trials.is_better)
    if budget == TRIALS and trials.may_be_of_pixels():
        lower = powers - LEAP * ~in_time
        if trials.is_better(score(lower), score(powers)):
            moves, parabolas = descend(lambda move: score(lower + move), ways, budget, trials.is_better)
            powers = lower + moves
    for way, parabola in zip(ways, parabolas, strict=True):
        if parabola is None or parabola.half_width(MARGIN) > WIDEST_VALLEY:
            continue
        powers = powers + parabola.vertex * way
        if not way[~in_time].any():
            powers = powers - parabola.half_width(MARGIN) * way
    return powers


def first_units(
    method: Method, shape: tuple[int, ...], first: Mapping[str, float] | None
) -> dict[str, float]:
    """Return the open weights of the first trial, for noise of unit variance in each pixel.

    Without `first` factors they are as much lower than the usual ones as `CAUTION` would raise them.
    """
    usual = open_weights(method, shape)
    first = first or {key: 1 / CAUTION for key in usual if key != "time_weight"}
    tied = method.entry.tied
    return {key: unit * first.get(key, 1) * tied.get(key, 1) for key, unit in usual.items()}


def _directions(method: Method, units: Mapping[str, float], budget: int) -> list[Tensor]:
    """Return the directions of the search. As a rule each weight has its own, and the main one comes last.

    The weights move together if they are tied, or if the budget cannot try a step each way for each.
    """
    if units.keys() & method.entry.tied.keys() or budget <= 2 * len(units):
        return [torch.ones(len(units))]
    return list(torch.eye(len(units)).roll(-1, 0))


def _is_dense(scan: BaseScan) -> bool:
    """Tell whether the frames have `DENSE_VIEWS`."""
    if not isinstance(scan, Scan):
        return False
    g = scan.geometry
    return bool(scan.measured_views().sum() >= DENSE_VIEWS * g.frames * max(g.image_shape[-2:]))


def weights_at(powers: Tensor, units: dict[str, float], trials: Trials) -> dict[str, Any]:
    """Return weights for the scan's noise, rounded as the log shows them.

    Args:
        powers: How many steps each weight lies above its unit.
        units: The weights for noise of unit variance.
        trials: The trials, which know the scan's noise.
    """
    pairs = zip(units.items(), powers.tolist(), strict=True)
    return {key: float(f"{trials.noise_level * unit * STEP**power:.3g}") for (key, unit), power in pairs}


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
