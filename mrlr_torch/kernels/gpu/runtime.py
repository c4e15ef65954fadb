"""Compile kernels once for all sizes, and launch them on the tensors' device."""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl

INTERPRETED = bool(triton.knobs.runtime.interpret)
"""Whether `TRITON_INTERPRET=1` was set before the import, so that kernels run in Python, on any tensor."""

WARP = 32
"""Threads in a warp, on NVIDIA's cards. Only speed depends on it."""

ALL_REGISTERS = 255
"""A thread can have this many. Unless it is told so, NVIDIA's assembler spills a few to fit more warps in."""

Block: TypeAlias = tl.tensor
"""Within a kernel: a number, a pointer, or an array of them."""

inline = triton.jit


def kernel(function: Callable[..., None]) -> Any:
    """Left alone, Triton would compile again whenever a size became 1 or a multiple of 16."""
    parameters = inspect.signature(function).parameters.values()
    variables = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variables)


def launch(function: Any, programs: int, *arguments: Any, warps: int, registers: int | None = None) -> None:
    """Queue a kernel on the current stream of the device of its first argument.

    The grid has one axis, since CUDA allows only 65,535 programs along the others.
    """
    options = {} if torch.version.hip else {"maxnreg": registers}  # AMD's compiler refuses this option
    with torch.cuda.device_of(arguments[0]):  # Triton takes the current device, whatever the tensors'
        function[(programs,)](*arguments, num_warps=warps, num_stages=1, enable_fp_fusion=True, **options)


@inline
def clamp(x: Block, low: Block, high: Block) -> Block:
    return tl.minimum(tl.maximum(x, low), high)


@inline
def locate(middle: Block, inner: Block) -> Block:
    """This program's place in a grid `(any, middle, inner)`. It is in 64 bits, and so are offsets from it."""
    number = tl.program_id(0).to(tl.int64)
    return number // inner // middle, number // inner % middle, number % inner
