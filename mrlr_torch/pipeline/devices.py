"""Choose the device that a scan runs on."""

import logging
import os

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, is_out_of_memory, one_line
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import full_precision
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.operators.projection.backends import chosen_backend
from mrlr_torch.scan.base import ScanInfo

log = logging.getLogger(__name__)

CARD = "MRLR_GPU"
"""The environment variable that tells a local worker which GPU is its own.

CUDA_VISIBLE_DEVICES would come too late for a script that touches CUDA when the worker imports it.
"""

SHARERS_VARIABLE = "MRLR_WORKERS_A_GPU"
"""The environment variable that tells a local worker how many workers share its GPU."""


def choose_device(scan: ScanInfo, backend: str, name: str | None) -> torch.device:
    """Return the device that is named. Without a name, return a GPU that can run the scan, or the CPU."""
    chosen = torch.device(name) if name else _default_device(scan, backend)
    if chosen.type == "cuda" and (chosen.index or 0) >= (count := torch.cuda.device_count()):
        seen = f"only {count} GPU(s)" if count else "no CUDA GPU"
        raise InputError(f"the device {chosen} is missing: torch sees {seen}; use --device cpu")
    if chosen == torch.device("cuda"):  # add the index, as its tensors will, or self-checks would run twice
        chosen = _own_gpu()
    return chosen


def describe(scan: ScanInfo, backend: str, device: torch.device) -> str:
    """Return, for the log, the device's name and the back end that projects the scan there."""
    if (g := getattr(scan, "geometry", None)) is None:
        return name_of(device)
    return f"{name_of(device)}, with the {chosen_backend(backend, g, device, scan.dtype)} projector"


def name_of(device: torch.device) -> str:
    """Return the name of a device, for people to read."""
    if device.type != "cuda":
        return "the CPU"
    return f"{device} ({torch.cuda.get_device_properties(device).name})"


def _own_gpu() -> torch.device:
    return torch.device("cuda", int(os.environ.get(CARD) or torch.cuda.current_device()))


def _default_device(scan: ScanInfo, backend: str) -> torch.device:
    if torch.cuda.is_available():
        try:
            gpu = _own_gpu()
            GPU_CHECK.require(gpu, torch.complex64, 8)
            scan.require_support(backend, gpu)
            return gpu
        except (InputError, RuntimeError) as error:
            cause = "its memory is full" if is_out_of_memory(error) else one_line(error)
            log.warning("the GPU cannot be used: %s; the CPU takes its place, which is far slower", cause)
    return torch.device("cpu")


def _trial(device: torch.device, dtype: torch.dtype, size: int) -> list[tuple[Tensor, Tensor]]:
    """Return a GPU's result beside the CPU's, for what every method needs: torch's kernels, cuBLAS and cuFFT.

    A trial is needed because torch also lists cards that its build has no code for, and cards that another
    program holds.
    """

    def compute(x: Tensor) -> Tensor:
        with full_precision(x.device):
            return torch.fft.fft2(x @ x + x)

    x = seeded_noise(torch.empty(size, size, dtype=dtype))
    return [(compute(x.to(device)), compute(x))]


GPU_CHECK = SelfCheck("torch", _trial, 1e-4)
