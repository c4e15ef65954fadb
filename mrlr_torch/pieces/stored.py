"""A corrected scan of which any frames and rows can be read, binned or not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.coarse import block_means
from mrlr_torch.corrections.tilt import straighten
from mrlr_torch.geometry import Geometry
from mrlr_torch.numerics.blocks import Sliceable, fetch
from mrlr_torch.pieces.fields import resampled
from mrlr_torch.pieces.slabs import part
from mrlr_torch.scan import Scan

SPLINE_REACH = 8
"""Rows. A cubic spline has forgotten an edge by then."""


@dataclass(frozen=True, eq=False)
class StoredScan:
    """The views as they lie in a file, and how they make up the frames.

    Attributes:
        geometry: Of the frames.
        lines: `(views, rows, 2, bins)`: the line integrals and the weights of each view of the file.
        picks: `(T, views)`: which of those each frame has.
        shares: `(T, views)`: factors on their weights.
        slope: Columns a row by which the axis leans.
        shadow: What to take out of the data, with its frames on a detector binned by `shadow_factor`.
    """

    geometry: Geometry
    lines: Sliceable
    picks: Tensor
    shares: Tensor
    slope: float | None
    shadow: Sliceable | None = None
    shadow_factor: int = 1

    def read(self, g: Geometry, frames: Sequence[int], slices: range, rows: range) -> Scan:
        """A part of `g`, which is this scan's geometry or a coarsened one."""
        factor, piece = round(g.detector_pixel / self.geometry.detector_pixel), part(g, frames, slices, rows)
        picks = self.picks[list(frames)]
        data, weights = (torch.empty(picks.numel(), len(rows), g.bins) for _ in range(2))
        for place, view in enumerate(picks.flatten().tolist()):
            data[place], weights[place] = self._view(view, rows, factor)
        weights *= self.shares[list(frames)].view(-1, 1, 1)
        data, weights = data.view(piece.sinogram_shape), weights.view(piece.sinogram_shape)
        if self.shadow is not None:
            axes = [np.array(rows), np.arange(g.bins)][g.rows is None :]
            data -= resampled(
                self.shadow, frames, [(axis + 0.5) * factor / self.shadow_factor - 0.5 for axis in axes]
            )
        return Scan(data, piece, None if (weights == 1).all() else weights, picks)

    def _view(self, view: int, rows: range, factor: int) -> Tensor:
        """Its values and weights."""
        g, height = self.geometry, self.geometry.rows or 1
        first, last = rows.start * factor, min(rows.stop * factor, height)
        reach = 0 if self.slope is None else math.ceil(abs(self.slope) * (g.bins + height)) + SPLINE_REACH
        start = max(first - reach, 0)
        lines: NDArray = fetch(self.lines, slice(view, view + 1), slice(start, last + reach))
        if self.slope is not None:
            centre = (height - 1) / 2 - start, (g.bins - 1) / 2 + g.axis_offset_bins
            straighten(lines[:, :, 0], lines[:, :, 1], self.slope, centre)
        both = torch.from_numpy(lines[0, first - start : last - start]).transpose(0, 1)
        return both if factor == 1 else block_means(both, factor)
