"""Open MRC files through mrcfile, with what IMOD, SerialEM and FEI have added to the header."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.tree import Pages, Tree, whole

log = logging.getLogger(__name__)

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")

_MM_PER_ANGSTROM = 1e-7

# Where IMOD's fields begin in the header, in bytes. mrcfile has no names for them.
_RECORD_LAYOUT_AT = 128
_IMOD_STAMP_AT = 152

_IMOD_STAMP = int.from_bytes(b"IMOD", "little")
_IMOD_SIGNED_BYTES = 1  # a bit of the flags that follow the stamp
_MRC2014_VERSIONS = (20140, 20141)

_FEI_OFFSET = 32768
"""What FEI's older software subtracts from unsigned counts, to store them as signed integers."""

_FEI_OFFSET_SHOWN = -10000
"""A minimum below this shows that offset. Noise and interpolation leave values that are less negative."""

_SERIALEM_FIELD_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)
"""The size of each field that SerialEM's records may have, in the order of the bits that announce them."""

# The first two of those bits.
_SERIALEM_TILT = 1
_SERIALEM_MONTAGE = 2

_SERIALEM_STEPS_PER_DEGREE = 100

_AXIS_AMONG_FLOATS = 10
"""The place of the tilt axis's angle among a record's floats, in FEI's older header. The tilt is first."""


class ExtendedHeader(NamedTuple):
    """What the records between the header and the images say. None means that they do not say.

    Attributes:
        tilts_deg: Each image's tilt.
        axis_deg: The angle of the tilt axis, anticlockwise from the images' y axis.
        montage: Whether the images are tiles from several places of a larger field.
    """

    tilts_deg: NDArray | None = None
    axis_deg: float | None = None
    montage: bool = False


@dataclass(frozen=True)
class Stack:
    """A stack of images in an MRC file.

    Attributes:
        path: The file.
        images: `(n, y, x)`, still in the file.
        titles: The header's lines of text. Each program that writes the stack adds one.
        pixel_mm: A pixel's size along x and y, if that is known.
        extended: The content of the extended header.
    """

    path: Path
    images: Pages
    titles: list[str]
    pixel_mm: tuple[float, float] | None
    extended: ExtendedHeader


def is_stack(path: Path, head: bytes) -> bool:
    """Tell whether a file is MRC, by the mark in its header. Older files lack that, and go by suffix."""
    return head[208:211] == b"MAP" or (path.suffix.lower() in SUFFIXES and len(head) > 212)


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    """Yield an MRC file's images and their `Stack`. A single image, such as a flat, is a bare array."""
    try:
        import mrcfile
    except ImportError:
        raise InputError(
            "it is an MRC stack, which needs mrcfile; install it with: pip install mrcfile"
        ) from None
    with warnings.catch_warnings(record=True) as faults:
        warnings.simplefilter("always")
        file = mrcfile.mmap(path, permissive=True)
    with file:
        data = file.data
        if data is None or data.ndim not in (2, 3):
            cause = faults[-1].message if data is None and faults else "it holds no stack of images"
            raise InputError(f"{cause}; is it a whole tilt series?")
        header = file.header
        if data.dtype == np.int8 and not _has_signed_bytes(header):
            data = data.view(np.uint8)
        titles = [label.decode("latin-1") for label in header.label[: int(header.nlabl)]]
        images = _images(data, header, titles)
        if data.ndim == 2:
            yield {"array": np.array(whole(images))}
            return
        stack = Stack(path, images, titles, _pixel_mm(header), _extended_header(file, len(data)))
        yield {"projections": images, "stack": stack}


def _images(data: NDArray, header: Any, titles: list[str]) -> Pages:
    """Return the stored images as the counts that they stand for."""
    from_fei = any(title.lower().split()[:2] == ["fei", "company"] for title in titles[:1])
    if not (from_fei and data.dtype.kind == "i" and header.dmin < _FEI_OFFSET_SHOWN):
        return Pages(data.shape, data.dtype, data.__getitem__)
    log.info("adding the %d that FEI's software has subtracted from the counts", _FEI_OFFSET)
    return Pages(data.shape, np.dtype("i4"), lambda index: data[index].astype("i4") + _FEI_OFFSET)


