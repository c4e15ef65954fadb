"""Reconstruct the frames, find their events, and solve again about those if that predicts as well."""

import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.methods.events.fit import EdgeCost, fit_steps
from mrlr_torch.methods.events.instants import instants_of, view_times
from mrlr_torch.methods.events.model import EventModel
from mrlr_torch.methods.events.steps import Steps
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Chosen, Context, Recipe, ResultArray, Solution
from mrlr_torch.methods.reference_scans import References, edge_heights, typical_edge
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.validation import HeldOut, Score, scores_once, split, wins
from mrlr_torch.numerics.remainders import REMAINDER, in_two_parts
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.base import ScanInfo

MARGIN = 5e-3
"""Frames that are free of the events have to gain this share, which is about 1% of the image's error."""

HEDGE = 0.5
"""The first frames keep this share of the result. Held-out views cannot rank the two solves within a few
percent, and the error of their mean is never above the mean of their errors."""

LEAST_IN_SPACE = 0.2
"""The steps' edges cost at least this share of the weight in time. Frames that lean on each other need
little total variation, but the time of a voxel's step still needs its neighbours."""

EVENT_COPIES = 2
"""The frames of the events are held as the prior's centre, beside those that they are compared with."""


class Events(Recipe):
    """Solve for the frames, and fit a step or two in each voxel to the views."""

    arrays = (
        ResultArray("event_time", per_frame=False, missing=math.nan, file="event time"),
        ResultArray(f"event_time{REMAINDER}", per_frame=False),
    )

    def check(self, scan: ScanInfo) -> None:
        super().check(scan)
        if scan.periodic:
            raise InputError(
                "the method events needs frames that follow one another, so give --window and not --phases"
            )
        self.require_several_frames(scan)

    def solve_copies(self, ndim: int, device: torch.device) -> float:
        return super().solve_copies(ndim, device) + EVENT_COPIES

    def for_estimate(self) -> Method:
        return self.method.renamed("mrlr-tv")

    def choose(self, setup: ProblemSetup, context: Context) -> Chosen:
        """Also decide whether the frames are held to the events."""
        chosen = super().choose(setup, context)
        if self.method.sudden != "auto":
            return chosen
        decision: dict = {
            "sudden": "always" if Events(chosen.method)._events_help(setup, context) else "never"
        }
        return replace(chosen, method=replace(chosen.method, **decision))

    def solve(self, setup: ProblemSetup, context: Context) -> Solution:
        if self.method.sudden == "always":
            first = context.journal.once("first frames", lambda: self.minimise(setup, context, "first").image)
            events = self._fit_events(setup, setup.scan, first, context)
            solution = Solution.of(self.minimise(setup.about(events, self.method.backend), context))
            solution = replace(solution, image=solution.image.lerp(first, HEDGE))
        else:
            solution = super().solve(setup, context)
            events = self._fit_events(setup, setup.scan, solution.image, context)
        return replace(solution, arrays=in_two_parts("event_time", events.event_times()))

    def _events_help(self, setup: ProblemSetup, context: Context) -> bool:
        """Return whether frames that are held to the events predict held-out views as well as free ones."""
        parts = split(setup.scan, self.method.backend)
        if not parts:
            return False
        names = "free frames", "frames held to the events"
        free, held_to_events = scores_once(
            context.journal, "events tried", names, lambda: self._try_events(setup, context, *parts)
        )
        return not wins(context.journal, "whether the prior uses the events", free, held_to_events, MARGIN)

    def _try_events(
        self, setup: ProblemSetup, context: Context, kept: BaseScan, held: HeldOut
    ) -> list[Score]:
        """Return the scores of the frames without and with the events, both from the `kept` views."""
        frames = self.minimise_on(kept, setup, context)
        scores = [held.score("", frames)]
        events = self._fit_events(setup, kept, frames, context)
        del frames  # neither they nor the events may stay during the next solve
        setup = setup.about(events, self.method.backend)
        del events
        kept, held = split(setup.scan, self.method.backend) or (kept, held)
        return [*scores, held.score("", self.minimise_on(kept, setup, context))]

    def _fit_events(
        self, setup: ProblemSetup, part: BaseScan, frames: Tensor, context: Context
    ) -> EventModel:
        """Return the events in `frames`, fitted to the setup's scan or to the `part` of it that is kept."""
        method = self.method
        scan = cast(Scan, part)
        projector = setup.operator(scan, method.backend)
        deviation = replace(scan, sinogram=scan.data - projector(frames)).noise()
        first = Steps.of(frames, view_times(scan).mean(1).to(frames), _faintest(scan, deviation))

        references = setup.references_for(method)
        mean = frames.mean(0)
        guide = references or References(mean, None, typical_edge(edge_heights(mean)))
        views = len(scan.distinct_views())
        in_space = max(method.tv_weight or 0, LEAST_IN_SPACE * (method.time_weight or 0))
        weight = in_space * projector.norm() ** 2 * scan.geometry.frames / views
        edges = EdgeCost(weight * guide.edge_weights(), guide.filled(frames))
        batches = instants_of(scan, method.backend)
        steps = fit_steps(first, batches, edges, context.progress, context.journal.pause)
        return EventModel(cast(Scan, setup.scan), steps, references)


def _faintest(scan: Scan, deviation: float) -> float:
    """Return the error that noise gives the step of a lone voxel in the middle of the scan."""
    g = scan.geometry
    rays = len(scan.distinct_views()) * g.bins_a_pixel ** (len(g.image_shape) - 1)
    return 2 * deviation / g.pixel_size / math.sqrt(rays)
