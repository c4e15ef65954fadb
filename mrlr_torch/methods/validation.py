"""Cross-validation: every choice between two reconstructions is one paired test on held-out views.

Both candidates are made without some of the views, and predict those. The noise of a view, and whatever
else no image explains in it, is in both errors alike. So their difference is known far better than either.
"""

import json
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal
from mrlr_torch.operators import Operator
from mrlr_torch.scan import BaseScan, Scan

log = logging.getLogger(__name__)

STANDARD_ERRORS = 1.0
"""A gain is proven beyond this many standard errors, which is the usual rule in cross-validation."""

MOST_PARTS = 1024
"""A score keeps at most this many parts of its error. Of more views or values, neighbours are pooled."""

BLURS = 1.5
"""`HeldOut.blurred` blurs this many times over a pixel's width. The true image of a real sample is blurred
twice, into pixel means and by the projector, but with all of that the weights scatter more."""

LEAST_COVERAGE = 0.5
"""A ray is blurred only if measured rays make up over this share of its blur. The others are masked."""

_VERDICT = "verdict "
"""The prefix of the journal's stages that hold a verdict."""


@dataclass(frozen=True, eq=False)
class Score:
    """How well one candidate predicts the held-out views.

    Attributes:
        name: The candidate, for people to read.
        error: The size of its residual, relative to that of the held-out data.
        by_view: Each held-out view's part of the squared error. It is empty if only the sum is known.
    """

    name: str
    error: float
    by_view: Tensor = field(default_factory=lambda: torch.zeros(0, dtype=torch.float64), repr=False)

    def __float__(self) -> float:
        return self.error


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The views that the candidates have not seen, and the measure of how well they are predicted.

    Attributes:
        scan: The scan with all other views masked.
        backend: The projector.
        ramp: Whether to ramp-filter X-ray residuals, so that each frequency counts as it does in the image.
    """

    scan: BaseScan
    backend: str
    ramp: bool = True

    @cached_property
    def operator(self) -> Operator:
        """The map from frames to the held-out views."""
        return self.scan.operator(self.backend)

    def score(self, name: str, frames: Tensor) -> Score:
        """Return the score of a sequence of frames."""
        return self.score_views(name, self.operator(frames))

    def score_views(self, name: str, predicted: Tensor) -> Score:
        """Return the score of predicted views, which are shaped like the scan's data."""
        squares = self.scan.squares_by_view(predicted - self.scan.data, self.ramp) / self._data_size
        if len(squares) > MOST_PARTS:
            squares = torch.stack([neighbours.sum() for neighbours in squares.tensor_split(MOST_PARTS)])
        return Score(name, float(squares.sum().sqrt()), squares)

    def blurred(self) -> "HeldOut":
        """Return the test against X-ray views that are blurred over the width of a pixel.

        The projector spreads each pixel's value over its square, so the true image of a real sample gives
        views that are more blurred than the measured ones. An image that rings predicts those better.
        """
        scan = cast(Scan, self.scan)
        g = scan.geometry
        in_image = torch.fft.rfftfreq(2 * g.bins).to(scan.data) * g.bins_a_pixel
        response = in_image.sinc().abs() ** BLURS

        def blur(views: Tensor) -> Tensor:
            mirrored = torch.cat([views, views.flip(-1)], -1)
            return torch.fft.irfft(response * torch.fft.rfft(mirrored))[..., : g.bins]

        measured = scan.weigh(torch.ones_like(scan.data)).sign()
        coverage = blur(measured)
        views = torch.where(coverage > LEAST_COVERAGE, blur(measured * scan.data) / coverage, scan.data)
        return replace(self, scan=replace(scan, sinogram=views))

    @cached_property
    def _data_size(self) -> Tensor:
        return self.scan.squares_by_view(self.scan.data, self.ramp).sum()


def split(scan: BaseScan, backend: str) -> tuple[BaseScan, HeldOut] | None:
    """Return the part of a scan that candidates see and the part that scores them, if it can spare one."""
    parts = scan.hold_out()
    if parts is None:
        return None
    kept, held = parts
    return kept, HeldOut(held.compacted(), backend)


