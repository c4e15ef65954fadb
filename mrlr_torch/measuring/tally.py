"""Go through a result in blocks that fit in memory, and add up what each block tells of each region."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm.auto import tqdm

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.slabs import Sight
from mrlr_torch.measuring.clock import Clock
from mrlr_torch.measuring.evidence import Evidence, Reconstructed
from mrlr_torch.measuring.regions import Regions, part_of
from mrlr_torch.memory import available_memory, require_memory
from mrlr_torch.numerics.blocks import runs

BYTES_A_VALUE = 100
"""A block takes up to this many bytes for each of its pixels and rays."""

MOST_VALUES = 1 << 23
"""A block of several frames has at most this many pixels and rays. More would be no faster."""


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over the blocks, as `(T, regions)` or `(T, regions, views)`. w stands for a region's shares.

    Attributes:
        size: Σ w, the region's pixels.
        raw: ⟨w, x⟩.
        corrections: Each view's part of ⟨v, y − A x⟩.
        offset_gains: Each view's Σ v: what an offset of 1 on all its rays adds to the estimate.
        noise: The variance of ⟨v, noise⟩.
        unseen: The variance that the image's error gives ⟨w − Aᴴ v, x⟩.
        outside: ⟨v, the projection of the sample outside the image⟩.
        curvature: ⟨w, the Laplacian of x⟩, which is large for a region that is drawn along edges.
        square: ⟨w, w⟩.
        resolved: ⟨w, Aᴴ v⟩, which is `square` if the views show all of an error along w.
        met: Σ w over the pixels that any ray of the frame meets.
        squares: `(3,)`, the sums over all rays of the squares of the residual, the noise and the data.
    """

    size: NDArray
    raw: NDArray
    corrections: NDArray
    offset_gains: NDArray
    noise: NDArray
    unseen: NDArray
    outside: NDArray
    curvature: NDArray
    square: NDArray
    resolved: NDArray
    met: NDArray
    squares: NDArray

    @staticmethod
    @torch.no_grad()
    def of(result: Reconstructed, clock: Clock, regions: Regions, progress: bool) -> "Tally":
        """Measure all regions in all frames."""
        g = result.scan.geometry
        shapes = dict.fromkeys((each.name for each in fields(Tally)), (g.frames, len(regions.numbers)))
        by_view = dict.fromkeys(("corrections", "offset_gains"), (*shapes["size"], g.views))
        sums = {name: np.zeros(shape) for name, shape in (shapes | by_view | {"squares": (3,)}).items()}
        sight = Sight(g)
        for frames, slab in tqdm(list(_blocks(sight, regions.slices)), "measuring", disable=not progress):
            rows, slices = _seeing(sight, slab)
            evidence = Evidence.of(result, clock, frames, slices, rows) if rows else None
            if evidence:
                squares = evidence.residual.square(), evidence.noise, evidence.data.square()
                sums["squares"] += [float(each.sum()) for each in squares]
            image = evidence.image if evidence else torch.from_numpy(part_of(result.image, frames, slices))
            for place, number in enumerate(regions.numbers):
                w = _on_slices(regions.shares(number, frames, slab), slab, slices)
                terms = {"size": _total(w), "raw": _total(w * image), "square": _total(w * w)}
                if evidence and w.any():
                    terms |= _from_views(evidence, w)
                for name, values in terms.items():
                    sums[name][frames, place] += values.numpy()
        return Tally(**sums)


def _from_views(evidence: Evidence, w: Tensor) -> dict[str, Tensor]:
    """Return the terms of a `Tally` that take the region's coefficients."""
    v = evidence.sums.coefficients(w)
    back = evidence.sums.projector.adjoint(v)
    leftover = evidence.error_size * (w - back)
    return {
        "corrections": (v * evidence.residual).flatten(2).sum(2),
        "offset_gains": v.flatten(2).sum(2),
        "noise": _total(v * v * evidence.noise),
        "unseen": _total(leftover * evidence.sums.correlated(leftover)),
        "outside": _total(v * evidence.outside),
        "curvature": _total(w * evidence.curvature),
        "resolved": _total(w * back),
        "met": _total(w * evidence.met),
    }


def _total(values: Tensor) -> Tensor:
    return values.flatten(1).sum(1)


def _on_slices(shares: Tensor, slab: range, slices: range) -> Tensor:
    """Return the shares of a slab on the wider range of `slices`, with 0 elsewhere."""
    if slab == slices:
        return shares
    return torch.nn.functional.pad(shares, (0, 0, 0, 0, slab.start - slices.start, slices.stop - slab.stop))


def _seeing(sight: Sight, slab: range) -> tuple[range, range]:
    """Return the rows that see a slab, and the slab with all further slices that those rows see."""
    rows = sight.rows(slab)
    seen = sight.slices(rows) if rows else slab
    return rows, range(min(seen.start, slab.start), max(seen.stop, slab.stop))


def _blocks(sight: Sight, occupied: range) -> Iterator[tuple[range, range]]:
    """Yield frames and slices that cover the regions. Slices are cut only if one frame is too large."""
    g: Geometry = sight.g

    def values(slab: range) -> int:
        rows, slices = _seeing(sight, slab)
        return len(slices) * math.prod(g.image_shape[-2:]) + len(rows) * g.views * g.bins

    room = available_memory() / BYTES_A_VALUE
    thickness = len(occupied)
    while thickness > 1 and max(map(values, runs(occupied, thickness))) > room:
        thickness = math.ceil(thickness / 2)
    for slab in runs(occupied, thickness):
        require_memory(BYTES_A_VALUE * values(slab), "measure a result that was made with --binning")
        for frames in runs(range(g.frames), max(1, int(min(room, MOST_VALUES) // values(slab)))):
            yield frames, slab
