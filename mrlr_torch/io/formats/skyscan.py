"""Bruker SkyScan's .log with its TIFF files. Its lines count from the bottom of an image."""

import logging
import re
from typing import Any

import numpy as np

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.containers.settings import Settings
from mrlr_torch.io.recording import Recording
from mrlr_torch.io.trajectory import not_a_circle

log = logging.getLogger(__name__)

DATA = "images"

_MICRON = 1e-3
_ANTICLOCKWISE = ("", "CC", "CCW")  # as our angles turn


def recognises(node: Any) -> bool:
    return isinstance(node, Settings) and node.maker == "SkyScan"


def describe(settings: Settings) -> Recording:
    prefix = settings.text("Filename Prefix") or settings.path.stem
    _require_one_circle(settings, prefix)
    source, pixel = (
        require_number(key, settings.number(key), above=0)
        for key in ("Object to Source (mm)", "Image Pixel Size (um)")
    )
    span = settings.number("Camera to Source (mm)", source)  # without it, the detector is put on the axis
    stated = int(settings.number("Number Of Files"))  # some versions count a file that is no projection
    files = settings.images(settings.path.parent, [prefix, settings.path.stem], (stated, stated - 1), stated)
    images = settings.stack(files, "Number Of Rows", "Number Of Columns")
    views, rows, _ = images.shape
    sense = 1 if settings.text("Rotation Direction").upper() in _ANTICLOCKWISE else -1
    corrected = not settings.text("Flat Field Correction").upper().startswith("OFF")
    return Recording(
        pieces=[images],
        order=("views", "rows", "bins"),
        angles=sense * settings.number("Rotation Step (deg)") * np.arange(views),
        angle_unit="deg",
        values="counts",
        flats=settings.flat("Reference Intensity", images) if corrected else None,
        detector_pixel=_MICRON * pixel * span / source,
        source_origin=source,
        origin_detector=span - source,
        plane_row=rows - 0.5 - settings.number("Optical Axis (line)", rows / 2),
        metadata={"format": "SkyScan", "scanner": settings.text("Scanner"), "sample": prefix},
    )


def _require_one_circle(settings: Settings, prefix: str) -> None:
    """A tall sample is scanned in parts, `name~00`, `name~01` and so on. Each part is a circle."""
    for key in ("Scanning Trajectory", "Type of Detector Motion"):
        if re.search("spiral|heli", settings.text(key), re.IGNORECASE):
            raise not_a_circle(f"its {key} is {settings.text(key)}")
    if (positions := settings.number("Number Of Horizontal Offset Positions", 1)) > 1:
        raise not_a_circle(f"its camera takes {positions:g} positions side by side")
    if (parts := settings.number("Number of connected scans", 1)) > 1:
        own = settings.path.with_name(f"{prefix}.log")
        if not re.search(r"~\d+_?$", prefix) or (own.exists() and not settings.path.stem.startswith(prefix)):
            raise InputError(
                f"it joins {parts:g} scans at different heights; give one part's log, such as NAME~00.log"
            )
        log.info("%s is one of %g scans at different heights; the others are not read", prefix, parts)
