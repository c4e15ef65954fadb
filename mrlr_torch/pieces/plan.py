"""How a reconstruction is cut into pieces that fit in memory."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from mrlr_torch.corrections.coarse import coarsened
from mrlr_torch.geometry import ConeBeam, Geometry
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.preflight import DATA_COPIES, image_copies, sample_terms
from mrlr_torch.methods.settings import Method
from mrlr_torch.operators import Gradient
from mrlr_torch.pieces.slabs import crossed, depth

HALO, WIDE_HALO, TIME_HALO = 4, 8, 4
"""Slices on each side of a slab, and frames on each side of a block, that are solved and then dropped.
Total variation reaches less far than low rank or motion does."""

TIME_SHARE = 0.25
"""Of a long block, on each side. A high weight in time ties frames together that are far apart."""

GRAIN = 4
"""Slabs begin at multiples of this many slices, so that two wavelet levels are those of the whole."""

BLOCK_GROWTH = 1.2
"""The ratio between the numbers of blocks that are tried."""

PILOT_SLICES = 32
"""The weights are chosen on a slab that has at most this many besides its halo."""

COARSEST = 8
"""Pixels across the coarsest volume that is worth solving."""

BYTES = 4
"""Of a number."""


class Span(NamedTuple):
    """What a piece solves for along one axis, and the part of it that it keeps.

    Frames of a periodic scan may run past the ends, and then wrap round.
    """

    solved: range
    kept: range

    @property
    def inner(self) -> slice:
        """Where `kept` lies in `solved`."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


class Piece(NamedTuple):
    frames: Span
    slices: Span

    @property
    def images(self) -> int:
        """How many it solves for."""
        return len(self.frames.solved) * len(self.slices.solved)


class Round(NamedTuple):
    """The pieces of the scan with its detector and its pixels binned by `factor`.

    Attributes:
        pilots: Pieces that leave room for a search of the weights, of which one is used. Perhaps none.
        memory: The bytes that the largest piece takes.
    """

    factor: int
    pieces: list[Piece]
    pilots: list[Piece]
    memory: float


@dataclass(frozen=True)
class Cutter:
    """Cuts geometries for a method with its defaults filled in, so that a piece takes at most `budget`."""

    method: Method
    device: torch.device
    budget: float

    @cached_property
    def _halo(self) -> int:
        local = any(type(term.operator) is Gradient for term in sample_terms(self.method, ndim=3))
        return HALO if local and not CATALOGUE[self.method.name].follows_motion else WIDE_HALO

    def rounds(self, g: Geometry) -> list[Round] | None:
        """The coarsest first, or None if no piece is small enough.

        A cone's rays cross slabs. So a round takes the matter outside a slab from the round before.
        """
        rounds, factor = list[Round](), 1
        while (found := self._round(g, factor)) is not None:
            rounds.insert(0, found)
            factor, in_slabs = 2 * factor, len(found.pieces[0].slices.solved) < depth(coarsened(g, factor))
            crossing = isinstance(g, ConeBeam) and CATALOGUE[self.method.name].iterative and in_slabs
            if not crossing or min(g.image_shape) < factor or max(g.image_shape[1:]) < factor * COARSEST:
                break
        return rounds or None

    def _round(self, fine: Geometry, factor: int) -> Round | None:
        g = coarsened(fine, factor)
        searching = self.method.weight == "auto" and CATALOGUE[self.method.name].iterative
        given = replace(self, method=replace(self.method, weight=1.0))
        pieces, pilots = given._cut(g, depth(g)), self._cut(g, PILOT_SLICES) if searching else []
        if not pieces or (searching and not pilots):
            return None
        return Round(factor, pieces, pilots, max(given._most_bytes(g, pieces), self._most_bytes(g, pilots)))

    def _cut(self, g: Geometry, deepest: int) -> list[Piece]:
        """Slabs of all frames, unless they would be mostly halo. Then the fewest blocks of time that help."""
        best: list[Piece] = []
        for blocks in self._blocks(g.frames):
            counts = range(math.ceil(depth(g) / GRAIN), math.ceil(depth(g) / deepest) - 1, -1)
            longest = max(blocks, key=lambda block: len(block.solved))

            def held(count: int, block: Span = longest) -> float:
                return self._most_bytes(g, [Piece(block, slab) for slab in self._slabs(g, count)])

            if fitting := bisect_right(counts, self.budget, key=held):
                slabs = self._slabs(g, counts[fitting - 1])
                pieces = [Piece(block, slab) for block in blocks for slab in slabs]
                best = min(best or pieces, pieces, key=lambda some: sum(piece.images for piece in some))
                if sum(len(slab.solved) for slab in slabs) <= 2 * depth(g):
                    break
        return best

    def _slabs(self, g: Geometry, count: int) -> list[Span]:
        entry, whole = CATALOGUE[self.method.name], depth(g)
        cuts = np.linspace(0, math.ceil(whole / GRAIN), count + 1).round().astype(int) * GRAIN
        slabs = _spans(cuts.clip(max=whole).tolist(), entry.iterative * self._halo, wraps=False)
        return [_widened(slab, g) for slab in slabs] if entry.iterative and isinstance(g, ConeBeam) else slabs

    def _blocks(self, frames: int) -> Iterator[list[Span]]:
        """Ways to cut time, with ever shorter blocks. The shortest have half the halo."""
        least, count = TIME_HALO * CATALOGUE[self.method.name].iterative, 1
        yield [Span(range(frames), range(frames))]
        while count < (most := frames // max(least // 2, 1)):
            count = min(math.ceil(BLOCK_GROWTH * count), most)
            cuts, length = np.linspace(0, frames, count + 1).round().astype(int).tolist(), frames // count
            halo = least and (max(least, round(TIME_SHARE * length)) if length >= least else least // 2)
            yield _spans(cuts, halo, wraps=bool(self.method.periodic))

    def _most_bytes(self, g: Geometry, pieces: list[Piece]) -> float:
        """What the largest of these takes."""
        copies, (low, high) = image_copies(self.method, len(g.image_shape), self.device), crossed(g)

        def numbers(slices: range) -> float:
            rows = int(np.searchsorted(low, slices.stop) - np.searchsorted(high, slices.start, "right"))
            return (
                copies * len(slices) * math.prod(g.image_shape[-2:]) + DATA_COPIES * g.views * rows * g.bins
            )

        return BYTES * max(
            (len(piece.frames.solved) * numbers(piece.slices.solved) for piece in pieces), default=0
        )


def _spans(cuts: list[int], halo: int, wraps: bool) -> list[Span]:
    first, last = (-halo, cuts[-1] + halo) if wraps else (0, cuts[-1])
    return [Span(range(max(a - halo, first), min(b + halo, last)), range(a, b)) for a, b in pairwise(cuts)]


def _widened(slab: Span, g: ConeBeam) -> Span:
    """With more halo on the side away from the source's plane, where steep rays carry errors further.

    A slab at an end of the volume has no such side. Its rays are the steepest, so its other side gets that.
    """
    plane = depth(g) / 2 + g.source_height / g.pixel_size
    steep = HALO * g.source_origin / g.pixel_size / max(g.image_shape[1:])
    below, above = HALO * (plane - slab.kept.start > steep), HALO * (slab.kept.stop - plane > steep)
    if slab.kept.start == 0 or slab.kept.stop == depth(g):
        below = above = max(below, above)
    return slab._replace(
        solved=range(max(slab.solved.start - below, 0), min(slab.solved.stop + above, depth(g)))
    )
