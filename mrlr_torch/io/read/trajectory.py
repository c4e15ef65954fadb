"""Refusing what a file says of its set-up, where that is no circle about an upright axis."""

import logging
import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.text import millimetres
from mrlr_torch.io.read.tree import Tree, text, walk, whole

log = logging.getLogger(__name__)

_MOST_TILT_DEG = 1.0  # a misalignment; more is a set-up of another kind
_LEAST_TILT_DEG = 0.01  # moves no ray by a pixel on any detector
_MOST_MOTOR_DEG = 5.0  # an aligning motor's zero is arbitrary, so only more than this is a tilt
_PIXEL_MM = 0.005  # where the file gives none: above an encoder's jitter, and far below a helix's rise

_TRANSLATION = re.compile(r"[xyz]_translation|translation_[xyz]|sample_(position_)?[xyz]")
_TILT = re.compile(r"((sample|detector|axis)_)?(tilt|lamino(graphy)?)(_angle)?(_deg)?")
_MOTOR = re.compile(r"(sample_)?(pitch|roll)")
_OUR_PARTS = re.compile(r"^$|sample|detector|acquisition|exchange")  # mirrors and crystals tilt as they like


def require_upright(part: str, tilt_deg: float) -> None:
    if abs(tilt_deg) > _MOST_TILT_DEG:
        raise InputError(f"its {part} is tilted by {abs(tilt_deg):.1f}°; only upright set-ups are read")
    if abs(tilt_deg) > _LEAST_TILT_DEG:
        log.warning("ignoring a tilt of %.2f° of the %s", abs(tilt_deg), part)


def require_square(width: float, height: float) -> None:
    if not math.isclose(width, height, rel_tol=1e-3):
        raise InputError(f"its detector pixels are not square: {width:g} by {height:g}")


def require_still(name: str, positions_mm: NDArray, tolerance_mm: float) -> None:
    """Refuse a stage whose positions during the projections differ by more than the tolerance."""
    known = positions_mm[np.isfinite(positions_mm)]
    if known.size and (travel := np.ptp(known)) > tolerance_mm:
        raise not_a_circle(f"{name} moves by {travel:.3g} mm during the projections")


def not_a_circle(cause: str) -> InputError:
    return InputError(f"{cause}; only scans that turn in one place are read, and no helix or mosaic")


def require_circle(tree: Tree, projected: NDArray[np.bool_], pixel_mm: float | None) -> None:
    """Check the stages and tilts in a beamline's file. `projected` marks the projections among its images."""
    for path, node in walk(tree):
        parent, _, name = path.lower().rpartition("/")
        if not hasattr(node, "dtype") or not _OUR_PARTS.search(parent):
            continue
        if name == "scan_type" and re.search("heli|spiral|lamino", text(node), re.IGNORECASE):
            raise not_a_circle(f"{path} is {text(node)!r}")
        if node.dtype.kind not in "iuf" or node.shape not in ((), (1,), projected.shape, (projected.sum(),)):
            continue
        if _TRANSLATION.fullmatch(name) or _attribute(node, "transformation_type") == "translation":
            scale = millimetres(hdf5.units(node)) or 1
            require_still(path, scale * _during(whole(node), projected), pixel_mm or _PIXEL_MM)
        elif _TILT.fullmatch(name):
            angles = _during(hdf5.degrees(node), projected)
            if np.ptp(angles) < _MOST_TILT_DEG:  # else it is the rotation itself, as in a tilt series
                require_upright(path, (angles[0] + 45) % 90 - 45)  # some count from the beam, some across it
        elif _MOTOR.fullmatch(name) and "sample" in path and not millimetres(hdf5.units(node)):
            angle = _during(hdf5.degrees(node), projected)[0]
            require_upright(path, angle if abs(angle) > _MOST_MOTOR_DEG else 0)


def _during(values: NDArray, projected: NDArray[np.bool_]) -> NDArray:
    values = values.astype(float).ravel()
    return values[projected] if len(values) == len(projected) else values


def _attribute(node: Any, name: str) -> str:
    return text(getattr(node, "attrs", {}).get(name, ""))
