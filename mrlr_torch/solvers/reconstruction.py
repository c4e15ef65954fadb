"""Pose a problem and solve it, in one call."""

from contextlib import nullcontext

import torch
from torch import Tensor

from mrlr_torch.errors import require_choice
from mrlr_torch.numerics import eager
from mrlr_torch.operators import Operator
from mrlr_torch.priors import Prior
from mrlr_torch.priors.norms import Norm
from mrlr_torch.priors.reweighting import awaits_first_image
from mrlr_torch.solvers.implicit import TOLERANCE, with_implicit_gradient
from mrlr_torch.solvers.loop import SOLVERS, Callback, Result, solve
from mrlr_torch.solvers.problem import Problem


@eager
def reconstruct(
    operator: Operator,
    data: Tensor,
    prior: Prior | None = None,
    *,
    ray_weights: Tensor | None = None,
    nonnegative: bool | None = None,
    data_term: Norm | None = None,
    solver: str = "pdhg",
    iterations: int = 1000,
    stop: str = "residual",
    tolerance: float | None = None,
    start: Result | Tensor | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    gradient: str = "unrolled",
) -> Result:
    r"""Find the sequence that fits the data and the prior, on the device and in the precision of `data`.

    $$\min_x \frac{\lVert A x - \text{data} \rVert^2}{2 \lVert A \rVert^2} + \text{prior}(x)$$

    Gradients flow to the data, the ray weights, and the parameters of the prior and of the operator. The
    operator's norm counts as a constant.

    Args:
        operator: A, such as a `Projector`.
        data: The measurements, shaped as the operator's output. For a `Projector` they are line integrals,
            `(..., T, views, bins)` or `(..., T, views, rows, bins)`. Leading axes are a batch of independent
            problems.
        prior: The regulariser, such as `MRLR()`. None is plain least squares.
        ray_weights: Factors on the squared residuals that broadcast to `data`, such as `Scan.ray_weights`.
            0 masks a ray out.
        nonnegative: Keep x ≥ 0. The default is True for a `Projector`, and otherwise False.
        data_term: A `Norm` of the weighted residual, such as `priors.Huber`, in place of half its square.
        solver: "pdhg"; "staggered", which needs about a third fewer iterations and two more copies of the
            image; or the paper's slower "pdfp".
        iterations: The most iterations to make.
        stop: "residual" stops when x and the dual variables have all settled. "change" is the paper's
            rule, which looks at x alone and can stop far from the minimiser.
        tolerance: The relative move in one iteration below which the solve stops. The default is 4e-3 for
            "residual" and 5e-4 for "change". With 0, all `iterations` are made.
        start: An image sequence, or an earlier result with the same kinds of term. None starts from zero.
        callback: A function that gets the result so far at each check, every 5 iterations. True from it
            stops the run.
        progress: Show a progress bar.
        gradient: "unrolled" differentiates every iteration made. "implicit" differentiates at the solution,
            in memory that does not grow with the iterations. Its default tolerance is 1e-5.

    Returns:
        The result, whose `image` is `(..., T, H, W)` or `(..., T, D, H, W)`.

    Raises:
        InputError: An argument is wrong.
        DivergenceError: The iterates grow without bound.

    >>> import mrlr_torch as mrlr
    >>> scan = mrlr.phantom.simulate(size=32, window=40)
    >>> result = mrlr.reconstruct(mrlr.Projector(scan.geometry), scan.sinogram, mrlr.MRLR(0.1))
    >>> result.image.shape, result.converged
    (torch.Size([9, 32, 32]), True)
    """
    implicit = require_choice("gradient", gradient, ("unrolled", "implicit")) == "implicit"
    tolerance = TOLERANCE if implicit and tolerance is None else tolerance
    problem = Problem.pose(
        operator, data, prior, ray_weights=ray_weights, nonnegative=nonnegative, data_term=data_term
    )
    if any(map(awaits_first_image, problem.penalties)):
        with torch.no_grad():
            start = solve(problem, solver=solver, iterations=iterations, start=start, progress=progress).image
        problem = problem.reweighted(start)
    with torch.no_grad() if implicit else nullcontext():
        result = solve(
            problem,
            solver=solver,
            iterations=iterations,
            stop=stop,
            tolerance=tolerance,
            start=start,
            callback=callback,
            progress=progress,
        )
    if implicit and torch.is_grad_enabled():
        return with_implicit_gradient(problem, result, SOLVERS[solver], iterations, tolerance or 0)
    return result
