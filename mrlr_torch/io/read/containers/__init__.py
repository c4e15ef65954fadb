"""Open a file as a tree of arrays, whatever its name. What the arrays mean is left to `formats`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.containers import (
    bart,
    folder,
    hdf5,
    header,
    matlab,
    metaimage,
    mrc,
    npy,
    tiff,
    xradia,
)
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.tree import MOST_NAMES_SHOWN, Tree, arrays, pick

WHOLE_SCANS = (".nx", ".nxs", ".txrm")
"""The suffixes of files that each hold a whole scan. Other HDF5 files may be results or raw images."""

_HEAD_BYTES = 256
"""How much of a file's start is read to recognise it. MRC's mark, the furthest in, ends at byte 211."""

Opener = Callable[[Path], AbstractContextManager[Tree]]


class Container(NamedTuple):
    """A kind of file that can be opened as a tree.

    Attributes:
        name: What the refusal of an unknown file calls this kind.
        recognises: The test of a file, from its path and its first bytes.
        open: The function that opens such a file.
    """

    name: str
    recognises: Callable[[Path, bytes], bool]
    open: Opener


CONTAINERS = (
    Container("NumPy", lambda _, head: head.startswith(b"\x93NUMPY"), npy.open_file),
    Container("NumPy", lambda _, head: head.startswith(b"PK"), npy.open_archive),
    Container("TIFF", lambda _, head: head.startswith(tiff.MAGIC), tiff.open_file),
    Container("MATLAB", matlab.is_v73, matlab.open_v73),
    Container("HDF5, NeXus", lambda path, _: h5py.is_hdf5(path), hdf5.open_file),
    Container("MATLAB", lambda _, head: matlab.is_v5(head), matlab.open_v5),
    Container("Zeiss", lambda _, head: head.startswith(xradia.MAGIC), xradia.open_file),
    Container("MetaImage", metaimage.is_image, metaimage.open_file),
    Container("MRC", mrc.is_stack, mrc.open_file),
    Container(", ".join(header.MAKERS), lambda path, _: header.is_settings_file(path), header.open_file),
)
"""The kinds of single file, in the order in which they are tried. Folders and BART's pairs come before."""


def find_opener(path: Path) -> Opener | None:
    """Return the function that opens a file or a folder, or None if the file is of no known kind."""
    if path.is_dir():
        return folder.open_folder
    if bart.is_pair(path):
        return bart.open_pair
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return next((kind.open for kind in CONTAINERS if kind.recognises(path, head)), None)


def open_tree(path: Path) -> AbstractContextManager[Tree]:
    """Return a context in which the file's arrays can be read."""
    note_inputs([path])
    opener = find_opener(path)
    if opener is not None:
        return opener(path)
    if not path.stat().st_size:
        raise InputError("the file is empty")
    known = dict.fromkeys(kind.name for kind in CONTAINERS)
    raise InputError(f"the file is not {', '.join(known)} or BART data")


def scan_file(path: Path, bare: bool) -> Path:
    """Return the file that describes a folder's scan, if there is one, and else `path` itself.

    A scanner's settings come before the TIFF files beside them, unless `bare` asks for the images alone.
    """
    if not path.is_dir():
        return path
    files = folder.entries(path)
    found = [] if bare else header.settings_files(files)
    if not found and not any(map(folder.is_tiff, files)):
        found = [file for file in files if file.suffix.lower() in WHOLE_SCANS]
    if len(found) > 1:
        names = ", ".join(file.name for file in found[:MOST_NAMES_SHOWN])
        raise InputError(f"the folder holds several scans, or parts of one: {names}; give one of these files")
    return found[0] if found else path


def locate(source: str | Path) -> tuple[Path, str | None]:
    """Split `FILE:NAME`, unless the colon belongs to the name of a file."""
    file, _, name = str(source).rpartition(":")
    if len(file) > 1 and not Path(source).exists() and Path(file).exists():
        return Path(file), name.replace("\\", "/")
    return Path(source), None


def open_array(source: Any, key: str, files: ExitStack) -> Any:
    """Return the array that an option gives: an array, `FILE:NAME`, or a file.

    Of a file, the array called `key` is taken, or else its only array. The file stays open in `files`.
    """
    if not isinstance(source, str | Path):
        return np.asarray(source)
    path, name = locate(source)
    with reading(path):
        tree = files.enter_context(open_tree(path))
        found = arrays(tree)
        if name is None and key not in found and len(found) != 1:
            raise InputError(
                f"which of [{', '.join(found)}] holds the {key}? Name it, as in {path.name}:NAME"
            )
        if not name:
            name = key if key in found else next(iter(found))
        return hdf5.readable(pick(tree, name))


def name_of_array(source: str | Path, key: str) -> str:
    """Return the name, without its groups, of the array that `open_array` takes from a file."""
    path, name = locate(source)
    if not name:
        with open_tree(path) as tree:
            names = list(arrays(tree))
        name = key if key in names else names[0]
    return name.rpartition("/")[2]
