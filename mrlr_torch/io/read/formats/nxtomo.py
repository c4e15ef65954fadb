"""Read NeXus NXtomo: one stack of images, and a key that tells projections, flats and darks apart."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.formats import keyed
from mrlr_torch.io.read.recording import Reading, Recording, of_projections
from mrlr_torch.io.read.text import millimetres
from mrlr_torch.io.read.timing import in_seconds, stated_times
from mrlr_torch.io.read.trajectory import MISALIGNED_DEG, aspect, stated_orbit, tilted
from mrlr_torch.io.read.tree import text, whole

log = logging.getLogger(__name__)

DATA = "instrument/detector/data"

_AXIS = "x_rotation_axis_pixel_position"
_TIMES = [f"instrument/detector/{name}" for name in ("start_time", "time_stamp", "timestamps", "time")]
_SHORTEST_IMAGE_S = 1e-4
"""The least time for an image. An entry that lasts less has the times at which its file was written."""

_WELL_OVER_HALF_A_TURN_DEG = 270
"""Only a scan that covers more than this can have its centre of rotation near the detector's edge."""


def recognises(node: Any) -> bool:
    """Return whether a node is an NXtomo entry."""
    return isinstance(node, h5py.Group) and DATA in node and "sample/rotation_angle" in node


def describe(entry: h5py.Group) -> Recording:
    """Return what an NXtomo entry says about its scan."""
    images = hdf5.dataset(entry, DATA)
    detector = entry["instrument/detector"]
    rotation = hdf5.dataset(entry, "sample/rotation_angle")
    name = next((name for name in keyed.KEYS if name in detector), None)
    fields = keyed.split(images, name, None if name is None else whole(hdf5.dataset(detector, name)))
    projected = fields["projected"]
    pixel, height = (
        hdf5.length_mm(entry, f"sample/{axis}_pixel_size") or hdf5.length_mm(detector, f"{axis}_pixel_size")
        for axis in "xy"
    )
    mirrored, upside_down, turned = _flips(entry, detector)
    fields |= stated_orbit(
        entry, projected, pixel, aspect(pixel, height) if pixel else {}, turned, _lean(rotation)
    )
    return Recording(
        angles=of_projections(whole(rotation).ravel(), projected),
        angle_unit=hdf5.stated_angle_unit(rotation),
        axis=_axis(detector, images.shape[-1], of_projections(hdf5.degrees(rotation).ravel(), projected)),
        times=_times(entry, projected),
        position=_position(entry, projected),
        detector_pixel=pixel,
        mirrored=mirrored,
        upside_down=upside_down,
        metadata={"format": "NXtomo"} | hdf5.notes(entry, title="title", sample="sample/name"),
        **fields,
    )


def _times(entry: h5py.Group, projected: NDArray) -> NDArray | None:
    """Return each view's own time, or else even steps from the entry's start to its end."""
    if (listed := stated_times(entry, _TIMES, projected)) is not None:
        return listed
    with suppress(KeyError, ValueError, InputError):
        (start,), (end,) = (in_seconds(entry[name]) for name in ("start_time", "end_time"))
        if end - start > _SHORTEST_IMAGE_S * len(projected):
            images = len(projected)
            seconds = start + (end - start) * (np.arange(images) + 0.5) / images
            return seconds[projected]
    return None


def _position(entry: h5py.Group, projected: NDArray) -> dict[str, float]:
    """Return where the sample's stages stand at the first projection, in mm."""
    position = {}
    for name in "x_translation", "y_translation", "z_translation":
        node = entry.get(f"sample/{name}")
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf" and node.size:
            first = float(of_projections(whole(node).ravel(), projected)[0])
            position[name] = first * (millimetres(hdf5.units(node)) or 1)
    return position


def _axis(detector: h5py.Group, bins: int, degrees: NDArray) -> float | str:
    """Return the stated centre of rotation as a column, or "auto".

    A small value is not trusted, since ESRF's files hold an offset from the middle there.
    """
    stated = whole(detector.get(_AXIS, ())).ravel()
    if not stated.size or stated.dtype.kind not in "iuf" or not np.nan_to_num(stated[0]):
        return "auto"
    least = (bins - 1) / 2 if np.ptp(degrees) > _WELL_OVER_HALF_A_TURN_DEG else bins / 4
    if least <= stated[0] <= bins - 1:
        return float(stated[0])
    log.info("%s is %g, which may be a column or an offset, so the axis is searched for", _AXIS, stated[0])
    return "auto"


def _flips(entry: h5py.Group, detector: h5py.Group) -> tuple[bool, bool, list[Reading]]:
    """Return whether the images are mirrored, whether upside down, and the readings of any other turn."""
    turn = Rotation.identity()
    for node in detector.get("transformations", {}).values():
        turn *= _rotation(node)
    cosines = turn.as_matrix().diagonal()
    degrees = np.rad2deg(np.arccos(min(np.abs(cosines).min(), 1)))
    turned = tilted("detector", degrees, "detector_roll", "detector_yaw", "detector_tilt")
    # NeXus has x across the beam and y up. Before its version 2, ESRF's writer had y across and z up.
    version = whole(entry.attrs.get("version", 2))
    old = version.dtype.kind in "iuf" and version < 2 and "NeXus_Coordinate_System" not in entry.attrs
    across, up = cosines[1:] if old else cosines[:2]
    flags = [text(detector.get(name, "")).lower() in ("true", "1") for name in ("x_flipped", "y_flipped")]
    return bool(across < 0 or flags[0]), bool(up < 0 or flags[1]), turned


def _lean(rotation: h5py.Dataset) -> list[Reading]:
    """Return the readings of the rotation axis's lean, from the stages that carry it.

    Files differ in which of x, y and z is up, so an axis along any of them counts as upright.
    """
    axis = np.array(rotation.attrs.get("vector", (0, 1, 0)), float)
    for stage in _carriers(rotation):
        axis = _rotation(stage).apply(axis)
    degrees = np.rad2deg(np.arccos(min(np.abs(axis).max() / np.linalg.norm(axis), 1)))
    steep = tilted("axis", 90 - degrees, "axis_lean")[:-1] if degrees > MISALIGNED_DEG else []
    return tilted("axis", degrees, "axis_lean", "detector_roll") + steep


def _carriers(node: h5py.Dataset) -> Iterator[h5py.Dataset]:
    """Yield the transformations on which one depends, from the nearest outwards."""
    seen = [node]
    while True:
        node = node.parent.get(text(node.attrs.get("depends_on", ".")) or ".")
        if not isinstance(node, h5py.Dataset):
            return
        if node in seen:
            raise InputError(f"{node.name} depends on itself; mend its depends_on")
        seen.append(node)
        yield node


def _rotation(node: Any) -> Rotation:
    """Return the rotation that one of the NXtransformations makes at the first image, if it makes any."""
    if not isinstance(node, h5py.Dataset) or text(node.attrs.get("transformation_type", "")) != "rotation":
        return Rotation.identity()
    vector = np.array(node.attrs["vector"], float)
    return Rotation.from_rotvec(hdf5.degrees(node)[0] * vector / np.linalg.norm(vector), degrees=True)
