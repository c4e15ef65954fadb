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

SMALL = 1 << 25
"""An array of an archive with more bytes than this is read a part at a time."""


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    with path.open("rb") as file:
        refuse_pickle("the array", _header(file)[2])
    yield {"array": mapped(lambda: np.load(path, mmap_mode="r", allow_pickle=False))}


@contextmanager
def open_archive(path: Path) -> Iterator[Tree]:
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
        if transposed or math.prod(shape) * dtype.itemsize <= SMALL:
            return load()[index]
        return _read_part(stream, start, shape, dtype, index)

    return Lazy(shape, dtype, fetch)


def _read_part(
    stream: IO[bytes], start: int, shape: tuple[int, ...], dtype: np.dtype, index: Index
) -> NDArray:
    """Read only forwards within one call, since a compressed stream goes back by starting again."""
    size = math.prod(shape) * dtype.itemsize
    if size <= SMALL:
        if stream.tell() > start:
            stream.seek(0)
        while stream.tell() < start and stream.read(min(start - stream.tell(), SMALL)):
            pass  # a seek would leave the checksum unchecked
        return np.frombuffer(stream.read(size), dtype).reshape(shape)[index].copy()
    wanted = range(shape[0])[index[0]]
    each = size // shape[0]
    step = max(1, SMALL // each)
    runs = [wanted[n : n + step] for n in range(0, len(wanted), step)]
    if each > SMALL:
        return np.stack([_read_part(stream, start + n * each, shape[1:], dtype, index[1:]) for n in wanted])
    return np.concatenate(
        [
            _read_part(
                stream, start + run[0] * each, (len(run), *shape[1:]), dtype, (slice(None), *index[1:])
            )
            for run in runs
        ]
    )


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = npy_format.read_magic(file) == (1, 0)
    return (npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0)(file)
