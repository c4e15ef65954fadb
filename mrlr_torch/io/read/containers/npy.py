"""Open NumPy's .npy and .npz. Nothing is ever unpickled."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from mrlr_torch.io.read.tree import Tree, refuse_pickle
from mrlr_torch.memory import require_memory
from mrlr_torch.numerics.blocks import Index, Lazy
from mrlr_torch.store.disk import mapped

READ_AT_ONCE_BYTES = 1 << 25
"""The largest array of an archive that is read whole. A larger one is read in parts of about this size."""


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    """Yield the one array of an .npy file."""
    with path.open("rb") as file:
        refuse_pickle("the array", _header(file)[2])
    yield {"array": mapped(lambda: np.load(path, mmap_mode="r", allow_pickle=False))}


@contextmanager
def open_archive(path: Path) -> Iterator[Tree]:
    """Yield the arrays of an .npz file by their names."""
    with ZipFile(path) as archive, ExitStack() as streams:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        yield {name.removesuffix(".npy"): _member(archive, name, streams) for name in names}


def _member(archive: ZipFile, name: str, streams: ExitStack) -> Lazy:
    stream = streams.enter_context(archive.open(name))
    shape, transposed, dtype = _header(stream)
    start = stream.tell()

    @cache
    def load() -> NDArray:
        require_memory(
            archive.getinfo(name).file_size, "this array is read whole, so store it as HDF5 or .npy"
        )
        stream.seek(0)
        return npy_format.read_array(stream, allow_pickle=False)

    def fetch(index: Index) -> NDArray:
        refuse_pickle(name, dtype)
        if transposed or math.prod(shape) * dtype.itemsize <= READ_AT_ONCE_BYTES:
            return load()[index]
        return _read_part(stream, start, shape, dtype, index)

    return Lazy(shape, dtype, fetch)


def _read_part(
    stream: IO[bytes], start: int, shape: tuple[int, ...], dtype: np.dtype, index: Index
) -> NDArray:
    """Return `array[index]`, for an array that begins at the byte `start` of the stream.

    One call reads only forwards, since a compressed stream can go back only by starting again.
    """
    size = math.prod(shape) * dtype.itemsize
    if size <= READ_AT_ONCE_BYTES:
        if stream.tell() > start:
            stream.seek(0)
        while stream.tell() < start and stream.read(min(start - stream.tell(), READ_AT_ONCE_BYTES)):
            pass  # a seek would leave the checksum unchecked
        return np.frombuffer(stream.read(size), dtype).reshape(shape)[index].copy()
    wanted = range(shape[0])[index[0]]
    entry_bytes = size // shape[0]
    if entry_bytes > READ_AT_ONCE_BYTES:
        entries = [_read_part(stream, start + n * entry_bytes, shape[1:], dtype, index[1:]) for n in wanted]
        return np.stack(entries)
    step = READ_AT_ONCE_BYTES // entry_bytes
    parts = []
    for first in range(0, len(wanted), step):
        run = wanted[first : first + step]
        offset = start + run[0] * entry_bytes
        parts.append(_read_part(stream, offset, (len(run), *shape[1:]), dtype, (slice(None), *index[1:])))
    return np.concatenate(parts)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return an array's shape, whether it is in Fortran order, and its type."""
    old = npy_format.read_magic(file) == (1, 0)
    return (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(file)
