"""`mrlr doctor`: what this machine has, and whether each back end computes the right thing."""

import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata

import numpy as np
import torch
from torch import Tensor

from mrlr_torch import __version__
from mrlr_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from mrlr_torch.operators import Operator, Projector, Wavelet
from mrlr_torch.priors import MRLR
from mrlr_torch.solvers import reconstruct

Check = tuple[str, Callable[[], float], float]
"""A name, what measures a relative error, and the largest that passes."""

CPU = torch.device("cpu")
EXACT, UNMATCHED = 1e-4, 0.1
"""Rounding in float32, and the allowance for ASTRA's CUDA projectors, which interpolate."""


def doctor() -> int:
    """Print the devices, the back ends and a line for each check. Return 1 if any failed, else 0."""
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    astra, astra_state = _astra()
    print(f"mrlr-torch {__version__}, torch {torch.__version__}, Python {platform.python_version()}")
    print(f"\ndevices\n  cpu     {platform.machine()}, threads: {torch.get_num_threads()}")
    for gpu in gpus:
        about = torch.cuda.get_device_properties(gpu)
        print(f"  {gpu}  {about.name}, {about.total_memory / 2**30:.0f} GB")
    if not gpus:
        print(
            f"  cuda    none: {'torch finds no GPU' if torch.version.cuda else 'not in this build of torch'}"
        )
    print(f"\nback ends\n  native  Numba {metadata.version('numba')}, for the CPU\n  astra   {astra_state}")
    print("\nchecks, as relative errors (the first run compiles the kernels)")
    failures = sum(not _report(*check) for check in _checks(gpus, astra))
    print(f"\n{failures} of the checks failed" if failures else "\nall checks passed")
    return int(failures > 0)


def _astra() -> tuple[bool, str]:
    try:
        import astra
    except ImportError as error:
        return False, f"not available ({error}); only CUDA needs it"
    return (
        True,
        f"ASTRA {astra.__version__}, for {'the CPU and CUDA' if astra.use_cuda() else 'the CPU only'}",
    )


def _report(name: str, measure: Callable[[], float], limit: float) -> bool:
    try:
        error = measure()
    except Exception as failure:  # a broken installation can raise anything, and the other checks still tell
        print(f"  FAILED  {name}: {failure}")
        return False
    passed = error <= limit
    print(f"  {'ok' if passed else 'FAILED':6}  {name:46} {error:8.1e}  (limit {limit:g})", flush=True)
    return passed


def _checks(gpus: list[torch.device], astra: bool) -> Iterator[Check]:
    geometries = _geometries()
    for beam, geometry in geometries.items():
        native, images = Projector(geometry, "native"), _blob(geometry)
        yield f"cpu native {beam}: adjoint", partial(_mismatch, native, images), EXACT
        for device in [CPU] * (astra and geometry.rows is None) + gpus:
            other, name = Projector(geometry, "astra"), f"{device} astra {beam}"
            limit = EXACT if device == CPU else UNMATCHED
            yield f"{name}: adjoint", partial(_mismatch, other, images.to(device)), limit
            yield f"{name}: agrees with native", partial(_gap, native, other, images, device), 0.03

    A, prior = Projector(geometries["parallel"]), MRLR(0.01, patch=4)
    images, wavelet = _blob(A.geometry), Wavelet()

    def solve(truth: Tensor) -> Tensor:
        return reconstruct(A, A(truth), prior, iterations=50, tolerance=0).image

    for device in [CPU, *gpus]:
        yield f"{device} wavelet: adjoint", partial(_mismatch, wavelet, images.to(device)), EXACT
        yield f"{device} MRLR: recovers an object", partial(_gap, torch.clone, solve, images, device), 0.1
    for gpu in gpus:
        yield (
            f"{gpu} MRLR: proximal map agrees with cpu",
            partial(_gap, prior.prox, prior.prox, images, gpu),
            EXACT,
        )


def _geometries() -> dict[str, Geometry]:
    angles = 0.1 + np.pi * (np.arange(36).reshape(12, 3).T / 36)
    flat: dict = {"angles_rad": angles, "bins": 48, "image_shape": (24, 32), "pixel_size": 0.9}
    solid: dict = flat | {"rows": 24, "image_shape": (16, 24, 32), "axis_offset_bins": 1.5}
    ends: dict = {"source_origin": 120.0, "origin_detector": 30.0}
    return {
        "parallel": ParallelBeam(**flat, axis_offset_bins=1.5),
        "fan": FanBeam(**flat, **ends),
        "parallel 3D": ParallelBeam(**solid),
        "cone": ConeBeam(**solid, **ends, source_height=0.7, plane_offset_rows=1.0),
    }


def _blob(geometry: Geometry) -> Tensor:
    """A smooth bump, off centre along every axis so that a mirrored back end shows."""
    axes = torch.meshgrid([torch.linspace(-1.2, 0.8, n) for n in geometry.image_shape], indexing="ij")
    return torch.exp(-8 * torch.stack(axes).square().sum(0)).expand(geometry.sequence_shape)


def _mismatch(operator: Operator, x: Tensor) -> float:
    """How far <A x, y> is from <x, Aᴴ y>."""
    ax = operator(x)
    y = ax * torch.linspace(0.5, 1.5, ax.shape[-1], device=ax.device)
    return abs(float((x * operator.adjoint(y)).sum() / (ax * y).sum()) - 1)


def _gap(
    expected: Callable[[Tensor], Tensor], found: Callable[[Tensor], Tensor], x: Tensor, device: torch.device
) -> float:
    """How far `found` on the device is from `expected` on the CPU."""
    wanted = expected(x)
    return float(
        torch.linalg.vector_norm(found(x.to(device)).cpu() - wanted) / torch.linalg.vector_norm(wanted)
    )
