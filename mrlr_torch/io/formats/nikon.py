"""Nikon's .xtekct, with its TIFF files and its list of angles. The sample turns against our angles.

The offsets of axis and detector count from the source's central ray, along the stored columns.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.containers.settings import Settings
from mrlr_torch.io.recording import Recording
from mrlr_torch.io.text import millimetres, read_text
from mrlr_torch.io.trajectory import not_a_circle, require_square, require_upright

DATA = "images"

_ROW = re.compile(
    r"\s*\d+(?:\s*:\s*|\s+)([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)(\s.*)?"
)  # a number and its angle


def recognises(node: Any) -> bool:
    return isinstance(node, Settings) and node.maker == "Nikon"


def describe(settings: Settings) -> Recording:
    if any("helix" in section for section in settings.sections):
        raise not_a_circle("it describes a helical scan")
    require_upright("axis (ObjectTilt)", settings.number("ObjectTilt", 0))
    source, span, pixel = (
        require_number(key, settings.number(key), above=0)
        for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX")
    )
    require_square(pixel, settings.number("DetectorPixelSizeY", pixel))
    # Older files give the axis as its shadow at both ends of the detector.
    top, bottom = (settings.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    roll = math.degrees(math.atan2(top - bottom, pixel * settings.number("DetectorPixelsY")))
    require_upright("axis (ObjectRoll or CentreOfRotation)", settings.number("ObjectRoll", roll))
    beside = settings.number("ObjectOffsetX", (top + bottom) / 2 * source / span)
    across, up = (settings.number(f"DetectorOffset{name}", 0) for name in "XY")

    views = int(settings.number("Projections"))
    images = settings.stack(_files(settings, views), "DetectorPixelsY", "DetectorPixelsX")
    _, rows, bins = images.shape
    mm = millimetres(settings.text("Units")) or 1
    return Recording(
        pieces=[images],
        order=("views", "rows", "bins"),
        angles=0 - settings.number("InitialAngle", 0) - _turned(settings, views),
        angle_unit="deg",
        values="counts",
        flats=settings.flat("WhiteLevel", images),
        detector_pixel=mm * pixel,
        source_origin=mm * source,
        origin_detector=mm * (span - source),
        axis=(bins - 1) / 2 + (beside - across) / pixel if beside or across else None,
        source_offset=0 - mm * beside,
        plane_row=(rows - 1) / 2 + up / pixel,
        metadata={"format": "Nikon", "sample": settings.text("Name")},
    )


def _files(settings: Settings, views: int) -> list[Path]:
    """The projections, without the one that closes the turn."""
    home = settings.path.parent
    folder = home / settings.text("InputFolderName").replace("\\", "/")
    names = filter(None, (settings.text("InputName"), settings.text("Name"), settings.path.stem))
    prefixes = [name + (settings.text("InputSeparator") or mark) for name in names for mark in ("_", "")]
    return settings.images(folder if folder.is_dir() else home, prefixes, (views, views + 1), views)[:views]


def _turned(settings: Settings, views: int) -> NDArray:
    """Degrees from the first view: as listed beside the settings, else in even steps."""
    stems = (settings.path.stem, settings.text("Name"), "")
    lists = (settings.path.with_name(stem + end) for end in ("_ctdata.txt", ".ang") for stem in stems)
    if (path := next(filter(Path.is_file, lists), None)) is None:
        return settings.number("AngularStep") * np.arange(views)
    listed: list[float] = []
    for line in filter(str.strip, read_text(path).split("\n")):
        if row := _ROW.fullmatch(line):
            listed.append(float(row[1].replace(",", ".")))
        else:
            listed.clear()  # the numbers so far belong to the header
    if len(listed) not in (views, views + 1):
        raise InputError(
            f"{path.name} lists {len(listed)} angles for {views} projections; "
            "mend it, or move it away to use even steps"
        )
    turned = np.array(listed[:views]) - listed[0]
    # Some lists count the same steps downwards. The sign of AngularStep is the sense of rotation.
    step = np.median(np.diff(np.unwrap(turned, period=360))) if views > 1 else 0
    return -turned if math.isclose(-step, settings.number("AngularStep", 0), rel_tol=0.5) else turned
