"""Measure the time and the memory that a method takes."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from time import perf_counter

import torch

from mrlr_torch.errors import InputError
from mrlr_torch.jobs.run import run
from mrlr_torch.memory import take_peak
from mrlr_torch.methods import Method
from mrlr_torch.phantom import simulate


class Meter:
    """A stopwatch that leaves out its pauses and the compiling of CPU kernels, with a gauge of memory."""

    def __init__(self, device: torch.device) -> None:
        from numba.core.event import TimingListener

        self.device = device
        self._compiling = TimingListener()
        self._origin = 0.0
        self._held_before = 0.0
        self._peak = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        """Measure a block. The block should end with a pause, within which the time and the peak are read."""
        from numba.core.event import install_listener

        _warm_up(self.device)
        _release_free_memory()
        self._take_peak()
        self._held_before = self._peak = self._take_peak()
        with install_listener("numba:compiler_lock", self._compiling):
            self._origin = self._now()
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave a block out of the time and the memory."""
        began = self._now()
        self._peak = max(self._peak, self._take_peak())
        try:
            yield
        finally:
            self._take_peak()
            self._origin += self._now() - began

    def peak_bytes(self) -> float:
        """Return the most bytes that were held up to the last pause, beyond those held at the start.

        They are counted on the GPU if the method runs on one, and else in the process.
        """
        return self._peak - self._held_before

    def seconds(self) -> float:
        """Return the time so far."""
        return self._now() - self._origin

    def _now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return perf_counter() - (self._compiling.duration if self._compiling.done else 0)

    def _take_peak(self) -> float:
        """Return the most bytes held since the last call, and begin to count anew."""
        if self.device.type != "cuda":
            return take_peak()
        peak = torch.cuda.max_memory_allocated(self.device)
        torch.cuda.reset_peak_memory_stats(self.device)
        return peak


@cache
def _warm_up(device: torch.device) -> None:
    """Let the libraries finish their imports, which the first row of a process would otherwise pay for."""
    scan = simulate(size=16, views=16, step_deg=23.0, window=8).to(device)
    with suppress(InputError):  # a card without a projector can still run MRI
        run(scan, Method(name="mrlr-tv", weight=0.01, iterations=5, corrections="none"))


def _release_free_memory() -> None:
    """Give freed memory back to the system, or a row would reuse an earlier row's without it showing."""
    with suppress(OSError, AttributeError, TypeError):  # only the GNU C library has it
        ctypes.CDLL(None).malloc_trim(0)
