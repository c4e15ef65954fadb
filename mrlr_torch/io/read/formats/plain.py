"""Read our own layout of named arrays, or a bare array, in a file of any kind."""

import logging
from difflib import get_close_matches
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.geometry.astra import CURVED, without_radii
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.recording import Reading, Recording
from mrlr_torch.io.read.timing import stated_times
from mrlr_torch.io.read.trajectory import aspect, stated_orbit
from mrlr_torch.io.read.tree import (
    MOST_NAMES_SHOWN,
    Pages,
    Tree,
    arrays,
    number,
    pick,
    require_real,
    text,
    whole,
)
from mrlr_torch.io.read.vectors import KEYS as VECTORS
from mrlr_torch.io.read.vectors import read_vectors
from mrlr_torch.limits import WRONG_SHAPE, require_within

log = logging.getLogger(__name__)

_ORDERS_IN_3D = {"sinogram": ("frames", "views", "bins"), "projections": ("views", "rows", "bins")}
_ANGLES = {"angles_deg": "deg", "angles_rad": "rad", "angles": None, "theta": None}
_NUMBERS = ("pixel_size", "source_origin", "origin_detector", "axis", "plane_row")
_ARRAYS = ("flats", "darks", "ray_weights", "reference")
_KEYS = (
    *_ORDERS_IN_3D,
    *_ANGLES,
    *_NUMBERS,
    *_ARRAYS,
    *VECTORS,
    CURVED,
    "detector_pixel",
    "image_size",
    "views_per_frame",
    "phase",
    "times",
    "exposure",
    "driving_signal",
    "frame_views",
    "phase_frames",
    "curved_detector",
    "length_unit",
)

_MISSPELT_SIMILARITY = 0.8
"""How like one of our keys an unknown key must be, by difflib's ratio, to get a warning."""


def describe(tree: Tree, dataset: str | None, projected: NDArray | None = None) -> Recording:
    """Return the scan in the array `dataset`, or else in the only array that can hold one.

    `projected` marks the projections, if that array holds flats and darks too.
    """
    name = dataset or _find_measurements(tree)
    data = hdf5.readable(pick(tree, name))
    require_within("views", data.shape[0], WRONG_SHAPE)
    for key in tree.keys() - {*_KEYS, name}:
        nearest = get_close_matches(key.lower(), _KEYS, 1, _MISSPELT_SIMILARITY)
        if nearest and nearest[0] not in tree:
            log.warning("ignoring the unknown key %r; did you mean %r?", key, nearest[0])
    angles, unit = _angles(tree)
    size = _counts(tree, "image_size")
    stated: dict[str, Any] = {key: number(tree, key) for key in _NUMBERS}
    stated |= {key: hdf5.readable(tree.get(key)) for key in _ARRAYS}
    pixel, setup = _detector_pixel(tree)
    stated |= stated_orbit(
        tree, np.ones(data.shape[0], bool) if projected is None else projected, pixel, setup
    )
    if vectors := read_vectors(_with_plain_vectors(tree)):
        others = [key for key in (*_ANGLES, *_NUMBERS[1:], "detector_pixel") if key in tree]
        if others:
            raise InputError(f"its vectors state the whole geometry, so it cannot have {others[0]} too")
        stated |= {"vectors": vectors, "readings": [Reading()], "lacking": None}
    flats = stated["flats"]
    if isinstance(flats, Pages) and flats.late is not None:
        stated["flat_places"] = flats.late * data.shape[0]
    # Projections without their angles are bare images, as in a TIFF stack, and may be very many.
    complete = name == "sinogram" or (name == "projections" and (angles is not None or bool(vectors)))
    order = None
    if len(data.shape) == 3:
        order = _ORDERS_IN_3D.get("projections" if vectors and vectors.rows else name)
    phase_frames = _counts(tree, "phase_frames")
    return Recording(
        pieces=[data],
        detector_pixel=pixel,
        order=order,
        angles=angles,
        angle_unit=unit,
        phase=None if name == "phase" else arrays(tree).get("phase"),
        times=stated_times(tree, ["times"], projected),
        exposure=_exposure(tree),
        views_per_frame=_counts(tree, "views_per_frame"),
        frame_views=_frame_views(tree),
        phase_frames=phase_frames[0] if phase_frames else None,
        signal=_signal(tree),
        curved=CURVED in tree or bool(whole(tree.get("curved_detector", False)).all()),
        unit=_unit(tree),
        volume=complete or len(size or ()) == 3,
        size=size * 2 if size and len(size) == 1 else size,
        metadata={"format": "plain arrays", "dataset": name},
        **stated,
    )


