"""Read scans that state ASTRA's vectors for each view. Those that make a plain circle are read as one."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import VectorBeam
from mrlr_torch.geometry.orbit import in_plane
from mrlr_torch.geometry.poses import BIN, CENTRE, ROW, SOURCE, turned_about_z
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.tree import Tree, require_real, whole

KEYS = {"cone_vec": 12, "parallel3d_vec": 12, "fanflat_vec": 6, "parallel_vec": 6}
"""Each kind of ASTRA's vectors has this many numbers a view."""

SAME = 0.01
"""Vectors that move no ray by this many bins are the same, as after rounding to float32."""


def read_vectors(tree: Tree) -> VectorBeam | None:
    """Return those among the named arrays, with a detector and an image of one pixel."""
    if not (keys := [key for key in KEYS if key in tree]):
        return None
    if len(keys) > 1:
        raise InputError(f"it has both {keys[0]} and {keys[1]}; keep one of them")
    require_real(key := keys[0], vectors := whole(tree[keys[0]]))
    if vectors.ndim not in (2, 3) or vectors.shape[-1] != KEYS[key]:
        raise InputError(
            f"{key} must have {KEYS[key]} numbers for each view, but it has shape {vectors.shape}"
        )
    rows, shape = (1, (1, 1, 1)) if KEYS[key] == 12 else (None, (1, 1))
    return VectorBeam(
        poses=vectors, bins=1, rows=rows, image_shape=shape, parallel=key.startswith("parallel")
    )


def on_detector(recording: Recording, views: list[int], detector: tuple[int, int]) -> Recording:
    """Return the recording with one vector for each view, or with the circle that those make."""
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
    poses = _at_angle_0(g)
    rows = g.rows or 1
    source, centre, step, rise = pose = np.median(poses, 0)
    reach = max(g.bins, rows)
    upright = pose * [[0, 1, 0] if g.parallel else [1, 1, 1], [1, 1, 1], [1, 0, 0], [0, 0, 1]]
    if (
        np.abs(poses - upright).max((0, 2)) * [reach if g.parallel else 1, 1, reach, reach]
    ).max() > SAME * step[0]:
        return None
    if not g.parallel and centre[1] < -SAME * step[0]:  # the detector cannot stand before the axis
        return None
    offset = -centre[0] / step[0]
    plane = 0 if g.parallel else (source[2] - centre[2]) / rise[2]
    level = centre[2] if g.parallel else source[2] - plane * rise[2] * source[1] / (source[1] - centre[1])
    setup = {"aspect": round(rise[2] / step[0], 6), "centre": (0, 0, -level * (abs(level) > SAME * step[0]))}
    beside = source[0] * (abs(source[0]) > SAME * step[0])
    ends = {"source_origin": -source[1], "origin_detector": max(centre[1], 0), "source_offset": beside}
    ends["plane_row"] = (rows - 1) / 2 + round(plane, 4) * (-1) ** recording.upside_down
    column = (g.bins - 1) / 2 + round(offset, 4) * (-1) ** recording.mirrored
    return replace(
        recording,
        vectors=None,
        angles=g.angles_rad[0],
        angle_unit="rad",
        detector_pixel=step[0],
        axis=column if abs(offset) > SAME else None,  # vectors are often made without knowing it
        readings=[Reading(setup if g.rows else {})],
        **{} if g.parallel else ends,
    )


def _at_angle_0(g: VectorBeam) -> NDArray:
    """Return `(views, 4, 3)`. A parallel beam gets its detector on the axis, and a direction a bin long."""
    poses = turned_about_z(np, g.poses[0].transpose(1, 2, 0), -g.angles_rad[0])
    if g.parallel:
        poses[:, SOURCE] /= poses[:, SOURCE, 1:2] + 1e-300
        poses[:, CENTRE:] -= poses[:, CENTRE:, 1:2] * poses[:, None, SOURCE]
        poses[:, SOURCE] *= np.abs(in_plane(poses[:, BIN]))[:, None]
    return poses
