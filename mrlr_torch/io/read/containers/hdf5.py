"""Open HDF5 files, with the conventions that their scan formats share."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.text import angle_unit, millimetres
from mrlr_torch.io.read.tree import missing_codec, text, whole
from mrlr_torch.units import degrees_in

_HAS_A_WRITER = re.compile("already open for write|unable to lock (the )?file|SWMR", re.IGNORECASE)
"""What HDF5 says of a file that a writer has open. It has no error number for that."""

_SPARE_DESCRIPTORS = 64
"""The open files that a run needs besides its input."""

_VIRTUAL_AT_ONCE = 32
"""The limit of open files is raised for this many virtual datasets: those of the open parts of a series."""


class LinksToUnfinished(InputError):
    """The refusal of a link to a file that is being written, which only `open_beside_writer` can follow."""


def open_file(path: Path) -> h5py.File:
    """Open an HDF5 file for reading, with any compression filters that are installed."""
    with suppress(ImportError):
        import_module("hdf5plugin")  # registers the compression filters of fast detectors
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if not _HAS_A_WRITER.search(str(error)):
            raise
    return open_beside_writer(path)


def open_beside_writer(path: Path) -> h5py.File:
    """Open a file that a writer has open, or that links to one."""
    for locking in None, False:
        with suppress(OSError):
            return h5py.File(path, "r", swmr=True, locking=locking)
    raise InputError(
        "another program is writing it in a way that lets no other read it, or has never closed it; "
        "wait until that has finished, or else run h5clear -s on it"
    )


def is_being_written(node: Any) -> bool:
    """Tell whether a node is in an HDF5 file that a writer has open, or has never closed."""
    return isinstance(node, h5py.HLObject) and bool(node.file.id.get_intent() & h5py.h5f.ACC_SWMR_READ)


def dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    """Return a group's dataset. Refuse it if it is absent, or links to a file that is missing."""
    found = group.get(name)
    if found is None:
        link = group.get(name, getlink=True) if name in group else None
        if isinstance(link, h5py.ExternalLink):
            if place := _find_source(Path(group.file.filename), link.filename):
                with suppress(OSError), open_file(place) as file:
                    _require_same_access(group, file)
            raise InputError(f"{name} links to {link.filename}, which is missing or lacks {link.path}")
        raise InputError(f"{group.name} has no {name}")
    return readable(found)


def readable(node: Any) -> Any:
    """Return `node`, unless it is a dataset whose source cannot be reached or whose filter is missing."""
    if not isinstance(node, h5py.Dataset) or not node.size:
        return node
    sources = node.virtual_sources() if node.is_virtual else []
    _require_descriptors(node, len({source.file_name for source in sources}))
    for source in sources:  # HDF5 would read zeros instead
        _require_source(node, source)
    plist = node.id.get_create_plist()
    for number, _, _, label in map(plist.get_filter, range(plist.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            try:
                node[(0,) * node.ndim]  # the writer may have lacked an optional filter too
            except OSError as error:
                name = f"the HDF5 filter {number} {text(label).split(';')[0]}"
                raise missing_codec(name, "hdf5plugin") from error
    return node


def _require_descriptors(node: h5py.Dataset, sources: int) -> None:
    """Let the process open all the source files of a virtual dataset, or refuse the dataset.

    HDF5 keeps each source open once it has read it, and reads zeros in place of one that it cannot open.
    """
    if sources <= 1 or sys.platform == "win32":
        return
    import resource

    limit, highest = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _VIRTUAL_AT_ONCE * sources + _SPARE_DESCRIPTORS
    if limit == resource.RLIM_INFINITY or wanted <= limit:
        return
    with suppress(OSError, ValueError):
        raised = wanted if highest == resource.RLIM_INFINITY else min(wanted, highest)
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, highest))
        limit = raised
    if limit < sources + _SPARE_DESCRIPTORS:
        raise InputError(
            f"{node.name} links to {sources} files, but only {limit} may be open at once; "
            "raise that with ulimit -n, or give those files as a series"
        )


