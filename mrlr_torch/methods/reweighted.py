"""The recipe of a prior whose singular values are reweighted by a first image."""

from dataclasses import dataclass, fields, replace
from functools import partial

import torch
from torch import Tensor

from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.pilot import pilot_of
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Chosen, Context, Recipe
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.validation import split
from mrlr_torch.methods.weight_search import choose_weights, for_shape
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers import Problem, Result

FIRST_TOLERANCE = 1e-2
"""The first solve stops at this tolerance, since only the strong courses in time are taken from its image."""

FURTHER_COPIES = 4
"""Reweighting holds the sequence this many times more: the first image, the weights and two of patches."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _WithFirstImage(ProblemSetup):
    """A setup whose problems are reweighted by a `first` image, and start from it."""

    first: Tensor

    @staticmethod
    def of(setup: ProblemSetup, first: Tensor) -> "_WithFirstImage":
        given = {field.name: getattr(setup, field.name) for field in fields(ProblemSetup)}
        return _WithFirstImage(**given, first=first)

    def with_prior(self, problem: Problem, method: Method) -> Problem:
        return super().with_prior(problem, method).reweighted(self.first)

    def first_image(self, method: Method) -> Tensor:
        return self.first


class TwoSolves(Recipe):
    """Solve without the reweighting, and then again with the weights that this first image gives."""

    def solve_copies(self, ndim: int, device: torch.device) -> float:
        return super().solve_copies(ndim, device) + FURTHER_COPIES

    def choose(self, setup: ProblemSetup, context: Context) -> Chosen:
        """Search with one first image for all trials. It has not seen the views that score them."""
        method = self.method
        if method.weight != "auto":
            return Chosen(method)
        pilot = setup if context.in_pieces else pilot_of(setup, method.backend)
        shape = pilot.scan.sequence_shape
        if parts := split(pilot.scan, method.backend):
            of_pilot = replace(context, shape=shape)

            def with_usual_weights() -> Tensor:
                usual = choose_weights(pilot, method, Journal(), progress=False, budget=0).method
                return _first_image(usual, pilot, parts[0], of_pilot, "first of the search")

            pilot = _WithFirstImage.of(
                pilot, context.journal.once("image for the search", with_usual_weights)
            )
        choice = choose_weights(pilot, method, context.journal, context.progress)
        return Chosen(for_shape(choice.taken(), shape, context.shape))

    def _minimise(self, setup: ProblemSetup, part: BaseScan | None, context: Context, stage: str) -> Result:
        make = partial(_first_image, self.method, setup, part, context, f"first of {stage}")
        first = context.journal.once(f"image for {stage}", make)
        return super()._minimise(_WithFirstImage.of(setup, first), part, context, stage)


def _first_image(
    method: Method, setup: ProblemSetup, part: BaseScan | None, context: Context, stage: str
) -> Tensor:
    """Return the image without the reweighting, of the scan or a `part` of it."""
    rough = Recipe(replace(method, stop="residual", tolerance=FIRST_TOLERANCE))
    return rough._minimise(setup, part, context, stage).image
