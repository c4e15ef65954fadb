"""Write OME-Zarr 0.4 on Zarr 2, the version that most viewers open, with a pyramid of halved images."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numcodecs import Blosc
from numpy.typing import NDArray

from mrlr_torch.numerics.blocks import BLOCK, Sliceable

COARSEST_SIDE = 128
"""The pyramid ends with the first halved image whose longest side has at most this many pixels."""

CHUNK_SIDE = 256
"""The pixels along each side of a chunk, within a slice."""

CHUNK_DEPTH = 16
"""The most slices in a chunk. They are few, since a viewer fetches whole chunks to show one."""


def write_store(
    folder: Path,
    image: Sliceable,
    pixel_size: float,
    unit: str,
    name: str,
    record: Mapping[str, Any],
    clock: tuple[float, float] | None = None,
    origin: Sequence[float] = (),
) -> None:
    """Write a float32 sequence into an empty folder. The `record` goes among its attributes.

    `clock` has the time of the first frame and the interval between frames, in seconds.
    `origin` is the place of the first pixel's centre, by default 0.
    """
    start, interval = clock or (0.0, 1.0)
    group = zarr.open_group(folder, mode="w", zarr_format=2)
    frames, *space = image.shape
    levels = 1 + max(1, math.ceil(math.log2(max(space) / COARSEST_SIDE)))
    read: Callable[[int, slice], NDArray] = partial(_part, image)
    datasets = []
    for level in range(levels):
        shape = [math.ceil(n / 2**level) for n in space]
        depth = min(CHUNK_DEPTH, max(1, BLOCK // math.prod(shape[1:]))) if len(shape) == 3 else CHUNK_SIDE
        array = group.create_array(
            str(level),
            shape=(frames, *shape),
            chunks=(1, min(depth, shape[0]), *(min(n, CHUNK_SIDE) for n in shape[1:])),
            dtype="float32",
            fill_value=0,
            compressors=Blosc("lz4", shuffle=Blosc.SHUFFLE),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        for t, first in np.ndindex(frames, math.ceil(shape[0] / depth)):
            layer = slice(first * depth, (first + 1) * depth)
            array[t, layer] = read(t, layer)
        read = partial(_halved, array)
        scale = pixel_size * 2**level
        places = [first + (scale - pixel_size) / 2 for first in origin or [0.0] * len(space)]
        placement = [
            {"type": "scale", "scale": [interval, *[scale] * len(space)]},
            {"type": "translation", "translation": [start, *places]},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": placement})
    units = {"unit": "millimeter"} if unit == "mm" else {}
    axes = [
        {"name": "t", "type": "time", **({"unit": "second"} if clock else {})},
        *({"name": axis, "type": "space", **units} for axis in "zyx"[-len(space) :]),
    ]
    pyramid: Any = {"version": "0.4", "name": name, "axes": axes, "datasets": datasets, "type": "mean"}
    group.update_attributes({"multiscales": [pyramid], "mrlr": dict(record)})


def _part(image: Sliceable, t: int, layer: slice) -> NDArray:
    return image[slice(t, t + 1), layer][0]


def _halved(image: Any, t: int, layer: slice) -> NDArray:
    """Return a layer of frame `t` at half the resolution. An odd last pixel along an axis stays as it is."""
    values = image[t, 2 * layer.start : 2 * layer.stop]
    for axis, size in enumerate(values.shape):
        pairs = np.arange(0, size, 2)
        values = (values.take(pairs, axis) + values.take(pairs + 1, axis, mode="clip")) / 2
    return values
