"""Choose the weights on a piece and solve it, whether it is the whole scan or a part of it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.events.stages import events_help, with_events
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.pilot import pilot_of
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.subject import Subject
from mrlr_torch.methods.trials import FIRST_ITERATIONS
from mrlr_torch.methods.weight_search import in_proportion, proportions, with_weights
from mrlr_torch.pipeline.plan import Piece
from mrlr_torch.pipeline.tasks import Pending
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers import Result, solve
from mrlr_torch.solvers.loop import Callback
from mrlr_torch.store.records import Record


@dataclass(frozen=True, eq=False, kw_only=True)
class Pieces(ABC):
    """These are one round's pieces. The methods are tasks, which any worker can do, and redo if it is killed.

    Attributes:
        method: It has its defaults filled in.
        shape: The whole sequence's shape.
        norm: The whole projector's norm, where a piece has only a part of it.
        scale: The unit of the whole's image, for a network that works in one.
        journal: It keeps the progress within a piece. Without one, only finished pieces are kept.
        callback: It follows the last solve of a piece.
    """

    method: Method
    shape: tuple[int, ...]
    norm: float = 1.0
    scale: float | None = None
    journal: Journal | None = None
    progress: bool = False
    callback: Callback | None = None

    @abstractmethod
    def subject(self, piece: Piece, searching: bool = False) -> Subject | None:
        """Return what a piece is solved on, or None if no ray meets it."""

    @abstractmethod
    def keep(self, piece: Piece, arrays: Mapping[str, Tensor], record: Record) -> Record | Pending:
        """Put away what is kept of a piece's `image` and other arrays, and add them to its record."""

    def narrowed(self, subject: Subject) -> Subject:
        """Return the part of a piece's subject that the search for the weights takes."""
        return subject

    def choose_weights(self, pilot: Piece | None, rival: str | None = None) -> Record:
        """Fill in the open weights for the whole, by a search on one piece unless the main one is given.

        A `rival` method gets a search too, and the one that predicts better is taken.
        """
        subject = pilot and self.subject(pilot, searching=True)
        chosen = self.method
        journal = self.journal
        if CATALOGUE[chosen.name].weights and chosen.weight != "auto":
            chosen = in_proportion(chosen, self.shape)
        elif CATALOGUE[chosen.name].weights:
            assert pilot and subject
            methods = [self._for(pilot)] + ([self._for(pilot).renamed(rival)] if rival else [])
            tried = self.narrowed(subject)
            choices = [with_weights(tried, each, journal or Journal(), self.progress) for each in methods]
            chosen = _reweighted(
                min(choices, key=lambda each: each.error).taken(), tried.scan.sequence_shape, self.shape
            )
        weights = {key: getattr(chosen, key) for key in CATALOGUE[chosen.name].weights}
        record: Record = {"method": chosen.name, "weights": weights, "norm": self.norm}
        record["settings"] = {name: None for name in self.method.stills if name not in chosen.stills}
        if CATALOGUE[chosen.name].times_events and chosen.sudden == "auto" and pilot and subject:
            weighted = self.with_weights(record, 1)
            solver = partial(weighted._minimise, pilot)
            helps = events_help(subject, weighted._for(pilot), journal or Journal(), solver)
            record["settings"]["sudden"] = "always" if helps else "never"
        if chosen.model and pilot and subject:
            record["scale"] = chosen.model.scale(subject, chosen.backend)
            self.with_weights(record, 1)._try_model(pilot, subject)
        return record

    def _try_model(self, pilot: Piece, subject: Subject) -> None:
        """Compare it on held-out data with the method that it follows, or else with plain least squares."""
        if not (split := subject.scan.hold_out()):
            return
        kept, held = split
        method = self._for(pilot)
        if follows := bool(CATALOGUE[method.name].weights):
            first = self._minimise(pilot, subject, Journal(), kept).image
        else:
            first = solve(subject.pose(method, kept), iterations=FIRST_ITERATIONS).image
        images = (
            method.model.apply(subject, kept, method.backend, first if follows else None, self.scale),
            first,
        )
        errors = (float(held.image_residual(subject.operator(held, method.backend)(x))) for x in images)
        method.model.doubt(*errors, method.name if follows else "plain least squares")

    def with_weights(self, chosen: Record, factor: int) -> Self:
        """Take on what `choose_weights` has returned, for pixels that are `factor` times as large.

        An edge then takes fewer of them, and a frame's change as many.
        """
        weights = dict(chosen["weights"])
        for key, weight in weights.items():
            if weight is not None and key != "time_weight" and factor > 1:
                weights[key] = (np.array(weight) / factor).tolist()
        method = replace(
            self.method.renamed(chosen.get("method", self.method.name)),
            **weights,
            **chosen.get("settings", {}),
        )
        return replace(self, method=method, norm=chosen["norm"], scale=chosen.get("scale"))

    def solve(self, piece: Piece) -> Record | Pending:
        """The method has to have all its weights."""
        method = self._for(piece)
        entry = CATALOGUE[self.method.name]
        subject = self.subject(piece)
        record: Record = {"converged": True, "history": {}}
        image: Tensor | None
        others = {}
        if subject is None:
            image = torch.zeros(len(piece.frames.solved), len(piece.slices.solved), *self.shape[-2:])
            others = {"event_time": image[:1] * torch.nan} if entry.times_events else {}
        elif not entry.iterative:
            image = entry.function(subject.scan, method)
        else:
            image = None
            if entry.weights:
                journal = self.journal or Journal()
                if entry.times_events:
                    result, times = with_events(subject, method, journal, partial(self._minimise, piece))
                    others["event_time"] = times[None]
                else:
                    result = self._minimise(piece, subject, journal)
                image = result.image
                record = {"converged": result.converged, "history": result.history}
                del result  # its duals would stay beside the network's
            if method.model:
                image = method.model.apply(subject, subject.scan, method.backend, image, self.scale)
        assert image is not None
        return self.keep(piece, {"image": image, **others}, record)

    def _minimise(
        self,
        piece: Piece,
        subject: Subject,
        journal: Journal,
        part: BaseScan | None = None,
        stage: str = "final",
    ) -> Result:
        method = _reweighted(self._for(piece), self.shape, subject.scan.sequence_shape)
        problem = subject.with_prior(subject.pose(method, part), method)
        bar = self.progress and method.name
        options = {key: getattr(method, key) for key in ("solver", "stop", "tolerance")}
        if stage == "final" and part is None:
            options["callback"] = self.callback
        return journal.solve(
            stage, problem, method.iterations, subject.first_image(method), progress=bar, **options
        )

    def _for(self, piece: Piece) -> Method:
        """A block of a cycle has two ends."""
        whole = piece.frames.solved == range(self.shape[0])
        return self.method if whole else replace(self.method, periodic=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class OnePiece(Pieces):
    """The scan is `held` in memory whole."""

    held: Subject

    def subject(self, piece: Piece, searching: bool = False) -> Subject:
        return self.held

    def narrowed(self, subject: Subject) -> Subject:
        older = self.journal and self.journal.is_older(f"{self.method.name} trial")
        return subject if older else pilot_of(subject, self.method.backend)

    def keep(self, piece: Piece, arrays: Mapping[str, Tensor], record: Record) -> Record:
        return record | dict(arrays)


def _reweighted(method: Method, old: tuple[int, ...], new: tuple[int, ...]) -> Method:
    """Return the main weight for a sequence of another shape.

    Smaller matrices have smaller singular values.
    """
    if old == new:
        return method
    factor = proportions(method, new)["weight"] / proportions(method, old)["weight"]
    return replace(method, weight=(factor * torch.tensor(method.weight, dtype=torch.float64)).tolist())
