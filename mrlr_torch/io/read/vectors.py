"""Read scans that state ASTRA's vectors for each view. Those that make a plain circle are read as one."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import VectorBeam
from mrlr_torch.geometry.orbit import in_plane
from mrlr_torch.geometry.poses import BIN, CENTRE, ROW, SOURCE, turned_about_z
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.tree import Tree, require_real, whole

KEYS = {"cone_vec": 12, "parallel3d_vec": 12, "fanflat_vec": 6, "parallel_vec": 6}
"""The kinds of ASTRA's vectors, by the names of their arrays, with the numbers that each has for a view."""

TOLERANCE_BINS = 0.01
"""Vectors count as equal if no ray differs by more than this, which allows for rounding to float32."""


def read_vectors(tree: Tree) -> VectorBeam | None:
    """Return the vectors among a file's named arrays, if any, with a detector and image of one pixel."""
    keys = [key for key in KEYS if key in tree]
    if not keys:
        return None
    if len(keys) > 1:
        raise InputError(f"it has both {keys[0]} and {keys[1]}; keep one of them")
    key = keys[0]
    vectors = whole(tree[key])
    require_real(key, vectors)
    if vectors.ndim not in (2, 3) or vectors.shape[-1] != KEYS[key]:
        raise InputError(
            f"{key} must have {KEYS[key]} numbers for each view, but it has shape {vectors.shape}"
        )
    is_3d = KEYS[key] == 12
    rows = 1 if is_3d else None
    shape = (1, 1, 1) if is_3d else (1, 1)
    return VectorBeam(
        poses=vectors, bins=1, rows=rows, image_shape=shape, parallel=key.startswith("parallel")
    )


def on_detector(recording: Recording, views: list[int], detector: tuple[int, int]) -> Recording:
    """Return the recording with a pose for each view on the true `detector`, or the circle that they make.

    `views` has the number of views in each frame. Vectors for a single frame serve every frame.
    """
    given = recording.vectors
    assert given
    rows, bins = detector
    count = given.frames * given.views
    if count != sum(views) and (given.frames > 1 or set(views) != {count}):
        raise InputError(
            f"it has vectors for {count} views, but the sinogram has {sum(views)}; check --order"
        )
    if given.rows is None and rows > 1:
        raise InputError(f"its vectors are those of a 2D scan, but its detector has {rows} rows")
    g = replace(given, bins=bins, rows=given.rows and rows).take(np.arange(sum(views)) % count)
    mirrored = g.orbit.mirrored
    upside_down = bool(np.median(g.poses[..., ROW, 2]) < 0)
    g = replace(g, poses=g.poses * np.array([1, 1, (-1) ** mirrored, (-1) ** upside_down])[:, None])
    recording = replace(recording, vectors=g, mirrored=mirrored, upside_down=upside_down)
    return _as_circle(recording, g) or recording


def _as_circle(recording: Recording, g: VectorBeam) -> Recording | None:
    """Return the recording with angles and distances in place of its vectors, if those make a circle.

    They do if all views have the same upright pose once they are turned back to the angle 0.
    """
    poses = _at_angle_0(g)
    pose = np.median(poses, 0)
    source, centre, bin_step, row_step = pose
    pixel = bin_step[0]
    tolerance = TOLERANCE_BINS * pixel
    rows = g.rows or 1
    upright = pose * [[0, 1, 0] if g.parallel else [1, 1, 1], [1, 1, 1], [1, 0, 0], [0, 0, 1]]
    reach = max(g.bins, rows)  # an error in a step or a direction adds up across the detector
    errors = np.abs(poses - upright).max((0, 2)) * [reach if g.parallel else 1, 1, reach, reach]
    if errors.max() > tolerance:
        return None
    if not g.parallel and centre[1] < -tolerance:  # the detector cannot stand before the axis
        return None

    ends: dict[str, Any] = {}
    if g.parallel:
        height = centre[2]  # at which the detector's middle row sees the axis
    else:
        plane = (source[2] - centre[2]) / row_step[2]
        height = source[2] - plane * row_step[2] * source[1] / (source[1] - centre[1])
        ends = {
            "source_origin": -source[1],
            "origin_detector": max(centre[1], 0),
            "source_offset": _unless_tiny(source[0], tolerance),
            "plane_row": (rows - 1) / 2 + round(plane, 4) * (-1) ** recording.upside_down,
        }
    setup = {
        "aspect": round(row_step[2] / pixel, 6),
        "centre": (0, 0, _unless_tiny(-height, tolerance)),
    }
    offset = -centre[0] / pixel
    column = (g.bins - 1) / 2 + round(offset, 4) * (-1) ** recording.mirrored
    return replace(
        recording,
        vectors=None,
        angles=g.angles_rad[0],
        angle_unit="rad",
        detector_pixel=pixel,
        axis=column if abs(offset) > TOLERANCE_BINS else None,  # vectors are often made without knowing it
        readings=[Reading(setup if g.rows else {})],
        **ends,
    )


def _unless_tiny(length: float, tolerance: float) -> float:
    """Return a length, or 0 within the tolerance. The 0 keeps the sign, which shows in a run's identity."""
    return length if abs(length) > tolerance else 0.0 * length


def _at_angle_0(g: VectorBeam) -> NDArray:
    """Return each view's pose turned back to the angle 0, as `(views, 4, 3)`.

    A parallel beam's detector is moved along the beam onto the axis, and its direction is made a bin long.
    """
    poses = turned_about_z(np, g.poses[0].transpose(1, 2, 0), -g.angles_rad[0])
    if g.parallel:
        poses[:, SOURCE] /= poses[:, SOURCE, 1:2] + 1e-300
        poses[:, CENTRE:] -= poses[:, CENTRE:, 1:2] * poses[:, None, SOURCE]
        poses[:, SOURCE] *= np.abs(in_plane(poses[:, BIN]))[:, None]
    return poses
