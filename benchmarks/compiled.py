"""What Triton's compiler makes of the GPU kernels. It needs no GPU, and nothing is run."""

import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

import mrlr_torch as mrlr
from mrlr_torch.kernels.gpu import eigen, lowrank, runtime, sampling, smearing, variation, wavelet
from mrlr_torch.kernels.variation import Variation
from mrlr_torch.operators.projection.triton import Backend
from mrlr_torch.priors.spectrum import JACOBI_SIZES

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 90)} | {
    "gfx90a": GPUTarget("hip", "gfx90a", 64)
}


def _projection(ndim: int, dtype: torch.dtype, oblique: bool, size: int) -> None:
    scan = {"angles_rad": torch.zeros(size, size), "bins": size, "image_shape": (size,) * ndim}
    ends = {"source_origin": 99.0, "origin_detector": 1.0, "rows": size}
    g = mrlr.ConeBeam(**scan, **ends) if ndim == 3 else mrlr.ParallelBeam(**scan)
    with mock.patch(f"{Backend.__module__}.is_separable", lambda _: not oblique):
        engine = Backend(g, torch.device("cpu"), dtype)
    engine.backproject(engine.project(torch.empty(1, *g.sequence_shape, dtype=dtype)))


def _wavelet(dtype: torch.dtype, size: int) -> None:
    for inverse in (False, True):
        wavelet.transform(
            torch.empty((size,) * 4, dtype=dtype), mrlr.operators.Wavelet().filters[2:], 1, inverse
        )


def _eigenvectors(n: int, dtype: torch.dtype, size: int) -> None:
    eigen.decompose(torch.empty(size, n - size % 2, n - size % 2, dtype=dtype), n, torch.empty(size))


def _low_rank(frames: int, size: int) -> None:
    z, boxes, number = torch.empty(1, frames, size, size, size), torch.empty(size, 5).long(), torch.empty(())
    grams = lowrank.grams(z, z, number, boxes, frames, size)
    lowrank.clip(z, z, z, boxes, size, (grams[:, 0], grams, z), number, number)


def _variation(kind: Variation, size: int) -> None:
    images = torch.empty((size,) * 4)
    variation.ascend(kind, images, images, images, *torch.empty(4))
    variation.total(kind, images)


def _warping(ndim: int, size: int) -> None:
    frames, places = (torch.empty(size, n, *[size] * ndim) for n in (size, ndim))
    sampling.deposit(frames, places, frames.shape[2:])
    sampling.sample(frames, places, frames)


def _smearing(size: int) -> None:
    volumes = torch.empty(size, size + 1, size, size)
    smearing.smear(volumes, volumes, [volumes] * 3, volumes, volumes)


def _variants() -> dict[str, Callable[[int], None]]:
    calls: dict[str, Callable[[int], None]] = {}
    for precision in ("float32", "float64"):
        dtype = getattr(torch, precision)
        for ndim in (2, 3):
            calls[f"projector {ndim}D, {precision}"] = partial(_projection, ndim, dtype, False)
            calls[f"oblique projector {ndim}D, {precision}"] = partial(_projection, ndim, dtype, True)
        calls[f"wavelet, {precision}"] = partial(_wavelet, dtype)
    for kind, dtype in ("real", torch.float64), ("complex", torch.complex128):
        calls |= {f"eigenvectors {n} × {n}, {kind}": partial(_eigenvectors, n, dtype) for n in JACOBI_SIZES}
    calls |= {f"low rank, {frames} frames": partial(_low_rank, frames) for frames in (16, 32, 64)}
    calls["variation in space"] = partial(_variation, Variation(1, 3, True, False))
    calls["variation in time"] = partial(_variation, Variation(1, 1, False, True))
    return calls | {"warping 3D": partial(_warping, 3), "fbp": _smearing}


VARIANTS = _variants()
"""Each of these calls launches some of the kernels on a problem of a given size."""


_RUN = triton.JITFunction.run


@contextmanager
def intercepted(target: GPUTarget, launch: Callable[[CompiledKernel, int, list], None]) -> Iterator[None]:
    """Within it, Triton's own launcher compiles for this target and stops short.

    `launch` then gets the kernel, the number of programs, and the arguments that are no constants.
    """

    def run(function: Any, *arguments: Any, grid: tuple[int], warmup: bool, **options: Any) -> None:
        pairs = zip(arguments, function.params, strict=True)
        passed = [value for value, parameter in pairs if not parameter.is_constexpr and value is not None]
        launch(_RUN(function, *arguments, grid=grid, warmup=True, **options), grid[0], passed)

    driver = SimpleNamespace(
        get_current_target=lambda: target, get_current_device=lambda: target, get_current_stream=lambda _: 0
    )
    with (
        mock.patch.object(triton.runtime.driver, "_active", driver),
        mock.patch.object(triton.JITFunction, "run", run),
        mock.patch.object(torch.version, "hip", "any" if target.backend == "hip" else None),
        mock.patch.object(runtime, "INTERPRETED", True),  # so that the projector takes CPU tensors
    ):
        yield


def build(call: Callable[[], object], target: GPUTarget) -> list[CompiledKernel]:
    """Return what a call would launch on this target."""
    kernels = []
    with intercepted(target, lambda kernel, *_: kernels.append(kernel)):
        call()
    return kernels


def cuobjdump(kernel: CompiledKernel, option: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
        command = [triton.knobs.nvidia.cuobjdump.path, option, path]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def resources(kernel: CompiledKernel) -> dict[str, int]:
    """For a thread of an NVIDIA kernel: its registers, REG, and the bytes of spills, STACK and LOCAL."""
    return {
        name: int(n) for name, n in re.findall(r"\b(REG|STACK|LOCAL):(\d+)", cuobjdump(kernel, "-res-usage"))
    }
