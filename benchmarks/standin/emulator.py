"""Run the kernels that Triton compiles for an NVIDIA card on the CPU, and count what they do.

It refuses a kernel that reads or writes outside its tensors, shares memory between warps without a barrier,
or branches unevenly within a block. NVIDIA's assembler, which comes after the PTX, is not covered.
"""

import ctypes
import os
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from triton.compiler import CompiledKernel

from benchmarks.compiled import TARGETS
from mrlr_torch.kernels.gpu import runtime

from .building import HERE, built
from .driver import Driver
from .ptx import Translation

FAULTS = ("access outside its tensors", "race in shared memory", "divergent branch", "misaligned access")
SECTOR = 32
"""A card reads and writes its memory in sectors of this many bytes."""


@dataclass
class Launch:
    """What one launch did.

    Attributes:
        visits: How often a block passed each label of the PTX.
        bytes: Those of the sectors that it read, plus those that it wrote. So the cache is taken as perfect.
        requests, sectors: The warps' accesses to global memory, and the sectors that they asked for.
    """

    kernel: CompiledKernel
    programs: int
    visits: Counter[str] = field(default_factory=Counter)
    bytes: int = 0
    requests: int = 0
    sectors: int = 0


@cache
def _loaded(ptx: str) -> tuple[Any, list[str]]:
    translation = Translation(ptx)
    options = "-O1 -march=native -fwrapv -fno-strict-aliasing -fno-math-errno -ffp-contract=off -xc - -lm"
    header = (HERE / "emulator.h").read_text(encoding="utf-8")
    return ctypes.CDLL(
        built(translation.source, ["gcc", f"-I{HERE}", *options.split()], header)
    ), translation.labels


def execute(kernel: CompiledKernel, programs: int, given: tuple, counting: bool) -> Launch:
    pairs = zip(given, kernel.src.fn.params, strict=True)
    arguments = [value for value, parameter in pairs if not parameter.is_constexpr and value is not None]
    assert len({x.device for x in arguments if torch.is_tensor(x)}) == 1, "its tensors are on two devices"
    library, labels = _loaded(kernel.asm["ptx"])
    spans = {(x.data_ptr(), x.data_ptr() + x.nbytes) for x in arguments if torch.is_tensor(x) and x.numel()}
    assert all(
        x.is_contiguous() and not x.is_conj() and not x.is_neg() for x in filter(torch.is_tensor, arguments)
    )
    marks = [np.zeros(counting * ((end - start) // SECTOR + 2), np.uint8) for start, end in spans]
    ranges = [n for span, own in zip(spans, marks, strict=True) for n in (*span, counting * own.ctypes.data)]
    words = (ctypes.c_uint64 * (len(arguments) + 2))(*map(_word, arguments))
    library.launch(words, (ctypes.c_uint64 * (len(ranges) + 3))(*ranges), programs, kernel.metadata.shared)

    def taken(name: str, count: int = 1) -> list[int]:
        values = (ctypes.c_long * count).in_dll(library, name)
        found, values[:] = list(values), [0] * count
        return found

    visits = Counter(dict(zip(labels, taken("visits", len(labels)), strict=True)))
    size = SECTOR * sum(int((own & 1).sum() + (own >> 1).sum()) for own in marks)
    launch = Launch(kernel, programs, visits, size, *taken("requests"), *taken("sectors"))
    if faults := [name for name, count in zip(FAULTS, taken("faults", 4), strict=True) if count]:
        raise AssertionError(f"{kernel.name}: {', '.join(faults)}")
    return launch


def _word(argument: Any) -> int:
    if isinstance(argument, float):
        return struct.unpack("I", struct.pack("f", argument))[0]
    return argument.data_ptr() if torch.is_tensor(argument) else int(argument)


driver = Driver(TARGETS[os.environ.get("STANDIN_TARGET", "sm_80")], partial(execute, counting=False))
"""Once it is installed, Triton compiles for this target, and its launches run here."""


def emulating(watch: Callable[[Launch], None], counting: bool = False) -> AbstractContextManager[None]:
    """Within it, `watch` gets each launch, with its traffic if `counting`."""
    return driver.launching(lambda *launch: watch(execute(*launch, counting)))


@contextmanager
def compiling_for(target: str) -> Iterator[None]:
    """Within it, the card is of another kind."""
    with (
        mock.patch.object(driver, "target", TARGETS[target]),
        mock.patch.object(runtime, "bound_launches", {}),
    ):
        yield
