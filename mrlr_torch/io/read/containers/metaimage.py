"""Open ITK's MetaImage: a header of `key = value`, with the pixels after it (.mha) or beside it (.mhd)."""

import logging
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.tree import Pages, Tree
from mrlr_torch.numerics.blocks import Index

log = logging.getLogger(__name__)

SUFFIXES = (".mha", ".mhd")

_TYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}

_LONGEST_HEADER_BYTES = 1 << 24
"""A header is sought within this many bytes, which is room for a list of some 100,000 files."""

_CHUNK_BYTES = 1 << 22
"""Compressed pixels are read, and unpacked, this many bytes at a time."""

_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS  # as zlib's `wbits`
_AT_THE_END = -1  # as HeaderSize: the pixels are the file's last bytes


@dataclass(frozen=True)
class Image:
    """A MetaImage, with where its pixels lie along its first two axes, x and y.

    Attributes:
        images: The pixels, with x as the last axis, still in their files.
        spacing: The distance from pixel to pixel along x and y.
        offset: The position of the first pixel's centre.
        directions: `(2, 2)`. The directions of x and of y.
    """

    images: Pages
    spacing: NDArray
    offset: NDArray
    directions: NDArray


@dataclass(frozen=True)
class _Header:
    """A MetaImage's header.

    Attributes:
        path: Its file.
        values: The text of each key.
        end: The number of bytes up to the end of the last line, `ElementDataFile`.
    """

    path: Path
    values: dict[str, str]
    end: int

    def numbers(self, keys: tuple[str, ...], count: int, default: NDArray | None = None) -> NDArray:
        """Return the `count` numbers of the first of these synonyms that the header has."""
        key = next((key for key in keys if key in self.values), keys[0])
        if key not in self.values and default is not None:
            return default
        text = self.values.get(key, "")
        try:
            numbers = np.array(text.split()[:count], float)
        except ValueError:
            numbers = np.zeros(0)
        if len(numbers) < count or not np.isfinite(numbers).all():
            raise InputError(f"its {key} must have {count} numbers, not {text[:60]!r}")
        return numbers

    def integer(self, key: str, default: int) -> int:
        """Return a key's whole number."""
        return int(self.numbers((key,), 1, np.array([default]))[0])

    def flag(self, key: str, default: bool = False) -> bool:
        """Return whether a key is true, which its first character decides."""
        return self.values[key].startswith(("T", "t", "1")) if key in self.values else default


def is_image(path: Path, head: bytes) -> bool:
    """Tell whether a file is a MetaImage, by the number of axes in its header or else by its suffix."""
    return bool(re.search(rb"^NDims *= *\d", head, re.MULTILINE)) or path.suffix.lower() in SUFFIXES


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    """Yield a MetaImage's pixels and their `Image`."""
    header = _read_header(path)
    ndim = header.integer("NDims", 0)
    if not 2 <= ndim <= 4:
        raise InputError(f"its NDims is {ndim}, but a scan has 2 to 4 axes")
    if (channels := header.integer("ElementNumberOfChannels", 1)) != 1:
        raise InputError(f"each of its pixels has {channels} channels; save one of them")
    if not header.flag("BinaryData", True):
        raise InputError("its pixels are text; save it with BinaryData = True")
    shape = tuple(int(n) for n in header.numbers(("DimSize",), ndim)[::-1])
    if min(shape) < 1:
        raise InputError(f"its DimSize is {header.values['DimSize']}, so it is empty")
    spacing = header.numbers(("ElementSpacing", "ElementSize"), ndim, np.ones(ndim))
    offset = header.numbers(("Offset", "Origin", "Position"), ndim, np.zeros(ndim))
    matrix = header.numbers(("TransformMatrix", "Rotation", "Orientation"), ndim**2, np.eye(ndim))
    with ExitStack() as temporary:
        images = _pixels(header, shape, temporary)
        image = Image(images, spacing[:2], offset[:2], matrix.reshape(ndim, ndim)[:2, :2])
        yield {"projections": images, "image": image}


def _read_header(path: Path) -> _Header:
    values = {}
    with path.open("rb") as file:
        while line := file.readline(_LONGEST_HEADER_BYTES - file.tell()):
            key, _, value = (part.strip() for part in line.decode(errors="surrogateescape").partition("="))
            values[key] = value
            if key == "ElementDataFile":
                return _Header(path, values, file.tell())
    raise InputError("its MetaImage header has no ElementDataFile; is it truncated?")


