"""Read a reference scan that comes as a finished image: one of our results, or a bare array."""

import json
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.containers import open_tree
from mrlr_torch.io.read.digests import digest_of_input
from mrlr_torch.io.read.tree import arrays, require_real
from mrlr_torch.numerics.blocks import Lazy, fetch
from mrlr_torch.scan import BaseScan

IMAGE_SIDE_FACTOR = 1.25
"""The factor by which the sides of a bare image may differ from the frames'. Beyond it, it is a sinogram."""

SINOGRAM_VARIATION_SHARE = 0.15
"""An array of any shape is a sinogram if its rows' means vary by under this share of its columns'."""


class Image(NamedTuple):
    """The finished image or volume of a reference scan.

    Attributes:
        values: `(1, *space)`, read from the file on demand.
        pixel: The edge of a pixel, if the file states it.
        unit: The unit of that length.
    """

    values: Any
    pixel: float | None = None
    unit: str | None = None


def open_image(source: Any, shape: tuple[int, ...], end: int, files: ExitStack) -> Image | None:
    """Return the finished image that `--before` or `--after` gives, or None if it gives a scan.

    Args:
        source: A file, an array or a scan.
        shape: The shape of a frame of the series.
        end: The frame to take if the source has several: 0 for the first, and -1 for the last.
        files: Keeps the file open.
    """
    if isinstance(source, BaseScan):
        return None
    if not isinstance(source, str | PathLike):
        array = source if hasattr(source, "shape") else np.asarray(source)
        return Image(_one_frame(array, len(shape), end))
    path = Path(source)
    with reading(path):
        if (path / ".zattrs").is_file():
            return _of_store(path, len(shape), end)
        try:
            found = arrays(files.enter_context(open_tree(path)))
        except InputError:
            return None  # reading it as a scan says what is wrong
        image = found.get("reconstruction")
        if isinstance(image, h5py.Dataset) and "format_version" in image.parent.attrs:
            pixel = float(image.attrs["pixel_size"])
            return Image(_one_frame(image, len(shape), end), pixel, image.attrs["unit"])
        if len(found) != 1:
            return None
        (array,) = found.values()
        if len(array.shape) >= len(shape):
            ratios = np.divide(array.shape[-len(shape) :], shape)
            if np.abs(np.log(ratios)).max() <= np.log(IMAGE_SIDE_FACTOR) and not _is_sinogram(array):
                return Image(_one_frame(array, len(shape), end))
        return None


def digest_of_reference(source: Any) -> str:
    """Return a digest of a reference scan, which may be a scan, an array, a file or a folder."""
    return digest_of_input(source.contents() if isinstance(source, BaseScan) else source)


def _is_sinogram(array: Any) -> bool:
    """Tell a sinogram from an image: every view sums to the same mass, but an image's rows differ."""
    if len(array.shape) != 2:
        return False
    values = fetch(array)
    require_real("the reference scan's image", values)
    values = np.nan_to_num(values.astype(float))
    return bool(values.mean(1).std() < SINOGRAM_VARIATION_SHARE * values.mean(0).std())


def _of_store(path: Path, ndim: int, end: int) -> Image:
    """Return a frame of an OME-Zarr result, at the finest level of its pyramid."""
    import zarr

    pyramid = json.loads((path / ".zattrs").read_bytes())["multiscales"][0]
    finest = pyramid["datasets"][0]
    in_mm = pyramid["axes"][-1].get("unit") == "millimeter"
    values = _one_frame(zarr.open_array(path / finest["path"], mode="r"), ndim, end)
    return Image(values, finest["coordinateTransformations"][0]["scale"][-1], "mm" if in_mm else "pixel")


def _one_frame(array: Any, ndim: int, end: int) -> Lazy:
    """Return an image of `ndim` axes, or the frame `end` of a sequence of them, as `(1, *space)`."""
    shape = tuple(array.shape)
    require_real("the reference scan's image", fetch(array, *[slice(0, 1)] * len(shape)))
    if len(shape) not in (ndim, ndim + 1):
        raise InputError(f"the reference scan's image has shape {shape}, but the frames have {ndim} axes")
    number = end % shape[0]
    frame = [slice(number, number + 1)] if len(shape) > ndim else []

    def read(index: tuple[slice, ...]) -> np.ndarray:
        values = fetch(array, *frame, *index[1:]).astype(np.float32)
        return values.reshape(1, *values.shape[-ndim:])

    return Lazy((1, *shape[-ndim:]), np.dtype(np.float32), read)
