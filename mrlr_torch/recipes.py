"""From a method's settings to its prior."""

import math
from dataclasses import replace

from mrlr_torch.errors import InputError
from mrlr_torch.methods import WEIGHTS, Method
from mrlr_torch.priors import FTVNNR, GLR, LLR, MRLR, TV, LPlusS, Prior

SPAN = 64
"""Longer sequences are cut into blocks of frames, which keeps the cost in proportion to their length."""


def with_defaults(method: Method, shape: tuple[int, ...]) -> Method:
    """Fill in the structure of the prior for sequences of this shape."""
    volume = len(shape) > 3
    patch = {"llr": 4 if volume else 8}.get(method.name, 16 if volume else 64)
    return replace(
        method,
        levels=method.levels or (3 if method.name == "lps" else 2),
        patch=method.patch or patch,
        shifts=method.shifts or 1,
        span=method.span or SPAN,
    )


def unit_weights(method: Method, shape: tuple[int, ...]) -> dict[str, float]:
    """Weights in their usual proportions, scaled to remove white noise of unit variance."""
    frames, *space = shape
    size = method.patch
    while isinstance(size, list) and method.name != "llr":
        size = size[0]
    sides = list(size) if isinstance(size, list | tuple) else [size]
    sides = space if method.name in ("glr", "lps", "ftvnnr") else sides * (len(space) // len(sides))
    pixels = math.prod(map(min, sides, space))
    nuclear = pixels**0.5 + min(frames, method.span or frames) ** 0.5  # the largest singular value of noise
    weights = {
        "tv": {"weight": 1.0, "time_weight": 1.0},
        "lps": {"weight": nuclear, "sparse_weight": 2.0},
        "ftvnnr": {"weight": nuclear, "tv_weight": 0.5},
    }.get(method.name, {"weight": nuclear, "tv_weight": 1.0, "time_weight": 2.0})
    return {key: weights[key] for key in WEIGHTS[method.name]}


def build_prior(m: Method) -> Prior:
    """The prior of a method whose settings are all filled in."""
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
        case "mrlr" | "mrlr-tv" | "motion":
            low_rank = MRLR(m.weight, m.wavelet, m.levels, m.patch, shifts=m.shifts, span=m.span)
            return low_rank + TV(tv, time, isotropic=m.isotropic)
    raise InputError(f"the method {m.name} has no prior")
