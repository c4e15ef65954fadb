"""HDF5, and the conventions that its scan formats share."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path

import h5py

from mrlr_torch.errors import InputError
from mrlr_torch.io.text import angle_unit, millimetres
from mrlr_torch.io.tree import text, whole


def open_file(path: Path) -> h5py.File:
    with suppress(ImportError):
        import_module("hdf5plugin")  # registers the compression filters of fast detectors
    return h5py.File(path, "r")


def dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    """A dataset that must be there, with every file that it links to."""
    if (found := group.get(name)) is None:
        link = group.get(name, getlink=True) if name in group else None
        if isinstance(link, h5py.ExternalLink):
            raise InputError(f"{name} links to {link.filename}, which is missing or lacks {link.path}")
        raise InputError(f"{group.name} has no {name}")
    for source in found.virtual_sources() if found.is_virtual else ():  # HDF5 would read zeros instead
        folder, file = Path(found.file.filename).parent, Path(source.file_name)
        if not any(place.exists() for place in (folder / file, folder / file.name, file)):
            raise InputError(f"{name} links to {source.file_name}, which is missing")
    return found


def _units(node: h5py.Dataset) -> str:
    return text(node.attrs.get("units", node.attrs.get("unit", "")))


def stated_angle_unit(node: h5py.Dataset) -> str | None:
    return angle_unit(_units(node))


def length_mm(group: h5py.Group, name: str) -> float | None:
    """A positive length in mm; None if it is absent or its unit is not known."""
    if not isinstance(node := group.get(name), h5py.Dataset) or not node.size:
        return None
    length = float(whole(node).flat[0]) * (millimetres(_units(node)) or 0)
    return length if length > 0 else None


def notes(group: h5py.Group, **names: str) -> dict[str, str]:
    """The text of those datasets that exist, under new names."""
    return {label: text(group[name]) for label, name in names.items() if group.get(name) is not None}
