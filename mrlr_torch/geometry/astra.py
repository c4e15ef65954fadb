"""Read ASTRA's geometry dictionaries, without ASTRA."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.geometry.poses import BIN, CENTRE, ROW, SOURCE, dot, turned_about_z

KINDS = ("cone", "parallel3d", "fanflat", "parallel")
"""The types of ASTRA's projection geometries. Each also has a form by vectors, with `_vec` after its name."""

CURVED = "cyl_cone_vec"
"""ASTRA's type for a cylindrical detector. Each view has the 12 numbers of `cone_vec`, then the radius."""

RADIUS_TOLERANCE = 1e-4
"""The share by which a cylinder's radius may differ from its distance to the source, as by rounding."""

_TYPES = (*KINDS, *(f"{kind}_vec" for kind in KINDS), CURVED)
_GRID = {"X": "GridColCount", "Y": "GridRowCount", "Z": "GridSliceCount"}

_OPTIONS = ("option", "options", "Option", "Options")
"""The keys under which ASTRA takes a volume's window. `create_vol_geom` writes the first, and `get_geometry`
the second."""


def convert(projection: Mapping[str, Any], volume: Mapping[str, Any]) -> tuple[dict[str, Any], NDArray]:
    """Return the fields of a `VectorBeam`, and the centre of the image."""
    try:
        kind = require_choice("ASTRA geometry", projection["type"], _TYPES)
        ndim = 3 if kind.startswith(("cone", "parallel3d", CURVED)) else 2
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
    if kind == CURVED:
        vectors = without_radii(vectors)
    mirror = np.array([1, -1, 1] if ndim == 3 else [1, 1])  # in ASTRA's volumes y grows with the row
    settings = {
        "poses": vectors * np.tile(mirror, ndim + 1),
        "parallel": kind.startswith("parallel"),
        "curved": kind == CURVED,
        "bins": bins,
        "rows": rows,
        "image_shape": tuple(counts[::-1]),
        "pixel_size": edges[0],
    }
    return settings, np.mean(windows, 1) * mirror


def with_radii(vectors: NDArray) -> NDArray:
    """Return the 13 numbers of `cyl_cone_vec` for each view, from the 12 of an arc about the source."""
    return np.concatenate([vectors, _source_distances(vectors)], -1)


def without_radii(vectors: NDArray) -> NDArray:
    """Return the first 12 numbers of `cyl_cone_vec`. A cylinder that is not about the source is refused."""
    if vectors.ndim < 2 or vectors.shape[-1] != 13:
        raise InputError(f"{CURVED} must have 13 numbers for each view, but it has shape {vectors.shape}")
    poses = vectors[..., :12]
    radii = vectors[..., 12].ravel()
    distances = _source_distances(poses).ravel()
    # Vectors that give no distance are refused by `VectorBeam`, which names their fault.
    wrong = np.isfinite(distances) & ~np.isclose(radii, distances, rtol=RADIUS_TOLERANCE, atol=0)
    if wrong.any():
        view = wrong.argmax()
        raise InputError(
            f"in view {view}, the detector has a radius of {radii[view]:g} but is {distances[view]:g} from "
            "the source; only an arc about the source is modelled, so resample the views onto one"
        )
    return poses


def _source_distances(vectors: NDArray) -> NDArray:
    """Return how far the source is from the plane that touches each detector's centre, as `(..., 1)`."""
    poses = vectors.reshape(*vectors.shape[:-1], 4, 3).astype(float)
    normal = np.cross(poses[..., BIN, :], poses[..., ROW, :])
    heading = poses[..., CENTRE, :] - poses[..., SOURCE, :]
    with np.errstate(invalid="ignore"):
        return np.abs(dot(heading, normal)) / np.sqrt(dot(normal, normal))


def _window(volume: Mapping[str, Any], axis: str) -> tuple[float, float]:
    """Return the volume's two ends along an axis. By default it is centred, with pixels of size 1."""
    options = {name: value for key in _OPTIONS for name, value in volume.get(key, {}).items()}
    half = volume[_GRID[axis]] / 2
    return options.get(f"WindowMin{axis}", -half), options.get(f"WindowMax{axis}", half)


def _circle(projection: Mapping[str, Any], ndim: int) -> NDArray:
    """Return the vectors of a geometry that ASTRA describes by its angles, as `(views, 6 or 12)`."""
    width = projection["DetectorWidth"] if ndim == 2 else projection["DetectorSpacingX"]
    height = 1 if ndim == 2 else projection["DetectorSpacingY"]
    before = projection.get("DistanceOriginSource", 1)
    behind = projection.get("DistanceOriginDetector", 0)
    pose = (0, -before, 0), (0, behind, 0), (width, 0, 0), (0, 0, height)
    poses = turned_about_z(np, pose, np.asarray(projection["ProjectionAngles"], float))
    return poses[:, : ndim + 1, :ndim].reshape(len(poses), -1)
