"""The methods of a benchmark behind one interface: built-in ones, priors, and any function of a scan."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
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
from mrlr_torch.methods import CATALOGUE, Method
from mrlr_torch.methods.catalogue import NETWORK
from mrlr_torch.methods.own_prior import OwnPrior, name_of_prior
from mrlr_torch.methods.settings import declared
from mrlr_torch.numerics.modules import arguments_of
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.priors import Prior
from mrlr_torch.scan import BaseScan

Weights = dict[str, Any]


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
    """A method of the catalogue or a prior, with its settings."""

    method: Method

    def run(self, scan: BaseScan, callback: Callable[[Any], None]) -> Answer:
        outcome = run(scan, self.method, callback=callback)
        return Answer(outcome, Builtin(outcome.method))

    def weights(self) -> Weights:
        named = {key: getattr(self.method, key) for key in self.method.entry.weights}
        return {key: value for key, value in named.items() if value not in (None, "auto")}

    def with_weights(self, weights: Weights) -> Contender:
        return Builtin(replace(self.method, **weights))

    def identity(self) -> object:
        """A prior and another package's method count with their code."""
        parts = Settings(method=self.method).identity()
        own = self.method.prior
        return parts["method"], parts["inputs"], own.prior if own else CATALOGUE.get(self.method.name)

    def for_seed(self, seed: int | None) -> Contender:
        return Builtin(_with_references_of_seed(self.method, seed))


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
            unset: dict[str, Any] = dict.fromkeys(["model", "weight_scale", *declared()]) | {"weight": "auto"}
            own = OwnPrior.of(thing, search_all=True)
            contenders[label] = Builtin(
                replace(resolve(config, flags).method, name="auto", prior=own, **unset)
            )
        elif _needs_operator(thing):
            contenders[label] = Builtin(resolve(config, {**flags, "method": thing}).method)
        elif callable(thing):
            contenders[label] = OfFunction(thing)
        else:
            kinds = "a name, a Method, a Prior, a network or a function of a scan"
            raise InputError(f"each method must be {kinds}, not {type(thing).__name__}")
    return contenders


def _needs_operator(thing: Any) -> bool:
    """Tell whether a module maps data and an operator to images, and so cannot take a scan alone."""
    arguments = arguments_of(thing).values() if isinstance(thing, torch.nn.Module) else []
    return (
        sum(each.default is each.empty and each.kind == each.POSITIONAL_OR_KEYWORD for each in arguments) > 1
    )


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
    if isinstance(thing, Prior):
        return name_of_prior(thing)
    return name_of_function(thing)
