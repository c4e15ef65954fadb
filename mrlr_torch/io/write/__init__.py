"""Write reconstructions as .npy, HDF5, ImageJ TIFF or OME-Zarr, a block at a time."""

import json
import logging
import math
import platform
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import tifffile

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.write.sparse import SparseFile
from mrlr_torch.numerics.blocks import Lazy, Sliceable, blocks, fetch
from mrlr_torch.store.atomic import ZARR_SUFFIX, atomic_folder, atomic_write
from mrlr_torch.store.disk import DiskArray, write_header
from mrlr_torch.store.records import require_format
from mrlr_torch.version import __version__

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
"""The version of a result's format."""

LARGEST_TIFF = 2**32 - 2**25
"""The most bytes in an ordinary TIFF file. In a larger one, ImageJ has all the images behind one page."""

UNEVEN_GAP_SHARE = 0.25
"""The share by which the gaps between frames may differ before a warning says that they are uneven."""


@dataclass(frozen=True, kw_only=True, eq=False)
class SavedResult:
    """The content of an HDF5 result.

    Attributes:
        image: The frames, `(T, H, W)` or `(T, D, H, W)`. An X-ray scan's are attenuation per `unit`.
        pixel_size: The edge of a pixel, in `unit`.
        unit: The unit of length, "mm" or "pixel".
        settings: The run's settings by config key, with every choice filled in.
        history: The solver's figures by name, each with a value for every check.
        extras: Further arrays by name, such as `time` in seconds and `motion`.
        versions: The versions of the packages that wrote the file.
        notes: What the run found and did, such as its corrections, by subject.
        verdicts: Each paired test on held-out views, with the fields of one of `Outcome.verdicts`.
        scan_sample: A few numbers of the X-ray scan, by which `measure` tells it from any other.
        origin: The place of the first pixel's centre along each axis, in `unit`. Only OME-Zarr holds it.
    """

    image: Any
    pixel_size: float
    unit: str
    settings: Mapping[str, Any]
    history: Mapping[str, Sequence[float]]
    extras: Mapping[str, Any]
    versions: Mapping[str, str]
    notes: Mapping[str, str] = field(default_factory=dict)
    verdicts: Sequence[Mapping[str, Any]] = ()
    scan_sample: Sequence[float] = ()
    origin: Sequence[float] = ()


def check_format(path: str | Path) -> None:
    """Refuse a name whose suffix is not that of a format we write, or that another program's store has."""
    suffix = Path(path).suffix.lower()
    suffixes = (*_ENCODERS, ZARR_SUFFIX)
    if suffix not in suffixes:
        raise InputError(f"{path}: the name of the output must end in one of {', '.join(suffixes)}")
    if suffix == ZARR_SUFFIX and find_spec("zarr") is None:
        raise InputError(f"{path}: OME-Zarr needs the extra `zarr`; run pip install zarr")
    if suffix == ZARR_SUFFIX and Path(path).is_dir() and (reason := _why_foreign(Path(path))):
        raise InputError(f"{path}: {reason}, so it is never replaced; choose another name")