@dataclass(frozen=True)
class PairedTest:
    """The verdict of a paired test between two candidates.

    Attributes:
        question: What was to be decided.
        challenger: The candidate that has to gain.
        incumbent: The candidate that stands otherwise.
        gain: The share by which the challenger's error on the held-out views is lower. A loss is negative.
        standard_error: The standard error of `gain`, from its scatter over the views. None if it is unknown.
        margin: The least gain that would matter.
        won: Whether the challenger was taken: its gain exceeds the margin and, where the question
            asks for proof, its standard error.
    """

    question: str
    challenger: str
    incumbent: str
    gain: float
    standard_error: float | None
    margin: float
    won: bool

    @staticmethod
    def of(
        question: str, challenger: Score, incumbent: Score, margin: float = 0.0, needs_proof: bool = False
    ) -> "PairedTest":
        """Test whether the challenger predicts the held-out views better than the incumbent. See `wins`."""
        ratio = _ratio(challenger.error, incumbent.error)
        relative = _standard_error_of_log_ratio(challenger.by_view, incumbent.by_view)
        standard_error = None if relative is None else ratio * relative
        by_chance = STANDARD_ERRORS * (standard_error or 0) if needs_proof else 0
        won = 1 - ratio > max(margin, by_chance)
        return PairedTest(question, challenger.name, incumbent.name, 1 - ratio, standard_error, margin, won)

    def __str__(self) -> str:
        spread = "" if self.standard_error is None else f" ± {self.standard_error:.2%}"
        winner = self.challenger if self.won else self.incumbent
        return (
            f"{self.question}: {self.challenger} gains {self.gain:.2%}{spread} on {self.incumbent}, "
            f"so {winner} stands"
        )


def _ratio(error: float, other: float) -> float:
    """Return the ratio of two errors. It is 1 if either is undefined or 0, since that proves nothing."""
    comparable = math.isfinite(error) and 0 < other < math.inf
    return error / other if comparable else 1.0


def _standard_error_of_log_ratio(squares: Tensor, others: Tensor) -> float | None:
    """Return the standard error of ½ log(Σ squares / Σ others), by the delta method.

    A view moves that logarithm by half the difference between its shares of the two sums.
    """
    count = len(squares)
    if count < 2 or count != len(others):
        return None
    influences = (squares / squares.sum() - others / others.sum()) / 2
    standard_error = math.sqrt(count / (count - 1) * float(influences.square().sum()))
    return standard_error if math.isfinite(standard_error) else None


def wins(
    journal: Journal,
    question: str,
    challenger: Score,
    incumbent: Score,
    margin: float = 0.0,
    needs_proof: bool = False,
) -> bool:
    """Return whether the challenger wins the paired test, and keep the verdict for the result.

    Args:
        journal: The run's journal, which keeps the verdict.
        question: What is to be decided, in a few words.
        challenger: The score of the candidate that has to gain.
        incumbent: The score of the candidate that stands otherwise.
        margin: The least gain that would matter, as a share of the incumbent's error.
        needs_proof: Whether the gain also has to exceed its standard error. That suits a challenger which
            costs more or claims more. Between equals the likelier one is the better choice, however unsure.
    """
    test = PairedTest.of(question, challenger, incumbent, margin, needs_proof)
    log.debug("%s", test)
    standard_error = math.nan if test.standard_error is None else test.standard_error
    numbers = torch.tensor([test.gain, standard_error, margin, test.won], dtype=torch.float64)
    journal.once(_VERDICT + json.dumps([question, test.challenger, test.incumbent]), lambda: numbers)
    return test.won


def verdicts_in(journal: Journal) -> list[PairedTest]:
    """Return the verdicts that `wins` has kept, in their order."""
    verdicts = []
    for key, numbers in journal.finished().items():
        _, found, names = key.partition(_VERDICT)
        if found:
            question, challenger, incumbent = json.loads(names)
            gain, spread, margin, won = numbers.tolist()
            standard_error = None if math.isnan(spread) else spread
            verdicts.append(
                PairedTest(question, challenger, incumbent, gain, standard_error, margin, bool(won))
            )
    return verdicts


def scores_once(
    journal: Journal, stage: str, names: Sequence[str], compute: Callable[[], Sequence[Score]]
) -> list[Score]:
    """Return the scores that `compute` gives under these names, unless the journal has them already."""
    by_view = f"{stage} by view"

    def compute_errors() -> Tensor:
        scores = compute()
        journal.once(by_view, lambda: torch.stack([score.by_view for score in scores]))
        return torch.tensor([score.error for score in scores], dtype=torch.float64)

    errors = journal.once(stage, compute_errors).flatten().tolist()
    squares = journal[by_view].cpu() if by_view in journal else torch.zeros(len(errors), 0)
    return [Score(*parts) for parts in zip(names, errors, squares, strict=True)]
