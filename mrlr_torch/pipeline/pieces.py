"""Let a method choose on one piece and solve each, whether a piece is the whole scan or a part of it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Chosen, Context, ResultArray, Solution, recipe_of
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.validation import verdicts_in
from mrlr_torch.methods.weight_search import in_proportion
from mrlr_torch.pipeline.plan import Piece
from mrlr_torch.pipeline.tasks import Pending
from mrlr_torch.solvers.loop import Callback
from mrlr_torch.store.records import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Pieces(ABC):
    """The pieces of one round. `choose` and `solve` are tasks, which any worker can do, and do again.

    Attributes:
        method: The method, with its defaults filled in.
        shape: The whole sequence's shape.
        norm: The whole projector's norm, where a piece has only a part of it.
        shared: The record of `choose`, with the numbers that it has settled for all pieces.
        journal: Keeps the progress within a piece. Without one, only finished pieces are kept.
        progress: Show the progress of each solve.
        callback: Follows the last solve of a piece.
    """

    in_pieces: ClassVar[bool] = True

    method: Method
    shape: tuple[int, ...]
    norm: float = 1.0
    shared: Mapping[str, Any] = field(default_factory=dict)
    journal: Journal | None = None
    progress: bool = False
    callback: Callback | None = None

    @abstractmethod
    def setup(self, piece: Piece, searching: bool = False) -> ProblemSetup | None:
        """Return a piece's data, operator and start, or None if no ray meets it."""

    @abstractmethod
    def keep(self, piece: Piece, arrays: Mapping[str, Tensor], record: Record) -> Record | Pending:
        """Put away what is kept of a piece's `image` and other arrays, and add them to its record."""

    def solved_arrays(self) -> list[ResultArray]:
        """Return the arrays that each piece gives besides its frames."""
        return [array for array in recipe_of(self.method).arrays if not array.prepared]

    def choose(self, pilot: Piece | None, rival: str | None = None) -> Record:
        """Settle all that is open in the method, for `with_choice`.

        Args:
            pilot: The piece on which the method tries things, if it needs one.
            rival: Another method, which is taken if it predicts held-out data better.
        """
        given = self._method_for(pilot) if pilot else self.method
        method = given
        if method.entry.weights and method.weight != "auto":
            method = in_proportion(method, self.shape)
        context = self._context(rival)
        setup = self.setup(pilot, searching=True) if pilot else None
        chosen = recipe_of(method).choose(setup, context) if setup else Chosen(method)
        weights = {key: getattr(chosen.method, key) for key in chosen.method.entry.weights}
        return {
            **chosen.shared,
            "method": chosen.method.name,
            "weights": weights,
            "settings": _changed_settings(given, chosen.method, ignored={"method", *weights}),
            "norm": self.norm,
            "verdicts": list(map(asdict, verdicts_in(context.journal))),
        }

    def with_choice(self, choice: Record, factor: int) -> Self:
        """Take on what `choose` has returned, for pixels that are `factor` times as large.

        An edge then takes fewer pixels, and a frame's change as many.
        """
        weights = dict(choice["weights"])
        for key, weight in weights.items():
            if weight is not None and key != "time_weight" and factor > 1:
                weights[key] = (np.array(weight) / factor).tolist()
        method = self.method.renamed(choice.get("method", self.method.name))
        method = replace(method, **weights, **choice.get("settings", {}))
        return replace(self, method=method, norm=choice["norm"], shared=choice)

    def solve(self, piece: Piece) -> Record | Pending:
        """Solve one piece with a method in which nothing is open, and keep its part of the result."""
        context = self._context()
        setup = self.setup(piece)
        if setup is None:
            solution = self._without_rays(piece)
        else:
            solution = recipe_of(self._method_for(piece)).solve(setup, context)
        arrays = {"image": solution.image}
        for array in self.solved_arrays():
            if array.name not in solution.arrays:
                raise InputError(f"the method {self.method.name} declares {array.name}, but has not given it")
            arrays[array.name] = array.stacked(solution.arrays[array.name], solution.image.shape)
        record = {
            "converged": solution.converged,
            "history": solution.history,
            "verdicts": list(map(asdict, verdicts_in(context.journal))),
        }
        return self.keep(piece, arrays, record)

    def _without_rays(self, piece: Piece) -> Solution:
        """Return the solution of a slab that no ray meets."""
        image = torch.zeros(len(piece.frames.solved), len(piece.slices.solved), *self.shape[-2:])
        arrays = {
            array.name: torch.full_like(image if array.per_frame else image[0], array.missing or 0)
            for array in self.solved_arrays()
        }
        return Solution(image, arrays)

    def _context(self, rival: str | None = None) -> Context:
        return Context(
            shape=self.shape,
            journal=self.journal or Journal(),
            in_pieces=self.in_pieces,
            progress=self.progress,
            callback=self.callback,
            rival=rival,
            shared=self.shared,
        )

    def _method_for(self, piece: Piece) -> Method:
        """A block of frames from a periodic scan does not wrap round, so its prior is not periodic."""
        has_all_frames = piece.frames.solved == range(self.shape[0])
        return self.method if has_all_frames else replace(self.method, periodic=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class OnePiece(Pieces):
    """A scan that is `held` in memory whole."""

    in_pieces: ClassVar[bool] = False

    held: ProblemSetup

    def setup(self, piece: Piece, searching: bool = False) -> ProblemSetup:
        return self.held

    def keep(self, piece: Piece, arrays: Mapping[str, Tensor], record: Record) -> Record:
        return record | dict(arrays)


def _changed_settings(given: Method, chosen: Method, ignored: set[str]) -> dict[str, Any]:
    """Return the settings that a choice has changed. One that is None now was dropped, as a reference is."""
    before = given.every_key()
    return {
        key: value
        for key, value in chosen.every_key().items()
        if key not in ignored and value is not before.get(key) and (value is None or value != before.get(key))
    }