def _find_measurements(tree: Tree) -> str:
    found = arrays(tree)
    for name in _ORDERS_IN_3D:
        if name in found:
            return name
    names = [name for name in found if name not in _KEYS and sum(n > 1 for n in found[name].shape) > 1]
    if not names and "phase" in found and sum(n > 1 for n in found["phase"].shape) > 1:
        return "phase"  # as phase-contrast images are often called
    if not names:
        raise InputError(f"it holds no sinogram, only [{', '.join(list(tree)[:MOST_NAMES_SHOWN])}]")
    if len(names) > 1:
        shown = ", ".join(f"{name} {found[name].shape}" for name in names[:MOST_NAMES_SHOWN])
        raise InputError(f"it holds several arrays: {shown}; choose the scan with --dataset")
    return names[0]


def _angles(tree: Tree) -> tuple[NDArray | None, str | None]:
    if "angles_deg" in tree and "angles_rad" in tree:
        degrees = whole(tree["angles_deg"]).ravel()
        radians = whole(tree["angles_rad"]).ravel()
        if degrees.shape != radians.shape or not np.allclose(np.deg2rad(degrees), radians, atol=1e-4):
            raise InputError("angles_deg and angles_rad disagree; keep one of them")
    for key, unit in _ANGLES.items():
        if key in tree:
            return (whole(tree[key]), unit) if unit else hdf5.angles(tree[key])
    return None, None


def _with_plain_vectors(tree: Tree) -> Tree:
    """Return a file's vectors by their keys, with those of a cylindrical detector as `cone_vec`."""
    found = {key: tree[key] for key in VECTORS if key in tree}
    if CURVED not in tree:
        return found
    if found:
        raise InputError(f"it has both {CURVED} and {next(iter(found))}; keep one of them")
    vectors = whole(tree[CURVED])
    require_real(CURVED, vectors)
    return {"cone_vec": without_radii(vectors)}


def _exposure(tree: Tree) -> float | None:
    """Return the share of its step over which each view is exposed.

    Other programs store an exposure time under this key, so what cannot be a share is only ignored.
    """
    if not hasattr(tree.get("exposure"), "shape"):
        return None
    values = whole(tree["exposure"]).ravel()
    unit = hdf5.units(tree["exposure"])
    if values.size == 1 and values.dtype.kind in "iuf" and 0 <= values[0] <= 1 and not unit:
        return float(values[0])
    log.warning(
        "ignoring its exposure, %s, which is no share of a step from 0 to 1; --exposure gives one",
        f"{np.array2string(values, threshold=4, edgeitems=2)} {unit}".strip(),
    )
    return None


def _detector_pixel(tree: Tree) -> tuple[float | None, dict[str, float]]:
    """Return a detector pixel's width, and the `aspect` of a `Setup` if a height is given too."""
    edges = whole(tree.get("detector_pixel", ())).ravel()
    if edges.size != 2:
        return number(tree, "detector_pixel"), {}
    width = require_number("detector_pixel", edges[0], above=0)
    return width, aspect(width, require_number("detector_pixel", edges[1]))


def _frame_views(tree: Tree) -> NDArray | None:
    if "frame_views" not in tree:
        return None
    table = np.atleast_2d(whole(tree["frame_views"]))
    require_real("frame_views", table)
    if table.ndim != 2 or (table % 1).any() or not (table >= 0).any(1).all():
        raise InputError("frame_views must have a row for each frame, with the whole numbers of its views")
    return table.astype(int)


def _signal(tree: Tree) -> NDArray | None:
    if "driving_signal" not in tree:
        return None
    signal = whole(tree["driving_signal"])
    require_real("driving_signal", signal)
    return signal.ravel()


def _unit(tree: Tree) -> str | None:
    if "length_unit" not in tree:
        return None
    return require_choice("length_unit", text(tree["length_unit"]), ("mm", "pixel"))


def _counts(tree: Tree, key: str) -> tuple[int, ...] | None:
    """Return whole numbers, which MATLAB stores as floats."""
    if key not in tree:
        return None
    values = whole(tree[key]).astype(float).ravel().tolist()
    return tuple(require_count(key, int(n) if n.is_integer() else n) for n in values)
