"""Decide which back end projects on a device, and whether it can be trusted there."""

from functools import partial
from importlib import import_module
from typing import Protocol

import torch
from torch import Tensor

from mrlr_torch.geometry import Circle, ConeBeam, FanBeam, Geometry
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.kernels.beams import is_separable
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics.lanczos import seeded_noise

BACKENDS = ("auto", "astra", "native", "triton")


class Backend(Protocol):
    """Projection and back-projection, as each back end's module offers: `Backend(geometry, device, dtype)`.

    A back end gets contiguous tensors of that device and dtype, with exactly one batch axis unless it has the
    attribute `takes_any_batch`.
    """

    def project(self, images: Tensor) -> Tensor: ...

    def backproject(self, sinograms: Tensor) -> Tensor: ...


def chosen_backend(name: str, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> str:
    """Return the name of the back end that runs. "auto" is settled for this geometry, device and dtype."""
    if name != "auto":
        return name
    if device.type == "cpu":
        return "native"
    variant = device, dtype, len(geometry.image_shape)
    works = device.type == "cuda" and _check("triton", geometry).passes(*variant, instead="ASTRA")
    return "triton" if works else "astra"


def open_backend(name: str, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Backend:
    """Return the back end for one of the names in `BACKENDS`. On a GPU it has passed its check."""
    name = chosen_backend(name, geometry, device, dtype)
    backend = _make(name, geometry, device, dtype)
    if device.type == "cuda":
        _check(name, geometry).require(device, dtype, len(geometry.image_shape))
    return backend


def _check(name: str, geometry: Geometry) -> SelfCheck:
    if name == "astra" and geometry.curved:
        return CURVED_ASTRA_CHECK
    return OBLIQUE_CHECK if name == "triton" and not is_separable(geometry) else CHECKS[name]


def _make(name: str, geometry: Geometry, device: torch.device, dtype: torch.dtype) -> Backend:
    return import_module(f"{__package__}.{name}").Backend(geometry, device, dtype)


def _trial(
    name: str, device: torch.device, dtype: torch.dtype, ndim: int, setup: Setup | None = None
) -> list[tuple[Tensor, Tensor]]:
    """Return pairs of a back end's results and the native one's, for projection and back-projection.

    The rays of the small fan or cone run along rows, along columns and between. Parallel beams run the same
    code.
    """
    scan: dict = {"angles_rad": [[0.1, 0.8], [1.7, 4.0]], "bins": 17, "axis_offset_bins": 0.3}
    scan |= {"source_origin": 40.0, "origin_detector": 10.0, "detector_pixel": 1.2}
    circle: Circle = FanBeam(**scan, image_shape=(11, 13))
    if ndim == 3:
        circle = ConeBeam(**scan, image_shape=(6, 11, 13), rows=7)
    g = setup.applied_to(circle.flattened(), 0).take([[0, 1], [2, 3]]) if setup else circle
    tried = _make(name, g, device, dtype)
    native = _make("native", g, torch.device("cpu"), dtype)
    x, y = (
        3 + seeded_noise(torch.empty(1, *shape, dtype=dtype))
        for shape in (g.sequence_shape, g.sinogram_shape)
    )
    return [
        (tried.project(x.to(device)), native.project(x)),
        (tried.backproject(y.to(device)), native.backproject(y)),
    ]


CHECKS = {
    "triton": SelfCheck("the Triton projector", partial(_trial, "triton"), 1e-4),
    "astra": SelfCheck("ASTRA", partial(_trial, "astra"), 0.25),  # it interpolates, so only gross faults show
}

CURVED_ASTRA_CHECK = SelfCheck(
    "ASTRA on a curved detector", partial(_trial, "astra", setup=Setup(curved=True)), 0.25
)

OBLIQUE_CHECK = SelfCheck(
    "the Triton projector for any rays", partial(_trial, "triton", setup=Setup(curved=True)), 1e-4
)
