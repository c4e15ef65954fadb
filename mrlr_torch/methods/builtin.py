"""Each method that comes with the package has one entry here."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.methods.catalogue import CATALOGUE, NETWORK, method
from mrlr_torch.methods.settings import Method


class _OnFirstUse:
    """It imports a module only when that is needed, so that `--help` starts without torch."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.name), name)


if TYPE_CHECKING:
    from torch import Tensor

    from mrlr_torch import priors
    from mrlr_torch.operators import Operator
    from mrlr_torch.priors import Prior
    from mrlr_torch.scan import Scan
    from mrlr_torch.solvers import fbp as solvers
else:
    priors = _OnFirstUse("mrlr_torch.priors")
    solvers = _OnFirstUse("mrlr_torch.solvers.fbp")

TV_REACH = (4, 4)
"""Total variation in space holds a slab's ends in place, so four slices hide them."""

ALL_FRAMES = 1 << 30
"""With this reach, time is never cut into blocks."""


@method(weights={"weight": 0.5})
def _mrlr(m: Method) -> Prior:
    """This is low rank in patches of wavelet coefficients."""
    return priors.MRLR(m.weight, m.wavelet, m.levels or 1, m.patch, shifts=m.shifts or 1, span=m.span)


@method(weights={"weight": 0.5}, small_patches=True)
def llr(m: Method) -> Prior:
    """This is low rank in patches of the image."""
    return priors.LLR(m.weight, m.patch, shifts=m.shifts or 1, span=m.span)


@method(weights={"weight": 0.5})
def glr(m: Method) -> Prior:
    """This is low rank of the whole sequence."""
    return priors.GLR(m.weight, span=m.span)


@method(weights={"weight": 0.5, "sparse_weight": 1.0}, levels=3, tied={"sparse_weight": 3.5})
def lps(m: Method) -> Prior:
    """The sequence is a low-rank part plus one that is sparse in wavelets.

    The sparse part alone predicts a frame's own directions best, but only the other fills in the rest.
    """
    return priors.LPlusS(m.weight, m.sparse_weight or 0, m.wavelet, m.levels or 1, span=m.span)


@method(weights={"weight": 0.3, "tv_weight": 0.2}, reach=TV_REACH)
def ftvnnr(m: Method) -> Prior:
    """This is global low rank with spatial total variation."""
    return priors.FTVNNR(m.weight, m.tv_weight or 0, isotropic=m.isotropic, span=m.span)


@method(weights={"weight": 0.3, "time_weight": 1.0}, reach=TV_REACH)
def tv(m: Method) -> Prior:
    """This is total variation in space and time."""
    return priors.TV(m.weight, m.time_weight or 0, isotropic=m.isotropic, periodic=bool(m.periodic))


@method(weights={"weight": 0.07, "tv_weight": 0.3, "time_weight": 1.0}, reach=TV_REACH)
def mrlr_tv(m: Method) -> Prior:
    """This is MRLR with total variation in time and space."""
    return _mrlr(m) + _tv_in_time(m) + _tv_in_space(m)


@method(weights={"weight": 0.2, "time_weight": 0.1}, small_patches=True)
def mrlr_llr(m: Method) -> Prior:
    """This is low rank in patches of the image and of its wavelets, with total variation in time."""
    return llr(m) + _mrlr(m) + _tv_in_time(m)


@method(
    weights={"weight": 0.03, "tv_weight": 0.3, "time_weight": 2.5},
    modalities=["X-ray"],
    follows_motion=True,
    fallback="mrlr-tv",
)
def motion(m: Method, align: Operator) -> Prior:
    """This is `mrlr-tv`, with all that spans frames acting along the paths of the motion."""
    return (_mrlr(m) + _tv_in_time(m)) @ align + _tv_in_space(m)


@method(
    weights=CATALOGUE["mrlr-tv"].weights,
    modalities=["X-ray"],
    parameters={"sudden": ("auto", "whether the frames keep close to the events: always, never or auto")},
    reach=(ALL_FRAMES, TV_REACH[1]),
)
def events(m: Method) -> Prior:
    """This is `mrlr-tv`, and then the same about a fit of when each voxel changes."""
    return mrlr_tv(m)


CATALOGUE["events"] = replace(CATALOGUE["events"], times_events=True)


@method(weights={}, modalities=["X-ray"], reach=(0, 0))
def fbp(scan: Scan, m: Method) -> Tensor:
    """Reconstruct each frame by filtered back-projection."""
    weights = scan.ray_weights.flatten(2).amax(-1) if scan.periodic and scan.ray_weights is not None else None
    pad = "truncation" in allowed(m.corrections)
    whole = getattr(scan, "mean_view", None), getattr(scan, "rows", slice(None))  # as a `ScanPart` has them
    return solvers.fbp_of_part(scan.geometry, scan.sinogram, pad, weights, *whole)


@method(weights={})
def network(m: Method) -> None:
    """The trained network of `--model` brings its own prior."""


CATALOGUE[NETWORK] = replace(CATALOGUE[NETWORK], iterative=True)  # it has no weights, but models the data


def _tv_in_time(m: Method) -> Prior:
    return priors.TV(0, m.time_weight or 0, periodic=bool(m.periodic))


def _tv_in_space(m: Method) -> Prior:
    return priors.TV(m.tv_weight or 0, isotropic=m.isotropic)
