"""Reuse the memory of large CPU tensors within a solve, as torch's allocator does on CUDA.

Without it each iteration hands its images back to the system and faults them in again, which takes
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

HUGE = 1 << 22
"""From this many bytes on NumPy asks Linux for huge pages, which fault in far sooner than torch's."""


class _Pool(defaultdict[int, list[np.ndarray]]):
    """It holds idle blocks, by size."""


_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Within it, `new_empty` and `out_like` reuse the memory of tensors that are gone."""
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
    if size < (HUGE if pool is None else SMALLEST) or not is_native(like):
        return like.new_empty(shape)
    block = pool[size].pop() if pool is not None and pool[size] else np.empty(size + 64, np.uint8)
    lease = block[-block.ctypes.data % 64 :][:size]
    if pool is not None:
        weakref.finalize(lease, _take_back, weakref.ref(pool), size, block)
    return torch.from_numpy(lease).view(like.dtype).view(shape).detach()


def _take_back(owner: "weakref.ref[_Pool]", size: int, block: np.ndarray) -> None:
    if (pool := owner()) is not None:
        pool[size].append(block)


def out_like(like: Tensor, *others: Tensor | float) -> Tensor | None:
    """Return the `out` for an elementwise function of these, shaped as the first.

    It is None under autograd, and on a GPU, where torch's own allocator reuses memory.
    """
    return None if is_tracked(like, *others) or not is_native(like) else new_empty(like)


def out_in_place(own: Tensor, *others: Tensor | float) -> Tensor | None:
    """Return `own`, which nothing else may refer to, where `out_like` would return new memory."""
    return None if is_tracked(own, *others) else own
