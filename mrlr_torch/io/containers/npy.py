"""NumPy's .npy and .npz. Nothing is ever unpickled."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from mrlr_torch.io.memory import require_memory
from mrlr_torch.io.tree import Lazy, Tree, refuse_pickle


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    with path.open("rb") as file:
        refuse_pickle("the array", _header(file)[1])
    yield {"array": np.load(path, mmap_mode="r", allow_pickle=False)}


@contextmanager
def open_archive(path: Path) -> Iterator[Tree]:
    with ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        yield {name.removesuffix(".npy"): _member(archive, name) for name in names}


def _member(archive: ZipFile, name: str) -> Lazy:
    with archive.open(name) as file:
        shape, dtype = _header(file)

    @cache
    def load() -> NDArray:
        refuse_pickle(name, dtype)
        require_memory(archive.getinfo(name).file_size, "an .npz is read whole, so store it as HDF5 or .npy")
        with archive.open(name) as file:
            return npy_format.read_array(file, allow_pickle=False)

    return Lazy(shape, dtype, lambda index: load()[index])


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = npy_format.read_magic(file) == (1, 0)
    shape, _, dtype = (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(file)
    return shape, dtype
