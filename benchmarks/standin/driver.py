"""A CUDA driver for Triton that has no card. All of Triton's own launcher runs, down to the driver's call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import CompiledKernel

SHARED_BYTES = 48 * 1024
"""Every card lets a block have this much shared memory."""

MOST_THREADS = 1024
"""Every card lets a block have this many threads."""

BEFORE_ARGUMENTS = 9
"""Triton gives a launcher this many values first: the grid, the stream, the function, and its metadata."""

OnLaunch = Callable[[CompiledKernel, int, tuple], object]
"""It gets the kernel, the number of programs, and all the arguments, constants included."""


class Driver:
    """The attributes are those that Triton asks of a driver. A device is known by its target."""

    def __init__(self, target: GPUTarget, on_launch: OnLaunch) -> None:
        self.target = target
        self.on_launch = on_launch
        self.utils = SimpleNamespace(
            load_binary=lambda *_: ("module", "function", 0, 0, MOST_THREADS),
            unload_module=lambda _: None,
            get_device_properties=lambda _: {"max_shared_mem": SHARED_BYTES},
        )

    def install(self) -> "Driver":
        triton.runtime.driver.set_active(self)
        return self

    @contextmanager
    def launching(self, on_launch: OnLaunch) -> Iterator[None]:
        """Within it, launches go to this function instead."""
        former = self.on_launch
        self.on_launch = on_launch
        try:
            yield
        finally:
            self.on_launch = former

    def get_current_target(self) -> GPUTarget:
        return self.target

    def get_current_device(self) -> int:
        return self.target.arch

    def get_current_stream(self, device: int) -> int:
        return 0

    def launcher_cls(self, source: Any, metadata: Any) -> Callable[..., object]:
        compiled = source.fn.device_caches[self.get_current_device()][0].values()
        kernel = next(each for each in compiled if each.src is source)
        return lambda *values: self.on_launch(kernel, values[0], values[BEFORE_ARGUMENTS:])
