"""Reconstruct the frames, find their events, and solve again about those if that predicts better."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, cast

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.methods.events.fit import Instants, Penalty, fit_steps, instants_of, view_numbers
from mrlr_torch.methods.events.steps import Steps
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.reference_scans import Stills, edge_heights, typical_edge
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.subject import Subject
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.solvers import Result

log = logging.getLogger(__name__)

TIE = 5e-3
"""Events are kept unless the held-out error is larger by this share, which is about 1% of the image's."""

HEDGE = 0.5
"""The first frames keep this share. Held-out views cannot rank the two within a few percent, and their mean
is never worse than the mean of their errors."""


class Solver(Protocol):
    def __call__(
        self, subject: Subject, journal: Journal, part: BaseScan | None = None, stage: str = "final"
    ) -> Result:
        """Solve for the frames of the subject's scan, or of a part of it, as this stage of the journal."""


def with_events(subject: Subject, method: Method, journal: Journal, solver: Solver) -> tuple[Result, Tensor]:
    """Return the last solve, and when each voxel first changes."""
    scan = cast(Scan, subject.scan)
    if method.sudden != "always":
        result = solver(subject, journal)
        return result, _times(_find_events(subject, scan, method, result.image, journal.pause), scan)
    first = journal.once("first frames", lambda: solver(subject, journal, stage="first").image)
    steps = _find_events(subject, scan, method, first, journal.pause)
    result = solver(_about(steps, subject, method), journal)
    return replace(result, image=result.image.lerp(first, HEDGE)), _times(steps, scan)


def events_help(subject: Subject, method: Method, journal: Journal, solver: Solver) -> bool:
    """Return whether frames that keep close to the events predict held-out views better."""
    if not (split := subject.scan.hold_out()):
        return False

    def tried(subject: Subject, kept: BaseScan, held: BaseScan) -> tuple[Tensor, Tensor]:
        image = solver(subject, Journal(), kept).image
        return image, held.image_residual(subject.operator(held, method.backend)(image))

    def errors() -> Tensor:
        image, plain = tried(subject, *split)
        steps = _find_events(subject, cast(Scan, split[0]), method, image, journal.pause)
        del image
        about = _about(steps, subject, method)
        del steps
        return torch.stack([plain, tried(about, *(about.scan.hold_out() or split))[1]])

    plain, sudden = journal.once("events tried", errors).tolist()
    log.debug("held-out views are predicted within %.5f, and %.5f with events", plain, sudden)
    return bool(sudden < (1 + TIE) * plain)


def _times(steps: Steps, scan: Scan) -> Tensor:
    """Return when each voxel first changes, in seconds or else in views. It is NaN if none does."""
    views = steps.first_times()
    if not scan.timing or (seconds := scan.timing.seconds) is None:
        return views
    return torch.from_numpy(np.interp(views.numpy(force=True), np.arange(len(seconds)), seconds)).to(views)


def _about(steps: Steps, subject: Subject, method: Method) -> Subject:
    """Return the subject with each frame's views at one instant, and its prior about the steps.

    Their level is left to the prior, as it is without them.
    """
    scan = cast(Scan, subject.scan)
    backend = method.backend
    frames = steps.at(view_numbers(scan).mean(1).to(scan.data)).relu_()
    drift = _views(steps, scan, instants_of(scan, backend)) - subject.operator(scan, backend)(frames)
    drift[~scan.measured_views()] = 0
    level = frames.mean(0)
    if subject.stills and method.stills:
        level = frames[-1 if subject.stills.before is None else 0] - subject.stills.centre(frames)
    moved = replace(scan, sinogram=scan.data - drift)
    return replace(subject, scan=moved, start=frames, centre=frames - level)


def _find_events(
    subject: Subject, scan: Scan, method: Method, frames: Tensor, pause: Callable[[], None]
) -> Steps:
    """Return the steps in `frames`, fitted to the subject's scan or to the part of it that is kept."""
    projector = subject.operator(scan, method.backend)
    when = view_numbers(scan).mean(1).to(frames)
    deviation = replace(scan, sinogram=scan.data - projector(frames)).noise()
    first = Steps.of(frames, when, _faintest(scan, deviation))
    stills = subject.stills if method.stills else None
    mean = frames.mean(0)
    guide = stills or Stills(mean, None, typical_edge(edge_heights(mean)))
    weight = (
        (method.tv_weight or 0) * projector.norm() ** 2 * scan.geometry.frames / len(scan.distinct_views())
    )
    penalty = Penalty(weight * guide.freedom(), guide.centre(frames))
    return fit_steps(first, instants_of(scan, method.backend), penalty, pause)


def _faintest(scan: Scan, deviation: float) -> float:
    """Return the error that noise gives the step of a lone voxel in the middle of the scan."""
    g = scan.geometry
    rays = len(scan.distinct_views()) * g.bins_a_pixel ** (len(g.image_shape) - 1)
    return 2 * deviation / g.pixel_size / math.sqrt(rays)


def _views(steps: Steps, scan: Scan, batches: list[Instants]) -> Tensor:
    """Return the sinogram of the steps. The copies of a view get the same values."""
    order = scan.acquisition_order()
    distinct = order.flatten()[scan.distinct_views()]
    views = scan.data.new_zeros(len(distinct), *scan.data.shape[2:])
    for batch in batches:
        views[torch.searchsorted(distinct, order.flatten()[batch.places])] = batch.projector(
            steps.at(batch.times).relu_()
        )
    return views[torch.searchsorted(distinct, order.contiguous()).clamp_max(len(distinct) - 1)]
