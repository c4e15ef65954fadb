"""Compile kernels once, and run them on torch's threads.

Numba's own pools are not used: they fight torch's for the cores, and some of them do not survive a
fork or two callers at once. Kernels release the GIL instead, and `spread` calls them from the OpenMP
team that torch already keeps.
"""

import ctypes
import gc
import logging
import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from threading import get_ident
from typing import Any

import numba
import numpy as np
import torch
from numba import extending
from numba.core import event
from numpy.typing import DTypeLike, NDArray

from mrlr_torch.kernels.cpu.simd import LINE

log = logging.getLogger(__name__)

LEAST_VALUES = 1 << 15
"""A task takes at least this many values, or handing it to a thread would take longer than doing it."""

_Worker = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
"""Numba's options for all kernels.

Without Numba's run-time system a kernel cannot allocate, so its caller hands it `scratch`. In return no
reference is counted in its loops, and it compiles in half the time.
"""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use. The code is cached beside the source or, failing that, in the user's cache."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(nogil=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper of a hot loop into its callers. `njit` would do so again for each constant."""
    return extending.register_jitable(forceinline=True, **_OPTIONS)(function)


class _Compiling(event.Listener):
    """A listener that says once why the first result of a new installation is late, and shortens the wait.

    Compiling makes so many objects that the garbage collector would keep searching torch's, unless frozen.
    """

    announced = frozen = False

    def on_start(self, compiling: Any) -> None:
        if self._is_kernel(compiling):
            if not self.announced:
                log.info(
                    "compiling the CPU kernels for this processor; they are kept, so this wait comes once"
                )
            self.announced = True
            self.frozen = not gc.get_freeze_count()
            if self.frozen:  # else the program has frozen its own, which must stay so
                gc.freeze()

    def on_end(self, compiling: Any) -> None:
        if self._is_kernel(compiling) and self.frozen:
            gc.unfreeze()

    @staticmethod
    def _is_kernel(compiling: Any) -> bool:
        dispatcher = compiling.data["dispatcher"]
        return dispatcher.py_func.__module__.startswith(__package__) and "nogil" in dispatcher.targetoptions


event.register("numba:compile", _Compiling())


def scratch(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray:
    """Return zeros that start on a cache line. A store that straddles two costs double."""
    room = np.zeros(math.prod(shape) + LINE, dtype)
    skip = -room.ctypes.data % LINE // room.itemsize
    return room[skip : skip + len(room) - LINE].reshape(shape)


def per_thread(make: Callable[..., Any]) -> Callable[..., Any]:
    """Make a workspace once for each thread and set of arguments, and not for each task."""
    made = cache(lambda thread, *arguments: make(*arguments))
    return lambda *arguments: made(get_ident(), *arguments)


def _find_team() -> Any:
    """Return `GOMP_parallel` of the OpenMP library that torch is linked to, if it has one."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes = [_Worker, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start


def _forget_team() -> None:
    global _team
    _team = None


_team = _find_team()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_team)  # the team's threads stay behind in the parent


def shares(count: int, values: int, grain: int = 1) -> list[tuple[int, int]]:
    """Cut `range(count)`, which takes so many values in all, into shrinking pieces that end together.

    Pieces are multiples of `grain`, unless a thread would then have none.
    """
    threads = torch.get_num_threads()
    cuts = [0]
    grain = max(min(grain, -(-count // threads)), -(-count // max(values // LEAST_VALUES, 1)))
    while left := count - cuts[-1]:
        cuts.append(cuts[-1] + min(left, grain * max(1, left // ((2 * threads - 1) * grain))))
    return list(pairwise(cuts))


def spread(function: Callable[..., None], tasks: Iterable[tuple[int, ...]], *arguments: Any) -> None:
    """Call `function(*task, *arguments)` for each task, on `torch.get_num_threads()` threads."""
    queue = list(tasks)
    pending = iter(queue)
    failures = []

    def work(_: object = None) -> None:
        try:
            for task in pending:
                function(*task, *arguments)
        except BaseException as failure:  # nothing can be raised through C
            failures.append(failure)

    threads = torch.get_num_threads()
    if threads == 1 or len(queue) <= 1:
        work()
    elif _team is not None:
        _team(_Worker(work), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(work, range(threads))
    if failures:
        raise failures[0]
