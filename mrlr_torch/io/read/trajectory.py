"""Read how a file's geometry departs from a plain circle: tilts, and stages that move during the scan.

Scanners disagree on the signs of these, so each gives several `Reading`s, among which the views decide.
"""

import logging
import math
import re
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.recording import Reading
from mrlr_torch.io.read.text import millimetres
from mrlr_torch.io.read.tree import Tree, text, walk, whole

log = logging.getLogger(__name__)

MISALIGNED_DEG = 1.0
"""The largest stated tilt that is not applied, since coarse views cannot tell the sign of one so slight."""

_LEAST_TILT_DEG = 0.01
"""The largest tilt that is ignored without a warning, since it moves no ray by a pixel on any detector."""

_MOST_MOTOR_DEG = 5.0
"""The largest angle of an aligning motor that is not taken for a tilt. Such a motor's zero is arbitrary."""

_CONSTANT_TILT_DEG = 1.0
"""A tilt that changes by this much during the scan is the rotation itself, as in a tilt series."""

_STAGE_AT_REST_MM = 0.005
"""The most that a stage at rest moves, if the pixel size is unknown: above jitter, far below a helix."""

_SQUARE_TOLERANCE = 1e-3
"""The share by which the height of a square detector pixel may differ from its width."""

_MOST_READINGS = 54
"""The most readings that a file may have, since each takes a coarse reconstruction."""

_SENSES = {1: "anticlockwise", -1: "clockwise"}

_TRANSLATION = re.compile(r"[xyz]_translation|translation_[xyz]|sample_(position_)?[xyz]")
_TILT = re.compile(r"((sample|detector|axis)_)?(tilt|lamino(graphy)?)(_angle)?(_deg)?")
_MOTOR = re.compile(r"(sample_)?(pitch|roll)")
_OUR_PARTS = re.compile(r"^$|sample|detector|acquisition|exchange")
"""The groups whose stages count. The tilts of mirrors and crystals do not change the geometry."""


def tilted(part: str, degrees: float, *names: str) -> list[Reading]:
    """Return the readings of a tilt that a file states for a `part` of the scanner.

    The tilt may be any of the fields `names` of a `Setup`, with either sign. The last reading has no tilt.
    """
    if abs(degrees) > MISALIGNED_DEG:
        tilts = []
        for name, tilt in product(names, (float(degrees), -float(degrees))):
            tilts.append(Reading({name: tilt}, note=f"{part} as --{name.replace('_', '-')} {tilt:g}"))
        return [*tilts, Reading(note=f"{part} as upright")]
    if abs(degrees) > _LEAST_TILT_DEG:
        log.warning("ignoring a tilt of %.2f° of the %s; --calibrate fits it", abs(degrees), part)
    return [Reading()]


def travelling(name: str, positions: NDArray, axis: int, tolerance: float) -> list[Reading]:
    """Return the readings of a stage that moves during the scan: in either direction, or along the beam.

    Args:
        name: What the log calls the stage.
        positions: The stage's position in each view, in the geometry's lengths. NaNs are interpolated.
        axis: 0 if the stage seems to move along the bins, and 2 if along the rows.
        tolerance: The distance within which the stage counts as at rest.
    """
    known = np.flatnonzero(np.isfinite(positions))
    if not len(known):
        return [Reading()]
    distance = np.ptp(positions[known])
    if distance <= tolerance:
        return [Reading()]
    positions = np.interp(np.arange(len(positions)), known, positions[known])
    travel = np.outer(positions - positions.min() - distance / 2, np.eye(3)[axis])
    places = "rows" if axis else "bins"
    moving = []
    for sign, end in (1, "later"), (-1, "earlier"):
        note = f"{name} as a travel of {distance:.3g} towards the {end} {places}"
        moving.append(Reading({"travel": sign * travel}, note=note))
    return [*moving, Reading(note=f"{name} as no travel across the beam")]


def either_sense(sense: int) -> list[Reading]:
    """Return a reading for each sense of rotation, the likelier `sense` first. 1 is anticlockwise."""
    return [Reading(sense=each, note=f"the angles as turning {_SENSES[each]}") for each in (sense, -sense)]


