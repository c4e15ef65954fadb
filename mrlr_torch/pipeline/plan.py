"""Describe the pieces that a reconstruction is solved in."""

import json
from typing import Any, NamedTuple

from mrlr_torch.memory import format_bytes


class Span(NamedTuple):
    """A piece's extent along one axis: the range that is solved for, and the part kept without the halo.

    Frames of a periodic scan may run past the ends, and then wrap round.
    """

    solved: range
    kept: range

    @property
    def inner(self) -> slice:
        """The place of `kept` within `solved`."""
        return slice(self.kept.start - self.solved.start, self.kept.stop - self.solved.start)


class Piece(NamedTuple):
    """A block of frames of a slab of slices, which is solved as a problem of its own."""

    frames: Span
    slices: Span

    @property
    def images(self) -> int:
        """The number of 2D images that the piece solves for."""
        return len(self.frames.solved) * len(self.slices.solved)


class Round(NamedTuple):
    """One pass over all pieces of the scan, at one resolution.

    Attributes:
        factor: The binning of the detector and of the image's pixels.
        pieces: The pieces, whose kept parts cover the sequence.
        pilots: Pieces that are small enough for a search of the weights. One of them is used for it. The list
            may be empty if there is no search.
        memory: The bytes that the largest piece takes.
    """

    factor: int
    pieces: list[Piece]
    pilots: list[Piece]
    memory: float


class Plan(NamedTuple):
    """The pieces and the rounds in which a scan is solved.

    Attributes:
        rounds: The rounds, the coarsest first. The last one gives the result.
        shape: The shape of the images that are solved for, with any margin.
        overview: The binning of the overview. That is the copy of the whole scan to which whatever all pieces
            share is fitted.
        in_memory: Whether the scan is one piece, which is its own overview and needs no disk.
    """

    rounds: list[Round]
    shape: tuple[int, ...]
    overview: int = 1
    in_memory: bool = False

    @staticmethod
    def of_one_piece(sequence_shape: tuple[int, ...], memory: float) -> "Plan":
        frames, *space = sequence_shape
        slices = space[0] if len(space) == 3 else 1
        piece = Piece(Span(range(frames), range(frames)), Span(range(slices), range(slices)))
        return Plan([Round(1, [piece], [piece], memory)], tuple(space), in_memory=True)

    def record(self) -> dict[str, Any]:
        """Return the plan as JSON's types, with each range as its start and stop."""
        return json.loads(json.dumps(self._asdict(), default=lambda numbers: [numbers.start, numbers.stop]))

    @staticmethod
    def from_record(record: dict[str, Any]) -> "Plan":
        def span(solved: list[int], kept: list[int]) -> Span:
            return Span(range(*solved), range(*kept))

        def pieces(stored: list[Any]) -> list[Piece]:
            return [Piece(span(*frames), span(*slices)) for frames, slices in stored]

        rounds = [
            Round(factor, pieces(own), pieces(pilots), memory)
            for factor, own, pilots, memory in record["rounds"]
        ]
        return Plan(rounds, tuple(record["shape"]), record["overview"], record["in_memory"])

    @property
    def memory(self) -> float:
        return max(each.memory for each in self.rounds)

    def facts(self, method: str) -> list[tuple[str, object]]:
        """Return labelled lines that describe the pieces and the memory that `method` takes for them."""
        *coarser, last = self.rounds
        slabs = {piece.slices for piece in last.pieces}
        blocks = {piece.frames for piece in last.pieces}
        cuts = " × ".join(
            f"{len(spans)} {kind} of up to {max(len(span.solved) for span in spans)} {unit}"
            for spans, kind, unit in ((slabs, "slabs", "slices"), (blocks, "blocks", "frames"))
            if len(spans) > 1
        )
        pieces = str(len(last.pieces))
        memory = format_bytes(self.memory)
        if cuts:
            pieces += f" ({cuts})"
            memory += " a piece"
        if coarser:
            pieces += f", after {sum(len(each.pieces) for each in coarser)} of a binned scan"
        return [("pieces", pieces), ("memory", f"about {memory} for {method}")]
