"""The methods of a benchmark behind one interface: built-in ones, priors, and any function of a scan."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import torch

from mrlr_torch.datasets.naming import Name
from mrlr_torch.errors import InputError
from mrlr_torch.jobs.benchmark.labels import labelled, name_of_function
from mrlr_torch.jobs.run import run
from mrlr_torch.jobs.settings import resolve, resolve_methods
from mrlr_torch.jobs.sources import is_data_set, reference_scan
from mrlr_torch.methods import CATALOGUE, Method, method
from mrlr_torch.methods.catalogue import NETWORK
from mrlr_torch.methods.settings import declared
from mrlr_torch.operators import TimeDifference
from mrlr_torch.operators.base import factors
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.priors import Prior
from mrlr_torch.priors.base import Sum, Term
from mrlr_torch.priors.norms import Denoising
from mrlr_torch.scan import BaseScan

Weights = dict[str, Any]

START = CATALOGUE["tv"].weights
"""The search for a prior's weights begins as that for total variation does, in space and in time."""


class Answer(NamedTuple):
    """What a method has returned, and the weights with which it would return that again."""

    result: Any
    settled: "Contender"


class Contender(ABC):
    """A method of a benchmark."""

    @abstractmethod
    def run(self, scan: BaseScan, callback: Callable[[Any], None]) -> Answer:
        """Reconstruct the scan. The callback may be shown the frames on the way."""

    @abstractmethod
    def weights(self) -> Weights:
        """Return the weights that it has been given."""

    @abstractmethod
    def with_weights(self, weights: Weights) -> "Contender":
        """Return the same method with these weights."""

    def identity(self) -> object:
        """Return all that decides its results."""
        return self

    def for_seed(self, seed: int | None) -> "Contender":
        """Return the method for a scan that is generated with this seed."""
        return self


@dataclass(frozen=True, eq=False)
class Builtin(Contender):
    """A method of the catalogue, with its settings."""

    method: Method

    def run(self, scan: BaseScan, callback: Callable[[Any], None]) -> Answer:
        outcome = run(scan, self.method, callback=callback)
        return Answer(outcome, Builtin(outcome.method))

    def weights(self) -> Weights:
        named = {key: getattr(self.method, key) for key in CATALOGUE[self.method.name].weights}
        return {key: value for key, value in named.items() if value not in (None, "auto")}

    def with_weights(self, weights: Weights) -> Contender:
        return Builtin(replace(self.method, **weights))

    def identity(self) -> object:
        """Another package's method counts with its code."""
        parts = Settings(method=self.method).identity()
        return parts["method"], parts["inputs"], CATALOGUE.get(self.method.name)

    def for_seed(self, seed: int | None) -> Contender:
        return Builtin(_with_references_of_seed(self.method, seed))


@dataclass(frozen=True, eq=False)
class OfPrior(Contender):
    """A prior, which stands in the catalogue while it runs, and so gets the same corrections and search.

    Attributes:
        base: The settings of the solver and of the corrections.
        given: The weights of its terms that are not to be searched for.
    """

    prior: Prior
    base: Method
    given: Weights = field(default_factory=dict)

    def run(self, scan: BaseScan, callback: Callable[[Any], None]) -> Answer:
        shape = scan.sequence_shape
        terms = self.prior.over(len(shape) - 1).terms()
        numbers = _name_terms(terms)
        # A denoiser's weight is no multiple of the noise, so the search would begin far from it.
        fixed: Weights = {
            key: float(terms[n].weight.mean()) for key, n in numbers.items() if _is_denoiser(terms[n])
        }
        in_space = len(numbers.keys() - {"time_weight"})
        starts = {
            key: START["weight"] / in_space * terms[n].norm.noise_gain(shape) for key, n in numbers.items()
        }
        starts["weight"] = START["weight"] / in_space  # the search gives the main weight its gain itself
        if "time_weight" in numbers:
            starts["time_weight"] = START["time_weight"]

        def prior(settings: Method) -> Prior:
            return _Reweighted(self.prior, {n: getattr(settings, key) or 0.0 for key, n in numbers.items()})

        with _in_the_catalogue(prior, starts):
            outcome = run(scan, replace(self.base, name="prior", **fixed | self.given), callback=callback)
            return Answer(outcome, self.with_weights(Builtin(outcome.method).weights()))

    def weights(self) -> Weights:
        return self.given

    def with_weights(self, weights: Weights) -> Contender:
        return replace(self, given=self.given | weights)

    def identity(self) -> object:
        return self.prior, Builtin(self.base).identity()

    def for_seed(self, seed: int | None) -> Contender:
        return replace(self, base=_with_references_of_seed(self.base, seed))


