"""A whole reconstruction: from a scan and a method's settings to images."""

import logging
import math
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.filtered import fbp
from mrlr_torch.journal import Journal
from mrlr_torch.methods import WEIGHTS, Method
from mrlr_torch.motion import estimate_motion
from mrlr_torch.operators import Warp
from mrlr_torch.priors import NuclearNorm
from mrlr_torch.recipes import build_prior, pose, proportions, with_defaults
from mrlr_torch.scan import MRIScan, Scan
from mrlr_torch.tuning import choose_weights

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `run` returns.

    Attributes:
        image, converged, history: As in `Result`, of the last solve.
        method: With every choice filled in. Running it gives the same image without the search.
        motion: From the method "motion", `(T, 2, H, W)`: the point whose mean position is pixel p lies at
            p + motion[t] in frame t, in pixels along rows and columns. `operators.Warp` takes it.
    """

    image: Tensor
    method: Method
    converged: bool = True
    history: dict[str, list[float]] = field(default_factory=dict)
    motion: Tensor | None = None


def check(scan: Scan | MRIScan, method: Method) -> None:
    """Raise now what `run` would raise later, without allocating anything of the image's size."""
    method, (frames, *space) = with_defaults(method, scan), scan.sequence_shape
    if isinstance(scan, MRIScan):
        if method.name in ("fbp", "motion"):
            raise InputError(f"the method {method.name} is for X-ray scans, and this one is MRI")
        if method.nonnegative:
            raise InputError("an MRI image is complex, so it cannot be non-negative")
    if method.name == "motion" and len(space) == 3:
        raise InputError("the method motion is for 2D scans; choose one row, or the method mrlr-tv")
    if method.name == "motion" and frames == 1:
        raise InputError("the method motion needs several frames, and the scan is one; cut it into windows")
    if method.name != "fbp":
        sample = replace(method, weight=1.0) if method.weight == "auto" else method
        for norm, _, weight, _ in build_prior(sample).over(len(space)).terms():
            if isinstance(norm, NuclearNorm):
                list(norm.tilings(scan.sequence_shape, weight))


def memory_needed(scan: Scan | MRIScan, method: Method) -> int:
    """About the most bytes that `run` holds at once, from shapes alone."""
    data = scan.kspace if isinstance(scan, MRIScan) else scan.sinogram
    method = with_defaults(method, scan)
    ndim, shifts = len(scan.sequence_shape) - 1, method.shifts or 1
    duals = {
        "fbp": [0],
        "glr": [1],
        "lps": [2, 2],
        "ftvnnr": [1, ndim],
        "tv": [ndim, 1],
        "mrlr-tv": [shifts, ndim, 1],
        "mrlr-llr": [shifts, shifts, 1],
        "motion": [shifts, ndim, 1, 2],
    }.get(method.name, [shifts])
    state = 2 + sum(duals)  # the old and the new one, and during a search the one it started from
    images = state * (3 if method.weight == "auto" else 2) + 4 * max(duals) + 2
    return (images * math.prod(scan.sequence_shape) + 16 * data.numel()) * data.element_size()


@torch.no_grad()
def run(
    scan: Scan | MRIScan,
    method: Method | None = None,
    *,
    progress: bool = False,
    journal: Journal | None = None,
) -> Outcome:
    """Reconstruct a scan as the `mrlr reconstruct` command does, on the scan's device.

    >>> import mrlr_torch as mrlr
    >>> outcome = mrlr.run(mrlr.phantom.simulate(size=32, window=40), mrlr.Method(name="mrlr-tv"))
    >>> outcome.image.shape, outcome.method.tv_weight > 0
    (torch.Size([9, 32, 32]), True)
    """
    method, journal = method or Method(), journal or Journal()
    check(scan, method)
    if method.name == "fbp":
        assert isinstance(scan, Scan)
        return Outcome(fbp(scan.geometry, scan.sinogram), method)
    method, displacement, align = _in_own_units(with_defaults(method, scan), scan), None, None
    steady = scan
    if method.name == "motion":
        assert isinstance(scan, Scan)
        motion = cache(partial(estimate_motion, scan, progress, journal.pause))
        displacement = journal.once("displacement", lambda: motion().displacement).to(scan.sinogram)
        drift = journal.once("drift", lambda: motion().drift).to(scan.sinogram)
        steady = replace(scan, sinogram=scan.sinogram - drift)
        align = Warp(displacement, scan.geometry.image_shape, balanced=True)
        margin = (displacement.shape[-1] - scan.geometry.image_shape[-1]) // 2
        displacement = torch.nn.functional.pad(displacement, [-margin] * 4)

    build, usual = partial(build_prior, align=align), proportions(method, scan.sequence_shape)
    open_weights = {key: unit for key, unit in usual.items() if getattr(method, key) in (None, "auto")}
    weights: dict[str, Any]
    if method.weight == "auto":
        weights = choose_weights(steady, method, open_weights, build, journal, progress)
        log.info(
            "chose %s", " ".join(f"--{key.replace('_', '-')} {value:g}" for key, value in weights.items())
        )
    else:
        level = float(torch.tensor(method.weight, dtype=torch.float64).mean()) / usual["weight"]
        weights = {key: level * unit for key, unit in open_weights.items()}
    method = replace(method, **weights)

    problem = pose(steady, method).with_prior(build(method))
    options = {"solver": method.solver, "stop": method.stop, "tolerance": method.tolerance}
    result = journal.solve("final", problem, method.iterations, progress=progress and method.name, **options)
    return Outcome(result.image, method, result.converged, result.history, displacement)


def _in_own_units(method: Method, scan: Scan | MRIScan) -> Method:
    """Apply `weight_scale`. Weights scale as the image does."""
    if method.weight_scale is None:
        return method
    factor = method.weight_scale * (scan.geometry.pixel_size if isinstance(scan, Scan) else 1)
    given = {
        key: getattr(method, key)
        for key in WEIGHTS[method.name]
        if getattr(method, key) not in (None, "auto")
    }
    scaled: dict[str, Any] = {
        key: (torch.tensor(value, dtype=torch.float64) / factor).tolist() for key, value in given.items()
    }
    return replace(method, weight_scale=None, **scaled)
