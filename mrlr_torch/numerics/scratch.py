"""Reuse the memory of large CPU tensors within a solve, as torch's allocator does on CUDA.

Otherwise each iteration hands its images back to the system and faults them in again, which takes
longer than most of the arithmetic on them.
"""

import math
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.numerics import is_native, is_tracked

SMALLEST = 1 << 18
"""Below this many bytes the system's allocator does as well."""

HUGE_PAGE_BYTES = 1 << 22
"""From this many bytes on NumPy asks Linux for huge pages, which fault in far sooner than torch's."""

ALIGNMENT = 64
"""A tensor begins at a multiple of this many bytes, which is a cache line."""


class _Pool(defaultdict[int, list[np.ndarray]]):
    """The idle blocks of memory, by their size in bytes."""


_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Make `new_empty` and `out_like` reuse the memory of tensors that are gone, within this context."""
    token = _pool.set(_Pool(list))
    try:
        yield
    finally:
        _pool.reset(token)


def new_empty(like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
    """Return `like.new_empty(shape)`, in recycled memory if there is any."""
    shape = like.shape if shape is None else shape
    if is_tracked():
        return like.new_empty(shape)
    size = math.prod(shape) * like.element_size()
    pool = _pool.get()
    if size < (HUGE_PAGE_BYTES if pool is None else SMALLEST) or not is_native(like):
        return like.new_empty(shape)
    block = pool[size].pop() if pool is not None and pool[size] else np.empty(size + ALIGNMENT, np.uint8)
    lease = block[-block.ctypes.data % ALIGNMENT :][:size]
    if pool is not None:
        weakref.finalize(lease, _take_back, weakref.ref(pool), size, block)
    return torch.from_numpy(lease).view(like.dtype).view(shape).detach()


def _take_back(owner: "weakref.ref[_Pool]", size: int, block: np.ndarray) -> None:
    if (pool := owner()) is not None:
        pool[size].append(block)


def writable(x: Tensor, in_place: bool) -> Tensor:
    """Return `x` for a kernel to overwrite: itself if that is allowed and it is contiguous, else a copy."""
    return x if in_place and x.is_contiguous() else new_empty(x).copy_(x)


def out_like(like: Tensor, *others: Tensor | float) -> Tensor | None:
    """Return the `out` argument for an elementwise function of `like` and `others`, shaped as `like`.

    The result is None under autograd, and on a GPU, where torch's own allocator reuses memory.
    """
    return None if is_tracked(like, *others) or not is_native(like) else new_empty(like)


def out_in_place(own: Tensor, *others: Tensor | float) -> Tensor | None:
    """Return `own` as the `out` argument of a function of it and `others`, or None under autograd.

    Nothing else may refer to `own`, which will be overwritten.
    """
    return None if is_tracked(own, *others) else own
