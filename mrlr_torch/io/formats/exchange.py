"""Data Exchange, the HDF5 layout of many synchrotron beamlines."""

from typing import Any

import h5py

from mrlr_torch.io.containers import hdf5
from mrlr_torch.io.recording import Recording
from mrlr_torch.io.tree import text, whole

DATA = "data"

_AXES = {"theta": "views", "y": "rows", "x": "bins"}


def recognises(node: Any) -> bool:
    return isinstance(node, h5py.Group) and node.name.split("/")[-1].startswith("exchange") and DATA in node


def describe(group: h5py.Group) -> Recording:
    data = hdf5.dataset(group, DATA)
    axes = text(data.attrs.get("axes", "")).split(":")
    if len(axes) != data.ndim or not set(axes) <= set(_AXES):
        axes = ["theta", "x"] if data.ndim == 2 else ["theta", "y", "x"]
    flats, darks, theta = (
        hdf5.dataset(group, name) if name in group else None for name in ("data_white", "data_dark", "theta")
    )
    return Recording(
        pieces=[data],
        order=tuple(_AXES[axis] for axis in axes),
        angles=None if theta is None else whole(theta),
        angle_unit=None if theta is None else hdf5.stated_angle_unit(theta),
        flats=flats,
        darks=darks,
        axis="auto",
        detector_pixel=hdf5.length_mm(group.parent, "measurement/instrument/detector/actual_pixel_size_x"),
        metadata={"format": "Data Exchange"} | hdf5.notes(group.parent, sample="measurement/sample/name"),
    )
