"""Compute the displacement from a chosen state, and the strain."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import grid_sample

from mrlr_torch.numerics.blocks import Index, Lazy, fetch

ROUNDS = 8
"""Each round of the inversion shrinks its error by the strain, so this many leave none that shows."""


def seen_from(field: Tensor, origin: Tensor) -> Tensor:
    """Return displacements `(T, ndim, *space)` from the state that has those of `origin`, on its pixels."""
    space = field.shape[2:]
    pixels = torch.stack(torch.meshgrid([torch.arange(n).to(field) for n in space], indexing="ij"))
    sizes = field.new_tensor(space).view(-1, *[1] * len(space))

    def at(values: Tensor, places: Tensor) -> Tensor:
        grid = ((2 * places + 1) / sizes - 1).flip(0).movedim(0, -1)[None]
        return grid_sample(values[None], grid, padding_mode="border", align_corners=False)[0]

    places = pixels - origin
    for _ in range(ROUNDS):
        places = pixels - at(origin, places)
    return torch.stack([at(frame - origin, places) for frame in field])


def strain_of(displacement: Any) -> Lazy:
    """Return the Green–Lagrange strain `(T, ndim, ndim, *space)`, which a rotation leaves at 0."""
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
        d = {axis: slopes(axis) for axis in {*rows, *columns}}
        parts = [[d[i][:, j] + d[j][:, i] + (d[i] * d[j]).sum(1) for j in columns] for i in rows]
        return np.moveaxis(np.array(parts, np.float32), 2, 0) / 2

    return Lazy((frames, ndim, ndim, *space), np.dtype(np.float32), read)
