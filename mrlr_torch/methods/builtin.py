"""Each method that comes with the package has one entry here."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.methods.catalogue import CATALOGUE, method
from mrlr_torch.methods.settings import Method


class _OnFirstUse:
    """A module that is imported only when it is needed, so that `--help` starts without torch."""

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


@method(weights={"weight": 0.5})
def _mrlr(m: Method) -> Prior:
    """The paper's method: low rank in patches of wavelet coefficients."""
    return priors.MRLR(m.weight, m.wavelet, m.levels or 1, m.patch, shifts=m.shifts or 1, span=m.span)


@method(weights={"weight": 0.5}, small_patches=True)
def llr(m: Method) -> Prior:
    """Locally low rank: low rank in small patches of the image, to compare with."""
    return priors.LLR(m.weight, m.patch, shifts=m.shifts or 1, span=m.span)


@method(weights={"weight": 0.5})
def glr(m: Method) -> Prior:
    """Globally low rank: the frames are mixtures of a few images, to compare with."""
    return priors.GLR(m.weight, span=m.span)


@method(weights={"weight": 0.5, "sparse_weight": 1.0}, levels=3, tied={"sparse_weight": 3.5})
def lps(m: Method) -> Prior:
    """Low rank plus a part that is sparse in wavelets, to compare with.

    The sparse part alone predicts a frame's own directions best, but only the other fills in the rest.
    """
    return priors.LPlusS(m.weight, m.sparse_weight or 0, m.wavelet, m.levels or 1, span=m.span)


@method(weights={"weight": 0.3, "tv_weight": 0.2}, reach=TV_REACH)
def ftvnnr(m: Method) -> Prior:
    """Global low rank with total variation in space, to compare with."""
    return priors.FTVNNR(m.weight, m.tv_weight or 0, isotropic=m.isotropic, span=m.span)


@method(weights={"weight": 0.3, "time_weight": 1.0}, reach=TV_REACH)
def tv(m: Method) -> Prior:
    """Total variation in space and time: quick, for samples of a few uniform materials."""
    return priors.TV(m.weight, m.time_weight or 0, isotropic=m.isotropic, periodic=bool(m.periodic))


@method(weights={"weight": 0.07, "tv_weight": 0.3, "time_weight": 1.0}, reach=TV_REACH)
def mrlr_tv(m: Method) -> Prior:
    """MRLR with total variation in space and time: the first choice for X-ray scans."""
    return _mrlr(m) + _tv_in_time(m) + _tv_in_space(m)


@method(
    weights={"weight": 0.5, "tv_weight": 0.3, "time_weight": 1.0},
    small_patches=True,
    levels=2,
    reach=TV_REACH,
    recipe="mrlr_torch.methods.reweighted:TwoSolves",
)
def mrlr_reweighted(m: Method) -> Prior:
    """mrlr-tv in two solves, of which the second spares the first one's large singular values."""
    return priors.Reweighted(_mrlr(m)) + _tv_in_time(m) + _tv_in_space(m)


@method(
    weights={"weight": 0.1, "tv_weight": 0.3, "time_weight": 1.0},
    small_patches=True,
    levels=2,
    reach=TV_REACH,
)
def tnn_tv(m: Method) -> Prior:
    """The tensor nuclear norm with a cosine transform in time, and total variation."""
    return priors.TNN(m.weight, m.wavelet, m.levels or 1, m.patch) + _tv_in_time(m) + _tv_in_space(m)


@method(weights={"weight": 0.2, "time_weight": 0.1}, small_patches=True)
def mrlr_llr(m: Method) -> Prior:
    """Low rank in image and wavelet patches, and total variation in time: for MRI."""
    return llr(m) + _mrlr(m) + _tv_in_time(m)


@method(
    weights={"weight": 0.03, "tv_weight": 0.3, "time_weight": 2.5},
    modalities=["X-ray"],
    follows_motion=True,
    fallback="mrlr-tv",
)
def motion(m: Method, align: Operator) -> Prior:
    """Motion-compensated mrlr-tv, for samples that deform; gives displacement and strain."""
    return (_mrlr(m) + _tv_in_time(m)) @ align + _tv_in_space(m)


@method(
    weights=CATALOGUE["mrlr-tv"].weights,
    modalities=["X-ray"],
    parameters={
        "sudden": ("auto", "whether the prior holds the frames to the events: always, never or auto")
    },
    choices={"sudden": ("auto", "always", "never")},
    reach=TV_REACH,
    recipe="mrlr_torch.methods.events.recipe:Events",
)
def events(m: Method) -> Prior:
    """mrlr-tv with a fit of when each voxel changes: for pores that fill, and the like."""
    return mrlr_tv(m)


@method(
    weights=CATALOGUE["mrlr-tv"].weights,
    parameters=CATALOGUE["events"].parameters,
    choices=CATALOGUE["events"].choices,
    recipe="mrlr_torch.methods.best:Best",
)
def best(m: Method) -> Prior:
    """Tests motion and events against the default on held-out views, and runs the winner."""
    return mrlr_tv(m)


@method(weights={}, modalities=["X-ray"], reach=(0, 0))
def fbp(scan: Scan, m: Method) -> Tensor:
    """Filtered back-projection of each frame: for a first look, or for many views a frame."""
    view_weights = None
    if scan.periodic and scan.ray_weights is not None:
        view_weights = scan.ray_weights.flatten(2).amax(-1)
    pad = "truncation" in allowed(m.corrections)
    # A `ScanPart` knows these of the whole scan.
    mean_view = getattr(scan, "mean_view", None)
    rows = getattr(scan, "rows", slice(None))
    return solvers.fbp_of_part(scan.geometry, scan.sinogram, pad, view_weights, mean_view, rows)


@method(weights={}, recipe="mrlr_torch.methods.trained:WithNetwork")
def network(m: Method) -> None:
    """The trained network of --model alone, which brings its own prior."""


def _tv_in_time(m: Method) -> Prior:
    return priors.TV(0, m.time_weight or 0, periodic=bool(m.periodic))


def _tv_in_space(m: Method) -> Prior:
    return priors.TV(m.tv_weight or 0, isotropic=m.isotropic)
