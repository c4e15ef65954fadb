"""Read Data Exchange, the HDF5 layout of many synchrotron beamlines."""

from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.io.read.angles import are_placeholders
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.timing import stated_times
from mrlr_torch.io.read.trajectory import aspect, stated_orbit
from mrlr_torch.io.read.tree import text, whole

DATA = "data"

_AXES = {"theta": "views", "y": "rows", "x": "bins"}
_ROTATION = "process/acquisition/rotation"
_TIMES = ("process/acquisition/image_date", "measurement/instrument/acquisition/image_date")
_ROUTES = "defaults/HDF5FrameLocation"  # the dataset to which each image went, in the order taken


def recognises(node: Any) -> bool:
    """Return whether a node is a Data Exchange file or group."""
    return isinstance(node, h5py.Group) and node.name.split("/")[-1].startswith("exchange") and DATA in node


def describe(group: h5py.Group) -> Recording:
    """Return what a Data Exchange group says about its scan."""
    data = hdf5.dataset(group, DATA)
    axes = text(data.attrs.get("axes", "")).split(":")
    if len(axes) != data.ndim or not set(axes) <= set(_AXES):
        axes = ["theta", "x"] if data.ndim == 2 else ["theta", "y", "x"]
    flats, darks = (
        hdf5.dataset(group, name) if name in group else None for name in ("data_white", "data_dark")
    )
    views = data.shape[axes.index("theta")] if "theta" in axes else 1
    angles, unit = _angles(group, views)
    pixel, height = (
        hdf5.length_mm(group.parent, f"measurement/instrument/detector/actual_pixel_size_{axis}")
        for axis in "xy"
    )
    return Recording(
        pieces=[data],
        order=tuple(_AXES[axis] for axis in axes),
        angles=angles,
        angle_unit=unit,
        times=stated_times(group.parent, [f"{group.name}/times", f"{group.name}/time", *_TIMES]),
        flats=flats,
        flat_places=None if flats is None else _flat_places(group, flats.size * views // max(data.size, 1)),
        darks=darks,
        axis="auto",
        detector_pixel=pixel,
        metadata={"format": "Data Exchange"} | hdf5.notes(group.parent, sample="measurement/sample/name"),
        **stated_orbit(group.parent, np.ones(views, bool), pixel, aspect(pixel, height) if pixel else {}),
    )


def _angles(group: h5py.Group, views: int) -> tuple[NDArray | None, str | None]:
    """Return the recorded angles and their unit.

    Without those, the planned start and step give the angles, if the scan has all its planned views.
    """
    theta = hdf5.dataset(group, "theta") if "theta" in group else None
    if theta is None or not theta.size or are_placeholders(whole(theta)):
        rotation = group.parent.get(_ROTATION, {})
        plan = {name.removeprefix("rotation_"): node for name, node in rotation.items()}
        if "step" in plan and whole(plan.get("num_angles", views)).flat[0] == views:
            start, step = (hdf5.degrees(plan.get(name, 0))[0] for name in ("start", "step"))
            return start + step * np.arange(views), "deg"
    return (None, None) if theta is None else (whole(theta), hdf5.stated_angle_unit(theta))


def _flat_places(group: h5py.Group, flats: int) -> NDArray | None:
    """Return how many projections were taken before each flat, if the file records that for all."""
    paths = text(group.parent.get(_ROUTES, "")).split()
    routes = np.array([path.rpartition("/")[2] for path in paths], str)
    places = np.cumsum(routes == DATA)[routes == "data_white"]
    return places if len(places) == flats else None
