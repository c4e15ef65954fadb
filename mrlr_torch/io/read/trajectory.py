"""Read what a file says of its set-up beyond a circle. Few agree on the signs, so it has several readings."""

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
"""A stated tilt up to this is too slight for coarse views to tell its sign, so it is not applied."""

_LEAST_TILT_DEG = 0.01  # moves no ray by a pixel on any detector
_MOST_MOTOR_DEG = 5.0  # an aligning motor's zero is arbitrary, so only more than this is a tilt
_PIXEL_MM = 0.005  # where the file gives none: above an encoder's jitter, and far below a helix's rise
_MOST_READINGS = 54  # each takes a coarse reconstruction
_SENSES = {1: "anticlockwise", -1: "clockwise"}

_TRANSLATION = re.compile(r"[xyz]_translation|translation_[xyz]|sample_(position_)?[xyz]")
_TILT = re.compile(r"((sample|detector|axis)_)?(tilt|lamino(graphy)?)(_angle)?(_deg)?")
_MOTOR = re.compile(r"(sample_)?(pitch|roll)")
_OUR_PARTS = re.compile(r"^$|sample|detector|acquisition|exchange")  # mirrors and crystals tilt as they like


def tilted(part: str, degrees: float, *names: str) -> list[Reading]:
    """Return the readings of a tilt that is one of these fields of a `Setup`, with either sign, or none."""
    if abs(degrees) > MISALIGNED_DEG:
        signed = [(name, float(sign * degrees)) for name in names for sign in (1, -1)]
        tilts = [Reading({name: x}, note=f"{part} as --{name.replace('_', '-')} {x:g}") for name, x in signed]
        return [*tilts, Reading(note=f"{part} as upright")]
    if abs(degrees) > _LEAST_TILT_DEG:
        log.warning("ignoring a tilt of %.2f° of the %s; --calibrate fits it", abs(degrees), part)
    return [Reading()]


def travelling(name: str, positions: NDArray, axis: int, tolerance: float) -> list[Reading]:
    """Return the readings of a stage that may move along the bins (0) or the rows (2), or along the beam."""
    known = np.flatnonzero(np.isfinite(positions))
    if not len(known) or (way := np.ptp(positions[known])) <= tolerance:
        return [Reading()]
    positions = np.interp(np.arange(len(positions)), known, positions[known])
    travel = np.outer(positions - positions.min() - way / 2, np.eye(3)[axis])
    places = "rows" if axis else "bins"
    notes = (f"{name} as a travel of {way:.3g} towards the {end} {places}" for end in ("later", "earlier"))
    moving = [
        Reading({"travel": sign * travel}, note=note) for sign, note in zip((1, -1), notes, strict=True)
    ]
    return [*moving, Reading(note=f"{name} as no travel across the beam")]


def either_sense(sense: int) -> list[Reading]:
    """Return the readings of angles that are likely to turn in this sense."""
    return [Reading(sense=each, note=f"the angles as turning {_SENSES[each]}") for each in (sense, -sense)]


def combined(*choices: list[Reading]) -> list[Reading]:
    """Return a reading for each way to take one of every choice. The first has the first of each."""
    if math.prod(map(len, choices)) > _MOST_READINGS:
        raise InputError("too many of its stages move or are tilted to tell how; state its vectors instead")
    readings = []
    for parts in product(*choices):
        setup: dict[str, Any] = {}
        for name, value in (item for part in parts for item in part.setup.items()):
            setup[name] = setup.get(name, 0) + value
        notes = " and ".join(part.note for part in parts if part.note)
        readings.append(Reading(setup, math.prod(part.sense for part in parts), notes))
    return readings


def aspect(width: float, height: float | None) -> dict[str, float]:
    """Return the field of a `Setup` for detector pixels of this size, unless they are square."""
    square = height is None or math.isclose(width, height, rel_tol=1e-3)
    return (
        {}
        if square
        else {"aspect": require_number("the height of a detector pixel", height, above=0) / width}
    )


def stated_orbit(
    tree: Tree, projected: NDArray[np.bool_], pixel_mm: float | None, setup: dict, *known: list[Reading]
) -> dict[str, Any]:
    """Return the fields of a `Recording` for a beamline's stages. `projected` marks the projections."""
    choices = [[Reading(setup)], *known]
    lacking = None
    claim = None
    stages = list[NDArray]()
    for path, node in walk(tree):
        parent, _, name = path.lower().rpartition("/")
        if not hasattr(node, "dtype") or not _OUR_PARTS.search(parent):
            continue
        if name == "scan_type" and (kind := re.search("heli|spiral|lamino", text(node).lower())):
            claim = "axis_lean" if kind[0] == "lamino" else "rise", f"{path} is {text(node)!r}"
        if node.dtype.kind not in "iuf" or node.shape not in ((), (1,), projected.shape, (projected.sum(),)):
            continue
        if _TRANSLATION.fullmatch(name) or _attribute(node, "transformation_type") == "translation":
            scale = millimetres(hdf5.units(node))
            tolerance = pixel_mm or _PIXEL_MM
            positions = (scale or 1) * _during(whole(node), projected)
            if any(np.array_equal(positions, other, equal_nan=True) for other in stages):
                continue  # NeXus links one stage under several names
            stages.append(positions)
            across = re.search(r"(?<![a-z])x(?![a-z])", name)
            choices.append(travelling(path, positions, 0 if across else 2, tolerance))
            if scale and pixel_mm is None and len(choices[-1]) > 1:
                lacking = (
                    "detector_pixel",
                    f"{path} moves by {np.nanmax(positions) - np.nanmin(positions):.3g} mm",
                )
        elif _TILT.fullmatch(name):
            angles = _during(hdf5.degrees(node), projected)
            if np.ptp(angles) < MISALIGNED_DEG:  # else it is the rotation itself, as in a tilt series
                choices.append(_leaning(path, angles[0]))
        elif _MOTOR.fullmatch(name) and "sample" in path and not millimetres(hdf5.units(node)):
            angle = _during(hdf5.degrees(node), projected)[0]
            turn = "axis_lean" if "pitch" in name else "detector_roll"
            choices.append(tilted(path, angle if abs(angle) > _MOST_MOTOR_DEG else 0, turn))
    readings = combined(*choices)
    if claim and len(readings) == 1:
        lacking = claim[0], f"{claim[1]}, but it does not say by how much"
    return {"readings": readings, "lacking": lacking}


def _leaning(path: str, degrees: float) -> list[Reading]:
    """Some count a tilt from the beam, and some from across it."""
    nearest = (degrees + 45) % 90 - 45
    names = ("detector_roll", "detector_tilt") if "detector" in path.lower() else ("axis_lean",)
    readings = tilted(path, nearest, *names)
    return readings + (tilted(path, 90 - abs(nearest), *names)[:-1] if len(readings) == 3 else [])


def _during(values: NDArray, projected: NDArray[np.bool_]) -> NDArray:
    values = values.astype(float).ravel()
    return values[projected] if len(values) == len(projected) else values


def _attribute(node: Any, name: str) -> str:
    return text(getattr(node, "attrs", {}).get(name, ""))
