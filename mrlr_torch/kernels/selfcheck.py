"""Try a GPU kernel on a tiny problem before trusting it with a real one."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, is_out_of_memory, one_line

log = logging.getLogger(__name__)

Variant = tuple[torch.device, torch.dtype, int]
"""The device, the type, and a size such as the number of axes decide which compiled code runs."""

_strict = False


@contextmanager
def without_fallbacks() -> Iterator[None]:
    """Make a kernel that fails its trial raise `InputError`, so that no fallback passes for the kernel.

    The context holds for all threads, since autograd has its own on a GPU.
    """
    global _strict
    former = _strict
    _strict = True
    try:
        yield
    finally:
        _strict = former


class SelfCheck:
    """The trial of a GPU kernel against the CPU, which is made once for each `Variant` of the kernel.

    Args:
        name: What messages call the kernel.
        trial: A function of a variant that returns pairs: what the device computes, and what the CPU does.
        limit: The largest relative error that passes.
    """

    def __init__(self, name: str, trial: Callable[..., list[tuple[Tensor, Tensor]]], limit: float) -> None:
        self.name = name
        self.trial = trial
        self.limit = limit
        self.verdicts: dict[Variant, bool] = {}

    def error(self, device: torch.device, dtype: torch.dtype, size: int) -> float:
        """Return the largest relative error in the trial."""
        with torch.device("cpu"):  # whatever the user's default is
            pairs = self.trial(device, dtype, size)
        errors = [(found.cpu() - right).norm() / right.norm() for found, right in pairs]
        return float(torch.stack(errors).max())

    def require(self, device: torch.device, dtype: torch.dtype, size: int) -> None:
        """Raise `InputError` unless this variant of the kernel passes its trial."""
        if self.verdicts.get((device, dtype, size)):
            return
        try:
            error = self.error(device, dtype, size)
        except Exception as failure:  # a compiler or a driver can raise anything
            if isinstance(failure, InputError) or is_out_of_memory(failure):
                raise  # an InputError already says why, and a full card is no verdict on the kernel
            raise InputError(f"{self.name} does not run on {device}: {one_line(failure)}") from failure
        if not error <= self.limit:
            raise InputError(f"{self.name} is wrong on {device}: it differs from the CPU by {error:.1e}")
        self.verdicts[device, dtype, size] = True

    def passes(self, device: torch.device, dtype: torch.dtype, size: int, instead: str) -> bool:
        """Tell whether the kernel passes. If not, the log says why, once, and that `instead` is used."""
        if _strict:
            self.require(device, dtype, size)
        elif (device, dtype, size) not in self.verdicts:
            try:
                self.require(device, dtype, size)
            except InputError as fault:
                self.verdicts[device, dtype, size] = False
                level = logging.WARNING if find_spec("triton") else logging.INFO
                log.log(level, "using %s, since %s", instead, fault)
        return self.verdicts[device, dtype, size]
