"""The checks of `mrlr doctor`: every GPU kernel, every back end, and small reconstructions."""

import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module, metadata

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError, one_line
from mrlr_torch.geometry import ConeBeam, FanBeam, Geometry, ParallelBeam
from mrlr_torch.kernels.selfcheck import SelfCheck, without_fallbacks
from mrlr_torch.methods.motion import edges, regulariser, render
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.operators import Operator, Projector, Wavelet, sampling, wavelet
from mrlr_torch.operators.projection import backends
from mrlr_torch.pipeline.devices import GPU_CHECK
from mrlr_torch.priors import MRLR, spectrum, svt
from mrlr_torch.solvers import backprojection, fused, passes, reconstruct

Check = tuple[str, Callable[[], float], float]
"""A check: its name, a function that measures a relative error, and the largest error that passes."""

CPU = torch.device("cpu")
ROUNDING_LIMIT = 1e-4
"""The relative error that rounding in float32 stays below."""

ASTRA_WEIGHTS_LIMIT = 0.03
"""The relative error allowed between ASTRA's projector and ours, whose weights differ."""

ASTRA_ADJOINT_LIMIT = 0.1
"""The relative error allowed for ASTRA's back-projection on CUDA, which is not an exact adjoint."""

BINS_A_PIXEL = 4
"""The width of a pixel in the check of coarse pixels, in detector bins."""

COARSE_PIXELS_LIMIT = 0.25
"""The relative error allowed when ASTRA back-projects noise onto coarse pixels.

A back-projection that takes only one sample in each pixel errs by over 1.
"""

RECOVERY_LIMIT = 0.1
"""The relative error allowed in a short reconstruction of a smooth object."""

SINGULAR_VALUE_THRESHOLD = 8.0
"""A threshold in the middle of the singular values of noise with 64 rows."""


BY_AXES = {
    "projector": backends.CHECKS["triton"],
    "projector for any rays": backends.OBLIQUE_CHECK,
    "wavelets": wavelet.CHECK,
    "total variation": fused.VARIATION_CHECK,
    "warping": sampling.CHECK,
    "fbp": backprojection.CHECK,
    "motion's rendering": render.CHECK,
    "motion's edges": edges.CHECK,
    "motion's penalty": regulariser.CHECK,
}
"""The checks of the kernels that serve images and volumes."""

KERNELS: dict[str, tuple[SelfCheck, torch.dtype, int]] = {
    **{
        f"{name}, {ndim}D": (check, torch.float32, ndim) for name, check in BY_AXES.items() for ndim in (2, 3)
    },
    "the solver's passes": (passes.CHECK, torch.float32, 1),
    **{f"low rank, {n} frames": (fused.LOW_RANK_CHECK, torch.float32, n) for n in fused.LOW_RANK_SIZES},
    **{
        f"eigenvectors, {kind} {n} × {n}": (spectrum.CHECK, dtype, n)
        for kind, dtype in (("real", torch.float64), ("complex", torch.complex128))
        for n in spectrum.JACOBI_SIZES
    },
}
"""Every Triton kernel, in each variant that a run in single precision can take."""


@dataclass(frozen=True)
class Machine:
    """The GPUs, and for each optional back end the devices that it serves and a line about it."""

    gpus: list[torch.device]
    triton: tuple[list[torch.device], str]
    astra: tuple[list[torch.device], str]

    @staticmethod
    def found() -> "Machine":
        gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
        return Machine(gpus, _triton(gpus), _astra(gpus))

    def lines(self) -> Iterator[str]:
        yield f"\ndevices\n  cpu     {platform.machine()}, threads: {torch.get_num_threads()}"
        for gpu in self.gpus:
            about = torch.cuda.get_device_properties(gpu)
            yield f"  {gpu}  {about.name}, {about.total_memory / 2**30:.0f} GB"
        if not self.gpus:
            cause = "torch finds no GPU" if torch.version.cuda else "not in this build of torch"
            yield f"  cuda    none: {cause}"
        yield "\nback ends\n  native  Numba, for the CPU"
        yield f"  triton  {self.triton[1]}\n  astra   {self.astra[1]}"

    def backends_on(self, device: torch.device) -> list[str]:
        serving = {"native": [CPU], "triton": self.triton[0], "astra": self.astra[0]}
        return [name for name, devices in serving.items() if device in devices] or ["auto"]


def all_checks(machine: Machine) -> Iterator[Check]:
    """Yield every check for a machine. With Triton, a broken kernel fails instead of falling back."""
    for gpu in machine.gpus:
        yield f"{gpu} torch's own kernels", partial(GPU_CHECK.error, gpu, torch.complex64, 8), GPU_CHECK.limit
        if gpu in machine.triton[0]:
            yield from kernel_checks(gpu)
        else:
            yield f"{gpu} kernels", _without_triton, 0
    devices = {"triton": machine.triton[0], "astra": machine.astra[0]}
    for name, measure, limit in (*_projection_checks(devices), *_other_checks(machine.gpus)):
        yield name, without_fallbacks()(measure) if machine.triton[0] else measure, limit


def kernel_checks(gpu: torch.device) -> Iterator[Check]:
    """Yield each Triton kernel's self-check: the trial at first use that decides whether it falls back."""
    for name, (check, dtype, size) in KERNELS.items():
        yield f"{gpu} kernel: {name}", partial(check.error, gpu, dtype, size), check.limit


def _without_triton() -> float:
    raise InputError("without Triton, all fall back on slower ways; on Linux, run pip install triton")


