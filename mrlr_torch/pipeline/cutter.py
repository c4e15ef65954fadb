"""Cut a reconstruction into pieces that fit in memory.

A piece is a slab of slices in a block of frames. It is solved with a halo, which are further slices and
frames on each side that are then dropped. The overview is the whole scan, binned until it fits in memory.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.corrections.truncation import GROWTH
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.geometry.slabs import Sight, crosses_slices, depth
from mrlr_torch.limits import require_within
from mrlr_torch.methods.footprint import DATA_COPIES, data_values
from mrlr_torch.methods.recipe import Recipe, recipe_of
from mrlr_torch.methods.settings import Method
from mrlr_torch.pipeline.plan import Piece, Plan, Round, Span

STEEP_RISE = 4
"""A cone's rays count as steep if they rise or fall by more than this many slices across the image."""

STEEP_HALO = 4
"""The further slices of halo that a slab gets on the side to which steep rays carry errors."""

TIME_HALO_SHARE = 0.25
"""A long block's halo on each side, as a share of its length. A high weight in time ties distant frames."""

SLAB_ALIGNMENT = 4
"""Slabs begin at multiples of this many slices, so that two wavelet levels are those of the whole."""

BLOCK_GROWTH = 1.2
"""The numbers of blocks that are tried grow by this ratio."""

MAX_SLICE_OVERHEAD = 2
"""Time is cut into ever more blocks until the slabs, with halos, have at most this many times the slices."""

PILOT_SLICES = 32
"""The weights are chosen on a slab that has at most this many slices besides its halo."""

COARSEST_SIDE = 8
"""The pixels across the coarsest volume that is worth solving."""

VALUE_BYTES = 4
"""The bytes of one value. A scan from a file is solved in single precision."""

MAX_OVERVIEW_RAYS = 1 << 23
"""The most rays of the overview. More would tell no more of the object outside the image."""

MIN_OVERVIEW_BINS = 16
"""The fewest bins of the overview. Fewer would tell too little of the object outside the image."""

OVERVIEW_COPIES = 32
"""The fits to the overview hold its data up to this many times."""


