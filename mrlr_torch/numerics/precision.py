"""Keep torch's low-precision modes out of the operators."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch

F = TypeVar("F", bound=Callable[..., Any])

_lock = threading.Lock()
_callers = 0
_saved: list[tuple[Any, str]] = []


def _switch_off_rounding(device: torch.device) -> None:
    """Set torch's switches from the general to the specific, so that those that inherit go on doing so."""
    backends: Any = torch.backends
    if device.type == "cuda":
        switches = backends.cuda.matmul, backends.cudnn.conv
    else:
        switches = backends.mkldnn.matmul, backends.mkldnn.conv
    if any(switch.fp32_precision in ("tf32", "bf16") for switch in switches):
        for switch in (backends, backends.cudnn, *switches):
            if switch.fp32_precision != "ieee":
                _saved.append((switch, switch.fp32_precision))
                switch.fp32_precision = "ieee"


def precise(function: F) -> F:
    """Mark a function on which the low-precision modes have no effect, so that they can stay on."""
    vars(function)["is_precise"] = True
    return function


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, TF32 and bfloat16 products, whose errors of 1e-3 would break orthogonality.

    The last two are global settings of torch. They are put back when the last caller leaves.
    """
    global _callers
    if torch.compiler.is_compiling():  # a graph cannot hold the global settings
        with torch.autocast(device.type, enabled=False):
            yield
        return
    with _lock:
        _switch_off_rounding(device)
        _callers += 1
    try:
        kind = "cuda" if device.type == "cuda" and torch.cuda.is_available() else "cpu"
        with torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else nullcontext():
            yield
    finally:
        with _lock:
            _callers -= 1
            while _saved and not _callers:
                switch, setting = _saved.pop()
                switch.fp32_precision = setting
