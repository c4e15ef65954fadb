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
from mrlr_torch.io.read import exposure
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.formats import keyed
from mrlr_torch.io.read.recording import Reading, Recording, of_projections
from mrlr_torch.io.read.text import millimetres
from mrlr_torch.io.read.timing import DATE_THRESHOLD_S, SHORTEST_USUAL_STEP_S, in_seconds, stated_times
from mrlr_torch.io.read.trajectory import MISALIGNED_DEG, aspect, stated_orbit, tilted
from mrlr_torch.io.read.tree import text, whole
from mrlr_torch.units import degrees_in

log = logging.getLogger(__name__)

DATA = "instrument/detector/data"

_ROTATION = "sample/rotation_angle"
_AXIS = "x_rotation_axis_pixel_position"
_TIMES = [f"instrument/detector/{name}" for name in ("start_time", "time_stamp", "timestamps", "time")]

_DATE_SLACK_S = 2
"""How far the duration of an entry may be off, since its start and its end may be rounded to seconds."""

_MODES = [
    f"{group}{name}"
    for group in ("", "sample/", "instrument/", "technique/scan/")
    for name in ("scan_type", "scan_mode")
]
"""Where beamlines say whether a scan is continuous or in steps. NXtomo has no field for that."""

_WELL_OVER_HALF_A_TURN_DEG = 270
"""Only a scan that covers more than this can have its centre of rotation near the detector's edge."""


def recognises(node: Any) -> bool:
    """Return whether a node is an NXtomo entry."""
    return isinstance(node, h5py.Group) and DATA in node and _ROTATION in node


def describe(entry: h5py.Group) -> Recording:
    """Return what an NXtomo entry says about its scan."""
    images = hdf5.dataset(entry, DATA)
    detector = entry["instrument/detector"]
    rotation = hdf5.dataset(entry, _ROTATION)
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
    degrees = of_projections(hdf5.degrees(rotation).ravel(), projected)
    angles, unit = hdf5.angles(rotation)
    angles = of_projections(angles.ravel(), projected)
    clock = _detector_clock(entry)
    own_times = None if clock is None else of_projections(clock, projected)
    sweep_deg = _sweep_deg(entry, degrees, projected)
    if sweep_deg is None:
        share = _timed_exposure(entry, degrees, projected, own_times)
    elif share := exposure.swept_share(abs(sweep_deg), degrees):
        angles = angles + (np.deg2rad(sweep_deg) if unit == "rad" else sweep_deg) / 2  # in mid-exposure
    return Recording(
        angles=angles,
        angle_unit=unit,
        axis=_axis(detector, images.shape[-1], degrees),
        times=_even_times(entry, projected) if own_times is None else own_times,
        times_origin=None if clock is None else _clock_origin(entry, clock),
        exposure=share,
        position=_position(entry, projected),
        detector_pixel=pixel,
        mirrored=mirrored,
        upside_down=upside_down,
        metadata={"format": "NXtomo"} | hdf5.notes(entry, title="title", sample="sample/name"),
        **fields,
    )


def _detector_clock(entry: h5py.Group) -> NDArray | None:
    """Return each image's own time. NeXus has the date from which it counts in the attribute `start`."""
    for path in _TIMES:
        seconds = stated_times(entry, [path])
        if seconds is None:
            continue
        start = entry[path].attrs.get("start")
        if start is None or seconds[0] > DATE_THRESHOLD_S:
            return seconds
        origin = _date(start)
        if origin is None:
            log.warning("ignoring the start of %s, %r, which is no date", path, text(start))
        return seconds + (origin or 0)
    return None


def _clock_origin(entry: h5py.Group, seconds: NDArray) -> float | None:
    """Return the date from which the images' `seconds` count, as far as the entry's own start tells.

    Times that end within the entry count from its start. Others are taken to begin at its start.
    """
    start, end = (_date(entry.get(name)) for name in ("start_time", "end_time"))
    if start is None or seconds[0] > DATE_THRESHOLD_S:
        return None
    span = seconds[-1] - seconds[0]
    longest = 2 * span if end is None else end - start + _DATE_SLACK_S
    if longest < span:  # the entry has the times at which its file was written
        return None
    return start if seconds[-1] <= longest else start - seconds[0]


def _even_times(entry: h5py.Group, projected: NDArray) -> NDArray | None:
    """Return the views' times in even steps from the entry's start to its end, if it has those."""
    start, end = (_date(entry.get(name)) for name in ("start_time", "end_time"))
    images = len(projected)
    if start is None or end is None or not _lasts(start, end, images):
        return None
    seconds = start + (end - start) * (np.arange(images) + 0.5) / images
    return seconds[projected]


def _lasts(start: float, end: float, images: int) -> bool:
    """Tell whether so many images can have been taken between two times."""
    return end - start > SHORTEST_USUAL_STEP_S * images


def _date(value: Any) -> float | None:
    """Return the one date in a dataset or an attribute in seconds, or None if it holds anything else."""
    if value is not None:
        with suppress(ValueError):
            (seconds,) = in_seconds(value)
            return float(seconds)
    return None


def _sweep_deg(entry: h5py.Group, degrees: NDArray, projected: NDArray) -> float | None:
    """Return the turn during each exposure, with its sign, if the file states it beside the `degrees`.

    NXtransformations has an axis's angle at the end of each exposure, or the turn that was set for one.
    """

    def in_degrees(suffix: str) -> NDArray:
        node = entry.get(_ROTATION + suffix)
        if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf":
            return np.zeros(0)
        values = of_projections(whole(node).ravel().astype(float), projected)
        return values * (degrees_in(hdf5.units(node)) or degrees_in(hdf5.units(entry[_ROTATION])) or 1)

    if len(ends := in_degrees("_end")) == len(degrees):
        return _usual_turn(ends - degrees)
    if len(increments := in_degrees("_increment_set")) and len(degrees) > 1:
        return float(np.copysign(np.median(increments), _usual_turn(np.diff(degrees))))
    return None


def _usual_turn(degrees: NDArray) -> float:
    """Return the median of some turns, each taken the short way round."""
    return float(np.median((degrees + 180) % 360 - 180))


def _timed_exposure(
    entry: h5py.Group, degrees: NDArray, projected: NDArray, clock: NDArray | None
) -> float | None:
    """Return the share of its step over which each view is exposed, from the exposure time of a fly scan."""
    return exposure.exposed_share(
        exposure.turns_continuously(exposure.stated_modes(entry, _MODES)),
        exposure.stated_seconds(entry, "instrument/detector/count_time", projected),
        exposure.period_of(clock)
        or exposure.stated_seconds(entry, "instrument/detector/frame_time", projected),
        exposure.seconds_a_step(entry, ["sample/rotation_speed"], degrees),
    )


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
