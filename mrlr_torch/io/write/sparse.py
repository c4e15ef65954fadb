"""A sparse file in memory, in which HDF5 lays out a result without touching the disk."""

import io
from typing import IO, Any


class SparseFile(io.RawIOBase):
    """A file in memory that holds only what has been written to it, however far apart. Gaps read as zeros.

    >>> file = SparseFile()
    >>> file.seek(10**12), file.write(b"ab"), file.seek(-3, io.SEEK_END), file.read(5)
    (1000000000000, 2, 999999999999, b'\\x00ab')
    """

    def __init__(self) -> None:
        self.parts: list[tuple[int, bytes]] = []
        self.place = 0
        self.size = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.place = offset + (0, self.place, self.size)[whence]
        return self.place

    def truncate(self, size: int | None = None) -> int:
        self.size = self.place if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        part = bytes(data)
        self.parts.append((self.place, part))
        self.place += len(part)
        self.size = max(self.size, self.place)
        return len(part)

    def readinto(self, buffer: Any) -> int:
        found = bytearray(max(0, min(len(buffer), self.size - self.place)))
        for start, part in self.parts:
            first = max(start, self.place)
            last = min(start + len(part), self.place + len(found))
            if first < last:
                found[first - self.place : last - self.place] = part[first - start : last - start]
        memoryview(buffer)[: len(found)] = found
        self.place += len(found)
        return len(found)

    def copy_to(self, file: IO[bytes]) -> None:
        for start, part in self.parts:
            file.seek(start)
            file.write(part)
        file.truncate(self.size)
