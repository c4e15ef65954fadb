"""Bruker SkyScan's .log with its TIFF files. Its lines count from the bottom of an image."""

import logging
import re
from typing import Any

import numpy as np

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.containers.header import Header
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.trajectory import not_a_circle

log = logging.getLogger(__name__)

DATA = "images"

_MICRON = 1e-3
_ANTICLOCKWISE = ("", "CC", "CCW")  # as our angles turn


def recognises(node: Any) -> bool:
    return isinstance(node, Header) and node.maker == "SkyScan"


def describe(header: Header) -> Recording:
    prefix = header.text("Filename Prefix") or header.path.stem
    _require_one_circle(header, prefix)
    source, pixel = (
        require_number(key, header.number(key), above=0)
        for key in ("Object to Source (mm)", "Image Pixel Size (um)")
    )
    span = header.number("Camera to Source (mm)", source)  # without it, the detector is put on the axis
    stated = int(header.number("Number Of Files"))  # some versions count a file that is no projection
    files = header.images(header.path.parent, [prefix, header.path.stem], (stated, stated - 1), stated)
    images = header.stack(files, "Number Of Rows", "Number Of Columns")
    views, rows, _ = images.shape
    sense = 1 if header.text("Rotation Direction").upper() in _ANTICLOCKWISE else -1
    corrected = not header.text("Flat Field Correction").upper().startswith("OFF")
    return Recording(
        pieces=[images],
        order=("views", "rows", "bins"),
        angles=sense * header.number("Rotation Step (deg)") * np.arange(views),
        angle_unit="deg",
        values="counts",
        flats=header.flat("Reference Intensity", images) if corrected else None,
        detector_pixel=_MICRON * pixel * span / source,
        source_origin=source,
        origin_detector=span - source,
        plane_row=rows - 0.5 - header.number("Optical Axis (line)", rows / 2),
        metadata={"format": "SkyScan", "scanner": header.text("Scanner"), "sample": prefix},
    )


def _require_one_circle(header: Header, prefix: str) -> None:
    """A tall sample is scanned in parts, `name~00`, `name~01` and so on. Each part is a circle."""
    for key in ("Scanning Trajectory", "Type of Detector Motion"):
        if re.search("spiral|heli", header.text(key), re.IGNORECASE):
            raise not_a_circle(f"its {key} is {header.text(key)}")
    if (positions := header.number("Number Of Horizontal Offset Positions", 1)) > 1:
        raise not_a_circle(f"its camera takes {positions:g} positions side by side")
    if (parts := header.number("Number of connected scans", 1)) > 1:
        own = header.path.with_name(f"{prefix}.log")
        if not re.search(r"~\d+_?$", prefix) or (own.exists() and not header.path.stem.startswith(prefix)):
            raise InputError(
                f"it joins {parts:g} scans at different heights; give one part's log, such as NAME~00.log"
            )
        log.info("%s is one of %g scans at different heights; the others are not read", prefix, parts)
