"""Cut a reconstruction into pieces that fit in memory."""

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
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.preflight import DATA_COPIES, data_values, image_copies, peak_copies
from mrlr_torch.methods.settings import Method
from mrlr_torch.pipeline.plan import Piece, Plan, Round, Span

STEEP_HALO = 4
"""A slab gets this many more slices on the side to which a steep cone's rays carry errors."""

TIME_SHARE = 0.25
"""A long block gets this share as a halo on each side, since a high weight in time ties far frames."""

GRAIN = 4
"""Slabs begin at multiples of this many slices, so that two wavelet levels are those of the whole."""

BLOCK_GROWTH = 1.2
"""The numbers of blocks that are tried grow by this ratio."""

PILOT_SLICES = 32
"""The weights are chosen on a slab that has at most this many slices besides its halo."""

COARSEST = 8
"""The coarsest volume that is worth solving has this many pixels across."""

BYTES = 4
"""A file's scan is solved in single precision, so a value takes this many bytes."""

OVERVIEW_RAYS = 1 << 23
"""More rays than this tell no more of the matter outside the image."""

OVERVIEW_BINS = 16
"""Fewer bins than this tell too little of it."""

OVERVIEW_COPIES = 32
"""The fits to the overview hold its data up to this many times."""


@dataclass(frozen=True)
class Cutter:
    """It cuts geometries for a method with its defaults filled in, so that a piece takes at most `budget`."""

    method: Method
    device: torch.device
    budget: float

    @cached_property
    def _reach(self) -> tuple[int, int]:
        reach = CATALOGUE[self.method.name].reach
        return reach(self.method) if callable(reach) else reach

    def plan(self, g: Geometry) -> Plan | None:
        """Return None if no piece is small enough."""
        rounds = self.rounds(g)
        return Plan(rounds, g.image_shape, self.overview(g)) if rounds else None

    def overview(self, g: Geometry) -> int:
        """Return the least binning at which the whole scan can be solved in memory, with a margin."""
        copies = peak_copies(self.method, g.sequence_shape, self.device)

        def fits(factor: int) -> bool:
            small = coarsened(g.take([0]), factor)
            rays = g.angles_rad.size * math.prod(small.sinogram_shape)
            pixels = g.frames * math.prod(small.image_shape)
            numbers = max(OVERVIEW_COPIES * rays, DATA_COPIES * rays + GROWTH * copies * pixels)
            return rays <= OVERVIEW_RAYS and BYTES * numbers <= self.budget

        factors = range(1, max(2, g.bins // OVERVIEW_BINS + 1))
        return next(filter(fits, factors), factors[-1])

    def rounds(self, g: Geometry) -> list[Round] | None:
        """Return the rounds, the coarsest first, or None if no piece is small enough.

        A cone's rays cross slabs. So a round takes the matter outside a slab from the round before.
        """
        rounds = list[Round]()
        factor = 1
        while (found := self._round(g, factor)) is not None:
            rounds.insert(0, found)
            factor, in_slabs = 2 * factor, len(found.pieces[0].slices.solved) < depth(coarsened(g, factor))
            crossing = crosses_slices(g) and CATALOGUE[self.method.name].iterative and in_slabs
            if not crossing or min(g.image_shape) < factor or max(g.image_shape[1:]) < factor * COARSEST:
                break
        return rounds or None

    def _round(self, fine: Geometry, factor: int) -> Round | None:
        g = coarsened(fine, factor)
        searching = self.method.needs_pilot
        given = replace(self, method=replace(self.method, weight=1.0))
        pieces, memory = given._cut(g, depth(g))
        pilots, search_memory = self._cut(g, PILOT_SLICES) if searching and pieces else ([], 0.0)
        fits = pieces and (pilots or not searching)
        return Round(factor, pieces, pilots, max(memory, search_memory)) if fits else None

    def _cut(self, g: Geometry, deepest: int) -> tuple[list[Piece], float]:
        """Return slabs of all frames, unless they would be mostly halo, and the bytes of the largest piece.

        Otherwise time is cut too, into the fewest blocks that help.
        """
        copies = image_copies(self.method, len(g.image_shape), self.device)
        sight = Sight(g)
        counts = range(math.ceil(depth(g) / GRAIN), math.ceil(depth(g) / deepest) - 1, -1)
        ways = []

        @cache
        def bytes_a_frame(count: int) -> float:
            first, last = self._slabs(sight, count)[:2]
            views, rows = sight.counts(first, last)
            data = data_values(self.method, views, rows, g.bins, max(g.image_shape[-2:]))
            return BYTES * float((copies * (last - first) * math.prod(g.image_shape[-2:]) + data).max())

        for blocks in self._blocks(g.frames) if bytes_a_frame(counts[0]) <= self.budget else ():
            lengths = blocks[1] - blocks[0]
            if fitting := bisect_right(counts, self.budget / lengths.max(), key=bytes_a_frame):
                slabs = self._slabs(sight, count := counts[fitting - 1])
                slices = (slabs[1] - slabs[0]).sum()
                ways.append((lengths.sum() * slices, blocks, slabs, lengths.max() * bytes_a_frame(count)))
                if slices <= 2 * depth(g):
                    break
        if not ways:
            return [], 0.0
        _, blocks, slabs, memory = min(ways, key=lambda way: way[0])
        require_within("pieces", blocks.shape[1] * slabs.shape[1], "allow more --memory, or is a size wrong?")
        spans = ([Span(range(a, b), range(c, d)) for a, b, c, d in e.T.tolist()] for e in (blocks, slabs))
        return [Piece(*pair) for pair in product(*spans)], float(memory)

    def _slabs(self, sight: Sight, count: int) -> NDArray:
        """Return the `_ends` of so many slabs.

        Steep rays carry errors further, so a slab gets more halo on the side away from the source's plane.
        One at an end of the volume has no such side. Its rays are the steepest, so its other side gets that.
        """
        g = sight.g
        grains = np.linspace(0, math.ceil(depth(g) / GRAIN), count + 1).round().astype(int)
        cuts = (GRAIN * grains).clip(max=depth(g))
        halos = np.full((2, count), self._reach[1])
        if CATALOGUE[self.method.name].iterative and crosses_slices(g):
            falls, rises = sight.rises(cuts)
            steep = np.stack([falls[:-1], rises[1:]]) > STEEP_HALO
            steep[:, [0, -1]] = steep[:, [0, -1]].any(0)
            halos += STEEP_HALO * steep
        return _ends(cuts, halos[0], halos[1], wraps=False)

    def _blocks(self, frames: int) -> Iterator[NDArray]:
        """Yield the `_ends` of ever shorter blocks of time. A solve's shortest make do with half the halo."""
        least = self._reach[0]
        solved = CATALOGUE[self.method.name].iterative
        count = 1
        yield _ends(np.array([0, frames]), 0, 0, wraps=False)
        while count < (most := frames // max(least // 2, 1)):
            count = min(math.ceil(BLOCK_GROWTH * count), most)
            cuts = np.linspace(0, frames, count + 1).round().astype(int)
            length = frames // count
            halo = max(least, round(TIME_SHARE * length)) if length >= least else least // 2
            halo = halo if solved and least else least
            yield _ends(cuts, halo, halo, wraps=bool(self.method.periodic))


def _ends(cuts: NDArray, before: NDArray | int, after: NDArray | int, wraps: bool) -> NDArray:
    """Return `(4, spans)`: where what each solves for starts and stops, and where what it keeps does."""
    solved = np.stack([cuts[:-1] - before, cuts[1:] + after])
    return np.concatenate([solved if wraps else solved.clip(0, cuts[-1]), [cuts[:-1], cuts[1:]]])