def _require_source(node: h5py.Dataset, source: Any) -> None:
    """Refuse a virtual dataset if one source of it is missing or holds too few values."""
    link = f"{node.name} links to {source.file_name}"
    path = source.dset_name
    place = _find_source(Path(node.file.filename), source.file_name)
    if place is None:
        raise InputError(f"{link}, which is missing; restore it there")
    with _open_source(node, place) as file:
        _require_same_access(node, file)
        found = file.get(path)
        if not isinstance(found, h5py.Dataset):
            raise InputError(f"{link}, whose {path} is missing or links to a missing file; restore it")
        with suppress(RuntimeError):  # a mapping without an end has no count
            mapped = source.vspace.get_select_npoints()
            if found.size < mapped:
                raise InputError(
                    f"{link}, whose {path} has {found.size} of {mapped} values; is it unfinished?"
                )
        if found != node:
            readable(found)


def _open_source(node: h5py.Dataset, place: Path) -> h5py.File:
    """Open the source of a virtual dataset. HDF5 refuses to have one file open in two ways."""
    return open_beside_writer(place) if is_being_written(node) else open_file(place)


def _require_same_access(node: h5py.HLObject, linked: h5py.File) -> None:
    """Refuse a link from a file that is open as a finished one to a file that is being written."""
    if is_being_written(linked) and not is_being_written(node):
        raise LinksToUnfinished(
            f"it links to {Path(linked.filename).name}, which is still being written; try when that is done"
        )


def _find_source(owner: Path, name: str) -> Path | None:
    """Return the file that a link in `owner` names, searching where HDF5 itself does.

    An absolute path that does not exist is tried again as a bare file name.
    """
    if name == ".":
        return owner
    stated = Path(name)
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(owner.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), owner.parent, Path(), owner.resolve().parent]
    if stated.is_absolute():
        places = [stated, *(folder / stated.name for folder in folders)]
    else:
        places = [folder / stated for folder in folders]
    return next(filter(Path.is_file, places), None)


def with_linked(paths: Iterable[Path]) -> set[Path]:
    """Return these files, and all that the HDF5 ones among them take data from, however indirectly."""
    found = set[Path]()
    waiting = list(paths)
    while waiting:
        path = waiting.pop()
        if path not in found and path.is_file() and h5py.is_hdf5(path):
            with suppress(OSError, InputError), open_file(path) as file:
                places = (_find_source(path, name) for name in _linked_names(file))
                waiting += [place if place.is_symlink() else place.resolve() for place in places if place]
        found.add(path)
    return found


def _linked_names(file: h5py.File) -> Iterator[str]:
    """Yield the names of the files that external links, virtual datasets and external storage refer to."""
    names: list[bytes] = []
    file.id.links.visit(names.append)
    for name in names:
        link = file.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            yield link.filename
        elif isinstance(link, h5py.HardLink) and isinstance(node := file[name], h5py.Dataset):
            if node.is_virtual:
                yield from (source.file_name for source in node.virtual_sources())
            yield from (stored[0] for stored in node.external or ())


def units(node: Any) -> str:
    """Return what a leaf's attributes call its unit, which is empty if it has none."""
    attrs = getattr(node, "attrs", {})
    return text(attrs.get("units", attrs.get("unit", "")))


def angles(node: Any) -> tuple[NDArray, str | None]:
    """Read a leaf of angles, with "deg" or "rad" if it states a unit. Any other unit becomes degrees."""
    values = whole(node)
    if unit := angle_unit(units(node)):
        return values, unit
    factor = degrees_in(units(node))
    return (factor * values, "deg") if factor else (values, None)


def degrees(node: Any) -> NDArray:
    """Read a leaf of angles as a list of degrees, which they are unless it says otherwise."""
    values, unit = angles(node)
    values = values.astype(float).ravel()
    return np.rad2deg(values) if unit == "rad" else values


def length_mm(group: h5py.Group, name: str) -> float | None:
    """Return a positive length in mm, or None if it is absent or its unit is not known."""
    node = group.get(name)
    if not isinstance(node, h5py.Dataset) or not node.size:
        return None
    length = float(whole(node).flat[0]) * (millimetres(units(node)) or 0)
    return length if length > 0 else None


def notes(group: h5py.Group, **names: str) -> dict[str, str]:
    """Return the text of datasets for a recording's `metadata`, as `label=path`. Absent ones are left out."""
    return {label: text(group[name]) for label, name in names.items() if group.get(name) is not None}