@dataclass(frozen=True, eq=False)
class OfFunction(Contender):
    """A function of a scan, such as a peer's reconstruction or a network."""

    function: Callable[..., Any]

    def run(self, scan: BaseScan, callback: Callable[[Any], None]) -> Answer:
        extra = {"callback": callback} if "callback" in self._parameters() else {}
        return Answer(self.function(scan, **extra), self)

    def weights(self) -> Weights:
        return {
            name: float(parameter.default)
            for name, parameter in self._parameters().items()
            if name.rpartition("_")[2] == "weight" and isinstance(parameter.default, Real)
        }

    def with_weights(self, weights: Weights) -> Contender:
        return OfFunction(partial(self.function, **weights))

    def _parameters(self) -> Mapping[str, inspect.Parameter]:
        try:
            return inspect.signature(self.function).parameters
        except ValueError:  # as for a function that is written in C
            return {}


def contenders_of(methods: Any, config: Path | None, flags: Mapping[str, Any]) -> dict[str, Contender]:
    """Return the methods of `benchmark` by their labels. The settings apply to the names and the priors."""
    given = labelled("method", methods, _label)
    names = [thing for thing in given.values() if isinstance(thing, str)]
    named = iter(resolve_methods(config, flags, names) if names else [])
    contenders: dict[str, Contender] = {}
    for label, thing in given.items():
        if isinstance(thing, str):
            settings = next(named).method
            followed = label == thing and thing != NETWORK
            contenders[settings.label if followed else label] = Builtin(settings)
        elif isinstance(thing, Method):
            contenders[label] = Builtin(Settings(method=thing).method)
        elif isinstance(thing, Prior):
            _name_terms(thing.terms())
            unset: dict[str, Any] = dict.fromkeys(["model", "weight_scale", *declared()]) | {"weight": "auto"}
            contenders[label] = OfPrior(thing, replace(resolve(config, flags).method, name="auto", **unset))
        elif callable(thing):
            contenders[label] = OfFunction(thing)
        else:
            kinds = "a name, a Method, a Prior or a function of a scan"
            raise InputError(f"each method must be {kinds}, not {type(thing).__name__}")
    return contenders


def _with_references_of_seed(method: Method, seed: int | None) -> Method:
    """Return the method with a data set's reference scans, which have to be of the sample of this seed."""
    references: dict[str, Any] = {}
    for role, source in method.references.items():
        if is_data_set(source):
            name = Name.read(source)
            own = replace(name, seed=seed) if name.seed is None and name.is_generated else name
            references[role] = reference_scan(own, role)
    return replace(method, **references)


def _label(thing: Any) -> str:
    if isinstance(thing, str):
        return thing
    if isinstance(thing, Method):
        usual = Method().by_key() | {"method": thing.name, "model": thing.by_key().get("model")}
        changed = [f"{key}={value}" for key, value in thing.by_key().items() if value != usual.get(key)]
        return " ".join([thing.label, *changed])
    if type(thing) is Sum:
        return " + ".join(map(_label, thing.parts))
    return name_of_function(thing)


def _name_terms(terms: list[Term]) -> dict[str, int]:
    """Return the number of each term by the name of its weight, in the order that the search expects.

    That is the main weight first, which is no denoiser's if there is another, and the weight in time last.
    """
    numbers = [number for number, term in enumerate(terms) if term.weight.any()]
    if not numbers:
        raise InputError("a prior needs a term whose weight is above 0; the search begins at its own scale")
    main, *others = sorted(numbers, key=lambda n: (_is_denoiser(terms[n]), _is_in_time(terms[n])))
    in_time = [number for number in others if _is_in_time(terms[number])][:1]
    named = {"weight": main} | {f"weight_{number + 1}": number for number in others if number not in in_time}
    return named | ({"time_weight": in_time[0]} if in_time else {})


def _is_denoiser(term: Term) -> bool:
    return isinstance(term.norm, Denoising)


def _is_in_time(term: Term) -> bool:
    return any(isinstance(factor, TimeDifference) for factor in factors(term.operator))


class _Reweighted(Prior):
    """Terms of a prior with new mean weights. A map or a list of weights keeps its proportions."""

    def __init__(self, prior: Prior, weights: dict[int, float]) -> None:
        super().__init__()
        self.prior = prior
        self.means = weights

    def terms(self) -> list[Term]:
        terms = self.prior.terms()
        return [
            terms[number]._replace(weight=terms[number].weight / torch.mean(terms[number].weight) * mean)
            for number, mean in self.means.items()
            if mean
        ]


@contextmanager
def _in_the_catalogue(function: Callable[[Method], Prior], weights: Mapping[str, float]) -> Iterator[None]:
    """Offer a function as a method for the length of a block."""
    former = dict(CATALOGUE)
    method(weights=weights)(function)
    try:
        yield
    finally:
        del CATALOGUE[function.__name__]
        CATALOGUE.update(former)
