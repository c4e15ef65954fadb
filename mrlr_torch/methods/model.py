"""From a scan and a method to the problem that they state."""

from dataclasses import dataclass

from torch import Tensor

from mrlr_torch.methods.catalogue import build_prior
from mrlr_torch.methods.settings import Method
from mrlr_torch.operators import Operator
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers import Problem


@dataclass(frozen=True, eq=False)
class Setting:
    """What a method is solved on.

    Attributes:
        start: An image to start from.
        align: For a method that follows the motion, what aligns the frames.
        centre: Frames from which the prior measures, in place of 0.
        noise: The data's standard deviation, if more is known of it than the scan can tell.
    """

    scan: BaseScan
    start: Tensor | None = None
    align: Operator | None = None
    centre: Tensor | None = None
    noise: float | None = None

    def with_prior(self, problem: Problem, method: Method) -> Problem:
        return problem.with_prior(build_prior(method, self.align), self.centre)


def pose(scan: BaseScan, method: Method) -> Problem:
    """The problem without its prior."""
    operator = scan.operator(method.backend)
    return Problem.pose(operator, scan.data, ray_weights=scan.ray_weights, nonnegative=method.nonnegative)
