"""Read a scan whole if its run fits in memory, and otherwise outline it for a run in pieces."""

import math
from contextlib import ExitStack
from pathlib import Path

import torch

from mrlr_torch.errors import TooLarge
from mrlr_torch.io.build import Layout, build_scan
from mrlr_torch.io.errors import reading
from mrlr_torch.io.load import open_scan
from mrlr_torch.io.memory import allowance, limited
from mrlr_torch.jobs.capacity import HEADROOM, free_bytes, gpu_workspace, require_disk, require_room
from mrlr_torch.jobs.large.outline import Outline, cutter_for, rough_geometry, scratch_bytes, stand_in
from mrlr_torch.jobs.prepare import choose_device, make_frames
from mrlr_torch.jobs.settings import Settings
from mrlr_torch.methods.preflight import DATA_COPIES, image_copies
from mrlr_torch.pieces.plan import BYTES
from mrlr_torch.scan import BaseScan


def read_or_outline(
    source: Path,
    settings: Settings,
    files: ExitStack,
    *,
    budget: float | None = None,
    cut: bool = False,
    sharers: int = 1,
    output: Path | None = None,
) -> BaseScan:
    """The scan in its frames. One that cannot run even in pieces is read whole, for `place` to refuse.

    Args:
        files: An `Outline` reads from its file until this is closed.
        budget: Outline it in any case, for pieces of this many bytes.
        cut: Outline it in any case.
        sharers: How many processes will share this machine's memory.
        output: Pieces for which its disk has no room are refused before the long survey.
    """
    with reading(source):
        layout = open_scan(source, settings.reading, files)
    if not isinstance(layout, Layout):
        return make_frames(layout, settings)
    g = rough_geometry(layout, settings)
    device = choose_device(stand_in(g), settings.method.backend, settings.setup.device)
    cutter = cutter_for(g, settings, device, budget or _budget(settings, device, sharers, stand_in(g)))
    least = image_copies(cutter.method, len(g.image_shape), device) * math.prod(g.sequence_shape)
    least = BYTES * (least + DATA_COPIES * math.prod(g.sinogram_shape))

    def whole() -> BaseScan:
        with reading(source):
            scan = build_scan(layout)
        return make_frames(scan, settings)

    if not (budget or cut) and least <= free_bytes(device):
        try:
            require_room(scan := whole(), settings.method, device)
            return scan
        except TooLarge:
            scan = None
    if rounds := cutter.rounds(g):
        if output and budget is None:
            require_disk(output, scratch_bytes(g, sum(layout.views), rounds))
        with reading(source):
            outline = Outline.of(layout, settings, device, cutter.budget)
    return outline if rounds and outline else whole()


def _budget(settings: Settings, device: torch.device, sharers: int, scan: BaseScan) -> float:
    """For one piece. A given limit holds for each process, so that any number of them have one plan."""
    with limited(None):
        machine = HEADROOM * free_bytes(torch.device("cpu")) / sharers
    budget = min(allowance(), machine)
    if device.type == "cuda":
        budget = min(
            budget, HEADROOM * free_bytes(device) - gpu_workspace(scan, settings.method, scan.sequence_shape)
        )
    return budget
