"""From a scan to the data term that it states."""

from mrlr_torch.methods.settings import Method
from mrlr_torch.scan import BaseScan
from mrlr_torch.solvers import Problem


def pose(scan: BaseScan, method: Method) -> Problem:
    """The problem without its prior."""
    operator = scan.operator(method.backend)
    return Problem.pose(operator, scan.data, ray_weights=scan.ray_weights, nonnegative=method.nonnegative)
