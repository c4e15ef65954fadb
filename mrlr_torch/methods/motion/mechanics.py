"""Refer a displacement field to another state of the object, and compute its strain."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample

from mrlr_torch.numerics.blocks import Index, Lazy, Sliceable, fetch

INVERSION_ITERATIONS = 8
"""The fixed-point iterations that invert a deformation.

Each multiplies the error by about the strain, so this many leave none that shows.
"""


def seen_from(field: Tensor, origin: Tensor) -> Tensor:
    """Return the displacements from another state of the object, on the pixels of that state.

    Args:
        field: Displacements `(T, ndim, *space)` in pixels.
        origin: The displacement `(ndim, *space)` of the new reference state, measured as `field` is.
    """
    space = field.shape[2:]
    pixels = torch.stack(torch.meshgrid([torch.arange(n).to(field) for n in space], indexing="ij"))
    places = pixels - origin
    for _ in range(INVERSION_ITERATIONS):
        places = pixels - sampled_at(origin, places)
    return torch.stack([sampled_at(frame - origin, places) for frame in field])


def sampled_at(values: Tensor, places: Tensor) -> Tensor:
    """Interpolate `(channels, *space)` linearly at `(ndim, ...)` pixel indices. The border is repeated."""
    space = values.shape[1:]
    sizes = places.new_tensor(space).view(-1, *[1] * len(space))
    grid = ((2 * places + 1) / sizes - 1).flip(0).movedim(0, -1)[None]
    return grid_sample(values[None], grid, padding_mode="border", align_corners=False)[0]


def strain_of(displacement: Sliceable) -> Lazy:
    """Return the Green–Lagrange strain of a displacement `(T, ndim, *space)` in pixels.

    The strain is `(T, ndim, ndim, *space)`, and each part is computed when it is read. A rotation leaves it
    at 0.
    """
    frames, ndim, *space = displacement.shape

    def read(index: Index) -> NDArray:
        layers = range(space[0])[index[3]]
        first = max(layers.start - 1, 0)
        last = min(layers.stop + 1, space[0])
        moves = fetch(displacement, index[0], slice(None), slice(first, last))

        def slopes(axis: int) -> NDArray:
            along = np.gradient(moves, axis=2 + axis) if moves.shape[2 + axis] > 1 else np.zeros_like(moves)
            return along[:, :, layers.start - first : layers.stop - first, *index[4:]]

        rows = range(ndim)[index[1]]
        columns = range(ndim)[index[2]]
        du = {axis: slopes(axis) for axis in {*rows, *columns}}
        parts = [[du[i][:, j] + du[j][:, i] + (du[i] * du[j]).sum(1) for j in columns] for i in rows]
        return np.moveaxis(np.array(parts, np.float32), 2, 0) / 2

    return Lazy((frames, ndim, ndim, *space), np.dtype(np.float32), read)
