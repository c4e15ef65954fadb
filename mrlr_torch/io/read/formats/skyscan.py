"""Read Bruker SkyScan's .log with its TIFF files. The log counts an image's rows from the bottom."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.containers.header import Header
from mrlr_torch.io.read.exposure import exposed_share, turns_continuously
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.text import read_text
from mrlr_torch.io.read.trajectory import either_sense

log = logging.getLogger(__name__)

DATA = "images"

_MM_PER_MICRON = 1e-3
_SECONDS_PER_MS = 1e-3
_HARMLESS_SHIFT_PIXELS = 1
"""The largest thermal shift over a whole scan that is left uncorrected without a warning."""

_ANTICLOCKWISE = ("", "CC", "CCW")  # as our angles turn


def recognises(node: Any) -> bool:
    """Return whether a node is the log of a SkyScan scan."""
    return isinstance(node, Header) and node.maker == "SkyScan"


def describe(header: Header) -> Recording:
    """Return what a SkyScan log says about its scan."""
    prefix = header.text("Filename Prefix") or header.path.stem
    _require_one_part(header, prefix)
    source, pixel = (
        require_number(key, header.number(key), above=0)
        for key in ("Object to Source (mm)", "Image Pixel Size (um)")
    )
    source_detector = header.number("Camera to Source (mm)", source)  # by default, on the axis
    stated = int(header.number("Number Of Files"))  # some versions count a file that is no projection
    files = header.images(header.path.parent, [prefix, header.path.stem], (stated, stated - 1), stated)
    images = header.stack(files, "Number Of Rows", "Number Of Columns")
    views, rows, _ = images.shape
    usual = header.text("Rotation Direction").upper() in _ANTICLOCKWISE
    motions = (
        f"its {key} is {header.text(key)}" for key in ("Scanning Trajectory", "Type of Detector Motion")
    )
    spiral = next((motion for motion in motions if re.search("spiral|heli", motion.lower())), None)
    corrected = not header.text("Flat Field Correction").upper().startswith("OFF")
    return Recording(
        pieces=[images],
        order=("views", "rows", "bins"),
        angles=header.number("Rotation Step (deg)") * np.arange(views),
        angle_unit="deg",
        exposure=_exposure(header, views),
        values="counts",
        flats=header.flat("Reference Intensity", images) if corrected else None,
        detector_pixel=_MM_PER_MICRON * pixel * source_detector / source,
        source_origin=source,
        origin_detector=source_detector - source,
        plane_row=rows - 0.5 - header.number("Optical Axis (line)", rows / 2),
        shifts=_thermal_shifts(header, prefix, views),
        unsigned=True,
        readings=[Reading()] if usual else either_sense(-1),
        lacking=("rise", f"{spiral}, and its pitch is not read") if spiral else None,
        metadata={"format": "SkyScan", "scanner": header.text("Scanner"), "sample": prefix},
    )


def _exposure(header: Header, views: int) -> float | None:
    """Return the share of a continuous scan's duration for which the camera was exposed."""
    if not turns_continuously([header.text("Type of Detector Motion")]):
        return None
    averaged = re.fullmatch(r"ON *\((\d+)\)", header.text("Frame Averaging"), re.IGNORECASE)
    exposure_s = _SECONDS_PER_MS * header.number("Exposure (ms)", 0) * (int(averaged[1]) if averaged else 1)
    duration = re.fullmatch(r"(\d+)h?:(\d+)m?:(\d+)s?", header.text("Scan duration"))
    period_s = None
    if duration:
        hours, minutes, seconds = map(int, duration.groups())
        period_s = (3600 * hours + 60 * minutes + seconds) / views
    return exposed_share(True, exposure_s, period_s)


def _thermal_shifts(header: Header, prefix: str, views: int) -> NDArray | None:
    """Return the thermal shifts in rows and columns, from the curves that NRecon's alignment has left.

    A `_TS.csv` has a line for each view. A `_2DTransform.csv` has a few, each with the number of its view.
    """
    named = re.split(r"[\\/]", header.text("TS modified according to"))[-1]
    names = filter(None, (named, f"{prefix}_TS.csv", f"{prefix}_2DTransform.csv"))
    path = next(filter(Path.is_file, map(header.path.with_name, names)), None)
    if path is None:
        most = max(abs(header.number(f"Maximum {way} TS", 0)) for way in ("vertical", "horizontal"))
        if most > _HARMLESS_SHIFT_PIXELS:
            log.warning(
                "it records a thermal drift of up to %g pixels, which stays, as %s_TS.csv is not beside it",
                most,
                prefix,
            )
        return None
    note_inputs([path])
    lines = [
        re.split(r"\s*;\s*" if ";" in line else r"\s*,\s*", line.strip(" ,;\r"))
        for line in read_text(path).split("\n")
    ]
    try:
        rows = [cells for cells in lines if cells[0][:1].isdigit()]
        table = np.array([[float(cell.replace(",", ".")) for cell in cells] for cells in rows])
        numbers, across, up = table[:, 1:4].T if "2dtransform" in path.name.lower() else table[:, :3].T
    except (ValueError, IndexError):
        raise InputError(
            f"{path.name} is no table of shifts; mend it, or move it away to leave the views unshifted"
        ) from None
    spans_the_scan = views / 2 < numbers[-1] + 1 < views + 2
    if not (np.isfinite(table).all() and (np.diff(numbers) > 0).all() and spans_the_scan):
        raise InputError(f"{path.name} does not list shifts for {views} views; mend it, or move it away")
    return np.stack([np.interp(np.arange(views), numbers, shifts) for shifts in (up, across)], 1)


def _require_one_part(header: Header, prefix: str) -> None:
    """Refuse a mosaic, and the log that joins the parts of a tall sample.

    A tall sample is scanned in parts, `name~00`, `name~01` and so on. Each is a circle, with its own log.
    """
    if (positions := header.number("Number Of Horizontal Offset Positions", 1)) > 1:
        raise InputError(f"its camera takes {positions:g} positions side by side, and mosaics are not read")
    if (parts := header.number("Number of connected scans", 1)) > 1:
        own = header.path.with_name(f"{prefix}.log")
        if not re.search(r"~\d+_?$", prefix) or (own.exists() and not header.path.stem.startswith(prefix)):
            raise InputError(
                f"it joins {parts:g} scans at different heights; give one part's log, such as NAME~00.log"
            )
        log.info("%s is one of %g scans at different heights; the others are not read", prefix, parts)
