"""Read the NeXus files of the Core Imaging Library, whose channels are our frames.

The files give the set-up at angle 0 as vectors. CIL's y grows with the image's rows, against ours, so
the vectors are mirrored in y, and then its angles turn the way ours do.
"""

import math
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.text import angle_unit
from mrlr_torch.io.read.trajectory import MISALIGNED_DEG, aspect, tilted
from mrlr_torch.io.read.tree import text, whole
from mrlr_torch.numerics.blocks import Lazy

DATA = "data/data"

_AXES = {"channel": "frames", "angle": "views", "vertical": "rows", "horizontal": "bins"}


def recognises(node: Any) -> bool:
    """Return whether a node is a CIL acquisition."""
    return isinstance(node, h5py.Group) and "data_type" in getattr(node.get(DATA), "attrs", ())


def describe(entry: h5py.Group) -> Recording:
    """Return what a CIL acquisition says about its scan."""
    data = entry[DATA]
    attrs = data.attrs
    if text(attrs["data_type"]) != "AcquisitionData":
        raise InputError(f"this is a reconstructed image of shape {data.shape}, not a scan")
    order = tuple(_AXES[text(attrs[f"dim{n}"])] for n in range(data.ndim))
    sizes = dict(zip(order, data.shape, strict=True))
    angles = hdf5.dataset(entry, "config/angles")
    unit = angle_unit(text(angles.attrs.get("angle_unit", "degree")))
    turn, beam = _beam(entry["config"], attrs, sizes["bins"], sizes.get("rows", 1))
    start = angles.attrs.get("initial_angle", 0) + (math.degrees(turn) if unit == "deg" else turn)
    scale = attrs.get("scale", 1.0)  # these two undo CIL's compression to integers
    offset = attrs.get("offset", 0.0)
    return Recording(
        pieces=[Lazy(data.shape, np.dtype(float), lambda index: (data[index] - offset) / scale)],
        order=order,
        angles=whole(angles).astype(float) + start,
        angle_unit=unit,
        volume=True,
        metadata={"format": "CIL NeXus"},
        **beam,
    )


def _beam(
    config: h5py.Group, attrs: h5py.AttributeManager, bins: int, rows: int
) -> tuple[float, dict[str, Any]]:
    """Return our angle at CIL's angle 0, and the fields of a `Recording` that place source and detector."""
    upward = _vector(config, "rotation_axis/direction", default=(0, 0, 1))
    mirror = np.array([1, -1, 1]) if upward[2] > 0 else np.array([-1, -1, -1])
    origin = _vector(config, "rotation_axis/position")
    pixel = float(attrs["pixel_size_h"])
    centre = mirror * (_vector(config, "detector/position") - origin)
    corner = text(attrs.get("panel_origin", "bottom-left"))
    bin_step = mirror * _vector(config, "detector/direction_x", "detector/direction_row")
    bin_step *= -pixel if "right" in corner else pixel
    row_step = mirror * _vector(config, "detector/direction_y", "detector/direction_col", default=(0, 0, 1))
    setup = aspect(pixel, attrs["pixel_size_v"]) if rows > 1 else {}
    row_step *= (-pixel if "top" in corner else pixel) * setup.get("aspect", 1)

    source: Any = None
    if "source/position" in config:
        source = mirror * (_vector(config, "source/position") - origin)
        along = np.array([-bin_step[1], bin_step[0], 0])
        along *= np.sign(along @ (centre - source))
    else:
        along = mirror * _vector(config, "ray/direction")
    lean = max(map(_lean_deg, (upward, row_step, np.cross(along, bin_step))))
    if lean > MISALIGNED_DEG:
        upright = Rotation.align_vectors([0, 0, 1], mirror * upward)[0]
        pose = upright.apply([-along if source is None else source, centre, bin_step, row_step])
        return _turned_beam(pose, source is None, (rows, bins), setup)
    tilted("axis, beam or detector", lean)  # only for its warning that a slight tilt is ignored
    along /= np.linalg.norm(along)
    across = np.array([along[1], -along[0], 0])
    spacing = bin_step @ across
    beam = {
        "detector_pixel": None if source is None and pixel == abs(spacing) == 1 else abs(spacing),
        "axis": (bins - 1) / 2 - centre @ across / spacing,
        "mirrored": spacing < 0,
        "upside_down": row_step[2] < 0,
        "readings": [Reading(setup)],
    }
    if source is not None:
        beam["source_origin"] = -source @ along
        beam["origin_detector"] = centre @ along
        beam["source_offset"] = source @ across
        beam["plane_row"] = (rows - 1) / 2 + (source[2] - centre[2]) / row_step[2]
    return math.atan2(-along[0], along[1]), beam


def _turned_beam(
    pose: NDArray, parallel: bool, detector: tuple[int, int], setup: dict
) -> tuple[float, dict[str, Any]]:
    """Return what `_beam` does, for a set-up whose axis, beam or detector is tilted.

    `pose` has the source, the detector's centre, and the steps to the next bin and row, with the axis
    upright. The angles are measured about the ray that passes through the origin.
    """
    angle = math.atan2(pose[0, 0], -pose[0, 1])
    lean = math.atan2(pose[0, 2], math.hypot(*pose[0, :2]))
    source, centre, bin_step, row_step = Rotation.from_euler("zx", [-angle, lean]).apply(pose)
    column, row, behind = np.linalg.solve(np.column_stack([bin_step, row_step, [0, -1, 0]]), -centre)
    across = bin_step / np.linalg.norm(bin_step) * np.sign(bin_step[0])
    up = row_step / np.linalg.norm(row_step) * np.sign(row_step[2])
    orientation = Rotation.from_matrix(np.column_stack([across, np.cross(up, across), up]))
    roll, tilt, yaw = orientation.as_euler("yxz", degrees=True)
    turns = {
        "detector_roll": roll,
        "detector_tilt": -tilt,
        "detector_yaw": yaw,
        "axis_lean": math.degrees(lean),
    }
    shrinking = 1 if parallel else source[1] / (source[1] - behind)  # from the detector to the axis
    height = row * (-1) ** (row_step[2] < 0) * np.linalg.norm(row_step) * shrinking
    turns = {name: round(turn, 6) for name, turn in turns.items()}
    turns |= {"centre": (0, 0, height / math.cos(lean))}
    beam = {"detector_pixel": np.linalg.norm(bin_step), "readings": [Reading(setup | turns)]}
    beam |= {"axis": (detector[1] - 1) / 2 + column, "plane_row": (detector[0] - 1) / 2 + row}
    beam |= {"mirrored": bin_step[0] < 0, "upside_down": row_step[2] < 0}
    if not parallel:
        beam |= {"source_origin": -source[1], "origin_detector": behind}
    return angle, beam


def _vector(config: h5py.Group, *names: str, default: tuple[int, ...] | None = None) -> NDArray:
    """Return (x, y, z) under the first of these names that exists. Older files use the later ones."""
    name = next((name for name in names if name in config), names[0])
    values = default if default and name not in config else whole(hdf5.dataset(config, name))
    return np.array([*values, 0][:3], dtype=float)


def _lean_deg(vector: NDArray) -> float:
    """Return the angle between a vector and the z axis, in either direction."""
    x, y, z = vector
    return math.degrees(math.atan2(math.hypot(x, y), abs(z)))
