"""Read ASTRA's geometry dictionaries, without ASTRA."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.geometry.poses import turned_about_z

KINDS = ("cone", "parallel3d", "fanflat", "parallel")
"""The types of ASTRA's projection geometries. Each also has a form by vectors, with `_vec` after its name."""

_GRID = {"X": "GridColCount", "Y": "GridRowCount", "Z": "GridSliceCount"}


def convert(projection: Mapping[str, Any], volume: Mapping[str, Any]) -> tuple[dict[str, Any], NDArray]:
    """Return the fields of a `VectorBeam`, and the centre of the image."""
    try:
        kind = require_choice("ASTRA geometry", projection["type"], [*KINDS, *(f"{k}_vec" for k in KINDS)])
        ndim = 3 if kind.startswith(("cone", "parallel3d")) else 2
        axes = "XYZ"[:ndim]
        counts = [volume[_GRID[axis]] for axis in axes]
        windows = [_window(volume, axis) for axis in axes]
        vectors = np.array(projection["Vectors"]) if kind.endswith("_vec") else _circle(projection, ndim)
        bins = projection["DetectorColCount" if ndim == 3 else "DetectorCount"]
        rows = projection["DetectorRowCount"] if ndim == 3 else None
    except KeyError as key:
        raise InputError(
            f"ASTRA's projection geometry and volume geometry, in this order, lack {key}"
        ) from None
    edges = np.diff(windows)[:, 0] / counts
    if not all(math.isclose(edge, edges[0], rel_tol=1e-5) for edge in edges):
        raise InputError(
            f"the pixels must have one size along all axes, not {' × '.join(f'{e:g}' for e in edges)}"
        )
    mirror = np.array([1, -1, 1] if ndim == 3 else [1, 1])  # in ASTRA's volumes y grows with the row
    settings = {
        "poses": vectors * np.tile(mirror, ndim + 1),
        "parallel": kind.startswith("parallel"),
        "bins": bins,
        "rows": rows,
        "image_shape": tuple(counts[::-1]),
        "pixel_size": edges[0],
    }
    return settings, np.mean(windows, 1) * mirror


def _window(volume: Mapping[str, Any], axis: str) -> tuple[float, float]:
    """Return the volume's two ends along an axis. By default it is centred, with pixels of size 1."""
    options = volume.get("option", {})
    half = volume[_GRID[axis]] / 2
    return options.get(f"WindowMin{axis}", -half), options.get(f"WindowMax{axis}", half)


def _circle(projection: Mapping[str, Any], ndim: int) -> NDArray:
    """Return the vectors of a geometry that ASTRA describes by its angles, as `(views, 6 or 12)`."""
    width = projection["DetectorWidth"] if ndim == 2 else projection.get("DetectorSpacingX")
    height = projection.get("DetectorSpacingY")
    before = projection.get("DistanceOriginSource", 1)
    behind = projection.get("DistanceOriginDetector", 0)
    pose = (0, -before, 0), (0, behind, 0), (width, 0, 0), (0, 0, height or 1)
    poses = turned_about_z(np, pose, np.asarray(projection["ProjectionAngles"], float))
    return poses[:, : ndim + 1, :ndim].reshape(len(poses), -1)
