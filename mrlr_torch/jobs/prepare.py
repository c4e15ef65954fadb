"""From a file and settings to a scan that is known to run."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, one_line
from mrlr_torch.io.load import read
from mrlr_torch.io.memory import require_memory
from mrlr_torch.jobs.capacity import require_room
from mrlr_torch.jobs.settings import Settings, resolve
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.methods import Method
from mrlr_torch.methods.preflight import check
from mrlr_torch.numerics import full_precision
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.scan import BaseScan

log = logging.getLogger(__name__)

AnyScan = TypeVar("AnyScan", bound=BaseScan)

PHASE_COPIES = 10
"""Of the data: they and their weights joined up, then in two frames each, with padding and new weights."""


def load_with_config(source: str | Path, config: str | Path) -> tuple[BaseScan, Method]:
    """The arguments of `run` for `mrlr reconstruct SOURCE --config CONFIG`, with the scan on the CPU."""
    settings = resolve(Path(config), {})
    return read_frames(Path(source), settings), settings.method


def read_frames(source: Path, settings: Settings) -> BaseScan:
    """Read a scan and cut it into its windows or phases."""
    return make_frames(read(source, settings.reading), settings)


def make_frames(scan: AnyScan, settings: Settings) -> AnyScan:
    """Cut a scan into its windows or phases."""
    window, stride = settings.setup.window, settings.setup.stride
    if settings.setup.phases:
        require_memory(PHASE_COPIES * scan.data.nbytes, "read less of the scan, with --binning or --rows")
        return scan.phases(settings.setup.phases)
    if settings.reading.phase is not None:
        log.warning("the phase is not used; --phases N sorts the views by it")
    if window:
        require_memory(4 * scan.data.nbytes * window / (stride or window), "give a longer --stride")
        return scan.windows(window, stride)
    if scan.sequence_shape[0] == 1 and scan.modality == "X-ray":
        log.info(
            "the %d views are taken as one frame; if the object moves, --window N cuts them into frames",
            scan.data.shape[1],
        )
    return scan


def place(scan: BaseScan, methods: Sequence[Method], device: str | None) -> BaseScan:
    """The scan on its device, once nothing stands in the way of these methods."""
    backend = methods[0].backend
    chosen = choose_device(scan, backend, device)
    for method in methods:
        require_room(scan, method, chosen)
    scan.require_support(backend, chosen)
    scan = scan.to(chosen)
    for method in methods:
        check(scan, method)
    return scan


def choose_device(scan: BaseScan, backend: str, name: str | None) -> torch.device:
    """The one that is named, or else a GPU if it can run the scan."""
    chosen = torch.device(name) if name else _default_device(scan, backend)
    if chosen.type == "cuda" and (chosen.index or 0) >= (count := torch.cuda.device_count()):
        seen = f"only {count} GPU(s)" if count else "no CUDA GPU"
        raise InputError(f"the device {chosen} is missing: torch sees {seen}; use --device cpu")
    if chosen == torch.device("cuda"):  # as its tensors will name it, so that no check is made twice
        chosen = torch.device("cuda", torch.cuda.current_device())
    return chosen


def _default_device(scan: BaseScan, backend: str) -> torch.device:
    if torch.cuda.is_available():
        try:
            gpu = torch.device("cuda", torch.cuda.current_device())
            GPU_CHECK.require(gpu, torch.complex64, 8)
            scan.require_support(backend, gpu)
            return gpu
        except (InputError, RuntimeError) as error:
            log.info("running on the CPU: %s", one_line(error))
    return torch.device("cpu")


def _trial(device: torch.device, dtype: torch.dtype, size: int) -> list[tuple[Tensor, Tensor]]:
    """What every method needs: torch's own kernels, cuBLAS and cuFFT.

    torch also lists cards that its build has no code for, and cards that another program holds.
    """

    def compute(x: Tensor) -> Tensor:
        with full_precision(x.device):
            return torch.fft.fft2(x @ x + x)

    x = seeded_noise(torch.empty(size, size, dtype=dtype))
    return [(compute(x.to(device)), compute(x))]


GPU_CHECK = SelfCheck("torch", _trial, 1e-4)
