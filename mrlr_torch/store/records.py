"""Records: JSON with arrays in it, stored as .npz files whose checksums reveal damage."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading
from mrlr_torch.store.atomic import atomic_write

FORMAT_VERSION = 3
"""The version of the checkpoint's format. Versions 1 and 2 were single files, which `compat` converts."""

Record = dict[str, Any]

_TEXT = "record.json"


def write_record(path: Path, record: Mapping[str, Any]) -> None:
    """Write a record, and replace any file atomically. Tensors are brought to the host one at a time."""
    with atomic_write(path, overwrite=True) as draft, ZipFile(draft, "w") as archive:

        def put_aside(value: Any) -> Any:
            if isinstance(value, np.generic):
                return value.item()
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as file:
                values = value if isinstance(value, np.ndarray) else value.numpy(force=True)
                npy_format.write_array(file, values, allow_pickle=False)
            return {".npy": name}

        text = json.dumps({"format_version": FORMAT_VERSION, "record": record}, default=put_aside)
        archive.writestr(_TEXT, text)


def is_record(path: Path) -> bool:
    """Say whether a file is a record. An archive that is cut short raises an error."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return False
    with ZipFile(path) as archive:
        return _TEXT in archive.namelist()


def read_record(path: Path, place: Callable[[NDArray], Any] = np.asarray) -> Record:
    """Return the record in a file, with `place` applied to each array. A damaged file is refused."""
    with reading(path), ZipFile(path) as archive:
        text = archive.read(_TEXT)
        require_format(json.loads(text)["format_version"], FORMAT_VERSION)

        def put_back(entry: dict[str, Any]) -> Any:
            if ".npy" not in entry:
                return entry
            with archive.open(entry[".npy"]) as file:
                return place(npy_format.read_array(file, allow_pickle=False))

        return json.loads(text, object_hook=put_back)["record"]


def require_format(version: int, newest: int) -> None:
    """Refuse a file of a later release, whose format's `version` is beyond the `newest` that is known."""
    if version > newest:
        raise InputError(f"its format version {version} is newer than {newest}; upgrade mrlr-torch")
