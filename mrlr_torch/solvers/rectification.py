"""Resample views as the flat, upright detector of a plain circle would have seen the same rays."""

import math
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Circle, ConeBeam, FanBeam, Geometry, ParallelBeam
from mrlr_torch.geometry.orbit import in_plane
from mrlr_torch.geometry.poses import BIN, CENTRE, ROW, projected_points, recentred
from mrlr_torch.geometry.slabs import Sight, central_plane

SAME_PIXEL_SHARE = 1e-6
"""A detector whose pixels lie within this share of a pixel of the circle's is not interpolated."""

MAX_SHIFT_ROWS = 8
"""If a detector moves by no more than this many rows, its edge rows stand in for those that it lacks."""


def require_circle(g: Geometry) -> None:
    """Refuse an orbit that filtered back-projection has no formula for."""
    if isinstance(g, Circle):
        return
    cause = "" if g.orbit.on_circle else "the source leaves the circle, or the beam leans"
    if not cause and g.parallel and g.rows:
        low, high = Sight(g).of_views.reshape(2, -1)
        slices = g.image_shape[0]
        if min(np.ptp(low), slices) + min(np.ptp(high), slices) > 2 * MAX_SHIFT_ROWS:
            cause = "some views miss some of the slices"
    if cause:
        raise InputError(
            f"fbp needs a circular orbit, but {cause}; use an iterative method, such as --method tv"
        )


def rectified(g: Geometry, views: Tensor) -> tuple[Circle, tuple[float, ...], Tensor]:
    """Return the plain circle that is nearest to a geometry, and the views as that circle would have them.

    Returns:
        The circle, the image's centre `(x, y, z)` counted from the circle's axis, and the resampled views
        `(N, T, views, rows, bins)`.
    """
    if isinstance(g, Circle):
        return g, (0.0, 0.0, 0.0), views
    require_circle(g)
    circle, level = _circle(g)
    centre = (-g.orbit.centre.real, -g.orbit.centre.imag, -level)
    wanted = circle.moved(centre[: len(g.image_shape)]).poses
    actual = g.all_poses()
    if circle.sinogram_shape == g.sinogram_shape and not g.curved:
        far_points = recentred(wanted, [[[-g.bins]], [[g.bins]]], g.rows or 0, False)[..., CENTRE, :]
        at_bins, at_rows = projected_points(actual, far_points, g.parallel, False)
        mismatch = np.abs(np.abs(at_bins) - g.bins).max() + np.abs(at_rows - (g.rows or 0)).max()
        if mismatch < SAME_PIXEL_SHARE * g.bins and not g.orbit.mirrored:
            return circle, centre, views
    bins, rows = (np.arange(n) - (n - 1) / 2 for n in (circle.bins, circle.rows or 1))
    out = []
    for target, source, view in zip(
        wanted.reshape(-1, 4, 3), actual.reshape(-1, 4, 3), views.flatten(1, 2).unbind(1), strict=True
    ):
        points = target[CENTRE] + bins[:, None] * target[BIN] + rows[:, None, None] * target[ROW]
        grid = (
            np.stack(projected_points(source, points, g.parallel, g.curved), -1)
            * 2
            / [g.bins, g.rows or np.inf]
        )
        out.append(
            grid_sample(view[None], torch.from_numpy(grid).to(view)[None], "bicubic", "border", False)[0]
        )
    return circle, centre, torch.stack(out, 1).unflatten(1, (g.frames, g.views))


def _circle(g: Geometry) -> tuple[Circle, float]:
    """Return the circle whose detector covers that of `g`, and the height of its volume's centre."""
    orbit = g.orbit
    flat = central_plane(g)
    settings: dict[str, Any] = {each.name: getattr(flat, each.name) for each in fields(flat)}
    settings["angles_rad"] = g.angles_rad
    if g.curved and orbit.focus:
        left, right = orbit.focus * np.tan((np.array([0, g.bins - 1]) - orbit.column) / orbit.focus)
        settings |= {"bins": math.floor(right - left) + 1, "axis_offset_bins": -(left + right) / 2}
    if orbit.mirrored:
        settings |= {name: -settings[name] for name in ("axis_offset_bins", "source_offset")}
    if g.rows is None:
        return (ParallelBeam if g.parallel else FanBeam)(**settings), 0.0
    poses = g.all_poses()
    shape = (g.image_shape[0], *flat.image_shape)
    aspect = float(np.median(poses[..., ROW, 2])) / (np.median(np.abs(in_plane(poses[..., BIN, :]))))
    settings |= {"rows": max(1, round(g.rows * abs(aspect))), "image_shape": shape}
    if g.parallel:
        return ParallelBeam(**settings), orbit.height
    return ConeBeam(**settings, plane_offset_rows=g.axial_offsets[1] * aspect), orbit.height
