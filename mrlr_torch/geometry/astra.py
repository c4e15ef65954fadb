"""Read ASTRA's geometry dictionaries, without ASTRA."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.geometry.poses import turned_about_z

KINDS = ("cone", "parallel3d", "fanflat", "parallel")
"""Each of ASTRA's geometries is also a kind of vectors, with `_vec` after its name."""

_GRID = {"X": "GridColCount", "Y": "GridRowCount", "Z": "GridSliceCount"}


def convert(projection: Mapping[str, Any], volume: Mapping[str, Any]) -> tuple[dict[str, Any], NDArray]:
    """Return the fields of a `VectorBeam`, and the centre of the image."""
    try:
        kind = require_choice("ASTRA geometry", projection["type"], [*KINDS, *(f"{k}_vec" for k in KINDS)])
        ndim = 3 if kind.startswith(KINDS[:2]) else 2
        counts = [volume[_GRID[axis]] for axis in "XYZ"[:ndim]]
        windows = [
            [
                volume.get("option", {}).get(f"Window{end}{axis}", side * n)
                for end, side in (("Min", -0.5), ("Max", 0.5))
            ]
            for axis, n in zip("XYZ", counts, strict=False)
        ]
        vectors = np.array(projection["Vectors"]) if kind.endswith("_vec") else _circle(projection, ndim)
        bins = projection["DetectorColCount" if ndim == 3 else "DetectorCount"]
        rows = None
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
    settings = {"poses": vectors * np.tile(mirror, ndim + 1), "parallel": kind.startswith("parallel")}
    settings |= {"bins": bins, "rows": rows, "image_shape": tuple(counts[::-1]), "pixel_size": edges[0]}
    return settings, np.mean(windows, 1) * mirror


def _circle(projection: Mapping[str, Any], ndim: int) -> NDArray:
    width, height = (projection.get(f"DetectorSpacing{axis}") for axis in "XY")
    width = projection["DetectorWidth"] if ndim == 2 else width
    before = projection.get("DistanceOriginSource", 1)
    behind = projection.get("DistanceOriginDetector", 0)
    pose = (0, -before, 0), (0, behind, 0), (width, 0, 0), (0, 0, height or 1)
    poses = turned_about_z(np, pose, np.asarray(projection["ProjectionAngles"], float))
    return poses[:, : ndim + 1, :ndim].reshape(len(poses), -1)
