"""Read a file into a scan in memory, by the first stages of a run."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from mrlr_torch.errors import reading
from mrlr_torch.io.read.crop import require_room_to_read
from mrlr_torch.io.read.tree import whole
from mrlr_torch.pipeline.geometry_fit import place
from mrlr_torch.pipeline.loading import frame, open_source, read, with_truth
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan import MRIScan, Scan


def load_scan(path: Path, settings: Settings, framed: bool = True) -> Scan | MRIScan:
    """Return the scan in the frames that the settings ask for, or else in the file's own."""
    run = Run(path, settings)
    with run.files:
        if not (reader := run.through(open_source).reader):
            return run.loaded
        with reading(path):
            require_room_to_read(
                max(len(run.loaded.views), len(run.loaded.frames.numbers)), reader.layout.crop
            )
        run.plan = Plan.of_one_piece(run.loaded.sequence_shape, 0)
        run.through(read, place)
        scan = run.through(frame).loaded if framed else with_truth(run.loaded, reader.layout)
        with reading(path):
            reference = (
                None
                if scan.reference is None
                else torch.from_numpy(np.array(whole(scan.reference), "f4", order="C"))
            )
        return replace(scan.read(scan.geometry), reference=reference, movie=scan.movie)
