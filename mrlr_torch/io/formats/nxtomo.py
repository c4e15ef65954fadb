"""NeXus NXtomo: one stack of images, and a key that tells projections, flats and darks apart."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.containers import hdf5
from mrlr_torch.io.recording import Recording
from mrlr_torch.io.tree import Index, Lazy, whole

DATA = "instrument/detector/data"

_PROJECTION, _FLAT, _DARK = 0, 1, 2


def recognises(node: Any) -> bool:
    return isinstance(node, h5py.Group) and DATA in node and "sample/rotation_angle" in node


def describe(entry: h5py.Group) -> Recording:
    images, detector = hdf5.dataset(entry, DATA), entry["instrument/detector"]
    rotation = hdf5.dataset(entry, "sample/rotation_angle")
    angles = whole(rotation).ravel()
    # image_key_control also marks the alignment views, which image_key counts as projections.
    name = next((name for name in ("image_key_control", "image_key") if name in detector), None)
    keys = np.full(len(images), _PROJECTION) if name is None else whole(hdf5.dataset(detector, name)).ravel()
    if len(keys) != len(images):
        raise InputError(f"{name} has {len(keys)} entries, but there are {len(images)} images")
    if (projections := _select(images, keys == _PROJECTION)) is None:
        raise InputError(f"{name} marks none of the {len(images)} images as a projection")
    return Recording(
        pieces=[projections],
        order=("views", "rows", "bins"),
        angles=angles[keys == _PROJECTION] if len(angles) == len(keys) else angles,
        angle_unit=hdf5.stated_angle_unit(rotation),
        flats=_select(images, keys == _FLAT),
        darks=_select(images, keys == _DARK),
        axis="auto",
        detector_pixel=hdf5.length_mm(entry, "sample/x_pixel_size")
        or hdf5.length_mm(detector, "x_pixel_size"),
        metadata={"format": "NXtomo"} | hdf5.notes(entry, title="title", sample="sample/name"),
    )


def _select(images: h5py.Dataset, chosen: NDArray[np.bool_]) -> Lazy | None:
    places = np.flatnonzero(chosen)

    def fetch(index: Index) -> NDArray:
        wanted = places[index[0]]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)  # slices are far faster than lists
        return np.concatenate([images[run[0] : run[-1] + 1, *index[1:]] for run in runs])

    return Lazy((len(places), *images.shape[1:]), images.dtype, fetch) if len(places) else None
