"""The settings of a whole reconstruction. The command line imports this, so it imports no torch."""

import re
from dataclasses import dataclass, field, fields
from typing import Any

from mrlr_torch.corrections import choice
from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.methods.catalogue import CATALOGUE

SIDE_WEIGHTS = ("tv_weight", "time_weight", "sparse_weight")
"""The weights that a method may have besides `weight`."""


def choices() -> dict[str, tuple[str, ...]]:
    """The values allowed for each setting that is a name."""
    return {
        "name": ("auto", *CATALOGUE),
        "solver": ("pdhg", "pdfp"),
        "stop": ("residual", "change"),
        "backend": ("auto", "astra", "native", "triton"),
    }


def lacking_weights(name: str) -> set[str]:
    """The side weights that a method does not have. `auto` is checked again once it is chosen."""
    if require_choice("method", name, choices()["name"]) == "auto":
        return set()
    return set(SIDE_WEIGHTS) - set(CATALOGUE[name].weights)


def _setting(default: Any, help: str) -> Any:
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True, kw_only=True)
class Method:
    """A method with its weights and its solver, for `run`. None leaves a setting to the method.

    >>> Method(name="llr", weight=0.1, patch="8x4").patch
    (8, 4)
    """

    name: str = _setting(
        "auto", "the method; auto is mrlr-tv, or mrlr if a weight is given, and mrlr-llr for MRI"
    )
    weight: Any = _setting("auto", "the method's main weight, or auto; MRLR also takes a list, one a level")
    tv_weight: float | None = _setting(None, "the weight of total variation in space")
    time_weight: float | None = _setting(None, "the weight of differences in time")
    sparse_weight: float | None = _setting(None, "the weight of the sparse part of lps")
    weight_scale: float | None = _setting(
        None, "the weights are meant for this many times attenuation per pixel"
    )
    wavelet: str = _setting("db3", "an orthogonal wavelet")
    levels: int | None = _setting(None, "wavelet levels")
    patch: Any = _setting(None, "N or HxW; MRLR also takes a list, one a level and the approximation last")
    shifts: int | None = _setting(None, "average over this many shifted patch grids")
    span: int | None = _setting(None, "the most frames in a patch")
    isotropic: bool = _setting(True, "isotropic spatial TV")
    periodic: bool | None = _setting(None, "the first frame follows the last; the default with --phases")
    nonnegative: bool | None = _setting(None, "keep the image at 0 or above; the default for X-ray scans")
    solver: str = _setting("pdhg", "the solver")
    iterations: int = _setting(1000, "the most iterations")
    stop: str = _setting("residual", "the stopping rule")
    tolerance: float | None = _setting(None, "the tolerance of the stopping rule")
    backend: str = _setting("auto", "the projector")
    corrections: str = _setting("auto", choice.HELP)

    def __post_init__(self) -> None:
        for key, allowed in choices().items():
            require_choice("method" if key == "name" else key, getattr(self, key), allowed)
        choice.allowed(self.corrections)
        if isinstance(self.weight, str):
            if self.weight != "auto":
                raise InputError(f"the weight must be a number or 'auto', not {self.weight!r}")
        else:
            for weight in self.weight if isinstance(self.weight, list | tuple) else [self.weight]:
                require_number("the weight", weight, least=0)
        for key in (*SIDE_WEIGHTS, "tolerance"):
            if getattr(self, key) is not None:
                require_number(key, getattr(self, key), least=0)
                if key in lacking_weights(self.name):
                    raise InputError(f"the method {self.name} has no {key}")
        if self.weight_scale is not None:
            require_number("weight_scale", self.weight_scale, above=0)
        for key in ("levels", "shifts", "span", "iterations"):
            if getattr(self, key) is not None:
                require_count(key, getattr(self, key))
        if self.patch is not None:
            object.__setattr__(self, "patch", _sizes(self.patch))

    def by_key(self) -> dict[str, Any]:
        """The settings that have a value, as a config would give them."""
        values = {"method" if f.name == "name" else f.name: getattr(self, f.name) for f in fields(self)}
        return {key: spell(value) for key, value in values.items() if value is not None}


def spell(value: Any) -> Any:
    """A setting as TOML and JSON can hold it: they would make a list of a tuple."""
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
