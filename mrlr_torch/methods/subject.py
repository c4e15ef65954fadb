"""Turn a scan and a method into the problem that they state."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.reference_scans import ANCHOR, Stills
from mrlr_torch.methods.settings import Method
from mrlr_torch.operators import Gradient, Identity, Operator, TimeDifference
from mrlr_torch.operators.base import factors
from mrlr_torch.priors import Huber, NuclearNorm, Prior
from mrlr_torch.priors.base import Sum, Term
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.timing import closeness
from mrlr_torch.solvers import Problem


def build_prior(m: Method, align: Operator | None = None) -> Prior:
    """Return the prior of a method whose settings are filled in."""
    entry = CATALOGUE[m.name]
    return entry.function(m, align or Identity()) if entry.follows_motion else entry.function(m)


@dataclass(frozen=True, eq=False)
class Subject:
    """This is what a method is solved on.

    Attributes:
        start: An image to start from.
        align: For a method that follows the motion, what aligns the frames.
        centre: Frames from which the prior measures, in place of 0.
        noise: The data's standard deviation, if more is known of it than the scan can tell.
        first_slice: Where the scan is a slab of a larger one, whose grid of patches it keeps.
        stills: Images of the sample before and after. They serve a method that is given such scans.
        projectors: All subjects of a run share these, by geometry, so that a norm is computed once.
    """

    scan: BaseScan
    start: Tensor | None = None
    align: Operator | None = None
    centre: Tensor | None = None
    noise: float | None = None
    first_slice: int = 0
    projectors: dict[object, Operator] = field(default_factory=dict)
    stills: Stills | None = None

    def operator(self, scan: BaseScan, backend: str) -> Operator:
        """Return the operator of the scan, or of a part that is held out or kept."""
        if not isinstance(scan, Scan):
            return scan.operator(backend)
        if scan.geometry not in self.projectors:
            self.projectors[scan.geometry] = scan.operator(backend)
        return self.projectors[scan.geometry]

    def pose(self, method: Method, part: BaseScan | None = None) -> Problem:
        """Return the problem without its prior, on the scan or on a part of it."""
        scan = part or self.scan
        operator = self.operator(scan, method.backend)
        options: dict = {"nonnegative": method.nonnegative, "data_term": method.huber and Huber(method.huber)}
        return Problem.pose(operator, scan.data, ray_weights=scan.ray_weights, **options)

    def with_prior(self, problem: Problem, method: Method) -> Problem:
        prior = build_prior(method, self.align)
        centre = self.centre
        shape = problem.like.shape
        maps: dict[type, Tensor] = {}
        if (spacing := closeness(self.scan.frame_times())) is not None:
            maps[TimeDifference] = torch.from_numpy(spacing).view(-1, *[1] * problem.ndim)
        if stills := self.stills if method.stills else None:
            norm, _, main, _ = prior.over(problem.ndim).terms()[0]
            weight = method.time_weight or ANCHOR * float(main.mean()) / norm.noise_gain(shape)
            centre = stills.centre(self.start).expand(shape) if centre is None else centre
            prior = Sum(prior, *stills.anchors(centre, weight))
            maps[Gradient] = stills.freedom()
        problem = problem.with_prior(prior, centre)
        for norm, *_ in problem.penalties:
            if isinstance(norm, NuclearNorm):
                norm.first_slice = self.first_slice
        return replace(problem, penalties=tuple(_weighted(term, maps) for term in problem.penalties))

    def first_image(self, method: Method) -> Tensor | None:
        """Return what a solve starts from."""
        if self.start is None and self.stills and method.stills:
            return self.stills.centre(None).expand(self.scan.sequence_shape)
        return self.start


def _weighted(term: Term, maps: dict[type, Tensor]) -> Term:
    """Return the term with a map on its weight, if there is one for its kind of differences."""
    if (factor := maps.get(type(factors(term.operator)[0]))) is None:
        return term
    return term._replace(weight=term.weight * factor.to(term.weight))
