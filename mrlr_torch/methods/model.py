"""From a scan and a method to the problem that they state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrlr_torch.methods.catalogue import build_prior
from mrlr_torch.methods.settings import Method
from mrlr_torch.numerics.scratch import out_like
from mrlr_torch.operators import Operator
from mrlr_torch.priors import Prior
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

    def prior(self, method: Method) -> Prior:
        prior = build_prior(method, self.align)
        return prior if self.centre is None else prior @ _Departure(self.centre)


class _Departure(Operator):
    """x - centre. It is affine, which a solver bears: it needs the values, and the linear part's adjoint."""

    def __init__(self, centre: Tensor) -> None:
        super().__init__()
        self.centre = centre

    def forward(self, x: Tensor) -> Tensor:
        return torch.sub(x, self.centre, out=out_like(x, self.centre))

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def bound(self, like: Tensor) -> float:
        return 1.0


def pose(scan: BaseScan, method: Method) -> Problem:
    """The problem without its prior."""
    operator = scan.operator(method.backend)
    return Problem.pose(operator, scan.data, ray_weights=scan.ray_weights, nonnegative=method.nonnegative)
