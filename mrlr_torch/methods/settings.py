"""The settings of a reconstruction. The command line imports this module, so it imports no torch."""

import math
import re
from dataclasses import dataclass, field, fields, replace
from functools import wraps
from os import PathLike
from typing import Any

from mrlr_torch.corrections import choice
from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.limits import require_within
from mrlr_torch.methods.catalogue import CATALOGUE, NETWORK, PRIOR, Entry, load_plugins

MOST_ITERATIONS = 1000
"""The default limit of a solve, which only one that fails to converge reaches."""


def choices() -> dict[str, tuple[str, ...]]:
    """Return the values allowed for each setting that is a name."""
    return {
        "name": ("auto", *CATALOGUE),
        "solver": ("pdhg", "staggered", "pdfp"),
        "stop": ("residual", "change"),
        "backend": ("auto", "astra", "native", "triton"),
    }


def declared() -> dict[str, tuple[Any, str]]:
    """Return the default and the help of each setting that only some methods have."""
    found: dict[str, tuple[Any, str]] = {}
    for entry in CATALOGUE.values():
        found |= {
            key: (None, "the weight of a further term of the prior")
            for key in entry.weights
            if key != "weight"
        }
        for key, about in entry.parameters.items():
            if key not in Method.__dataclass_fields__:
                found[key] = about
    return found


def lacking(name: str) -> set[str]:
    """Return the `declared` settings that a method does not have. `auto` lacks none until it is chosen."""
    if name not in ("auto", *CATALOGUE):
        load_plugins()
    if require_choice("method", name, choices()["name"]) == "auto":
        return set()
    return declared().keys() - {*CATALOGUE[name].weights, *CATALOGUE[name].parameters}


def require_corrections(corrections: str) -> None:
    """Refuse a choice of corrections that names one which neither this package nor a plugin has."""
    try:
        choice.allowed(corrections)
    except InputError:
        load_plugins()
        choice.allowed(corrections)


def setting(default: Any, help: str, metavar: str | None = None) -> Any:
    """Return a field of which the command makes a flag and a config key."""
    return field(default=default, metadata={"help": help} | ({"metavar": metavar} if metavar else {}))


