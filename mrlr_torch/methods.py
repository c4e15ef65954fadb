"""The settings of a whole reconstruction. The command line imports this, so it imports no torch."""

import re
from dataclasses import dataclass, field
from typing import Any

from mrlr_torch.errors import InputError, require_choice, require_count, require_number

WEIGHTS = {
    "auto": ("weight", "tv_weight", "time_weight", "sparse_weight"),  # checked again once it is chosen
    "mrlr": ("weight",),
    "llr": ("weight",),
    "glr": ("weight",),
    "lps": ("weight", "sparse_weight"),
    "ftvnnr": ("weight", "tv_weight"),
    "tv": ("weight", "time_weight"),
    "mrlr-tv": ("weight", "tv_weight", "time_weight"),
    "mrlr-llr": ("weight", "time_weight"),
    "motion": ("weight", "tv_weight", "time_weight"),
    "fbp": (),
}
"""Each method, and the weights that it has."""

CHOICES = {
    "name": tuple(WEIGHTS),
    "solver": ("pdhg", "pdfp"),
    "stop": ("residual", "change"),
    "backend": ("auto", "astra", "native"),
}


def _setting(default: Any, help: str) -> Any:
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True, kw_only=True)
class Method:
    """A method with its weights and its solver, for `run`. None leaves a setting to the method.

    >>> Method(name="llr", weight=0.1, patch="8x4").patch
    (8, 4)
    """

    name: str = _setting("auto", "the method; auto is mrlr for X-ray scans and mrlr-llr for MRI")
    weight: Any = _setting("auto", "the method's main weight, or auto; MRLR also takes a list, one a level")
    tv_weight: float | None = _setting(None, "on spatial TV, in ftvnnr, mrlr-tv and motion")
    time_weight: float | None = _setting(None, "on differences in time, in tv, mrlr-tv, mrlr-llr and motion")
    sparse_weight: float | None = _setting(None, "on the sparse part, in lps")
    weight_scale: float | None = _setting(
        None, "the weights are meant for this many times attenuation per pixel"
    )
    wavelet: str = _setting("db3", "an orthogonal wavelet")
    levels: int | None = _setting(None, "wavelet levels")
    patch: Any = _setting(None, "N or HxW; MRLR also takes a list, one a level and the approximation last")
    shifts: int | None = _setting(None, "average over this many shifted patch grids")
    span: int | None = _setting(None, "the most frames in a patch")
    isotropic: bool = _setting(True, "isotropic spatial TV")
    nonnegative: bool | None = _setting(None, "keep the image at 0 or above; the default for X-ray scans")
    solver: str = _setting("pdhg", "the solver")
    iterations: int = _setting(1000, "the most iterations")
    stop: str = _setting("residual", "the stopping rule")
    tolerance: float | None = _setting(None, "of the stopping rule")
    backend: str = _setting("auto", "the projector")

    def __post_init__(self) -> None:
        for key, choices in CHOICES.items():
            require_choice("method" if key == "name" else key, getattr(self, key), choices)
        if isinstance(self.weight, str):
            if self.weight != "auto":
                raise InputError(f"the weight must be a number or 'auto', not {self.weight!r}")
        else:
            for weight in self.weight if isinstance(self.weight, list | tuple) else [self.weight]:
                require_number("the weight", weight, least=0)
        for key in ("tv_weight", "time_weight", "sparse_weight", "tolerance"):
            if getattr(self, key) is not None:
                require_number(key, getattr(self, key), least=0)
                if key.endswith("weight") and key not in WEIGHTS[self.name]:
                    raise InputError(f"the method {self.name} has no {key}")
        if self.weight_scale is not None:
            require_number("weight_scale", self.weight_scale, above=0)
        for key in ("levels", "shifts", "span", "iterations"):
            if getattr(self, key) is not None:
                require_count(key, getattr(self, key))
        if self.patch is not None:
            object.__setattr__(self, "patch", _sizes(self.patch))


def _sizes(patch: Any) -> Any:
    """Check nested sizes, and turn text such as "8x4" into the tuple that the priors take."""
    if isinstance(patch, str) and re.fullmatch(r"\d+(\s*[x×]\s*\d+)*", patch.strip()):
        patch = tuple(map(int, re.findall(r"\d+", patch)))
    if isinstance(patch, list | tuple) and patch:
        return type(patch)(map(_sizes, patch))
    return require_count("a patch size", patch)