def _why_foreign(folder: Path) -> str | None:
    """Return why a folder must not be replaced, unless it is an unchanged OME-Zarr result of ours."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        about = json.loads((folder / ".zattrs").read_bytes())
        levels = {level["path"] for level in about["multiscales"][0]["datasets"]}
        added = {entry.name for entry in folder.iterdir()} - {*levels, ".zattrs", ".zgroup", ".DS_Store"}
        if "mrlr" in about:
            return f"{min(added)} has been added to this result" if added else None
    return "this folder is no Zarr store that mrlr has written"


def write_result(
    path: str | Path,
    image: Sliceable,
    *,
    pixel_size: float = 1.0,
    unit: str = "pixel",
    settings: Mapping[str, Any] | None = None,
    history: Mapping[str, Sequence[float]] | None = None,
    extras: Mapping[str, Sliceable] | None = None,
    notes: Mapping[str, str] | None = None,
    verdicts: Sequence[Mapping[str, Any]] = (),
    scan_sample: Sequence[float] = (),
    origin: Sequence[float] = (),
    overwrite: bool = False,
) -> None:
    """Write a `(T, H, W)` or `(T, D, H, W)` image atomically, in the format that the suffix names.

    .npy holds the bare array, TIFF adds the pixel size, OME-Zarr all but the extras, and HDF5 everything.
    The extra `time`, with each frame's seconds, goes into TIFF and OME-Zarr too.

    Args:
        path: The file to write.
        image: The frames, which are read a block at a time.
        overwrite: Replace a file that exists.

    The other arguments are the fields of `SavedResult`.
    """
    check_format(path)
    result = SavedResult(
        image=image,
        pixel_size=pixel_size,
        unit=unit,
        settings=settings or {},
        history=history or {},
        extras=extras or {},
        versions=_versions(),
        notes=notes or {},
        verdicts=verdicts,
        scan_sample=scan_sample,
        origin=origin,
    )
    suffix = Path(path).suffix.lower()
    if suffix == ZARR_SUFFIX:
        from mrlr_torch.io.write.ome_zarr import write_store

        with atomic_folder(Path(path), overwrite) as draft:
            clock = _clock(result)
            name = Path(path).stem
            record = _record(result) | ({"time": clock.times} if clock else {})
            values = _real(image, "OME-Zarr")
            write_store(draft, values, pixel_size, unit, name, record, clock and clock[:2], origin)
        return
    with atomic_write(path, overwrite) as draft:
        if suffix == ".npy" and isinstance(image, DiskArray) and _hard_link(image.path, draft):
            return
        with draft.open("wb") as file:
            _ENCODERS[suffix](file, result)


def read_result(path: str | Path) -> SavedResult:
    """Read an HDF5 result into memory.

    Args:
        path: An .h5 file that the command or `save` has written.

    Raises:
        InputError: The file is not such a result, or has a newer format than this release reads.
    """
    with ExitStack() as files:
        result = open_result(Path(path), files)
        with reading(Path(path)):
            extras = {name: array[()] for name, array in result.extras.items()}
            return replace(result, image=result.image[()], extras=extras)


def open_result(path: Path, files: ExitStack) -> SavedResult:
    """Return an HDF5 result whose arrays are still in its file, which stays open as long as `files`."""
    with reading(path):
        file = files.enter_context(h5py.File(files.enter_context(path.open("rb"))))
        if "format_version" not in file.attrs or "reconstruction" not in file:
            raise InputError("this is not a reconstruction written by mrlr")
        require_format(file.attrs["format_version"], FORMAT_VERSION)
        image = file["reconstruction"]
        others = file.keys() - {"reconstruction", "history"}
        return SavedResult(
            image=image,
            pixel_size=float(image.attrs["pixel_size"]),
            unit=image.attrs["unit"],
            settings=json.loads(file.attrs["settings"]),
            history={name: values[()].tolist() for name, values in file["history"].items()},
            extras={name: file[name] for name in sorted(others)},
            versions=json.loads(file.attrs["versions"]),
            notes=json.loads(file.attrs.get("notes", "{}")),
            verdicts=json.loads(file.attrs.get("verdicts", "[]")),
            scan_sample=json.loads(file.attrs.get("scan_sample", "[]")),
        )


def _versions() -> dict[str, str]:
    versions = {"mrlr-torch": __version__, "python": platform.python_version()}
    for package in ("torch", "numpy", "numba", "ptwt", "astra-toolbox"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _plain(value: Any) -> Any:
    """Return a setting as JSON can hold it."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _record(result: SavedResult) -> dict[str, Any]:
    names = "settings", "history", "versions", "notes"
    parts: dict[str, Any] = {name: dict(getattr(result, name)) for name in names}
    if result.verdicts:
        parts["verdicts"] = list(result.verdicts)
    return json.loads(json.dumps({"format_version": FORMAT_VERSION, **parts}, default=_plain))


class _Clock(NamedTuple):
    """The times of the frames in seconds: the first's, the median interval, and all of them."""

    start: float
    interval: float
    times: list[float]


