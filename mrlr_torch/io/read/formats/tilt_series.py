"""Read an MRC tilt series, with its tilts and the direction of its axis, by IMOD's conventions."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.angles import are_placeholders
from mrlr_torch.io.read.containers.mdoc import Mdoc
from mrlr_torch.io.read.containers.mrc import Stack
from mrlr_torch.io.read.orientation import Orientation
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.text import ANGLE, parse_angles, read_text
from mrlr_torch.io.read.trajectory import MISALIGNED_DEG, aspect, combined, tilted

log = logging.getLogger(__name__)

DATA = "images"

_LISTS = (".tlt", ".rawtlt")  # IMOD's refined angles come before the raw ones

_ALIGNED = re.compile(r"(_ali\.\w+|\.ali)$", re.IGNORECASE)
"""The end of the name of IMOD's aligned stack. Its axis is upright, but it keeps the raw stack's titles."""

_SHIFTED = re.compile(r"(_preali\.\w+|\.preali)$", re.IGNORECASE)
"""The end of the name of IMOD's coarsely aligned stack, whose images are shifted but not rotated."""

_DECIMAL = r"[-+]?\d+\.?\d*"

_SAME_AXIS_DEG = 0.11
"""Two statements of the axis's angle agree within this, since a title rounds it to a tenth of a degree."""

_SAME_TILT_DEG = 5.0
"""The most by which aligning a series changes a tilt, apart from an offset that all tilts share."""


def recognises(node: Any) -> bool:
    """Return whether a node is an MRC stack."""
    return isinstance(node, Stack)


def describe(stack: Stack) -> Recording:
    """Return what an MRC stack, and the files beside it, say about its scan."""
    mdoc = _read_mdoc(stack.path)
    if stack.extended.montage or (mdoc and _has_tiles(mdoc)):
        raise InputError("its images are the tiles of a montage; blend each tilt's tiles into one image")
    lacking = None
    try:
        tilts, unit = _tilts(stack, mdoc)
    except InputError as error:  # it does not matter if the user gives the angles
        tilts = unit = None
        lacking = "angles", str(error)
    axis_deg = _axis_angle(stack, mdoc)
    orientation = Orientation.of_axis(axis_deg or 0)
    placed = orientation.fields()
    if axis_deg is None:
        placed["axis_direction"] = None
    elif abs(axis_deg) > MISALIGNED_DEG:
        log.info("its tilt axis is %g° from upright, so the images are turned", axis_deg)
    width, height = orientation.for_bins_and_rows(stack.pixel_mm or (None, None))
    return Recording(
        pieces=[stack.images],
        order=("views", "rows", "bins"),
        angles=tilts,
        angle_unit=unit,
        detector_pixel=width,
        readings=combined(
            [Reading(aspect(width, height))], tilted("tilt axis", orientation.roll_deg, "detector_roll")
        ),
        lacking=lacking,
        metadata={"format": "MRC"},
        **placed,
    )


def _read_mdoc(path: Path) -> Mdoc | None:
    found = next(filter(Path.is_file, (Path(f"{path}.mdoc"), path.with_suffix(".mdoc"))), None)
    return Mdoc.read(found) if found else None


def _has_tiles(mdoc: Mdoc) -> bool:
    """Tell whether the images are from several places of a montage."""
    return len({tuple(place.split()[:2]) for place in mdoc.texts("PieceCoordinates")}) > 1


def _tilts(stack: Stack, mdoc: Mdoc | None) -> tuple[NDArray | None, str | None]:
    """Return the tilts and any stated unit, from a list, else the .mdoc, else the extended header."""
    views = stack.images.shape[0]
    recorded = stack.extended.tilts_deg
    if recorded is not None and (are_placeholders(recorded) or not np.isfinite(recorded).all()):
        recorded = None
    stems = stack.path.stem, re.sub("_(pre)?ali$", "", stack.path.stem)
    lists = (stack.path.with_name(stem + suffix) for stem in stems for suffix in _LISTS)
    unit = None
    if source := next(filter(Path.is_file, lists), None):
        with reading(source):
            rows, unit = parse_angles(read_text(source), {views}, ANGLE)
        tilts = np.concatenate(rows)
    elif mdoc and mdoc.texts("TiltAngle"):
        source = mdoc.path
        with reading(source):
            tilts = mdoc.of_each_image("TiltAngle", views)
    else:
        return recorded, None
    log.info("taking the tilts from %s", source.name)
    if recorded is not None and len(tilts) == views and unit != "rad":
        _warn_of_other_order(source, tilts, recorded)
    return tilts, unit


def _warn_of_other_order(source: Path, tilts: NDArray, recorded: NDArray) -> None:
    """Warn if a list contradicts the stack's own header, as when just one of the two was sorted by tilt."""
    gaps = min((tilts - recorded, tilts + recorded), key=np.ptp)  # the sense is a matter of convention
    gaps = np.abs(gaps - np.median(gaps))
    if gaps.max() > _SAME_TILT_DEG:
        image = gaps.argmax()
        log.warning(
            "image %d has the tilt %g° in %s but %g° in the stack's header; if that file is in another order "
            "than the stack, move it away",
            image,
            tilts[image],
            source.name,
            recorded[image],
        )


def _axis_angle(stack: Stack, mdoc: Mdoc | None) -> float | None:
    """Return the tilt axis's angle in these images, anticlockwise from their y axis, if that is known."""
    if _ALIGNED.search(stack.path.name):
        return None
    stated = (stack.extended.axis_deg, _in_titles("Tilt axis angle", stack.titles))
    degrees = next((angle for angle in stated if angle is not None and abs(angle) <= 360), None)
    if degrees is None and mdoc:
        degrees = _axis_angle_in(mdoc)
    transformed = any(title.startswith("NEWSTACK") and "transformed" in title for title in stack.titles)
    if degrees is None or not transformed or _SHIFTED.search(stack.path.name):
        return degrees
    if abs(degrees) > MISALIGNED_DEG:
        log.warning(
            "its tilt axis was recorded at %g°, but the images were transformed since, so it is taken as "
            "upright; if it is not, give --axis-direction and --detector-roll",
            degrees,
        )
    return None


def _axis_angle_in(mdoc: Mdoc) -> float | None:
    """Return the tilt axis's angle from an .mdoc of SerialEM's, or of Thermo Fisher's Tomography."""
    if (degrees := _in_titles("Tilt axis angle", mdoc.titles)) is not None:
        return degrees
    rotations = [float(text) for text in mdoc.texts("RotationAngle") if re.fullmatch(_DECIMAL, text)]
    title = _in_titles("TiltAxisAngle", mdoc.titles)
    if rotations:
        # RotationAngle counts from the x axis. Some versions of Tomography count it from y, which shows in
        # how their title relates to it.
        rotation = rotations[0]
        from_y = title is not None and abs((title + rotation + 90 + 180) % 360 - 180) < _SAME_AXIS_DEG
        return rotation if from_y else rotation - 90
    if title is not None:
        log.warning(
            "%s has a TiltAxisAngle of %g°, whose meaning is open without a RotationAngle, so the axis is "
            "taken as upright; if it is not, give --axis-direction and --detector-roll",
            mdoc.path.name,
            title,
        )
    return None


def _in_titles(key: str, titles: list[str]) -> float | None:
    """Return the number after `key =` in the first title that has one."""
    found = re.search(rf"{key}\s*=\s*({_DECIMAL})", "\n".join(titles), re.IGNORECASE)
    return float(found[1]) if found else None