@dataclass(frozen=True, kw_only=True)
class Method:
    """A method with its weights and its solver, for `run`. None leaves a setting to the method.

    The parameters that a method declares for itself are further keywords and attributes.

    `prior` takes any `Prior` in place of a name. Its weights that are "auto" are searched for. The main one
    is then the setting `weight`, one on differences in time is `time_weight`, and that of any other term
    number N is `weight_N`. `model` also takes a network in memory.

    >>> Method(name="llr", weight=0.1, patch="8x4").patch
    (8, 4)
    """

    name: str = setting(
        "auto", "the method; auto is mrlr-tv, or mrlr if a weight is given, and mrlr-llr or tv for MRI"
    )
    model: Any = setting(None, "a trained network, which save_network has written", "FILE")
    factory: Any = setting(
        None,
        "the function that builds the model's network, if its file holds only weights: module:function, or "
        "file.py:function",
        "NAME",
    )
    before: Any = setting(None, "a reference scan from before the series, or a finished image of it", "FILE")
    after: Any = setting(None, "a reference scan from after the series, or a finished image of it", "FILE")
    weight: Any = setting("auto", "the method's main weight, or auto; MRLR also takes a list, one a level")
    tv_weight: float | None = setting(None, "the weight of total variation in space")
    time_weight: float | None = setting(None, "the weight of differences in time")
    sparse_weight: float | None = setting(None, "the weight of the sparse part")
    weight_scale: float | None = setting(
        None, "the weights are meant for this many times attenuation per pixel"
    )
    wavelet: str = setting("db3", "the wavelet, which has to be orthogonal")
    levels: int | None = setting(None, "the number of wavelet levels")
    patch: Any = setting(
        None,
        "the size of a low-rank patch, N or HxW; MRLR also takes one for each level, the approximation last",
    )
    shifts: int | None = setting(None, "average over this many shifted patch grids")
    span: int | None = setting(None, "the most frames in a patch")
    isotropic: bool = setting(True, "make total variation in space isotropic")
    periodic: bool | None = setting(None, "the first frame follows the last; the default with --phases")
    nonnegative: bool | None = setting(None, "keep the image at 0 or above; the default for X-ray scans")
    huber: float | None = setting(None, "a residual beyond this size counts linearly, so outliers pull less")
    solver: str = setting("pdhg", "the primal-dual solver")
    iterations: int = setting(MOST_ITERATIONS, "the most iterations of the last solve")
    stop: str = setting("residual", "the stopping rule")
    tolerance: float | None = setting(None, "the tolerance of the stopping rule")
    backend: str = setting("auto", "the implementation of the projector")
    corrections: str = setting("auto", choice.HELP)
    prior: Any = None
    own: tuple[tuple[str, Any], ...] = field(default=(), repr=False)

    def __getattr__(self, key: str) -> Any:
        own = (
            {}
            if key.startswith("_")
            else dict.fromkeys([*declared(), *self._prior_weights()]) | dict(self.own)
        )
        if key not in own:
            raise AttributeError(f"no method has the setting {key!r}")
        return own[key]

    def _prior_weights(self) -> list[str]:
        return [] if self.prior is None else list(self.prior.numbers)

    @property
    def solver_taken(self) -> str:
        """The solver that runs: "staggered" in place of "pdhg", if the solve is left to converge.

        Both reach the same minimiser. A solve that is cut short depends on the way there, and keeps its own.
        """
        converges = self.stop == "residual" and self.tolerance != 0 and self.iterations >= MOST_ITERATIONS
        return "staggered" if self.solver == "pdhg" and converges else self.solver

    @property
    def entry(self) -> Entry:
        """What the method declares: its entry in the catalogue, or the like for a `prior`."""
        return CATALOGUE[self.name] if self.prior is None else self.prior.entry

    def __post_init__(self) -> None:
        if self.prior is not None:
            self._take_prior()
        self._check_names()
        self._check_declared()
        self._check_numbers()
        if self.patch is not None:
            object.__setattr__(self, "patch", _sizes(self.patch))

    def _take_prior(self) -> None:
        from mrlr_torch.methods.own_prior import OwnPrior

        if self.name not in ("auto", PRIOR):
            raise InputError(f"a prior is a method of its own, so it cannot go with the method {self.name}")
        object.__setattr__(self, "name", PRIOR)
        object.__setattr__(self, "prior", OwnPrior.of(self.prior))
        names = self._prior_weights()
        for key, value in self.own:
            if key not in names:
                raise InputError(f"this prior has no {key}; its weights are {', '.join(names)}")
            require_number(key, value, least=0)

    def _check_names(self) -> None:
        if not isinstance(self.name, str):
            kind = type(self.name).__name__
            raise InputError(
                f"a method's name is text, not {kind}; give a prior as prior=, and a network as model="
            )
        if self.name not in choices()["name"] and self.prior is None:
            load_plugins()
        for key, allowed in choices().items():
            if key != "name" or self.prior is None:
                require_choice("method" if key == "name" else key, getattr(self, key), allowed)
        if self.factory is not None and self.model is None:
            raise InputError("a factory builds the network of a model; give its file with --model")
        require_corrections(self.corrections)
        if self.name == NETWORK and self.model is None:
            raise InputError("the method network needs a trained one; give its file with --model")

    def _check_declared(self) -> None:
        """Check the settings that only some methods have."""
        if self.name != "auto" and (taken := self.entry.parameters.keys() & vars(self)):
            raise InputError(f"the method {self.name} declares {min(taken)!r}, which is already a setting")
        unfit = lacking(self.name) if self.prior is None else declared().keys() - self._prior_weights()
        for key, (default, _) in declared().items():
            value = getattr(self, key)
            if value is None:
                continue
            if key in unfit:
                raise InputError(f"the method {self.name} has no {key}")
            if default is None:  # a weight
                require_number(key, value, least=0)
            elif type(default) is float:
                require_number(key, value, least=-math.inf)
            elif type(value) is not type(default):
                raise InputError(f"{key} must be of the same kind as its default, {default!r}, not {value!r}")
            if self.name != "auto" and key in self.entry.choices:
                require_choice(key, value, self.entry.choices[key])

    def _check_numbers(self) -> None:
        if isinstance(self.weight, str):
            if self.weight != "auto":
                raise InputError(f"the weight must be a number or 'auto', not {self.weight!r}")
        else:
            for weight in self.weight if isinstance(self.weight, list | tuple) else [self.weight]:
                require_number("the weight", weight, least=0)
        if self.tolerance is not None:
            require_number("tolerance", self.tolerance, least=0)
        for key in ("weight_scale", "huber"):
            if getattr(self, key) is not None:
                require_number(key, getattr(self, key), above=0)
        if self.huber and self.solver == "pdfp":
            raise InputError("the solver pdfp takes only least squares as its data term; leave out --huber")
        for key in ("levels", "shifts", "span", "iterations"):
            if getattr(self, key) is not None:
                require_count(key, getattr(self, key))
        require_within("wavelet levels", self.levels or 0, "give fewer with --levels")
        require_within("shifts", self.shifts or 0, "give fewer with --shifts")

    @property
    def needs_pilot(self) -> bool:
        """Whether something is tried on one piece of a scan: a setting that is "auto", or a network."""
        open_weight = self.weight == "auto" and bool(self.entry.weights)
        open_parameter = any(isinstance(value, str) and value == "auto" for _, value in self.own)
        return open_weight or open_parameter or self.model is not None

    @property
    def label(self) -> str:
        """The name of the method in a table, which tells if a network has made the image."""
        return self.name if self.model is None or self.name == NETWORK else f"{self.name}+{NETWORK}"

    @property
    def references(self) -> dict[str, Any]:
        """The reference scans that are given, under "before" and "after"."""
        given = {"before": self.before, "after": self.after}
        return {name: source for name, source in given.items() if source is not None}

    @property
    def stills(self) -> dict[str, Any]:
        """Another name for `references`."""
        return self.references

    def by_key(self) -> dict[str, Any]:
        """Return the settings that have a value, as a config would give them."""
        values = self.every_key() | {
            "model": self.model and str(self.model),
            PRIOR: self.prior and str(self.prior),
        }
        for name, source in self.references.items():
            values[name] = str(source) if isinstance(source, str | PathLike) else "in memory"
        return {key: spell(value) for key, value in values.items() if value is not None}

    def renamed(self, name: str) -> "Method":
        """Return the settings for another method, less those that it lacks."""
        if self.prior is not None and name == PRIOR:
            return self
        dropped: dict[str, Any] = dict.fromkeys(lacking(name))
        if self.prior is not None:
            dropped |= {"prior": None, "own": ()}
        return replace(self, name=name, **dropped)

    def every_key(self) -> dict[str, Any]:
        """Return all the settings as they are held, with None for those that are left to the method."""
        common = [each.name for each in fields(self) if each.name not in ("name", "own", "prior", "factory")]
        return {"method": self.name} | {key: getattr(self, key) for key in common} | dict(self.own)


