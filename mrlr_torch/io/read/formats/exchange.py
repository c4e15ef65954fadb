"""Read Data Exchange, the HDF5 layout of many synchrotron beamlines."""

import logging
from contextlib import suppress
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read import exposure
from mrlr_torch.io.read.angles import are_placeholders
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.formats import keyed
from mrlr_torch.io.read.recording import Recording, of_projections
from mrlr_torch.io.read.timing import SHORTEST_USUAL_STEP_S, in_seconds, stated_times
from mrlr_torch.io.read.trajectory import aspect, stated_orbit
from mrlr_torch.io.read.tree import text, whole

log = logging.getLogger(__name__)

DATA = "data"

_AXES = {"theta": "views", "y": "rows", "x": "bins"}
_ACQUISITION = "process/acquisition"
_DETECTOR = "measurement/instrument/detector"
_DATES = (f"{_ACQUISITION}/image_date", "measurement/instrument/acquisition/image_date")
_ROUTES = "defaults/HDF5FrameLocation"  # the dataset to which each image went, in the order taken
_MODES = [f"{_ACQUISITION}/{name}" for name in ("setup/mode", "scan_type")]

_KEY_OF_TYPE = {0: keyed.FLAT, 1: keyed.PROJECTION, 2: keyed.DARK}
"""NeXus's `image_key` for each value of `image_type`."""

_PLAN = {
    "start": ("rotation/start", "rotation/rotation_start", "setup/rotation_start_angle"),
    "step": ("rotation/step", "rotation/rotation_step", "setup/angular_step"),
    "views": ("rotation/num_angles", "setup/number_of_projections"),
    "speed": ("rotation/speed", "rotation/rotation_speed", "setup/rotation_speed"),
}
"""Where the beamlines put each setting of the rotation, within `process/acquisition`."""

_EPICS_EPOCH_S = 631_152_000
"""The start of 1990, from which EPICS counts, in seconds since 1970."""

_TICK_S = 1e-7
"""The unit of `time_stamp`, unless it names another."""


def recognises(node: Any) -> bool:
    """Return whether a node is a Data Exchange file or group."""
    return isinstance(node, h5py.Group) and node.name.split("/")[-1].startswith("exchange") and DATA in node


