"""Compile kernels once for all sizes, bind each launch once, and replay it on the tensors' device."""

import inspect
from collections.abc import Callable
from itertools import repeat
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from triton.compiler import CompiledKernel

from mrlr_torch import numerics

INTERPRETED = bool(triton.knobs.runtime.interpret)
"""Whether `TRITON_INTERPRET=1` was set before the import. Kernels then run in Python, on any tensor."""

WARP = 32
"""A warp has this many threads on NVIDIA's cards. Only speed depends on it."""

ALL_REGISTERS = 255
"""A thread can have this many registers. Left alone, NVIDIA's assembler spills a few to fit more warps in."""

Block: TypeAlias = tl.tensor
"""The type of a value within a kernel: a number, a pointer, or an array of them."""

TINY = tl.constexpr(numerics.TINY)
"""The floor under a divisor that may be 0, in the form that a kernel can read."""

MOST_BOUND = 4096
"""This many launches stay bound. An iteration has about 20, and a level of the motion fit about 50."""

bound_launches: dict[tuple, Callable[..., None]] = {}
"""Compiled kernels with their grids, by all that a launch depends on besides its tensors' addresses."""

_DTYPES = repeat("dtype")

inline = triton.jit


def kernel(function: Callable[..., None]) -> Any:
    """Make a Triton kernel that is compiled once for all sizes.

    Left alone, Triton would compile again whenever a size became 1 or a multiple of 16.
    """
    parameters = inspect.signature(function).parameters.values()
    variables = [p.name for p in parameters if p.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variables)


def cdiv(count: int, size: int) -> int:
    """Return how many groups of this size hold so many things. `triton.cdiv` takes 50 times as long."""
    return -(-count // size)


def launch(function: Any, programs: int, *arguments: Any, warps: int, registers: int | None = None) -> None:
    """Queue a kernel on the current stream of the device of its first argument.

    The first launch with these sizes and types goes through Triton's search for the compiled code, which
    takes longer than a small kernel runs. Later ones replay it on their own tensors. The grid has one axis,
    since CUDA allows only 65,535 programs along the others.
    """
    device = arguments[0].get_device()
    if device >= 0 and device != torch.cuda.current_device():  # Triton takes that, whatever the tensors'
        with torch.cuda.device(device):
            return launch(function, programs, *arguments, warps=warps, registers=registers)

    signature = map(getattr, arguments, _DTYPES, arguments)  # a tensor's type, or a number itself
    key = (function.fn, device, programs, warps, registers, *signature)
    if replay := bound_launches.get(key):
        return replay(*arguments)

    options = {} if torch.version.hip else {"maxnreg": registers}  # AMD's compiler refuses this option
    grid = (programs, 1, 1)
    compiled = function[grid](*arguments, num_warps=warps, num_stages=1, enable_fp_fusion=True, **options)
    if isinstance(compiled, CompiledKernel):  # the interpreter has none
        if len(bound_launches) >= MOST_BOUND:
            bound_launches.clear()
        bound_launches[key] = compiled[grid]


@inline
def gather(pointers: Block, mask: Block = None) -> Block:
    """Load a 2D block from scattered places, with each warp along its last axis. What is masked out is 0.

    Where Triton cannot tell which axis is contiguous, 3.5 and 3.6 lay the warps along the first, and later
    versions along the last. A flat block leaves no such choice, and flattening it takes no instruction.
    """
    flat = tl.ravel(pointers)
    values = tl.load(flat) if mask is None else tl.load(flat, tl.ravel(mask), 0)
    return tl.reshape(values, pointers.shape)


@inline
def scatter(pointers: Block, values: Block, mask: Block) -> None:
    """Store a 2D block as `gather` loads one."""
    tl.store(tl.ravel(pointers), tl.ravel(values), tl.ravel(mask))


@inline
def clamp(x: Block, low: Block, high: Block) -> Block:
    return tl.minimum(tl.maximum(x, low), high)


@inline
def locate(middle: Block, inner: Block) -> Block:
    """Return this program's place in a grid `(any, middle, inner)`. It and offsets from it are in 64 bits."""
    number = tl.program_id(0).to(tl.int64)
    return number // inner // middle, number // inner % middle, number % inner
