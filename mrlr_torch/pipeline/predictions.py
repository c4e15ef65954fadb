"""The views that a result in pieces predicts, as the sum of what its pieces do.

Each piece projects what it keeps while that is still on its device, so no image is read back.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.slabs import Sight, part
from mrlr_torch.operators import Projector
from mrlr_torch.pipeline.plan import Piece
from mrlr_torch.store.disk import DiskArray

FEW_COPIES = 4
"""So many copies of the views are little beside the passes that the corrections make over them."""


class Rays(NamedTuple):
    """The rays that meet what a piece keeps.

    Attributes:
        views: `(frames, n)`. Those that see the piece come first in each frame, and others pad short frames.
    """

    frames: range
    views: NDArray
    rows: range

    @staticmethod
    def through(sight: Sight, piece: Piece) -> "Rays":
        frames = piece.frames.kept
        slices = piece.slices.kept
        return Rays(frames, seeing_first(sight.views(slices)[frames]), sight.rows(slices))

    @property
    def lines(self) -> int:
        """The number of detector rows in all of their views."""
        return self.views.size * len(self.rows)


def seeing_first(seeing: NDArray) -> NDArray:
    """Return the numbers of the views that are marked in `(frames, views)`, padded with others."""
    return np.argsort(~seeing, 1, kind="stable")[:, : seeing.sum(1).max()]


def file_name(piece: Piece) -> str:
    return f"views of frames from {piece.frames.kept.start}, slices from {piece.slices.kept.start}"


def stored_values(g: Geometry, pieces: Sequence[Piece]) -> int:
    """Return the size of all the pieces' predictions, or 0 if reading the images back is less work.

    That is so for the thin slabs of a cone, each of which is seen by many rows. A prediction is both written
    and read, so it counts twice.
    """
    starts, stops = np.array([(each.slices.kept.start, each.slices.kept.stop) for each in pieces]).T
    views, rows = Sight(g).counts(starts, stops)
    values = g.bins * int((views * rows) @ [len(each.frames.kept) for each in pieces])
    most = max(math.prod(g.sequence_shape) // 2, FEW_COPIES * math.prod(g.sinogram_shape))
    return values if values <= most else 0


def predicted(sight: Sight, piece: Piece, kept: Tensor, backend: str) -> NDArray | None:
    """Return `(frames, views, rows, bins)` on the piece's `Rays`, or None if it has none."""
    rays = Rays.through(sight, piece)
    if not rays.lines:
        return None
    g = part(sight.g[np.array(rays.frames)[:, None], rays.views], piece.slices.kept, rays.rows)
    return Projector(g, backend)(kept).numpy(force=True).reshape(*rays.views.shape, len(rays.rows), g.bins)


def summed(sight: Sight, stored: Mapping[Piece, DiskArray], frames: range, rows: range) -> Tensor:
    """Return `(frames, views, rows, bins)`, from the predictions of the pieces that keep these frames."""
    total = np.zeros((len(frames), sight.g.views, len(rows), sight.g.bins), np.float32)
    for piece, array in stored.items():
        if piece.frames.kept != frames:
            continue
        rays = Rays.through(sight, piece)
        shared = range(max(rows.start, rays.rows.start), min(rows.stop, rays.rows.stop))
        if not shared:
            continue
        theirs, ours = (
            slice(shared.start - each.start, shared.stop - each.start) for each in (rays.rows, rows)
        )
        for number, views in enumerate(rays.views):
            total[number, views, ours] += array[number : number + 1, :, theirs][0]
    return torch.from_numpy(total)
