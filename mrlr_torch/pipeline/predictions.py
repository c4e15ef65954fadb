"""The forward projection of a result in pieces, as the sum of its pieces' projections.

Each piece projects its kept part while that is still on its device, so no image is read back.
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
"""Projections of up to this many times the scan's size are always stored.

That is little beside the passes that the corrections make over the views.
"""


class PieceRays(NamedTuple):
    """The rays that meet the kept part of a piece.

    Attributes:
        frames: The piece's kept frames.
        views: The views' numbers in each frame, as `(frames, n)`. Those that see the piece come first, and
            other views pad the frames that have fewer.
        rows: The detector's rows that see the piece.
    """

    frames: range
    views: NDArray
    rows: range

    @staticmethod
    def through(sight: Sight, piece: Piece) -> "PieceRays":
        frames = piece.frames.kept
        slices = piece.slices.kept
        return PieceRays(frames, seeing_first(sight.views(slices)[frames]), sight.rows(slices))

    @property
    def lines(self) -> int:
        """The number of detector rows, summed over all the views."""
        return self.views.size * len(self.rows)


def seeing_first(seeing: NDArray) -> NDArray:
    """Return for each frame the numbers of the views that are true in the mask `(frames, views)`.

    Frames that have fewer of them are padded with their other views.
    """
    return np.argsort(~seeing, 1, kind="stable")[:, : seeing.sum(1).max()]


def file_name(piece: Piece) -> str:
    """Return the name in the store of a piece's predicted views."""
    return f"views of frames from {piece.frames.kept.start}, slices from {piece.slices.kept.start}"


def stored_values(g: Geometry, pieces: Sequence[Piece]) -> int:
    """Return the number of values in all the pieces' projections, or 0 if they are not worth storing.

    Reading the images back is less work for the thin slabs of a cone, each of which is seen by many rows. A
    projection is both written and read, so it counts twice against the images.
    """
    starts, stops = np.array([(each.slices.kept.start, each.slices.kept.stop) for each in pieces]).T
    views, rows = Sight(g).counts(starts, stops)
    values = g.bins * int((views * rows) @ [len(each.frames.kept) for each in pieces])
    most = max(math.prod(g.sequence_shape) // 2, FEW_COPIES * math.prod(g.sinogram_shape))
    return values if values <= most else 0


def predicted(sight: Sight, piece: Piece, kept: Tensor, backend: str) -> NDArray | None:
    """Project a piece's `kept` images on its `PieceRays`, as `(frames, views, rows, bins)`. None if none."""
    rays = PieceRays.through(sight, piece)
    if not rays.lines:
        return None
    g = part(sight.g[np.array(rays.frames)[:, None], rays.views], piece.slices.kept, rays.rows)
    return Projector(g, backend)(kept).numpy(force=True).reshape(*rays.views.shape, len(rays.rows), g.bins)


def summed(sight: Sight, stored: Mapping[Piece, DiskArray], frames: range, rows: range) -> Tensor:
    """Return `(frames, views, rows, bins)`, the sum of the projections of the pieces with these frames."""
    total = np.zeros((len(frames), sight.g.views, len(rows), sight.g.bins), np.float32)
    for piece, array in stored.items():
        if piece.frames.kept != frames:
            continue
        rays = PieceRays.through(sight, piece)
        shared = range(max(rows.start, rays.rows.start), min(rows.stop, rays.rows.stop))
        if not shared:
            continue
        in_piece = slice(shared.start - rays.rows.start, shared.stop - rays.rows.start)
        in_total = slice(shared.start - rows.start, shared.stop - rows.start)
        for number, views in enumerate(rays.views):
            total[number, views, in_total] += array[number : number + 1, :, in_piece][0]
    return torch.from_numpy(total)