def _pixels(header: _Header, shape: tuple[int, ...], temporary: ExitStack) -> Pages:
    """Return the pixels as one array. A compressed file is unpacked into a temporary one when it is read."""
    kind = _TYPES[require_choice("ElementType", header.values.get("ElementType", ""), _TYPES)]
    big_endian = header.flag("BinaryDataByteOrderMSB", header.flag("ElementByteOrderMSB"))
    dtype = np.dtype((">" if big_endian else "<") + kind)
    paths = _data_files(header)
    note_inputs(paths)
    if len(paths) not in (1, shape[0]):
        raise InputError(f"it names {len(paths)} files for {shape[0]} images; give one file for each, or all")
    per_file = shape[0] // len(paths)
    file_shape = (per_file, *shape[1:])
    file_bytes = math.prod(file_shape) * dtype.itemsize
    compressed = header.flag("CompressedData")
    starts = [_start(header, path, None if compressed else file_bytes) for path in paths]

    @cache
    def unpacked() -> IO[bytes]:
        target = temporary.enter_context(TemporaryFile())  # noqa: SIM115
        for path, start in zip(paths, starts, strict=True):
            _unpack(path, start, file_bytes, target)
        target.flush()
        return target

    def fetch(index: Index) -> NDArray:
        if compressed:
            return np.array(np.memmap(unpacked(), dtype, "r", 0, shape)[index])
        if len(paths) == 1:
            return np.array(np.memmap(paths[0], dtype, "r", starts[0], shape)[index])
        wanted = zip(paths[index[0]], starts[index[0]], strict=True)
        return np.stack(
            [np.array(np.memmap(path, dtype, "r", start, shape[1:])[index[1:]]) for path, start in wanted]
        )

    return Pages(shape, dtype, fetch)


def _data_files(header: _Header) -> list[Path]:
    """Return the files of the pixels: the header's own, another, a list, or a pattern with its numbers."""
    stated = header.values["ElementDataFile"]
    if stated.upper() == "LOCAL":
        return [header.path]
    if re.fullmatch(r"LIST( +\dD?)?", stated):
        listed = header.path.read_bytes()[header.end :].decode(errors="surrogateescape")
        names = [line.strip() for line in listed.splitlines() if line.strip()]
    elif numbered := re.fullmatch(r"(.*%\d*d.*?) +(\d+) +(\d+)(?: +([1-9]\d*))?", stated):
        numbers = range(int(numbered[2]), int(numbered[3]) + 1, int(numbered[4] or 1))
        names = [numbered[1] % number for number in numbers]
    else:
        names = [stated]
    return [header.path.parent / name for name in names]


def _start(header: _Header, path: Path, size: int | None) -> int:
    """Return the byte at which the pixels begin in a file. Unless compressed, they take `size` bytes."""
    if not path.is_file():
        raise InputError(f"its pixels are in {path.name}, which is missing; put that beside it")
    length = path.stat().st_size
    header_end = header.end if path == header.path else 0
    skipped = header.integer("HeaderSize", 0)
    start = skipped if skipped > 0 else header_end
    if size is None:
        return start
    stored = length - start
    if stored < size:
        raise InputError(f"{path.name} has {stored} of the {size} bytes of its pixels; is it truncated?")
    if skipped == _AT_THE_END:
        return length - size
    if stored > size + len(b"\r\n"):
        log.warning(
            "%s has %d bytes, of which only the first %d are read; are DimSize, ElementType and HeaderSize "
            "right?",
            path.name,
            stored,
            size,
        )
    return start


def _unpack(path: Path, start: int, size: int, target: IO[bytes]) -> None:
    """Append to `target` the `size` bytes that are compressed in a file from the byte `start` on."""
    stream = zlib.decompressobj(_ZLIB_OR_GZIP)
    written = 0
    with path.open("rb") as file:
        file.seek(start)
        while not stream.eof and written <= size:
            packed = stream.unconsumed_tail or file.read(_CHUNK_BYTES)
            pixels = stream.decompress(packed, _CHUNK_BYTES)
            if not packed and not pixels:
                break
            written += target.write(pixels)
    if written > size:
        raise InputError(f"{path.name} unpacks to over {size} bytes; are DimSize and ElementType right?")
    if written < size or not stream.eof:
        raise InputError(f"{path.name} unpacks to {written} of {size} bytes and then ends; is it truncated?")
