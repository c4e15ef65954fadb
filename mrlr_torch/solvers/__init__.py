"""The solvers: one primal-dual loop, and the steps that it drives."""

from mrlr_torch.solvers.iteration import pdhg_step
from mrlr_torch.solvers.loop import Result, solve
from mrlr_torch.solvers.problem import Problem, State
from mrlr_torch.solvers.reconstruction import reconstruct
from mrlr_torch.solvers.steps import PDFP, PDHG

__all__ = ["PDFP", "PDHG", "Problem", "Result", "State", "pdhg_step", "reconstruct", "solve"]