def _triton(gpus: list[torch.device]) -> tuple[list[torch.device], str]:
    """Return the devices that Triton serves, and a line about it. Without a GPU it is not imported."""
    try:
        version = import_module("triton").__version__ if gpus else metadata.version("triton")
    except Exception as error:  # one that was built for another system can raise anything
        return [], f"not available ({one_line(error)}); only a GPU needs it"
    return gpus, f"Triton {version}, for GPUs"


def _astra(gpus: list[torch.device]) -> tuple[list[torch.device], str]:
    try:
        import astra
    except Exception as error:
        return [], f"not available ({one_line(error)}); only a GPU without Triton needs it"
    if astra.use_cuda():
        return [CPU, *gpus], f"ASTRA {astra.__version__}, for the CPU and CUDA"
    return [CPU], f"ASTRA {astra.__version__}, for the CPU only"


def _projection_checks(devices: dict[str, list[torch.device]]) -> Iterator[Check]:
    """Yield the checks of each beam: its adjoints, and that the other back ends agree with the native."""
    others = [(backend, device) for backend in devices for device in devices[backend]]
    for beam, geometry in _geometries().items():
        native = Projector(geometry, "native")
        images = _blob(geometry)
        coarse = replace(
            geometry,
            pixel_size=BINS_A_PIXEL * geometry.orbit.pitch,
            image_shape=tuple(n // BINS_A_PIXEL for n in geometry.image_shape),
        )
        noise = seeded_noise(torch.empty(geometry.sinogram_shape))
        yield f"cpu native {beam}: adjoint", partial(_adjoint_error, native, images, CPU), ROUNDING_LIMIT
        for backend, device in others:
            if device == CPU and geometry.rows is not None:
                continue
            other = Projector(geometry, backend)
            name = f"{device} {backend} {beam}"
            fine = ROUNDING_LIMIT if backend == "triton" else ASTRA_WEIGHTS_LIMIT
            aliased = ROUNDING_LIMIT if backend == "triton" else COARSE_PIXELS_LIMIT
            adjoint = ASTRA_ADJOINT_LIMIT if backend == "astra" and device != CPU else ROUNDING_LIMIT
            back_projections = Projector(coarse, "native").H, Projector(coarse, backend).H
            yield f"{name}: adjoint", partial(_adjoint_error, other, images, device), adjoint
            yield f"{name}: agrees with native", partial(_disagreement, native, other, images, device), fine
            yield f"{name}: coarse pixels", partial(_disagreement, *back_projections, noise, device), aliased


def _other_checks(gpus: list[torch.device]) -> Iterator[Check]:
    """Yield the checks of wavelets, thresholding and MRLR.

    Each makes its own prior, so that without PyWavelets only those that need it fail.
    """
    A = Projector(_geometries()["parallel"])
    images = _blob(A.geometry)

    def solve(truth: Tensor) -> Tensor:
        return reconstruct(A, A(truth), MRLR(0.01, patch=4), iterations=50, tolerance=0).image

    def prox(x: Tensor) -> Tensor:
        return MRLR(0.01, patch=4).prox(x)

    def wavelet_error(device: torch.device) -> float:
        return _adjoint_error(Wavelet(), images, device)

    for device in [CPU, *gpus]:
        yield f"{device} wavelet: adjoint", partial(wavelet_error, device), ROUNDING_LIMIT
        for kind, dtype in ("real", torch.float32), ("complex", torch.complex64):
            matrices = seeded_noise(torch.empty(40, 64, 24, dtype=dtype))
            agreement = partial(
                _disagreement, _by_svd, partial(svt, threshold=SINGULAR_VALUE_THRESHOLD), matrices, device
            )
            yield f"{device} {kind} thresholding: agrees with the SVD", agreement, ROUNDING_LIMIT
        yield (
            f"{device} MRLR: recovers an object",
            partial(_disagreement, torch.clone, solve, images, device),
            RECOVERY_LIMIT,
        )
    for gpu in gpus:
        for kind, x in ("real", images), ("complex", torch.complex(images, images.flip(-1))):
            yield (
                f"{gpu} {kind} MRLR: agrees with cpu",
                partial(_disagreement, prox, prox, x, gpu),
                ROUNDING_LIMIT,
            )


def _by_svd(matrices: Tensor) -> Tensor:
    u, values, vh = torch.linalg.svd(matrices, full_matrices=False)
    return (u * (values - SINGULAR_VALUE_THRESHOLD).relu().unsqueeze(-2)) @ vh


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
    """Return a smooth bump, off centre along every axis so that a mirrored back end shows."""
    axes = torch.meshgrid([torch.linspace(-1.2, 0.8, n) for n in geometry.image_shape], indexing="ij")
    return torch.exp(-8 * torch.stack(axes).square().sum(0)).expand(geometry.sequence_shape)


def _adjoint_error(operator: Operator, x: Tensor, device: torch.device) -> float:
    """Return how far <A x, y> is from <x, Aᴴ y>."""
    x = x.to(device)
    ax = operator(x)
    y = ax * torch.linspace(0.5, 1.5, ax.shape[-1], device=ax.device)
    return abs(float((x * operator.adjoint(y)).sum() / (ax * y).sum()) - 1)


def _disagreement(
    expected: Callable[[Tensor], Tensor], found: Callable[[Tensor], Tensor], x: Tensor, device: torch.device
) -> float:
    """Return how far `found` on the device is from `expected` on the CPU."""
    wanted = expected(x)
    difference = found(x.to(device)).cpu() - wanted
    return float(torch.linalg.vector_norm(difference) / torch.linalg.vector_norm(wanted))
