"""Turn a scan and a method into the problem that they state."""

from dataclasses import dataclass, field, replace
from typing import cast

import torch
from torch import Tensor

from mrlr_torch.methods.reference_scans import ANCHOR, References, StaticModel
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.time_model import TimeModel
from mrlr_torch.operators import Gradient, Identity, Operator, TimeDifference
from mrlr_torch.operators.base import factors
from mrlr_torch.priors import Huber, NuclearNorm, Prior
from mrlr_torch.priors.base import Sum, Term
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.timing import closeness
from mrlr_torch.solvers import Problem


def build_prior(m: Method, align: Operator | None = None) -> Prior:
    """Return the prior of a method.

    Args:
        m: The method, with its defaults and its weights filled in.
        align: The operator that undoes the motion, for a method that follows one.
    """
    entry = m.entry
    return entry.function(m, align or Identity()) if entry.follows_motion else entry.function(m)


def sample_terms(method: Method, ndim: int) -> list[Term]:
    """Return the terms of a method's prior, with 1 for each weight that is still to be chosen."""
    weights = method.entry.weights
    if not weights:
        return []
    open_weights = {key: 1.0 for key in weights if getattr(method, key) in (None, "auto")}
    return build_prior(replace(method, **open_weights)).over(ndim).terms()  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class ProblemSetup:
    """A scan, or a piece of one, with all that a solve needs besides the method.

    Attributes:
        scan: The corrected data, on their device.
        start: Frames to start from.
        align: The operator that undoes the motion, for a method that follows one.
        centre: Frames from which the prior measures, in place of 0.
        noise: The data's standard deviation, if more is known of it than the scan can tell.
        first_slice: Where the scan begins as a slab of a larger one, whose grid of patches it keeps.
        projectors: The projectors so far, by geometry. Setups share them, so that a norm is computed once.
        references: The images of the reference scans. Only a method that names such scans uses them.
    """

    scan: BaseScan
    start: Tensor | None = None
    align: Operator | None = None
    centre: Tensor | None = None
    noise: float | None = None
    first_slice: int = 0
    projectors: dict[object, Operator] = field(default_factory=dict)
    references: References | None = None

    def operator(self, scan: BaseScan, backend: str) -> Operator:
        """Return the operator of the scan, or of a part of it that is held out or kept."""
        if not isinstance(scan, Scan):
            return scan.operator(backend)
        if scan.geometry not in self.projectors:
            self.projectors[scan.geometry] = scan.operator(backend)
        return self.projectors[scan.geometry]

    def about(self, model: TimeModel, backend: str) -> "ProblemSetup":
        """Return the setup for frames that depart from a model in time.

        The change within each frame is taken out of the data, so that its views all show one instant. The
        solve starts from the model's frames, and the prior acts on the departure from the model.
        """
        scan = model.scan
        frames = model.frames()
        if model.changes:
            change = model.change_within_frames(frames, self.operator(scan, backend), backend)
            scan = replace(scan, sinogram=scan.data - change)
        return replace(self, scan=scan, start=frames, centre=model.centre(frames), align=model.alignment())

    def references_for(self, method: Method) -> References | None:
        """Return the references, unless the method has given them up."""
        return self.references if method.references else None

    def pose(self, method: Method, part: BaseScan | None = None) -> Problem:
        """Return the problem without its prior, on the scan or on a `part` of it."""
        scan = part or self.scan
        return Problem.pose(
            self.operator(scan, method.backend),
            scan.data,
            ray_weights=scan.ray_weights,
            nonnegative=method.nonnegative,
            data_term=Huber(method.huber) if method.huber else None,
        )

    def with_prior(self, problem: Problem, method: Method) -> Problem:
        """Return a posed problem with the method's prior, whose weights have to be filled in."""
        prior = build_prior(method, self.align)
        centre = self._about_references(method).centre
        weight_maps: dict[type, Tensor] = {}
        if (spacing := closeness(self.scan.frame_times())) is not None:
            weight_maps[TimeDifference] = torch.from_numpy(spacing).view(-1, *[1] * problem.ndim)
        if (references := self.references_for(method)) and centre is not None:
            main = prior.over(problem.ndim).terms()[0]
            weight_a_pixel = float(main.weight.mean()) / main.norm.noise_gain(problem.like.shape)
            prior = Sum(prior, *references.anchors(centre, method.time_weight or ANCHOR * weight_a_pixel))
            weight_maps[Gradient] = references.edge_weights()
        problem = problem.with_prior(prior, centre)
        for term in problem.penalties:
            if isinstance(term.norm, NuclearNorm):
                term.norm.first_slice = self.first_slice
        return replace(problem, penalties=tuple(_weighted(term, weight_maps) for term in problem.penalties))

    def first_image(self, method: Method) -> Tensor | None:
        """Return the frames from which a solve starts, or None for zeros."""
        return self._about_references(method).start if self.start is None else self.start

    def _about_references(self, method: Method) -> "ProblemSetup":
        """Return the setup about the reference scan, unless it has none or is about another model."""
        references = self.references_for(method)
        if references is None or self.centre is not None:
            return self
        model = StaticModel(cast(Scan, self.scan), references.filled(self.start))
        return self.about(model, method.backend)


def _weighted(term: Term, weight_maps: dict[type, Tensor]) -> Term:
    """Return the term with a map on its weight, if there is one for its kind of differences."""
    factor = weight_maps.get(type(factors(term.operator)[0]))
    if factor is None:
        return term
    return term._replace(weight=term.weight * factor.to(term.weight))
