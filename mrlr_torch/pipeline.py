"""A whole reconstruction: from a scan and a method's settings to images."""

import logging
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.filtered import fbp
from mrlr_torch.journal import Journal
from mrlr_torch.methods import Method
from mrlr_torch.operators import CartesianMRI, Operator, Projector
from mrlr_torch.recipes import build_prior, unit_weights, with_defaults
from mrlr_torch.scan import MRIScan, Scan
from mrlr_torch.solvers import Problem

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `run` returns.

    Attributes:
        image, converged, history: As in `Result`, of the last solve.
        method: With every choice filled in. Running it gives the same image without the search.
        motion: From the method "motion": `(T - 1, ndim, *space)`, how many pixels each point of a frame
            has moved along each axis by the next frame.
    """

    image: Tensor
    method: Method
    converged: bool = True
    history: dict[str, list[float]] = field(default_factory=dict)
    motion: Tensor | None = None


def forward_model(scan: Scan | MRIScan, backend: str = "auto") -> tuple[Operator, Tensor, Tensor | None]:
    """The operator, data and ray weights of a scan, on its device."""
    if isinstance(scan, MRIScan):
        return CartesianMRI(scan.coil_maps, scan.mask), scan.kspace * scan.mask[:, None], None
    return Projector(scan.geometry, backend).to(scan.sinogram.device), scan.sinogram, scan.ray_weights


def check(scan: Scan | MRIScan, method: Method) -> None:
    """Raise now what `run` would raise later, without allocating anything of the image's size."""
    if isinstance(scan, MRIScan) and method.name in ("fbp", "motion"):
        raise InputError(f"the method {method.name} is for X-ray scans, and this one is MRI")


def memory_needed(scan: Scan | MRIScan, method: Method) -> int:
    """About the most bytes that `run` holds at once, from shapes alone."""
    data = scan.kspace if isinstance(scan, MRIScan) else scan.sinogram
    return (12 * math.prod(scan.sequence_shape) + 12 * data.numel()) * data.element_size()


@torch.no_grad()
def run(
    scan: Scan | MRIScan,
    method: Method | None = None,
    *,
    progress: bool = False,
    journal: Journal | None = None,
) -> Outcome:
    """Reconstruct a scan as the `mrlr reconstruct` command does, on the scan's device."""
    method, journal = method or Method(), journal or Journal()
    check(scan, method)
    if method.name == "fbp":
        assert isinstance(scan, Scan)
        return Outcome(fbp(scan.geometry, scan.sinogram), method)
    method = with_defaults(method, scan.sequence_shape)
    operator, data, ray_weights = forward_model(scan, method.backend)
    problem = Problem.pose(operator, data, ray_weights=ray_weights, nonnegative=method.nonnegative)
    units = unit_weights(method, scan.sequence_shape)
    level = (
        0.01 * float(problem.misfit.data.abs().max())
        if method.weight == "auto"
        else method.weight / units["weight"]
    )
    method = replace(
        method, **{k: level * v for k, v in units.items() if getattr(method, k) in (None, "auto")}
    )
    result = journal.solve(
        "final",
        problem.with_prior(build_prior(method)),
        method.iterations,
        solver=method.solver,
        stop=method.stop,
        tolerance=method.tolerance,
        progress=progress and method.name,
    )
    return Outcome(result.image, method, result.converged, result.history)