def _clock(result: SavedResult) -> _Clock | None:
    if "time" not in result.extras:
        return None
    times = fetch(result.extras["time"])
    gaps = np.diff(times) if len(times) > 1 else np.ones(1)
    if np.ptp(gaps) > UNEVEN_GAP_SHARE * np.median(gaps):
        log.warning(
            "the frames are unevenly spaced, but viewers take only one interval; the file lists all times too"
        )
    return _Clock(float(times[0]), float(np.median(gaps)), times.tolist())


def _hard_link(source: Path, draft: Path) -> bool:
    """Make the draft a hard link to a file, which takes no room. Tell whether the file system could."""
    draft.unlink()
    with suppress(OSError):
        draft.hardlink_to(source)
    return draft.exists()


def _dtype(array: Sliceable) -> np.dtype:
    return fetch(array, *[slice(0, 1)] * (len(array.shape) - 2)).dtype


def _real(image: Sliceable, kind: str) -> Lazy:
    """Return the values in float32, as viewers want them."""
    is_complex = _dtype(image).kind == "c"
    if is_complex:
        log.info("%s holds the magnitude of the complex image; .npy and .h5 keep the phase", kind)
    part = np.abs if is_complex else np.asarray
    single = np.dtype(np.float32)
    return Lazy(
        tuple(image.shape), single, lambda index: part(fetch(image, *index)).astype(single, copy=False)
    )


def _write_values(file: IO[bytes], array: Sliceable) -> None:
    parts = blocks(array.shape) if len(array.shape) > 2 else [()]
    file.writelines(np.ascontiguousarray(fetch(array, *index)).data for index in parts)


def _encode_npy(file: IO[bytes], result: SavedResult) -> None:
    write_header(file, result.image.shape, _dtype(result.image))
    _write_values(file, result.image)


def _encode_hdf5(file: IO[bytes], result: SavedResult) -> None:
    """Write an HDF5 file. The library can crash on a full disk, so it only lays the file out in memory."""
    outline = SparseFile()
    record = _record(result)
    places = []
    with h5py.File(outline, "w") as content:
        content.attrs["format_version"] = FORMAT_VERSION
        for name in "settings", "versions", "notes", "verdicts":
            if name in record:
                content.attrs[name] = json.dumps(record[name])
        if result.scan_sample:
            content.attrs["scan_sample"] = json.dumps(list(result.scan_sample))
        content.create_group("history").update(
            {name: np.asarray(row) for name, row in result.history.items()}
        )
        for name, array in {"reconstruction": result.image, **result.extras}.items():
            reserved = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            reserved.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            reserved.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = content.create_dataset(name, tuple(array.shape), _dtype(array), dcpl=reserved)
            places.append((dataset.id.get_offset(), array))
        content["reconstruction"].attrs.update(pixel_size=result.pixel_size, unit=result.unit)
        if "time" in result.extras:
            content["time"].attrs["unit"] = "s"
        if "event_time" in result.extras:
            content["event_time"].attrs["unit"] = "s" if "time" in result.extras else "views"
    outline.copy_to(file)
    for offset, array in places:
        file.seek(offset)
        _write_values(file, array)


def _encode_tiff(file: IO[bytes], result: SavedResult) -> None:
    image = _real(result.image, "TIFF")
    timed = {}
    if clock := _clock(result):
        listed = ", ".join(f"{time:.15g}" for time in clock.times)
        timed = {"finterval": clock.interval, "tunit": "sec", "Info": f"time = {listed}"}
    place: Any = tifffile.imwrite(
        file,
        returnoffset=True,
        shape=image.shape,
        dtype=image.dtype,
        imagej=True,
        truncate=math.prod(image.shape) * image.dtype.itemsize > LARGEST_TIFF,
        resolution=(1 / result.pixel_size, 1 / result.pixel_size),
        metadata={
            "axes": "TZYX" if len(image.shape) == 4 else "TYX",
            "unit": result.unit,
            "spacing": result.pixel_size,
            **timed,
        },
    )
    file.seek(place[0])
    _write_values(file, image)


_ENCODERS = {
    ".npy": _encode_npy,
    ".h5": _encode_hdf5,
    ".hdf5": _encode_hdf5,
    ".tif": _encode_tiff,
    ".tiff": _encode_tiff,
}
