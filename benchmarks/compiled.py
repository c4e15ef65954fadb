"""What Triton's compiler makes of the GPU kernels. It needs no GPU, and nothing is run."""

import re
import subprocess
import tempfile
from collections.abc import Callable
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
from mrlr_torch.kernels.gpu import (
    backprojection,
    eigen,
    lowrank,
    regulariser,
    rendering,
    runtime,
    sampling,
    staggering,
    variation,
    wavelet,
)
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
            torch.empty((size,) * 4, dtype=dtype), 3, mrlr.operators.Wavelet().filters[2:], 1, inverse
        )


def _eigenvectors(n: int, dtype: torch.dtype, size: int) -> None:
    eigen.decompose(torch.empty(size, n - size % 2, n - size % 2, dtype=dtype), n, torch.empty(size))


def _low_rank(frames: int, size: int) -> None:
    z, boxes, number = torch.empty(1, frames, size, size, size), torch.empty(size, 5).long(), torch.empty(())
    sizes = frames, size, size, size, size
    grams = lowrank.grams(z, z, number, boxes, sizes)
    lowrank.clip(z, z, z, boxes, sizes, (grams[:, 0], grams, z), number, number)


def _passes(size: int) -> None:
    image = torch.empty(size)
    staggering.before_penalties([image] * 5, image, image, True)
    staggering.after_penalties([image] * 4, image, image, True)


def _variation(kind: Variation, size: int) -> None:
    images = torch.empty((size,) * 4)
    variation.ascend(kind, images, images.shape, images, images, *torch.empty(4))
    variation.total(kind, images, images.shape)


def _motion(size: int) -> None:
    """The sizes grow within one number of levels of blocks, each of which has a launch."""
    image = torch.empty(size, size, 16 + size)
    carrier = rendering.Carrier(
        [torch.empty(n, 1 + size) for n in image.shape], rendering.Numbers(*[1.0] * 5)
    )
    nodes = torch.empty(size, 3 + size % 2, *[1 + size] * 3)
    frames, kept = carrier.carry(image, nodes)
    carrier.pull_back(image, nodes, frames, kept, frames)
    variation.add_smooth_gradient(image, image, image, image)
    taps = [torch.empty(size).long(), torch.empty(size).long(), image]
    regulariser.bending_gradient(image[0], taps, image, image, image[0])
    regulariser.rank_slopes(image.double(), image.double(), image, image)


def _warping(ndim: int, size: int) -> None:
    frames, places = (torch.empty(size, n, *[size] * ndim) for n in (size, ndim))
    sampling.deposit(frames, places, frames.shape[2:])
    sampling.sample(frames, places, frames)


def _backprojection(size: int) -> None:
    volumes = torch.empty(size, size + 1, size, size)
    backprojection.backproject(volumes, volumes, [volumes] * 3, volumes, volumes)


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
    calls["the solver's passes"] = _passes
    calls["variation in space"] = partial(_variation, Variation(1, 3, True, False))
    calls["variation in time"] = partial(_variation, Variation(1, 1, False, True))
    return calls | {"warping 3D": partial(_warping, 3), "fbp": _backprojection, "motion fit 3D": _motion}


VARIANTS = _variants()
"""Each of these calls launches some of the kernels on a problem of a given size."""


def build(call: Callable[[], object], target: GPUTarget) -> list[CompiledKernel]:
    """Return what a call would launch on this target. Triton's own launcher compiles, and stops short."""
    kernels, run = [], triton.JITFunction.run

    def compile_only(function: Any, *arguments: Any, warmup: bool, **options: Any) -> None:
        kernels.append(run(function, *arguments, warmup=True, **options))

    driver = SimpleNamespace(
        get_current_target=lambda: target, get_current_device=lambda: target, get_current_stream=lambda _: 0
    )
    with (
        mock.patch.object(triton.runtime.driver, "_active", driver),
        mock.patch.object(triton.JITFunction, "run", compile_only),
        mock.patch.object(torch.version, "hip", "any" if target.backend == "hip" else None),
        mock.patch.object(runtime, "INTERPRETED", True),  # so that the projector takes CPU tensors
    ):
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