def describe(group: h5py.Group) -> Recording:
    """Return what a Data Exchange group says about its scan."""
    root = group.parent
    data = hdf5.dataset(group, DATA)
    axes = text(data.attrs.get("axes", "")).split(":")
    if len(axes) != data.ndim or not set(axes) <= set(_AXES):
        axes = ["theta", "x"] if data.ndim == 2 else ["theta", "y", "x"]
    images = data.shape[axes.index("theta")] if "theta" in axes else 1
    flats, darks = (
        hdf5.dataset(group, name) if name in group else None for name in ("data_white", "data_dark")
    )
    fields: dict[str, Any] = {
        "pieces": [data],
        "flats": flats,
        "flat_places": None
        if flats is None
        else _flat_places(root, flats.size * images // max(data.size, 1)),
        "darks": darks,
    }
    if (keys := _image_keys(root, images)) is not None:
        within = keyed.split(data, "image_type", keys, axes.index("theta"))
        fields |= {name: value for name, value in within.items() if value is not None}
    fields["order"] = tuple(_AXES[axis] for axis in axes)
    projected = fields.get("projected", np.ones(images, bool))
    angles, unit = _angles(group, projected)
    times = _times(group, projected)
    pixel, height = (hdf5.length_mm(root, f"{_DETECTOR}/actual_pixel_size_{axis}") for axis in "xy")
    return Recording(
        angles=angles,
        angle_unit=unit,
        times=times,
        exposure=None if angles is None else _exposure(root, angles, unit, times),
        axis="auto",
        detector_pixel=pixel,
        metadata={"format": "Data Exchange"} | hdf5.notes(root, sample="measurement/sample/name"),
        **fields,
        **stated_orbit(root, projected, pixel, aspect(pixel, height) if pixel else {}),
    )


def _image_keys(root: h5py.Group, images: int) -> NDArray | None:
    """Return each image's `image_key`, if `image_type` says that flats or darks lie among the projections."""
    node = root.get(f"{_ACQUISITION}/image_type")
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf":
        return None
    types = whole(node).ravel()
    keys = np.array([_KEY_OF_TYPE.get(kind, keyed.INVALID) for kind in types.tolist()])
    projections = np.count_nonzero(keys == keyed.PROJECTION)
    if projections in (images, len(keys)) or not types.any():  # all zeros were never filled in
        return None
    if unknown := set(types.tolist()) - set(_KEY_OF_TYPE):
        raise InputError(f"image_type has {min(unknown):g}, but 0 is a flat, 1 a projection and 2 a dark")
    return keys


def _planned(root: h5py.Group, setting: str) -> list[str]:
    """Return the paths at which the file has one of the settings in `_PLAN`."""
    return [path for name in _PLAN[setting] if (path := f"{_ACQUISITION}/{name}") in root]


def _angles(group: h5py.Group, projected: NDArray) -> tuple[NDArray | None, str | None]:
    """Return the projections' recorded angles and their unit.

    Without those, the planned start and step give the angles, if the scan has all its planned views.
    """
    root = group.parent
    paths = [path for path in (f"{group.name}/theta", f"{_ACQUISITION}/image_theta") if path in root]
    recorded = [hdf5.dataset(root, path) for path in paths]
    for angles, unit in (hdf5.angles(node) for node in recorded if node.size):
        angles = of_projections(angles, projected)
        if not are_placeholders(angles):
            return angles, unit
    views = projected.sum()
    start, step, planned = (
        [root[path] for path in _planned(root, name)] for name in ("start", "step", "views")
    )
    if step and all(whole(count).flat[0] == views for count in planned):
        first = hdf5.degrees(start[0])[0] if start else 0.0
        return first + hdf5.degrees(step[0])[0] * np.arange(views), "deg"
    return (whole(recorded[0]), None) if recorded else (None, None)


def _routes(root: h5py.Group) -> NDArray:
    """Return the name of the dataset to which each image went, in the order taken. It may be empty."""
    return np.array([path.rpartition("/")[2] for path in text(root.get(_ROUTES, "")).split()], str)


def _flat_places(root: h5py.Group, flats: int) -> NDArray | None:
    """Return how many projections were taken before each flat, if the file records that for all."""
    routes = _routes(root)
    places = np.cumsum(routes == DATA)[routes == "data_white"]
    return places if len(places) == flats else None


def _times(group: h5py.Group, projected: NDArray) -> NDArray | None:
    """Return the projections' times, from the first of the file's clocks that has them."""
    root = group.parent
    listed = stated_times(root, [f"{group.name}/times", f"{group.name}/time", *_DATES], projected)
    if listed is not None:
        return listed
    seconds = _time_stamps(root)
    if seconds is None:
        seconds = _detector_clock(root, len(projected))
    return None if seconds is None else of_projections(seconds, projected)


def _time_stamps(root: h5py.Group) -> NDArray | None:
    """Return the seconds of each image from `time_stamp`, which counts from `scan_date`."""
    path = f"{_ACQUISITION}/time_stamp"
    ticks = _numbers(root, path)
    if ticks is None:
        return stated_times(root, [path])  # some writers have dates here
    if not np.ptp(ticks) > 0:
        return None
    seconds = stated_times(root, [path]) if hdf5.units(root[path]) else _TICK_S * ticks
    if seconds is None:
        return None
    if np.ptp(seconds) < SHORTEST_USUAL_STEP_S * (len(seconds) - 1) and not hdf5.units(root[path]):
        log.warning("ignoring time_stamp, which names no unit and is not in steps of 0.1 µs; give --times")
        return None
    with suppress(KeyError, ValueError):  # without a date for each image, or one for all
        return in_seconds(root[f"{_ACQUISITION}/scan_date"]) + seconds
    return seconds


def _numbers(root: h5py.Group, path: str) -> NDArray | None:
    """Return a dataset's numbers as they are stored, if it has several."""
    node = root.get(path)
    is_list = isinstance(node, h5py.Dataset) and node.dtype.kind in "iuf" and node.size > 1
    return whole(node).ravel().astype(float) if is_list else None


def _detector_clock(root: h5py.Group, images: int) -> NDArray | None:
    """Return the seconds that areaDetector has stamped on the `images` in `data`.

    It stamps the flats and darks too, wherever they go.
    """
    whole_seconds, nanoseconds, own = (
        _numbers(root, f"defaults/NDArray{name}") for name in ("EpicsTSSec", "EpicsTSnSec", "TimeStamp")
    )
    clocks = [] if own is None else [own]
    if whole_seconds is not None and nanoseconds is not None and len(whole_seconds) == len(nanoseconds):
        clocks.insert(0, _EPICS_EPOCH_S + whole_seconds + 1e-9 * nanoseconds)
    routes = _routes(root)
    for clock in clocks:
        seconds = clock[routes == DATA] if len(routes) == len(clock) else clock
        if len(seconds) == images and np.ptp(seconds) > 0:
            return seconds
    if clocks:
        log.info("the detector's clock does not give a time for each of the %d images; --times does", images)
    return None


def _exposure(root: h5py.Group, angles: NDArray, unit: str | None, times: NDArray | None) -> float | None:
    """Return the share of its step over which each view of a fly scan is exposed."""
    if angles.dtype.kind not in "iuf":
        return None
    degrees = np.rad2deg(angles.ravel()) if unit == "rad" else angles.ravel()
    step_s = exposure.seconds_a_step(root, _planned(root, "speed"), degrees)
    # A camera that the stage triggers ignores its own setting of the period, so that comes last.
    set_period_s = None if step_s else exposure.stated_seconds(root, f"{_DETECTOR}/acquire_period")
    return exposure.exposed_share(
        exposure.turns_continuously(exposure.stated_modes(root, _MODES)),
        exposure.stated_seconds(root, f"{_DETECTOR}/exposure_time"),
        exposure.period_of(times) or set_period_s,
        step_s,
    )
