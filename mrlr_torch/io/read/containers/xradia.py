"""Open the OLE files of Zeiss Xradia microscopes, which have a stream for each image and each setting."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.tree import Tree
from mrlr_torch.numerics.blocks import Index, Lazy

MAGIC = bytes.fromhex("d0cf11e0a1b11ae1")
"""The first bytes of every OLE compound file."""

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}  # by Xradia's codes
_IMAGES_A_STORAGE = 100


@dataclass(frozen=True)
class Streams:
    """The streams of an open Xradia file, by their paths."""

    file: Any  # an olefile.OleFileIO

    def values(self, name: str, dtype: str = "<f4") -> NDArray:
        """Return the numbers in a stream, or none if there is no such stream."""
        return np.frombuffer(self.file.openstream(name).read() if self.file.exists(name) else b"", dtype)

    def integer(self, name: str, default: int = 0) -> int:
        """Return the first integer in a stream, or `default` if there is none."""
        return int(next(iter(self.values(name, "<i4")), default))

    def images(self, names: list[str], kind: str) -> Lazy:
        """Return streams as `(n, rows, bins)`. The stream `kind` gives their type."""
        shape = self.integer("ImageInfo/ImageHeight"), self.integer("ImageInfo/ImageWidth")
        code = self.integer(kind)
        if code not in _TYPES:
            raise InputError(f"{kind} is {code}, which is not a known type of pixel")

        def read(name: str, window: Index) -> NDArray:
            pixels = self.values(name, _TYPES[code])
            if pixels.size != shape[0] * shape[1]:
                raise InputError(f"{name} has {pixels.size} pixels and not {shape}; is the file truncated?")
            return pixels.reshape(shape)[window].copy()

        def fetch(index: Index) -> NDArray:
            return np.stack([read(name, index[1:]) for name in names[index[0]]])

        return Lazy((len(names), *shape), np.dtype(_TYPES[code]), fetch)


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    """Yield the images and the streams of an Xradia file, which stays open meanwhile."""
    import olefile

    with olefile.OleFileIO(str(path)) as file:
        streams = Streams(file)
        planned = streams.integer("ImageInfo/NoOfImages")
        if not planned:
            raise InputError("this is an OLE file, such as a spreadsheet, but holds no Zeiss images")
        taken = min(planned, streams.integer("ImageInfo/ImagesTaken") or planned)  # a scan may end early
        names = [f"ImageData{n // _IMAGES_A_STORAGE + 1}/Image{n + 1}" for n in range(taken)]
        yield {"xradia": {"images": streams.images(names, "ImageInfo/DataType"), "streams": streams}}