@dataclass(frozen=True)
class Cutter:
    """The planner of a scan's pieces.

    Attributes:
        method: The method, with its defaults filled in.
        device: Where the pieces will be solved.
        budget: The most bytes that one piece may take.
    """

    method: Method
    device: torch.device
    budget: float

    @cached_property
    def _recipe(self) -> Recipe:
        return recipe_of(self.method)

    def plan(self, g: Geometry) -> Plan | None:
        """Return the plan for a scan with this geometry, or None if no piece is small enough."""
        rounds = self.rounds(g)
        return Plan(rounds, g.image_shape, self.overview(g)) if rounds else None

    def overview(self, g: Geometry) -> int:
        """Return the least binning at which the whole scan, with a margin round its image, fits in memory."""
        copies = self._recipe.peak_copies(g.sequence_shape, self.device)

        def fits(factor: int) -> bool:
            small = coarsened(g.take([0]), factor)
            rays = g.angles_rad.size * math.prod(small.sinogram_shape)
            pixels = g.frames * math.prod(small.image_shape)
            numbers = max(OVERVIEW_COPIES * rays, DATA_COPIES * rays + GROWTH * copies * pixels)
            return rays <= MAX_OVERVIEW_RAYS and VALUE_BYTES * numbers <= self.budget

        factors = range(1, max(2, g.bins // MIN_OVERVIEW_BINS + 1))
        return next(filter(fits, factors), factors[-1])

    def rounds(self, g: Geometry) -> list[Round] | None:
        """Return the rounds, the coarsest first, or None if no piece is small enough.

        A round solves all pieces at one binning. A cone's rays cross slabs, so each round takes the object
        outside a slab from the coarser round before it.
        """
        rounds = list[Round]()
        factor = 1
        while (found := self._round(g, factor)) is not None:
            rounds.insert(0, found)
            in_slabs = len(found.pieces[0].slices.solved) < depth(coarsened(g, factor))
            factor *= 2
            crossing = crosses_slices(g) and self._recipe.iterative and in_slabs
            if not crossing or min(g.image_shape) < factor or max(g.image_shape[1:]) < factor * COARSEST_SIDE:
                break
        return rounds or None

    def _round(self, fine: Geometry, factor: int) -> Round | None:
        """Return the round of the scan binned by `factor`, or None if its pieces or pilots do not fit."""
        g = coarsened(fine, factor)
        searching = self.method.needs_pilot
        without_search = replace(self, method=replace(self.method, weight=1.0))
        pieces, memory = without_search._cut(g, depth(g))
        pilots, search_memory = self._cut(g, PILOT_SLICES) if searching and pieces else ([], 0.0)
        fits = pieces and (pilots or not searching)
        return Round(factor, pieces, pilots, max(memory, search_memory)) if fits else None

    def _cut(self, g: Geometry, deepest: int) -> tuple[list[Piece], float]:
        """Return pieces that keep up to about `deepest` slices each, and the bytes of the largest.

        The pieces are slabs of all frames, unless those would be mostly halo. Then time is cut too, into the
        fewest blocks that help. The list is empty if no piece fits.
        """
        copies = self._recipe.solve_copies(len(g.image_shape), self.device)
        sight = Sight(g)
        counts = range(math.ceil(depth(g) / SLAB_ALIGNMENT), math.ceil(depth(g) / deepest) - 1, -1)
        candidates = []

        @cache
        def bytes_a_frame(count: int) -> float:
            first, last = self._slabs(sight, count)[:2]
            views, rows = sight.counts(first, last)
            data = data_values(self._recipe.iterative, views, rows, g.bins, max(g.image_shape[-2:]))
            return VALUE_BYTES * float((copies * (last - first) * math.prod(g.image_shape[-2:]) + data).max())

        if bytes_a_frame(counts[0]) > self.budget:
            return [], 0.0
        for blocks in self._blocks(g.frames):
            lengths = blocks[1] - blocks[0]
            fitting = bisect_right(counts, self.budget / lengths.max(), key=bytes_a_frame)
            if not fitting:
                continue
            count = counts[fitting - 1]
            slabs = self._slabs(sight, count)
            slices = (slabs[1] - slabs[0]).sum()
            images = lengths.sum() * slices
            candidates.append((images, blocks, slabs, lengths.max() * bytes_a_frame(count)))
            if slices <= MAX_SLICE_OVERHEAD * depth(g):
                break
        if not candidates:
            return [], 0.0
        _, blocks, slabs, memory = min(candidates, key=lambda candidate: candidate[0])
        require_within("pieces", blocks.shape[1] * slabs.shape[1], "allow more --memory, or is a size wrong?")
        return [Piece(*pair) for pair in product(_spans(blocks), _spans(slabs))], float(memory)

    def _slabs(self, sight: Sight, count: int) -> NDArray:
        """Return the `_ends` of `count` slabs that cover the volume.

        Steep rays carry errors further, so a slab gets more halo on the side away from the source's plane. A
        slab at an end of the volume has no such side. Its rays are the steepest, so its inner side gets the
        further halo.
        """
        g = sight.g
        steps = np.linspace(0, math.ceil(depth(g) / SLAB_ALIGNMENT), count + 1).round().astype(int)
        cuts = (SLAB_ALIGNMENT * steps).clip(max=depth(g))
        halos = np.full((2, count), self._recipe.reach()[1])
        if self._recipe.iterative and crosses_slices(g):
            falls, rises = sight.rises(cuts)
            steep = np.stack([falls[:-1], rises[1:]]) > STEEP_RISE
            steep[:, [0, -1]] = steep[:, [0, -1]].any(0)
            halos += STEEP_HALO * steep
        return _ends(cuts, halos[0], halos[1], wraps=False)

    def _blocks(self, frames: int) -> Iterator[NDArray]:
        """Yield the `_ends` of ever more and shorter blocks of frames, beginning with one block of all.

        An iterative method's blocks that are shorter than its reach make do with half the reach as a halo.
        """
        reach = self._recipe.reach()[0]
        iterative = self._recipe.iterative
        most = frames // max(reach // 2, 1)
        count = 1
        yield _ends(np.array([0, frames]), 0, 0, wraps=False)
        while count < most:
            count = min(math.ceil(BLOCK_GROWTH * count), most)
            cuts = np.linspace(0, frames, count + 1).round().astype(int)
            length = frames // count
            if not (iterative and reach):
                halo = reach
            elif length >= reach:
                halo = max(reach, round(TIME_HALO_SHARE * length))
            else:
                halo = reach // 2
            yield _ends(cuts, halo, halo, wraps=bool(self.method.periodic))


def _spans(ends: NDArray) -> list[Span]:
    """Return a `Span` for each column of `_ends`."""
    return [Span(range(*column[:2]), range(*column[2:])) for column in ends.T.tolist()]


def _ends(cuts: NDArray, before: NDArray | int, after: NDArray | int, wraps: bool) -> NDArray:
    """Return `(4, spans)`: the start and stop of each span's solved range, then those of its kept range.

    The kept ranges lie between the `cuts`. The halos `before` and `after` them are clipped to the whole,
    unless it `wraps` round.
    """
    solved = np.stack([cuts[:-1] - before, cuts[1:] + after])
    return np.concatenate([solved if wraps else solved.clip(0, cuts[-1]), [cuts[:-1], cuts[1:]]])
