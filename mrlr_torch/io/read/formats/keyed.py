"""Read a stack anywhere in a file, whose `image_key` tells projections, flats and darks apart.

NXtomo fixes the paths of the stack and the key. Beamlines that write plain NeXus put them under
their own devices' names.
"""

import re
from dataclasses import replace
from posixpath import commonpath
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.angles import are_placeholders
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.formats import plain
from mrlr_torch.io.read.recording import Recording, of_projections
from mrlr_torch.io.read.tree import Tree, arrays, whole
from mrlr_torch.limits import WRONG_SHAPE, require_within
from mrlr_torch.numerics.blocks import Index, Lazy, as_slice, consecutive

KEYS = ("image_key_control", "image_key")  # the first also marks alignment views, as other than projections

# The values of the key.
PROJECTION = 0
FLAT = 1
DARK = 2
INVALID = 3

_ANGLE = re.compile(r"theta|angle|(?<![a-z])rot(ation)?(?![a-z])", re.IGNORECASE)
_SAME_DEG = 1.0
"""The most by which one motor's demand, readback and limits differ within a view."""

_AT_REST_DEG = 1.0
"""A motor that turns by less than this during the scan is at rest, and only its encoder jitters."""


def describe(tree: Tree, dataset: str | None) -> Recording | None:
    """Describe images that have a key for each. Return None if no key goes with them."""
    found = arrays(tree)
    keys = {path: found[path] for name in KEYS for path in found if path.rpartition("/")[2] == name}
    lengths = {max(key.shape) for key in keys.values()}
    stacks = {
        path: node
        for path, node in found.items()
        if node.shape[0] in lengths and len(node.shape) in (2, 3) and max(node.shape[1:]) > 1
    }
    if not stacks or (dataset is not None and dataset not in stacks):
        return None
    name = dataset or _find_images(stacks)
    images = stacks[name]
    links = [path for path, node in stacks.items() if _same(node, images)]
    key = max(
        (path for path, node in keys.items() if max(node.shape) == images.shape[0]),
        key=lambda path: max(len(commonpath([path, link])) for link in links),
    )
    fields = split(images, key, whole(keys[key]))
    projected = fields["projected"]
    stated = plain.describe(tree, name, projected)
    angles = stated.angles
    unit = stated.angle_unit
    if angles is None and (rotation := _find_rotation(found, projected)) is not None:
        angles, unit = hdf5.angles(rotation)
    fields |= {
        "angles": None if angles is None else of_projections(angles.ravel(), projected),
        "angle_unit": unit,
    }
    return replace(stated, **{name: value for name, value in fields.items() if value is not None})


def split(images: Any, name: str | None, keys: NDArray | None, axis: int = 0) -> dict[str, Any]:
    """Sort a stack into projections, flats and darks, and return those as fields of a `Recording`.

    `keys` has the key of each image, from the array called `name`. Without keys, all are projections.
    The images are stacked along `axis`.
    """
    count = images.shape[axis]
    require_within("views", count, WRONG_SHAPE)
    keys = np.full(count, PROJECTION) if keys is None else keys.ravel()
    if hdf5.is_being_written(images):  # the keys may be ahead of the images, or behind
        keys = keys[:count]
    elif len(keys) != count:
        raise InputError(f"{name} has {len(keys)} entries, but there are {count} images")
    projected = keys == PROJECTION
    flat = keys == FLAT
    if not projected.any():
        raise InputError(f"{name} marks none of the {len(keys)} images as a projection")
    return {
        "pieces": [_select(images, projected, axis)],
        "order": ("views", "bins") if len(images.shape) == 2 else ("views", "rows", "bins"),
        "projected": projected,
        "flats": _select(images, flat, axis),
        "flat_places": np.cumsum(projected)[flat] if flat.any() else None,
        "darks": _select(images, keys == DARK, axis),
    }


def _find_images(stacks: dict[str, Any]) -> str:
    """Return the path of the stack that holds the scan: the only one with the most axes."""
    deepest = max(len(node.shape) for node in stacks.values())
    names: list[str] = []
    for name, node in stacks.items():
        if len(node.shape) == deepest and not any(_same(node, stacks[other]) for other in names):
            names.append(name)
    for name in ("sinogram", "projections"):  # beside which ray weights may lie
        if name in names:
            return name
    if len(names) > 1:
        raise InputError(f"it holds several stacks of images: {', '.join(names)}; choose one with --dataset")
    return names[0]


def _find_rotation(found: dict[str, Any], projected: NDArray[np.bool_]) -> Any:
    """Return the list of angles that changes during the scan, unless there are several that disagree."""
    shapes = (projected.shape, (projected.sum(),))
    turning = {}
    for path, node in found.items():
        if node.shape in shapes and node.dtype.kind in "iuf" and _ANGLE.search(path):
            angles = of_projections(hdf5.degrees(node).ravel(), projected)
            if not are_placeholders(angles):
                turning[path] = angles
    if not turning:
        return None
    widest = max(map(np.ptp, turning.values()))
    paths = [path for path, angles in turning.items() if not np.ptp(angles) < min(widest, _AT_REST_DEG)]
    # What a motor did is preferred to its set point and its limits.
    best = min(paths, key=lambda path: path.endswith(("set", "min", "max")))
    if any(np.abs(turning[path] - turning[best]).max() > _SAME_DEG for path in paths):
        return None
    return found[best]


def _same(one: Any, other: Any) -> bool:
    """Tell whether two leaves are links to one array."""
    return one is other or (isinstance(one, h5py.Dataset) and one == other)


def _select(images: Any, chosen: NDArray[np.bool_], axis: int) -> Lazy | None:
    """Return the `chosen` images as one array that is read on demand, or None if there are none."""
    places = np.flatnonzero(chosen)

    def fetch(index: Index) -> NDArray:
        runs = consecutive(places[index[axis]])
        return np.concatenate(
            [images[*index[:axis], as_slice(run), *index[axis + 1 :]] for run in runs], axis
        )

    shape = (*images.shape[:axis], len(places), *images.shape[axis + 1 :])
    return Lazy(shape, images.dtype, fetch) if len(places) else None
