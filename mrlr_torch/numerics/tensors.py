"""What every operator needs from torch: a choice of path, a precision, and eager execution."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

TINY = 1e-30
"""A floor under a divisor that may be 0. It is far below any measured value, and float32 still holds it."""


def is_native(x: Tensor) -> bool:
    """Tell whether the Numba kernels can read `x`: it is in host memory, and no fake or other subclass."""
    return x.is_cpu and type(x) in (Tensor, torch.nn.Parameter) and x.numel() > 0


def is_on_gpu(x: Tensor) -> bool:
    """Tell whether the Triton kernels can read `x`."""
    return x.is_cuda and type(x) in (Tensor, torch.nn.Parameter) and x.numel() > 0


def is_tracked(*values: object) -> bool:
    """Tell whether autograd, `torch.func` or the compiler follows these tensors. That rules out `out=`."""
    if torch.compiler.is_compiling():
        return True
    if torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0:
        return True
    return torch.is_grad_enabled() and any(isinstance(v, Tensor) and v.requires_grad for v in values)


def at_least_single(x: Tensor) -> Tensor:
    """Return `x` in float32, unless it already has that precision or more."""
    return x if x.dtype == torch.float32 else x.to(torch.promote_types(x.dtype, torch.float32))


def as_complex(x: Tensor) -> Tensor:
    """Return `x` as complex numbers, in single precision at least."""
    return x.to(torch.promote_types(x.dtype, torch.complex64))


def real_like(value: Tensor, x: Tensor) -> Tensor:
    """Return a real `value` on the device of `x` and in its precision."""
    return value.to(x.device, x.real.dtype)


def along_batch(values: Tensor, x: Tensor) -> Tensor:
    """Return a number for each sample, or one for all, in a shape that broadcasts to the batch `x`."""
    return values.reshape(*values.shape, *[1] * (x.ndim - values.ndim)) if values.ndim else values


def square_norm(x: Tensor, keep: int = 0) -> Tensor:
    """Return the sum of squared magnitudes over all but the first `keep` axes."""
    if is_on_gpu(x) and not keep:  # a GPU sums in a tree, which is accurate in one stage
        return torch.linalg.vector_norm(x).square()
    parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    rows = parts.reshape(*x.shape[:keep], -1, x.shape[-1] * (2 if x.is_complex() else 1))
    return torch.linalg.vector_norm(rows, dim=-1).square().sum(-1)  # two stages keep float32 accurate


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Keep `torch.compile` out of `function`, without importing the compiler in other programs."""

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        chosen = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return chosen(*args, **kwargs)

    call.__code__ = call.__code__.replace(co_name=function.__name__)  # the compiler's limits count by code
    return wraps(function)(call)
