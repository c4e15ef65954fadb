"""Read Tescan XRE's `data settings XRE.txt`, with the TIFF files of the projections, flats and darks."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.containers.folder import entries, is_tiff
from mrlr_torch.io.read.containers.header import Header
from mrlr_torch.io.read.containers.tiff import stack_of_files
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.trajectory import combined, either_sense, tilted

log = logging.getLogger(__name__)

DATA = "images"

_SENSE = 1
"""The sense of rotation for a Direction of 1, as a measured scan shows it."""

_UNCALIBRATED_PIXELS = 0.1
"""A centre of rotation (COR) this near to the source's column (HC) is the default, and not measured."""


def recognises(node: Any) -> bool:
    """Return whether a node is the settings of a Tescan XRE scan."""
    return isinstance(node, Header) and node.maker == "Tescan XRE"


def describe(header: Header) -> Recording:
    """Return what Tescan's settings file says about its scan."""
    source, source_detector, pixel = (
        require_number(key, header.number(key), above=0) for key in ("SOD", "SDD", "Pixel size")
    )
    folder = header.path.parent
    stated = int(header.number("number projections", 0))
    prefixes = [f"{name}_" for name in (header.text("basename"), "scan") if name]
    images = stack_of_files(header.images(folder, prefixes, range(max(stated, 2), 1 << 31), stated))
    views, rows, bins = images.shape
    if stated and views > stated + 1:  # a scan in smooth motion takes as many as it can
        log.info(
            "its settings count %d projections, but all %d are read, from the first angle to the last",
            stated,
            views,
        )
    flats, darks = (_series(folder, prefix) for prefix in ("io", "di"))
    if (binning := header.number("import binning", 1)) != 1:
        raise InputError(
            f"its settings are for an import binning of {binning:g}; set that to 1 and save them again"
        )
    region = [int(n) for n in re.findall(r"\d+", header.text("import ROI"))]
    left, top = [*region, 0, 0][:2]
    plane = header.number("VC", (rows - 1) / 2 - top) + top
    column = header.number("COR", 0) + left
    calibrated = 0 < column < bins and abs(column - header.number("HC", column)) > _UNCALIBRATED_PIXELS
    return Recording(
        pieces=[images],
        order=("views", "rows", "bins"),
        angles=np.linspace(header.number("Start angle"), header.number("Last angle"), views),
        angle_unit="deg",
        values="counts",
        flats=stack_of_files(flats) if flats else None,
        darks=stack_of_files(darks) if darks else None,
        detector_pixel=pixel,
        source_origin=source,
        origin_detector=source_detector - source,
        axis=column if calibrated else "auto",
        plane_row=plane,
        readings=combined(
            either_sense(_SENSE if header.number("Direction", 1) >= 0 else -_SENSE),
            tilted("detector (Tilt)", header.number("Tilt", 0), "detector_roll"),
        ),
        metadata={"format": "Tescan XRE"},
    )


def _series(folder: Path, prefix: str) -> list[Path]:
    return [
        path for path in filter(is_tiff, entries(folder)) if re.fullmatch(rf"{prefix}\d+", path.stem.lower())
    ]
