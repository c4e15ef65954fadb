"""`mrlr demo` reconstructs a moving phantom by several methods, and draws them. It keeps the scan too."""

import logging
from collections.abc import Sequence
from itertools import count
from pathlib import Path

import numpy as np
import torch

from mrlr_torch.cli import console
from mrlr_torch.errors import require_count
from mrlr_torch.geometry import ParallelBeam
from mrlr_torch.io.write.scans import save_scan
from mrlr_torch.jobs.compare import Comparison
from mrlr_torch.phantom import simulate
from mrlr_torch.scan import Scan
from mrlr_torch.store.atomic import check_output

log = logging.getLogger(__name__)

_FRAMES = 16
"""The number of frames, which is enough for an animation."""

_WINDOW = 23
"""The number of views in a frame, as in the paper's scan of several turns."""

_STEP_DEG = 8.0
"""The angle between views, with which a frame covers just over half a turn."""


def demo(output: Path, overwrite: bool, size: int, methods: Sequence[str], device: str | None = None) -> None:
    """Run `mrlr demo` with its parsed arguments."""
    with console.checking():
        size = require_count("the size", size, least=16)
        flags = {"device": device}
        # A stand-in of the right size lets a wrong method or too large an image be refused at once.
        beam = ParallelBeam(angles_rad=np.zeros((_FRAMES, 1)), bins=1, image_shape=(size, size))
        Comparison.of(Scan(torch.ones(beam.sinogram_shape), beam), methods, None, flags, [], False)
        output.mkdir(parents=True, exist_ok=True)
        scan_file, *figures = _free_names(output, overwrite)
        for path in scan_file, *figures:
            check_output(path, overwrite)
    log.info(
        "scanning a moving phantom: %d frames of %d × %d, each from %d views", _FRAMES, size, size, _WINDOW
    )
    scan = simulate(size=size, views=_FRAMES * _WINDOW, step_deg=_STEP_DEG, window=_WINDOW)
    save_scan(scan_file, scan, overwrite=overwrite)
    log.info("wrote %s", scan_file)
    comparison = Comparison.of(scan, methods, None, flags, figures, overwrite)
    console.print_scores(comparison.run(console.shows_bars()))


def _free_names(folder: Path, overwrite: bool) -> list[Path]:
    """Return names for the scan, the figure and the animation, numbered if an earlier demo has left any."""
    tags = ("" if number == 1 else f"-{number}" for number in count(1))
    names = ("scan{}.npz", "comparison{}.png", "animation{}.gif")
    choices = ([folder / name.format(tag) for name in names] for tag in tags)
    return next(paths for paths in choices if overwrite or not any(path.exists() for path in paths))
