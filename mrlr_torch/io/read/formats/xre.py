"""Read Tescan XRE's settings files, with the TIFF files of the projections, flats and darks."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.containers.folder import entries, is_tiff
from mrlr_torch.io.read.containers.header import Header
from mrlr_torch.io.read.containers.tiff import stack_of_files
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.trajectory import combined, either_sense, tilted
from mrlr_torch.numerics.blocks import Lazy

log = logging.getLogger(__name__)

DATA = "images"

_SENSE = 1
"""The sense of rotation for a Direction of 1, as a measured scan shows it."""

_UNCALIBRATED_PIXELS = 0.1
"""A centre of rotation (COR) this near to the source's column (HC) is the default, and not measured."""

_PIXEL_KEYS = ("Pixel size", "Binned pixelsize (mm)")

_RANGES = (("CT start angle", "CT stop angle"), ("Start angle", "Last angle"))
"""The keys of the first and the last angle: as the stage was driven, and as set for the reconstruction."""

_SAME_RANGE_DEG = 1.0
"""Two ranges of angles agree within this, which allows for one that ends a view earlier."""


def recognises(node: Any) -> bool:
    """Return whether a node is the settings of a Tescan XRE scan."""
    return isinstance(node, Header) and node.maker == "Tescan XRE"


def describe(header: Header) -> Recording:
    """Return what Tescan's settings file says about its scan."""
    pixel_key = next(filter(header.text, _PIXEL_KEYS), _PIXEL_KEYS[0])
    source, source_detector, pixel = (
        require_number(key, header.number(key), above=0) for key in ("SOD", "SDD", pixel_key)
    )
    folder = header.path.parent
    images, angles = _projections(header)
    _, rows, bins = images.shape
    flats, darks = (_series(folder, prefix) for prefix in ("io", "di"))
    if (binning := header.number("import binning", 1)) != 1:
        raise InputError(
            f"its settings are for an import binning of {binning:g}; set that to 1 and save them again"
        )
    left, top = _imported_corner(header, rows, bins)
    plane = header.number("VC", (rows - 1) / 2 - top) + top
    centre = header.number("COR", 0)
    column = centre + left
    calibrated = 0 < column < bins and abs(centre - header.number("HC", centre)) > _UNCALIBRATED_PIXELS
    return Recording(
        pieces=[images],
        order=("views", "rows", "bins"),
        angles=angles,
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


def _projections(header: Header) -> tuple[Lazy, NDArray]:
    """Return the projections, and their angles in even steps from the first angle to the last."""
    total = int(header.number("total projections", 0))
    stated = total or int(header.number("number projections", 0))
    fewest = total - 1 if total else stated  # the view that closes the range is often left out
    basename = header.text("basename")
    prefixes = [f"{basename.removesuffix('_')}_", basename, "scan_"] if basename else ["scan_"]
    files = header.images(header.path.parent, prefixes, range(max(fewest, 2), 1 << 31), stated)
    images = stack_of_files(files)
    views = images.shape[0]
    if stated and views > stated + 1:  # a scan in smooth motion takes as many as it can
        log.info(
            "its settings count %d projections, but all %d are read, from the first angle to the last",
            stated,
            views,
        )
    return images, np.linspace(*_range(header), max(views, total))[:views]


def _range(header: Header) -> tuple[float, float]:
    """Return the first and the last angle, in degrees."""
    stated = [keys for keys in _RANGES if header.text(keys[1])] or [_RANGES[-1]]
    first, last = map(header.number, stated[0])
    for keys in stated[1:]:
        other = header.number(keys[1]) - header.number(keys[0], 0)
        if abs(abs(other) - abs(last - first)) > _SAME_RANGE_DEG:
            log.warning(
                "taking the %g° up to its %s, though its %s makes them %g°; --angles gives other angles",
                last - first,
                stated[0][1],
                keys[1],
                other,
            )
    return first, last


def _imported_corner(header: Header, rows: int, bins: int) -> tuple[int, int]:
    """Return the stored column and row from which COR, HC and VC count.

    `import ROI` usually has the size of the stored images. Before 2020 its corner then told where those lay
    on the detector, which is no offset within them. Only a smaller region is a part of them.
    """
    region = [int(n) for n in re.findall(r"\d+", header.text("import ROI"))]
    if len(region) < 4:
        return 0, 0
    left, top, right, bottom = region[:4]
    has_their_size = right - left >= bins - 1 and bottom - top >= rows - 1  # its far ends may be included
    lies_within = right <= bins and bottom <= rows
    return (left, top) if lies_within and not has_their_size else (0, 0)


def _series(folder: Path, prefix: str) -> list[Path]:
    return [
        path for path in filter(is_tiff, entries(folder)) if re.fullmatch(rf"{prefix}\d+", path.stem.lower())
    ]