def _with_own_keywords(init: Any) -> Any:
    """Let the constructor, and so `dataclasses.replace`, take the settings that methods declare."""

    @wraps(init)
    def construct(self: Method, **settings: Any) -> None:
        if new := settings.keys() - Method.__dataclass_fields__:
            load_plugins()
        # A prior's own weights are checked once it is known which it has.
        unknown = {
            key
            for key in new - declared().keys()
            if not (settings.get("prior") and re.fullmatch(r"weight_\d+", key))
        }
        if unknown:
            raise TypeError(f"no method has the setting {min(unknown)!r}")
        own = dict(settings.pop("own", ())) | {key: settings.pop(key) for key in new}
        init(self, **settings, own=tuple(sorted(pair for pair in own.items() if pair[1] is not None)))

    return construct


Method.__init__ = _with_own_keywords(Method.__init__)  # type: ignore[method-assign]


def spell(value: Any) -> Any:
    """Return a setting as TOML and JSON can hold it. They would make a list of a tuple."""
    if isinstance(value, tuple) and all(isinstance(n, int) for n in value):
        return "x".join(map(str, value))
    return list(map(spell, value)) if isinstance(value, list | tuple) else value


def _sizes(patch: Any) -> Any:
    """Check nested sizes, and turn text such as "8x4" into the tuple that the priors take."""
    if isinstance(patch, str) and re.fullmatch(r"\d+(\s*[x×]\s*\d+)*", patch.strip()):
        patch = tuple(map(int, re.findall(r"\d+", patch)))
    if isinstance(patch, list | tuple) and patch:
        return type(patch)(map(_sizes, patch))
    return require_count("a patch size", patch)
