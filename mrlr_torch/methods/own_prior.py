"""Make a method of any prior, with no entry in the catalogue."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.methods.catalogue import CATALOGUE, USUAL_REACH, Entry, Reach
from mrlr_torch.numerics.modules import copied
from mrlr_torch.operators import Gradient, TimeDifference
from mrlr_torch.operators.base import factors
from mrlr_torch.priors import Penalty, Prior
from mrlr_torch.priors.base import Sum, Term
from mrlr_torch.priors.norms import Denoising, NuclearNorm
from mrlr_torch.priors.reweighting import awaits_first_image

FIRST_WEIGHTS = CATALOGUE["mrlr-tv"].weights
"""The search for a prior's weights begins as that for the like terms of the default method does."""


@dataclass(frozen=True, eq=False)
class OwnPrior:
    """A user's prior, as the setting `prior` holds it. Each term's weight is a setting of the method.

    Attributes:
        prior: A copy of the prior in evaluation mode, with 1 for each weight that is "auto".
        numbers: The number of each term by the name of its weight, in the order that the search expects.
        given: The mean of each weight that is not to be searched for.
        shape: The shape of the sequence, once that is known.
    """

    prior: Prior
    numbers: dict[str, int]
    given: dict[str, float]
    shape: tuple[int, ...] = (1, 1, 1)

    @staticmethod
    def of(prior: object, search_all: bool = False) -> "OwnPrior":
        """Return a prior as a method. With `search_all`, numbers count as "auto" too, but a denoiser's."""
        if isinstance(prior, OwnPrior):
            return prior
        if not isinstance(prior, Prior):
            raise InputError(f"the prior must be a Prior, such as MRLR('auto'), not {type(prior).__name__}")
        twin = copied(prior).eval()
        automatic = [part for part in twin.modules() if isinstance(part, Penalty) and part.automatic]
        with torch.no_grad():
            for part in automatic:  # NaN shows which terms a penalty's weight goes into
                part.automatic = False
                part.weight.fill_(math.nan)
            are_open = [bool(term.weight.isnan().any()) for term in twin.terms()]
            for part in automatic:
                part.weight.fill_(1)
            terms = twin.terms()
        if any(is_open and _is_denoiser(term) for is_open, term in zip(are_open, terms, strict=True)):
            raise InputError("a denoiser's weight is no multiple of the noise, so give it as a number")
        if search_all:
            are_open = [not _is_denoiser(term) for term in terms]
        numbers = _name_terms(terms, are_open)
        given = {key: terms[n].weight.mean().item() for key, n in numbers.items() if not are_open[n]}
        return OwnPrior(twin, numbers, given)

    def __str__(self) -> str:
        return name_of_prior(self.prior)

    def for_shape(self, shape: tuple[int, ...]) -> "OwnPrior":
        """Return the prior for a sequence of this shape, on which the search's first weights depend."""
        return replace(self, shape=shape)

    @cached_property
    def entry(self) -> Entry:
        """What the catalogue would hold for this prior."""
        terms = self.prior.over(len(self.shape) - 1).terms()
        in_space = {key: terms[n] for key, n in self.numbers.items() if key != "time_weight"}
        weights = {}
        for key, unit in _first_units(in_space).items():
            # The search gives the main weight its gain itself.
            weights[key] = unit if key == "weight" else unit * in_space[key].norm.noise_gain(self.shape)
        if "time_weight" in self.numbers:
            weights["time_weight"] = FIRST_WEIGHTS["time_weight"]
        in_two_solves = any(map(awaits_first_image, terms))
        return replace(
            CATALOGUE["mrlr-reweighted" if in_two_solves else "mrlr"],
            function=self.with_weights_of,
            weights=weights,
            reach=reach_of(self.prior, USUAL_REACH),
        )

    def with_weights_of(self, method: Any) -> Prior:
        """Return the prior with the weights of a `Method`."""
        return _WithMeans(self.prior, {n: getattr(method, key) or 0.0 for key, n in self.numbers.items()})


def reach_of(module: object, default: Reach) -> Reach:
    """Return the `reach` that a user's prior or network states, or else the default."""
    reach = getattr(module, "reach", default)
    if not isinstance(reach, tuple | list) or len(reach) != 2:
        raise InputError(f"the attribute reach must be a pair, (frames, slices), not {reach!r}")
    frames, slices = (require_count("each reach", count, least=0) for count in reach)
    return frames, slices


def name_of_prior(prior: Any) -> str:
    """Return a short name for a prior, such as "MRLR + TV"."""
    return " + ".join(map(name_of_prior, prior.parts)) if type(prior) is Sum else type(prior).__name__


def _name_terms(terms: list[Term], are_open: list[bool]) -> dict[str, int]:
    """Return the number of each term by the name of its weight, in the order that the search expects.

    That is the main weight first, which is an open one if there is any, and the weight in time last.
    """
    numbers = [number for number, term in enumerate(terms) if term.weight.any()]
    if not numbers:
        raise InputError("a prior needs a term whose weight is above 0, or 'auto'")
    main, *others = sorted(
        numbers, key=lambda n: (not are_open[n], _is_denoiser(terms[n]), is_in_time(terms[n]))
    )
    in_time = [number for number in others if is_in_time(terms[number])][:1]
    named = {"weight": main} | {f"weight_{number + 1}": number for number in others if number not in in_time}
    return named | ({"time_weight": in_time[0]} if in_time else {})


def _first_units(terms: dict[str, Term]) -> dict[str, float]:
    """Return where the search begins for each term, in units of the noise that its norm has to remove.

    The terms share the weight of total variation. Beside that, low rank in patches only adds a little.
    """
    units = {}
    if any(type(factors(term.operator)[0]) is Gradient for term in terms.values()):
        for key, term in terms.items():
            if awaits_first_image(term):
                units[key] = CATALOGUE["mrlr-reweighted"].weights["weight"]
            elif isinstance(term.norm, NuclearNorm) and term.norm.patch is not None:
                units[key] = FIRST_WEIGHTS["weight"]
    share = FIRST_WEIGHTS["tv_weight"] / max(1, len(terms) - len(units))
    return {key: units.get(key, share) for key in terms}


def _is_denoiser(term: Term) -> bool:
    return isinstance(term.norm, Denoising)


def is_in_time(term: Term) -> bool:
    """Tell whether a term acts on differences between frames."""
    return any(isinstance(factor, TimeDifference) for factor in factors(term.operator))


class _WithMeans(Prior):
    """Terms of a prior with new mean weights. A map or a list of weights keeps its proportions."""

    def __init__(self, prior: Prior, means: dict[int, float]) -> None:
        super().__init__()
        self.prior = prior
        self.means = means

    def over(self, ndim: int, device: torch.device | None = None) -> Self:
        """Also move any denoiser and parameters, since a run may choose its device by itself."""
        if device is not None:
            self.prior.to(device)
        return super().over(ndim, device)

    def terms(self) -> list[Term]:
        terms = self.prior.terms()
        weighted = []
        for number, mean in self.means.items():
            weight = terms[number].weight
            if mean:
                weighted.append(terms[number]._replace(weight=weight / weight.mean() * mean))
        return weighted
