"""The methods, one entry each. Flags, checks, defaults and the memory estimate all follow from it.

Priors are reached through `mrlr`, which imports them on first use, so that `--help` needs no torch.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import mrlr_torch as mrlr
from mrlr_torch.corrections.choice import allowed

if TYPE_CHECKING:
    from torch import Tensor

    from mrlr_torch.methods.settings import Method
    from mrlr_torch.operators import Operator
    from mrlr_torch.priors import Prior
    from mrlr_torch.scan import Scan

Function = TypeVar("Function", bound=Callable[..., Any])

DEFAULT_METHODS = {"X-ray": "mrlr-tv", "MRI": "mrlr-llr"}
"""What the method `auto` stands for, by the scan's modality."""

WEIGHTED_METHODS = {"X-ray": "mrlr", "MRI": "mrlr-llr"}
"""The same, if a weight is given. A number means something for one method only, so these never change."""


@dataclass(frozen=True)
class Entry:
    """A method's function, with the arguments of `method`."""

    function: Callable[..., Any]
    weights: Mapping[str, float]
    small_patches: bool
    levels: int | None
    modalities: Collection[str]
    follows_motion: bool
    tied: Mapping[str, float]
    fallback: str | None

    @property
    def iterative(self) -> bool:
        return bool(self.weights)


CATALOGUE: dict[str, Entry] = {}


def method(
    *,
    weights: Mapping[str, float],
    small_patches: bool = False,
    levels: int | None = None,
    modalities: Collection[str] = tuple(DEFAULT_METHODS),
    follows_motion: bool = False,
    tied: Mapping[str, float] | None = None,
    fallback: str | None = None,
) -> Callable[[Function], Function]:
    """Offer a function from settings to a prior as a method, under its name with `-` for `_`.

    Args:
        weights: Those that it has, each with the value at which the search begins, in units of the
            noise that its norm has to remove. `weight` belongs to the prior's first term. A method
            without weights is direct: its function maps a scan and the settings to the image.
        small_patches: Default to small patches and one wavelet level.
        levels: The default number of wavelet levels, if it is not the usual one.
        modalities: The kinds of scan that it takes.
        follows_motion: The motion is fitted first. The function also gets the operator that aligns frames.
        tied: Weights whose balance held-out data cannot judge, each with the factor on its usual
            proportion at which the search keeps it.
        fallback: The method to use instead, unless this one predicts held-out data better.
    """

    def register(function: Function) -> Function:
        entry = Entry(
            function, weights, small_patches, levels, modalities, follows_motion, tied or {}, fallback
        )
        CATALOGUE[function.__name__.strip("_").replace("_", "-")] = entry
        return function

    return register


def build_prior(m: Method, align: Operator | None = None) -> Prior:
    """The prior of a method whose settings are filled in."""
    entry = CATALOGUE[m.name]
    return (
        entry.function(m, align or mrlr.operators.Identity()) if entry.follows_motion else entry.function(m)
    )


@method(weights={"weight": 0.5})
def _mrlr(m: Method) -> Prior:
    """Low rank in patches of wavelet coefficients."""
    return mrlr.MRLR(m.weight, m.wavelet, m.levels or 1, m.patch, shifts=m.shifts or 1, span=m.span)


@method(weights={"weight": 0.5}, small_patches=True)
def llr(m: Method) -> Prior:
    """Low rank in patches of the image."""
    return mrlr.LLR(m.weight, m.patch, shifts=m.shifts or 1, span=m.span)


@method(weights={"weight": 0.5})
def glr(m: Method) -> Prior:
    """Low rank of the whole sequence."""
    return mrlr.GLR(m.weight, span=m.span)


@method(weights={"weight": 0.5, "sparse_weight": 1.0}, levels=3, tied={"sparse_weight": 3.5})
def lps(m: Method) -> Prior:
    """A low-rank part plus one that is sparse in wavelets.

    The sparse part alone predicts a frame's own directions best, but only the other fills in the rest.
    """
    return mrlr.LPlusS(m.weight, m.sparse_weight or 0, m.wavelet, m.levels or 1, span=m.span)


@method(weights={"weight": 0.3, "tv_weight": 0.2})
def ftvnnr(m: Method) -> Prior:
    """Global low rank with spatial total variation."""
    return mrlr.FTVNNR(m.weight, m.tv_weight or 0, isotropic=m.isotropic, span=m.span)


@method(weights={"weight": 0.3, "time_weight": 1.0})
def tv(m: Method) -> Prior:
    """Total variation in space and time."""
    return mrlr.TV(m.weight, m.time_weight or 0, isotropic=m.isotropic, periodic=bool(m.periodic))


@method(weights={"weight": 0.07, "tv_weight": 0.3, "time_weight": 1.0})
def mrlr_tv(m: Method) -> Prior:
    """MRLR with total variation in time and space."""
    return _mrlr(m) + _tv_in_time(m) + _tv_in_space(m)


@method(weights={"weight": 0.2, "time_weight": 0.1}, small_patches=True)
def mrlr_llr(m: Method) -> Prior:
    """Low rank in patches of both the image and its wavelet coefficients, with total variation in time."""
    return llr(m) + _mrlr(m) + _tv_in_time(m)


@method(
    weights={"weight": 0.03, "tv_weight": 0.3, "time_weight": 2.5},
    modalities=["X-ray"],
    follows_motion=True,
    fallback="mrlr-tv",
)
def motion(m: Method, align: Operator) -> Prior:
    """`mrlr-tv`, with all that spans frames acting along the paths of the motion."""
    return (_mrlr(m) + _tv_in_time(m)) @ align + _tv_in_space(m)


@method(weights={}, modalities=["X-ray"])
def fbp(scan: Scan, m: Method) -> Tensor:
    """Filtered back-projection of each frame."""
    weights = scan.ray_weights.flatten(2).amax(-1) if scan.periodic and scan.ray_weights is not None else None
    pad = "truncation" in allowed(m.corrections)
    return mrlr.fbp(scan.geometry, scan.sinogram, pad=pad, view_weights=weights)


def _tv_in_time(m: Method) -> Prior:
    return mrlr.TV(0, m.time_weight or 0, periodic=bool(m.periodic))


def _tv_in_space(m: Method) -> Prior:
    return mrlr.TV(m.tv_weight or 0, isotropic=m.isotropic)
