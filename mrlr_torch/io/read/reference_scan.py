"""Read a still scan that comes as a finished image: one of our results, or a bare array."""

import hashlib
import json
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.containers import open_tree
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.io.read.tree import arrays, require_real
from mrlr_torch.numerics.blocks import Lazy, fetch
from mrlr_torch.scan import BaseScan
from mrlr_torch.store.identity import digest

ROUNDER = 1.25
"""A bare array is an image if each side is within this factor of the frames'. Otherwise it is a sinogram."""

LEVEL = 0.15
"""A square array is a sinogram too if its rows' sums vary by under this share of what its columns' do."""


class Image(NamedTuple):
    """This is one image or volume, which may be in its file. The size of its `pixel` may be unknown."""

    values: Any
    pixel: float | None = None
    unit: str | None = None


def open_image(source: Any, shape: tuple[int, ...], end: int, files: ExitStack) -> Image | None:
    """Return the image that a source holds, or None for a scan. Of several frames it takes this `end`."""
    if isinstance(source, BaseScan):
        return None
    if not isinstance(source, str | PathLike):
        return Image(_one_frame(source if hasattr(source, "shape") else np.asarray(source), len(shape), end))
    with reading(path := Path(source)):
        if (path / ".zattrs").is_file():
            return _of_store(path, len(shape), end)
        try:
            found = arrays(files.enter_context(open_tree(path)))
        except InputError:
            return None  # reading it as a scan says what is wrong
        if "format_version" in getattr(
            getattr(image := found.get("reconstruction"), "parent", None), "attrs", ()
        ):
            assert image is not None
            return Image(
                _one_frame(image, len(shape), end), float(image.attrs["pixel_size"]), image.attrs["unit"]
            )
        if len(found) == 1 and len((array := next(iter(found.values()))).shape) >= len(shape):
            ratios = np.divide(array.shape[-len(shape) :], shape)
            if np.abs(np.log(ratios)).max() <= np.log(ROUNDER) and not _is_sinogram(array):
                return Image(_one_frame(array, len(shape), end))
        return None


def digest_of_still(source: Any) -> str:
    """Return what tells it from any other."""
    if isinstance(source, BaseScan):
        return digest(*(part for parts in source.contents().values() for part in parts)).hexdigest()[:16]
    if not isinstance(source, str | PathLike):
        return digest(fetch(source) if hasattr(source, "shape") else np.asarray(source)).hexdigest()[:16]
    note_inputs([path := Path(source)])
    with reading(path):
        if not path.is_dir():
            return _digest_of_file(path)[:16]
        files = sorted(filter(Path.is_file, path.rglob("*")))
        return digest([(each.relative_to(path).parts, _digest_of_file(each)) for each in files]).hexdigest()[
            :16
        ]


def _digest_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_sinogram(array: Any) -> bool:
    """Every view holds the sample's whole mass, whereas the rows of an image differ as its columns do."""
    if len(array.shape) != 2:
        return False
    require_real("the still image", values := fetch(array))
    values = np.nan_to_num(values.astype(float))
    return bool(values.mean(1).std() < LEVEL * values.mean(0).std())


def _of_store(path: Path, ndim: int, end: int) -> Image:
    import zarr

    pyramid = json.loads((path / ".zattrs").read_bytes())["multiscales"][0]
    finest = pyramid["datasets"][0]
    in_mm = pyramid["axes"][-1].get("unit") == "millimeter"
    values = _one_frame(zarr.open_array(path / finest["path"], mode="r"), ndim, end)
    return Image(values, finest["coordinateTransformations"][0]["scale"][-1], "mm" if in_mm else "pixel")


def _one_frame(array: Any, ndim: int, end: int) -> Lazy:
    """Return it as `(1, *space)`."""
    shape = tuple(array.shape)
    require_real("the still image", fetch(array, *[slice(0, 1)] * len(shape)))
    if len(shape) not in (ndim, ndim + 1):
        raise InputError(f"the still image has shape {shape}, but the frames have {ndim} axes")
    frame = [slice(end % shape[0], end % shape[0] + 1)] * (len(shape) > ndim)

    def read(index: tuple[slice, ...]) -> np.ndarray:
        values = fetch(array, *frame, *index[1:]).astype(np.float32)
        return values.reshape(1, *values.shape[-ndim:])

    return Lazy((1, *shape[-ndim:]), np.dtype(np.float32), read)