def combined(*choices: list[Reading]) -> list[Reading]:
    """Return a reading for each combination of the `choices`, that of their likeliest readings first."""
    if math.prod(map(len, choices)) > _MOST_READINGS:
        raise InputError("too many of its stages move or are tilted to tell how; state its vectors instead")
    readings = []
    for parts in product(*choices):
        setup: dict[str, Any] = {}
        for part in parts:
            for name, value in part.setup.items():
                setup[name] = setup.get(name, 0) + value
        notes = " and ".join(part.note for part in parts if part.note)
        readings.append(Reading(setup, math.prod(part.sense for part in parts), notes))
    return readings


def aspect(width: float, height: float | None) -> dict[str, float]:
    """Return the field of a `Setup` for detector pixels of this size, unless they are square."""
    if height is None or math.isclose(width, height, rel_tol=_SQUARE_TOLERANCE):
        return {}
    return {"aspect": require_number("the height of a detector pixel", height, above=0) / width}


def stated_orbit(
    tree: Tree,
    projected: NDArray[np.bool_],
    pixel_mm: float | None,
    setup: dict[str, float],
    *known: list[Reading],
) -> dict[str, Any]:
    """Search a beamline's file for moving stages and tilts. Return a `Recording`'s `readings` and `lacking`.

    Args:
        tree: The branch of the file to search.
        projected: Which of the file's images are projections.
        pixel_mm: The edge of a detector pixel, if that is known.
        setup: Fields of a `Setup` that all readings share.
        known: The readings of what the caller has found itself, to be combined with the others.
    """
    choices = [[Reading(setup)], *known]
    lacking = None
    lacking_if_circular = None
    stages = list[NDArray]()
    for path, node in walk(tree):
        parent, _, name = path.lower().rpartition("/")
        if not hasattr(node, "dtype") or not _OUR_PARTS.search(parent):
            continue
        if name == "scan_type" and (kind := re.search("heli|spiral|lamino", text(node).lower())):
            option = "axis_lean" if kind[0] == "lamino" else "rise"
            lacking_if_circular = option, f"{path} is {text(node)!r}, but it does not say by how much"
        if node.dtype.kind not in "iuf" or node.shape not in ((), (1,), projected.shape, (projected.sum(),)):
            continue
        if _TRANSLATION.fullmatch(name) or _attribute(node, "transformation_type") == "translation":
            scale = millimetres(hdf5.units(node))
            tolerance = pixel_mm or _STAGE_AT_REST_MM
            positions = (scale or 1) * _during(whole(node), projected)
            if any(np.array_equal(positions, other, equal_nan=True) for other in stages):
                continue  # NeXus links one stage under several names
            stages.append(positions)
            across = re.search(r"(?<![a-z])x(?![a-z])", name)
            choices.append(travelling(path, positions, 0 if across else 2, tolerance))
            if scale and pixel_mm is None and len(choices[-1]) > 1:
                distance = np.nanmax(positions) - np.nanmin(positions)
                lacking = "detector_pixel", f"{path} moves by {distance:.3g} mm"
        elif _TILT.fullmatch(name):
            angles = _during(hdf5.degrees(node), projected)
            if np.ptp(angles) < _CONSTANT_TILT_DEG:
                choices.append(_leaning(path, angles[0]))
        elif _MOTOR.fullmatch(name) and "sample" in path and not millimetres(hdf5.units(node)):
            angle = _during(hdf5.degrees(node), projected)[0]
            turn = "axis_lean" if "pitch" in name else "detector_roll"
            choices.append(tilted(path, angle if abs(angle) > _MOST_MOTOR_DEG else 0, turn))
    readings = combined(*choices)
    if lacking_if_circular and len(readings) == 1:
        lacking = lacking_if_circular
    return {"readings": readings, "lacking": lacking}


def _leaning(path: str, degrees: float) -> list[Reading]:
    """Return the readings of a stated tilt, which some files count from the beam and some from across it."""
    nearest = (degrees + 45) % 90 - 45
    names = ("detector_roll", "detector_tilt") if "detector" in path.lower() else ("axis_lean",)
    readings = tilted(path, nearest, *names)
    if names == ("axis_lean",) and abs(nearest) > MISALIGNED_DEG:
        readings += tilted(path, 90 - abs(nearest), *names)[:-1]  # the upright reading is there already
    return readings


def _during(values: NDArray, projected: NDArray[np.bool_]) -> NDArray:
    """Return a motor's values during the projections, without those of flats and darks."""
    values = values.astype(float).ravel()
    return values[projected] if len(values) == len(projected) else values


def _attribute(node: Any, name: str) -> str:
    return text(getattr(node, "attrs", {}).get(name, ""))
