"""Read a file into a scan in memory, by the first stages of a run."""

from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
import torch

from mrlr_torch.errors import reading
from mrlr_torch.io.read.crop import require_room_to_read
from mrlr_torch.io.read.tree import whole
from mrlr_torch.pipeline.geometry_fit import fit_open_geometry
from mrlr_torch.pipeline.loading import cut_into_frames, open_source, read, with_truth
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan import MRIScan, Scan
from mrlr_torch.scan.framed import FramedViews


@torch.no_grad()
def load_scan(path: Path, settings: Settings, framed: bool = True) -> Scan | MRIScan:
    """Return the scan in the frames that the settings ask for or, unless `framed`, in the file's own."""
    run = Run(path, settings)
    with run.files:
        source = open_source(run)
        if source.reader is None:
            return cast(MRIScan, source.scan)
        layout = source.reader.layout
        scan = cast(FramedViews, source.scan)
        with reading(path):
            require_room_to_read(max(len(scan.views), len(scan.frames.numbers)), layout.crop)
        loaded = fit_open_geometry(run.store, read(run.store, source, fits=True))
        if framed:
            scan = cast(FramedViews, cut_into_frames(run, loaded).scan)
        else:
            scan = with_truth(cast(FramedViews, loaded.scan), layout)
        truth = None
        if scan.reference is not None:
            with reading(path):
                truth = torch.from_numpy(np.array(whole(scan.reference), "f4", order="C"))
        return replace(scan.read(scan.geometry), reference=truth, movie=scan.movie)
