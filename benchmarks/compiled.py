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
from mrlr_torch.kernels.gpu import eigen, runtime, wavelet
from mrlr_torch.operators.projection.triton import Backend
from mrlr_torch.priors.spectrum import JACOBI_SIZES

TARGETS = {f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 90)} | {
    "gfx90a": GPUTarget("hip", "gfx90a", 64)
}


def _projection(adjoint: bool, ndim: int, dtype: torch.dtype, size: int, oblique: bool = False) -> None:
    g = mrlr.ParallelBeam(
        angles_rad=torch.zeros(size, size),
        bins=size,
        image_shape=(size,) * ndim,
        rows=size if ndim == 3 else None,
    )
    separable = mock.patch(f"{Backend.__module__}.is_separable", lambda _: not oblique)
    with separable, mock.patch.object(runtime, "INTERPRETED", True):  # so that it takes CPU tensors
        engine = Backend(g, torch.device("cpu"), dtype)
    call, shape = (engine.backproject, g.sinogram_shape) if adjoint else (engine.project, g.sequence_shape)
    call(torch.empty(1, *shape, dtype=dtype))


def _wavelet(dtype: torch.dtype, size: int) -> None:
    for inverse in (False, True):
        wavelet.transform(
            torch.empty((size,) * 4, dtype=dtype), torch.empty(2, 6, dtype=dtype), 3, 2, inverse
        )


def _eigenvectors(n: int, dtype: torch.dtype, size: int) -> None:
    eigen.decompose(torch.empty(size, n - size % 2, n - size % 2, dtype=dtype), n)


def _variants() -> dict[str, Callable[[int], None]]:
    calls: dict[str, Callable[[int], None]] = {}
    for precision in ("float32", "float64"):
        dtype = getattr(torch, precision)
        for ndim in (2, 3):
            calls[f"projection {ndim}D, {precision}"] = partial(_projection, False, ndim, dtype)
            calls[f"back-projection {ndim}D, {precision}"] = partial(_projection, True, ndim, dtype)
            for adjoint, name in enumerate(("projection", "back-projection")):
                calls[f"oblique {name} {ndim}D, {precision}"] = partial(
                    _projection, bool(adjoint), ndim, dtype, oblique=True
                )
        calls[f"wavelet, {precision}"] = partial(_wavelet, dtype)
    for kind, dtype in ("real", torch.float64), ("complex", torch.complex128):
        calls |= {f"eigenvectors {n} × {n}, {kind}": partial(_eigenvectors, n, dtype) for n in JACOBI_SIZES}
    return calls


VARIANTS = _variants()
"""For each kernel that can be compiled, a call that launches it on a problem of a given size."""


def build(call: Callable[[], object], target: GPUTarget) -> list[CompiledKernel]:
    """What a call would launch on this target. Triton's own launcher sees the arguments, and stops short."""
    kernels, run = [], triton.JITFunction.run

    def compile_only(*arguments: Any, **options: Any) -> None:
        kernels.append(run(*arguments, **options | {"warmup": True}))

    driver = SimpleNamespace(
        get_current_target=lambda: target, get_current_device=lambda: target, get_current_stream=lambda _: 0
    )
    with (
        mock.patch.object(triton.runtime.driver, "_active", driver),
        mock.patch.object(triton.JITFunction, "run", compile_only),
        mock.patch.object(torch.version, "hip", "any" if target.backend == "hip" else None),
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
