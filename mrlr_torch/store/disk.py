"""Keep arrays in files, of which only the part in use is ever in memory.

A memory map that stays open would count all that it has touched as the process's own, and on a full disk
a write through one ends the process.
"""

import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from mrlr_torch.numerics.blocks import Index, Lazy, as_slice, per_block, runs

PAGE = 1 << 16
"""The bytes of the largest pages of a file's cache, which ARM and POWER have."""


class Seam(NamedTuple):
    """The bytes at one end of an array's part that share a page with other parts, and their file offset."""

    offset: int
    content: bytes


def mapped(open_map: Callable[[], NDArray]) -> Lazy:
    """Return an array whose file is mapped anew for each read."""
    first = open_map()
    return Lazy(first.shape, first.dtype, lambda index: np.array(open_map()[index]))


def write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Write the header of an .npy file."""
    header = {
        "descr": npy_format.dtype_to_descr(dtype),
        "fortran_order": False,
        "shape": tuple(map(int, shape)),
    }
    npy_format.write_array_header_1_0(file, header)


@dataclass(frozen=True)
class DiskArray:
    """An array of float32 in an .npy file, which is read and written in parts.

    An index is a tuple of slices, but the first axis also takes an array of numbers. Several processes may
    call `write_own_pages` at the same time, for parts that do not overlap.

    Attributes:
        offset: The bytes of the file's header, after which the values begin.
    """

    path: Path
    shape: tuple[int, ...]
    offset: int
    dtype = np.dtype(np.float32)

    @staticmethod
    def create(path: Path, shape: tuple[int, ...]) -> "DiskArray":
        """Create the file, replacing any other, and return its array of zeros."""
        with path.open("wb") as file:
            write_header(file, shape, DiskArray.dtype)
            file.truncate(file.tell() + math.prod(shape) * DiskArray.dtype.itemsize)
        return DiskArray.open(path)

    @staticmethod
    def open(path: Path) -> "DiskArray":
        with path.open("rb") as file:
            npy_format.read_magic(file)
            return DiskArray(path, npy_format.read_array_header_1_0(file)[0], file.tell())

    def __getitem__(self, index: Index) -> NDArray:
        values = np.empty(self._shape_of(index), self.dtype)
        with self.path.open("rb") as file:
            for run in self._runs(file, index, values):
                if file.readinto(run) != len(run):
                    raise OSError(f"{self.path} is truncated")
        return values

    def __setitem__(self, index: Index, values: NDArray) -> None:
        values = np.ascontiguousarray(values, self.dtype).reshape(self._shape_of(index))
        with self.path.open("r+b") as file:
            file.writelines(self._runs(file, index, values))

    def write_own_pages(self, index: Index, values: NDArray) -> tuple[int, list[Seam]]:
        """Write and sync the pages that a part fills entirely. Return the part's `checksum` and its seams.

        NFS reads a page that is partly written, and writes all of it back. Two machines that wrote to one
        page could so undo each other's work. All the seams therefore go to one process, for `write_seams`.
        """
        checksum = 0
        seams = []
        with self._for_writing() as file:
            for offset, run in self._placed(index, values):
                content = np.ascontiguousarray(run, self.dtype).data.cast("B")
                checksum = zlib.crc32(content, checksum)
                first = min(-offset % PAGE, len(content))
                last = max(len(content) - (offset + len(content)) % PAGE, first)
                file.seek(offset + first)
                file.write(content[first:last])
                seams += [Seam(offset, bytes(content[:first])), Seam(offset + last, bytes(content[last:]))]
        return checksum, [seam for seam in seams if seam.content]

    def write_seams(self, seams: list[Seam]) -> None:
        """Write and sync what `write_own_pages` has left."""
        with self._for_writing() as file:
            for offset, content in seams:
                file.seek(offset)
                file.write(content)

    @contextmanager
    def _for_writing(self) -> Iterator[IO[bytes]]:
        """Open the file for writing only, so that none of its pages is read, and sync it at the end."""
        with os.fdopen(os.open(self.path, os.O_WRONLY | getattr(os, "O_BINARY", 0)), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    def checksum(self, index: Index = ()) -> int:
        """Wait until all that was written would survive a power cut, and return the CRC of a part."""
        with self.path.open("r+b") as file:
            os.fsync(file.fileno())
        first, second, *_ = self._chosen(index)
        total = 0
        step = per_block(math.prod(self.shape[2:]))
        for outer, inner in product(runs(first, max(1, step // len(second))), runs(second, step)):
            total = zlib.crc32(self[as_slice(outer), as_slice(inner)].data, total)
        return total

    def _chosen(self, index: Index) -> list[Any]:
        """Return the numbers that an index selects along each axis."""
        parts = (*index, *[slice(None)] * (len(self.shape) - len(index)))
        return [
            range(n)[part] if isinstance(part, slice) else part
            for part, n in zip(parts, self.shape, strict=True)
        ]

    def _shape_of(self, index: Index) -> tuple[int, ...]:
        return tuple(map(len, self._chosen(index)))

    def _placed(self, index: Index, values: NDArray) -> Iterator[tuple[int, NDArray]]:
        """Yield each part of `values` that is contiguous in the file, with its offset there."""
        *outer, last = self._chosen(index)[: max(len(index), 1)]
        rest = (last.start, *[0] * (len(self.shape) - len(outer) - 1))
        for own, place in zip(np.ndindex(*map(len, outer)), product(*outer), strict=True):
            first = int(np.ravel_multi_index((*place, *rest), self.shape))
            yield self.offset + first * self.dtype.itemsize, values[own]

    def _runs(self, file: IO[bytes], index: Index, values: NDArray) -> Iterator[memoryview]:
        """Yield the bytes of each part that `_placed` gives, with the file at that part's offset.

        `values` has to be contiguous.
        """
        for offset, run in self._placed(index, values):
            file.seek(offset)
            yield run.data.cast("B")
