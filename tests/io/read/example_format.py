"""Read a beamline's HDF5 files, whose group `tomo` has `counts`, `open_beam` and `omega` in degrees."""

import h5py

from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.io.read.recording import Recording

DATA = "counts"


def recognises(node):
    return isinstance(node, h5py.Group) and DATA in node and "omega" in node


def describe(group):
    return Recording(
        pieces=[hdf5.dataset(group, DATA)],  # stays in the file until its rows are read
        order=("views", "rows", "bins"),
        angles=hdf5.degrees(group["omega"]),
        angle_unit="deg",
        flats=hdf5.dataset(group, "open_beam"),
        detector_pixel=hdf5.length_mm(group, "pixel"),
        metadata={"format": "My beamline"},
    )
