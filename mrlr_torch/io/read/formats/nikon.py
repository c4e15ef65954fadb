"""Read Nikon's .xtekct, with its TIFF files and its list of angles. The sample turns against our angles.

The offsets of axis and detector count from the source's central ray, along the stored columns.
"""

import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.containers.header import Header
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.text import TIME, millimetres, read_text
from mrlr_torch.io.read.trajectory import aspect, combined, tilted
from mrlr_torch.units import NUMBER, unit_of_times

log = logging.getLogger(__name__)

DATA = "images"

_ROW = re.compile(r"\s*\d+(\s*:\s*|\s+)([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)(\s.*)?")
"""A line of the list of angles: a running number, the gap after it, an angle, and any further cells."""

_AFTER_ANGLE = re.compile(r"^.*?angle\S*(\s*[(\[].*?[)\]])?\s*", re.IGNORECASE)
"""The start of a line of titles, up to and including the angle's title and unit."""

_STEP_TOLERANCE = 0.5
"""The share by which the listed angles' median step may differ from AngularStep, and still be that step."""


def recognises(node: Any) -> bool:
    """Return whether a node is the header of a Nikon scan."""
    return isinstance(node, Header) and node.maker == "Nikon"


def describe(header: Header) -> Recording:
    """Return what a Nikon header says about its scan."""
    helix = any("helix" in section for section in header.sections)
    source, source_detector, pixel = (
        require_number(key, header.number(key), above=0)
        for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX")
    )
    height = header.number("DetectorPixelSizeY", pixel)
    # Older files give the centre of rotation at the top and the bottom of the detector.
    top, bottom = (header.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    roll = math.degrees(math.atan2(top - bottom, height * header.number("DetectorPixelsY")))
    readings = combined(
        [Reading(aspect(pixel, height))],
        tilted("axis (ObjectTilt)", header.number("ObjectTilt", 0), "axis_lean"),
        tilted("axis (ObjectRoll or CentreOfRotation)", header.number("ObjectRoll", roll), "detector_roll"),
    )
    axis_offset = header.number("ObjectOffsetX", (top + bottom) / 2 * source / source_detector)
    across, up = (header.number(f"DetectorOffset{name}", 0) for name in "XY")

    views = int(header.number("Projections"))
    images = header.stack(_files(header, views), "DetectorPixelsY", "DetectorPixelsX")
    _, rows, bins = images.shape
    mm = millimetres(header.text("Units")) or 1
    turned, times = _rotation(header, views)
    return Recording(  # `0 - x` never gives -0.0, which would change a checkpoint's digest
        pieces=[images],
        order=("views", "rows", "bins"),
        angles=0 - header.number("InitialAngle", 0) - turned,
        times=times,
        angle_unit="deg",
        values="counts",
        flats=header.flat("WhiteLevel", images),
        detector_pixel=mm * pixel,
        source_origin=mm * source,
        origin_detector=mm * (source_detector - source),
        axis=(bins - 1) / 2 + (axis_offset - across) / pixel if axis_offset or across else None,
        source_offset=0 - mm * axis_offset,
        plane_row=(rows - 1) / 2 + up / height,
        readings=readings,
        lacking=("rise", "it describes a helical scan, whose pitch is not read") if helix else None,
        metadata={"format": "Nikon", "sample": header.text("Name")},
    )


def _files(header: Header, views: int) -> list[Path]:
    """Return the projections, without the one that closes the turn."""
    home = header.path.parent
    folder = home / header.text("InputFolderName").replace("\\", "/")
    names = filter(None, (header.text("InputName"), header.text("Name"), header.path.stem))
    prefixes = [name + (header.text("InputSeparator") or mark) for name in names for mark in ("_", "")]
    return header.images(folder if folder.is_dir() else home, prefixes, (views, views + 1), views)[:views]


def _rotation(header: Header, views: int) -> tuple[NDArray, NDArray | None]:
    """Return the degrees from the first view, as listed or else in even steps, and any times in the list."""
    stems = (header.path.stem, header.text("Name"), "")
    lists = (header.path.with_name(stem + end) for end in ("_ctdata.txt", ".ang") for stem in stems)
    path = next(filter(Path.is_file, lists), None)
    if path is None:
        return header.number("AngularStep") * np.arange(views), None
    rows = list[re.Match[str]]()
    titles = ""
    for line in filter(str.strip, read_text(path).split("\n")):
        if row := _ROW.fullmatch(line):
            rows.append(row)
        else:
            rows = []  # the numbers so far belong to the header
            titles = line
    listed = [float(row[2].replace(",", ".")) for row in rows]
    if len(listed) not in (views, views + 1):
        raise InputError(
            f"{path.name} lists {len(listed)} angles for {views} projections; "
            "mend it, or move it away to use even steps"
        )
    turned = np.array(listed[:views]) - listed[0]
    # Some lists count the same steps downwards. The sign of AngularStep is the sense of rotation.
    step = np.median(np.diff(np.unwrap(turned, period=360))) if views > 1 else 0
    stated = header.number("AngularStep", 0)
    as_stated = math.isclose(abs(step), abs(stated), rel_tol=_STEP_TOLERANCE)
    for row in rows if "time" in titles.lower() else ():
        if not (row[3] or "").strip() and (row[1].count("\t") > 1 or not as_stated):
            raise InputError(
                f"{path.name}: the line {' '.join(row[0].split())!r} seems to have a time but no angle; "
                "fill in the angles, or move the list away to use even steps"
            )
    if as_stated and step * stated < 0:
        turned = -turned
    return turned, _times(rows[:views], titles)


def _times(rows: list[re.Match[str]], titles: str) -> NDArray | None:
    """Return the seconds in the column after the angles, if its title says that it holds times."""
    cells = [(row[3] or "").strip() for row in rows]
    title = _AFTER_ANGLE.sub("", titles.strip())
    if not re.search(TIME.title, title, re.IGNORECASE) or not all(re.fullmatch(NUMBER, c) for c in cells):
        return None
    try:
        factor = unit_of_times(title) or 1
    except InputError as error:
        log.warning("ignoring the times in its list of angles: %s", error)
        return None
    return np.array([float(cell.replace(",", ".")) for cell in cells]) * factor
