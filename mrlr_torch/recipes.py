"""From a scan and a method's settings to the problem that they state."""

import math
from dataclasses import replace

from torch import Tensor

from mrlr_torch.methods import WEIGHTS, Method
from mrlr_torch.operators import CartesianMRI, Operator, Projector
from mrlr_torch.priors import FTVNNR, GLR, LLR, MRLR, TV, LPlusS, Prior
from mrlr_torch.priors.named import SPAN
from mrlr_torch.scan import MRIScan, Scan
from mrlr_torch.solvers import Problem

PROPORTIONS = {
    "lps": {"weight": 0.5, "sparse_weight": 1.0},
    "ftvnnr": {"weight": 0.3, "tv_weight": 0.2},
    "tv": {"weight": 0.3, "time_weight": 1.0},
    "mrlr-tv": {"weight": 0.07, "tv_weight": 0.3, "time_weight": 1.0},
    "mrlr-llr": {"weight": 0.2, "time_weight": 0.1},
    "motion": {"weight": 0.03, "tv_weight": 0.3, "time_weight": 2.5},
}
"""Where the search for weights begins, in units of the noise that each norm has to remove."""


def forward_model(scan: Scan | MRIScan, backend: str = "auto") -> tuple[Operator, Tensor, Tensor | None]:
    """The operator, data and ray weights of a scan, on its device."""
    if isinstance(scan, MRIScan):
        return CartesianMRI(scan.coil_maps, scan.mask), scan.kspace * scan.mask[:, None], None
    return Projector(scan.geometry, backend).to(scan.sinogram.device), scan.sinogram, scan.ray_weights


def pose(scan: Scan | MRIScan, method: Method) -> Problem:
    """The problem without its prior."""
    operator, data, ray_weights = forward_model(scan, method.backend)
    return Problem.pose(operator, data, ray_weights=ray_weights, nonnegative=method.nonnegative)


def with_defaults(method: Method, scan: Scan | MRIScan) -> Method:
    """Fill in the method's name and the structure of its prior."""
    volume, mri = len(scan.sequence_shape) > 3, isinstance(scan, MRIScan)
    name = method.name if method.name != "auto" else "mrlr-llr" if mri else "mrlr"
    local = mri or name in ("llr", "mrlr-llr")  # aliasing is noise-like, but streaks cross the whole image
    return replace(
        method,
        name=name,
        levels=method.levels or (3 if name == "lps" else 1 if local else 2),
        patch=method.patch or ((4 if local else 8) if volume else (8 if local else 64)),
        shifts=method.shifts or (4 if mri else 1),
        span=method.span or SPAN,
    )


def proportions(method: Method, shape: tuple[int, ...]) -> dict[str, float]:
    """The method's weights in their usual balance, for noise of unit variance in each pixel."""
    frames, *space = shape
    size = method.patch
    while isinstance(size, list) and method.name != "llr":
        size = size[0]
    sides = list(size) if isinstance(size, list | tuple) else [size]
    sides = space if method.name in ("glr", "lps", "ftvnnr") else sides * (len(space) // len(sides))
    usual = dict(PROPORTIONS.get(method.name, {"weight": 0.5}))
    if method.name != "tv":  # the largest singular value of a patch of noise
        usual["weight"] *= (
            math.prod(map(min, sides, space)) ** 0.5 + min(frames, method.span or frames) ** 0.5
        )
    return {key: usual[key] for key in WEIGHTS[method.name] if key != "time_weight" or frames > 1}


def build_prior(m: Method, align: Operator | None = None) -> Prior:
    """The prior of a method with all its settings filled in. What spans frames acts after `align`."""
    assert m.levels and m.shifts
    tv, time = m.tv_weight or 0.0, m.time_weight or 0.0
    match m.name:
        case "glr":
            return GLR(m.weight, span=m.span)
        case "llr":
            return LLR(m.weight, m.patch, shifts=m.shifts, span=m.span)
        case "lps":
            return LPlusS(m.weight, m.sparse_weight or 0.0, m.wavelet, m.levels, span=m.span)
        case "ftvnnr":
            return FTVNNR(m.weight, tv, isotropic=m.isotropic, span=m.span)
        case "tv":
            return TV(m.weight, time, isotropic=m.isotropic)
    temporal = MRLR(m.weight, m.wavelet, m.levels, m.patch, shifts=m.shifts, span=m.span) + TV(0, time)
    if m.name == "mrlr-llr":
        return LLR(m.weight, m.patch, shifts=m.shifts, span=m.span) + temporal
    return (temporal if align is None else temporal @ align) + TV(tv, isotropic=m.isotropic)