def _two_integers(header: Any, kind: str, offset: int) -> list[int]:
    """Return two integers of the header from the byte `offset` on, in the file's byte order."""
    return np.frombuffer(header.tobytes(), header.mode.dtype.byteorder + kind, 2, offset).tolist()


def _has_signed_bytes(header: Any) -> bool:
    """Tell whether bytes are signed, as MRC2014 has them. IMOD has a flag for it, and older files vary."""
    stamp, flags = _two_integers(header, "i4", _IMOD_STAMP_AT)
    if stamp == _IMOD_STAMP:
        return bool(flags & _IMOD_SIGNED_BYTES)
    return int(header.nversion) in _MRC2014_VERSIONS or bool(header.dmin < 0)


def _pixel_mm(header: Any) -> tuple[float, float] | None:
    width, height = (float(header.cella[axis]) / max(int(header[f"m{axis}"]), 1) for axis in "xy")
    if not min(width, height) > 0 or width == height == 1:  # 0 and 1 stand for a size that is not known
        return None
    return _MM_PER_ANGSTROM * width, _MM_PER_ANGSTROM * height


def _extended_header(file: Any, count: int) -> ExtendedHeader:
    """Read the records of `count` images. Files from before MRC2014 do not name the records' type."""
    kind = bytes(file.header.exttyp).strip(b"\0 ")
    if kind in (b"FEI1", b"FEI2"):
        return _fei_records(file)
    first, second = _two_integers(file.header, "i2", _RECORD_LAYOUT_AT)
    order = file.header.mode.dtype.byteorder
    content = b"" if file.extended_header is None else file.extended_header.tobytes()

    def records(dtype: str, length: int) -> NDArray | None:
        fits = 0 < length * count * np.dtype(dtype).itemsize <= len(content)
        return np.frombuffer(content, order + dtype, count * length).reshape(count, length) if fits else None

    # SerialEM's two integers are a record's bytes and its bits. Others count its integers and its floats.
    announced = sum(size for bit, size in enumerate(_SERIALEM_FIELD_BYTES) if second >> bit & 1)
    if kind == b"SERI" or (not kind and first == announced):
        shorts = records("i2", first // 2) if first >= announced else None
        return ExtendedHeader() if shorts is None else _serialem_records(shorts, second)
    if kind in (b"", b"AGAR") and first >= 0 and second > 0:
        floats = records("f4", first + second)
        return ExtendedHeader() if floats is None else _float_records(floats[:, first:], file.header.label[0])
    return ExtendedHeader()


def _serialem_records(shorts: NDArray, bits: int) -> ExtendedHeader:
    """Read SerialEM's records, which begin with the tilt and a tile's x and y, if they have those."""
    has_tilts = bool(bits & _SERIALEM_TILT)
    places = shorts[:, 1:3] if has_tilts else shorts[:, :2]
    return ExtendedHeader(
        tilts_deg=shorts[:, 0] / _SERIALEM_STEPS_PER_DEGREE if has_tilts else None,
        montage=bool(bits & _SERIALEM_MONTAGE and (places != places[0]).any()),
    )


def _float_records(floats: NDArray, first_title: bytes) -> ExtendedHeader:
    """Read the records of Agard's and FEI's older header. FEI's axis counts clockwise, and 0 is unset."""
    axis = float(floats[0, _AXIS_AMONG_FLOATS]) if floats.shape[1] > _AXIS_AMONG_FLOATS + 1 else 0.0
    sign = -1 if first_title.startswith(b"Fei ") else 1
    return ExtendedHeader(floats[:, 0].astype(float), sign * axis or None)


def _fei_records(file: Any) -> ExtendedHeader:
    """Read FEI's records, if they are whole. Their axis counts clockwise, and 0 is unset."""
    with warnings.catch_warnings(action="ignore"):
        records = file.indexed_extended_header
    if records is None:
        return ExtendedHeader()
    return ExtendedHeader(
        np.array(records["Alpha tilt"], float), -float(records["Tilt axis angle"][0]) or None
    )
