"""Reconstructions as .npy, HDF5 or ImageJ TIFF."""

import json
import logging
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile
from numpy.typing import NDArray

from mrlr_torch import __version__
from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import atomic_write
from mrlr_torch.io.errors import reading

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class SavedResult:
    """What an HDF5 result holds. The fields are the arguments of `write_result`."""

    image: NDArray
    pixel_size: float
    unit: str
    settings: Mapping[str, Any]
    history: Mapping[str, Sequence[float]]
    extras: Mapping[str, NDArray]
    versions: Mapping[str, str]
    notes: Mapping[str, str] = field(default_factory=dict)


def check_format(path: str | Path) -> None:
    """Refuse a name whose suffix is not that of a format we write."""
    if Path(path).suffix.lower() not in _ENCODERS:
        raise InputError(f"{path}: the name of the output must end in one of {', '.join(_ENCODERS)}")


def write_result(
    path: str | Path,
    image: NDArray,
    *,
    pixel_size: float = 1.0,
    unit: str = "pixel",
    settings: Mapping[str, Any] | None = None,
    history: Mapping[str, Sequence[float]] | None = None,
    extras: Mapping[str, NDArray] | None = None,
    notes: Mapping[str, str] | None = None,
    overwrite: bool = False,
) -> None:
    """Write a `(T, H, W)` or `(T, D, H, W)` image atomically, in the format that the suffix names.

    .npy holds the bare array, TIFF adds the pixel size, and HDF5 holds everything.
    """
    check_format(path)
    result = SavedResult(
        image=np.asarray(image),
        pixel_size=pixel_size,
        unit=unit,
        settings=settings or {},
        history=history or {},
        extras=extras or {},
        versions=_versions(),
        notes=notes or {},
    )
    content = BytesIO()  # the libraries never meet a full disk, on which HDF5 can crash the process
    _ENCODERS[Path(path).suffix.lower()](content, result)
    with atomic_write(path, overwrite) as draft:
        draft.write_bytes(content.getbuffer())


def read_result(path: str | Path) -> SavedResult:
    """Read an HDF5 file made by `write_result`."""
    with reading(Path(path)), Path(path).open("rb") as stream, h5py.File(stream) as file:
        if "format_version" not in file.attrs or "reconstruction" not in file:
            raise InputError("this is not a reconstruction written by mrlr")
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"its format version {version} is newer than {FORMAT_VERSION}; upgrade mrlr-torch"
            )
        image = file["reconstruction"]
        others = file.keys() - {"reconstruction", "history"}
        return SavedResult(
            image=image[()],
            pixel_size=float(image.attrs["pixel_size"]),
            unit=image.attrs["unit"],
            settings=json.loads(file.attrs["settings"]),
            history={name: values[()].tolist() for name, values in file["history"].items()},
            extras={name: file[name][()] for name in sorted(others)},
            versions=json.loads(file.attrs["versions"]),
            notes=json.loads(file.attrs.get("notes", "{}")),
        )


def _versions() -> dict[str, str]:
    versions = {"mrlr-torch": __version__, "python": platform.python_version()}
    for package in ("torch", "numpy", "numba", "ptwt", "astra-toolbox"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


def _plain(value: Any) -> Any:
    """A setting as JSON can hold it."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _encode_npy(content: BytesIO, result: SavedResult) -> None:
    np.save(content, result.image, allow_pickle=False)


def _encode_hdf5(content: BytesIO, result: SavedResult) -> None:
    with h5py.File(content, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["settings"] = json.dumps(dict(result.settings), default=_plain)
        file.attrs["versions"] = json.dumps(result.versions)
        file.attrs["notes"] = json.dumps(dict(result.notes))
        image = file.create_dataset("reconstruction", data=result.image)
        image.attrs.update(pixel_size=result.pixel_size, unit=result.unit)
        file.create_group("history").update({name: np.asarray(row) for name, row in result.history.items()})
        file.update(result.extras)


def _encode_tiff(content: BytesIO, result: SavedResult) -> None:
    image = result.image
    if np.iscomplexobj(image):
        log.info("TIFF holds the magnitude of the complex image; .npy and .h5 keep the phase")
        image = np.abs(image)
    tifffile.imwrite(
        content,
        image.astype(np.float32, copy=False),
        imagej=True,
        resolution=(1 / result.pixel_size, 1 / result.pixel_size),
        metadata={
            "axes": "TZYX" if image.ndim == 4 else "TYX",
            "unit": result.unit,
            "spacing": result.pixel_size,
        },
    )


_ENCODERS = {
    ".npy": _encode_npy,
    ".h5": _encode_hdf5,
    ".hdf5": _encode_hdf5,
    ".tif": _encode_tiff,
    ".tiff": _encode_tiff,
}
