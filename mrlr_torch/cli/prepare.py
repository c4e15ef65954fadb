"""From a file and settings to a scan that is known to run."""

import logging
from collections.abc import Sequence
from pathlib import Path

import torch

from mrlr_torch import pipeline
from mrlr_torch.cli.capacity import require_room
from mrlr_torch.cli.settings import Settings, resolve
from mrlr_torch.errors import InputError
from mrlr_torch.io.load import read
from mrlr_torch.io.memory import require_memory
from mrlr_torch.methods import Method
from mrlr_torch.operators import Projector
from mrlr_torch.scan import MRIScan, Scan

log = logging.getLogger(__name__)


def load_with_config(source: str | Path, config: str | Path) -> tuple[Scan | MRIScan, Method]:
    """The arguments of `run` for `mrlr reconstruct SOURCE --config CONFIG`, with the scan on the CPU."""
    settings = resolve(Path(config), {})
    return read_frames(Path(source), settings), settings.method


def read_frames(source: Path, settings: Settings) -> Scan | MRIScan:
    """Read a scan and cut it into its windows."""
    scan, window, stride = read(source, settings.reading), settings.setup.window, settings.setup.stride
    if isinstance(scan, MRIScan):
        if window:
            raise InputError(f"{source.name}: this is an MRI scan, to which window does not apply")
    elif window:
        require_memory(4 * scan.sinogram.nbytes * window / (stride or window), "give a longer --stride")
        return scan.windows(window, stride)
    elif scan.geometry.frames == 1:
        log.info(
            "the %d views are taken as one frame; if the object moves, --window N cuts them into frames",
            scan.geometry.views,
        )
    return scan


def place(scan: Scan | MRIScan, methods: Sequence[Method], device: str | None) -> Scan | MRIScan:
    """The scan on its device, once nothing stands in the way of these methods."""
    backend = methods[0].backend
    chosen = torch.device(device) if device else _default_device(scan, backend)
    if chosen.type == "cuda" and (chosen.index or 0) >= (count := torch.cuda.device_count()):
        seen = f"only {count} GPU(s)" if count else "no CUDA GPU"
        raise InputError(f"the device {chosen} is missing: torch sees {seen}; use --device cpu")
    for method in methods:
        require_room(scan, method, chosen)
    _require_projector(scan, backend, chosen)
    scan = scan.to(chosen)
    for method in methods:
        pipeline.check(scan, method)
    return scan


def device_of(scan: Scan | MRIScan) -> torch.device:
    return (scan.kspace if isinstance(scan, MRIScan) else scan.sinogram).device


def _default_device(scan: Scan | MRIScan, backend: str) -> torch.device:
    if torch.cuda.is_available():
        try:
            _require_projector(scan, backend, torch.device("cuda"))
            return torch.device("cuda")
        except InputError as error:
            log.info("running on the CPU: %s", error)
    return torch.device("cpu")


def _require_projector(scan: Scan | MRIScan, backend: str, device: torch.device) -> None:
    """Build the back end for one view, so that it says what it lacks."""
    if isinstance(scan, Scan):
        one_view = scan.regroup(torch.zeros(1, 1, dtype=torch.long))
        Projector(one_view.geometry, backend).engine(device, scan.sinogram.dtype)
