"""The staggered solver against its formulas and plain PDHG. `test_optimum.py` has the convex solver."""

import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.solvers import PDHG, Problem, passes, pdhg_step, solve, staggered
from mrlr_torch.solvers.iteration import staggered_step
from mrlr_torch.solvers.loop import SOLVERS
from tests.operators.exact import distance

STEP = SOLVERS["staggered"]
PRIORS = {
    "mrlr-tv": mrlr.MRLR(2e-3, patch=8) + mrlr.TV(3e-4, 6e-4),
    "glr": mrlr.GLR(0.05),
    "lps": mrlr.LPlusS(0.05, 2e-3),
}


def posed(prior):
    scan = mrlr.phantom.simulate(size=24, views=64, step_deg=47.0, window=8, noise=0.01)
    return Problem.pose(scan.operator(), scan.data, prior)


def pull_of(problem, duals):
    return sum(term.operator.adjoint(y) for term, y in zip(problem.terms[1:], duals, strict=True))


@pytest.mark.parametrize("name", PRIORS)
def test_an_iteration_follows_its_formulas(name):
    problem = posed(PRIORS[name])
    state = solve(problem, solver=STEP, iterations=7).state
    steps = STEP.taken(problem, state)
    (tau, *sigmas), (fit, *penalties), (y, *others) = steps, problem.terms, state.duals

    new = fit.norm.ascend(y, fit.operator(state.x), sigmas[0], fit.weight)
    z = state.x - tau * fit.operator.adjoint(2 * new - y)
    halfway = problem.constrain(z - tau * pull_of(problem, others))
    triples = zip(penalties, others, sigmas[1:], strict=True)
    news = [term.norm.ascend(y, term.operator(halfway), sigma, term.weight) for term, y, sigma in triples]

    found = staggered_step(problem, state, steps, 1.3)
    assert distance(found.estimate, problem.constrain(z - tau * pull_of(problem, news))) < 1e-5
    for relaxed, old, wanted in zip(found.duals, state.duals, (new, *news), strict=True):
        assert distance(relaxed, old.lerp(wanted, 1.3)) < 1e-5
    assert distance(found.pull, pull_of(problem, found.duals[1:])) < 1e-5


def test_a_wrong_pull_dies_out():
    problem = posed(PRIORS["mrlr-tv"])
    state = solve(problem, solver=STEP, iterations=7).state
    state = solve(
        problem, solver=STEP, iterations=17, start=state._replace(pull=torch.zeros_like(state.pull))
    ).state
    assert distance(state.pull, pull_of(problem, state.duals[1:])) < 1e-5


@pytest.mark.parametrize("name", PRIORS)
def test_it_is_nearer_to_the_minimiser_than_plain_steps_are(name):
    problem = posed(PRIORS[name])
    minimiser = solve(problem, solver=PDHG(), iterations=600, tolerance=0).image
    ours, plain = (solve(problem, solver=each, iterations=30, tolerance=0) for each in ("staggered", "pdhg"))
    assert distance(ours.image, minimiser) < 0.6 * distance(plain.image, minimiser)
    ours, plain = (solve(problem, solver=each) for each in ("staggered", "pdhg"))
    assert ours.converged and ours.iterations < plain.iterations
    assert distance(ours.image, minimiser) < 1.25 * distance(plain.image, minimiser)


def test_the_steps_keep_their_limits_and_a_state_suits_the_plain_step():
    problem = posed(PRIORS["mrlr-tv"])
    squares = torch.tensor([problem.fit_bound, *problem.bounds]) ** 2
    for start in solve(problem, solver=STEP, iterations=20), solve(problem, solver=PDHG(), iterations=20):
        own, taken = start.state.steps, STEP.taken(problem, start.state)
        shares = taken[0] * taken[1:] * squares
        assert [shares[0], shares[1:].sum()] == pytest.approx([PDHG.SAFETY] * 2)
        assert (own[0] * own[1:] * squares).sum() == pytest.approx(PDHG.SAFETY)


def test_a_long_solve_ends_with_plain_steps():
    problem = posed(PRIORS["glr"])
    assert staggered.STAGGERED_ITERATIONS in STEP.TUNINGS
    state = solve(problem, solver=STEP, iterations=staggered.STAGGERED_ITERATIONS + 1, tolerance=0).state
    assert torch.equal(STEP(problem, state).x, pdhg_step(problem, state, STEP.RELAXATION).x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernels_make_the_plain_passes(dtype, device):
    assert passes.CHECK.error(device, dtype, 1) < 10 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("settings", "taken"),
    [
        ({}, "staggered"),
        ({"tolerance": 1e-3, "iterations": 5000}, "staggered"),
        ({"iterations": 50, "solver": "staggered"}, "staggered"),
        ({"iterations": 50}, "pdhg"),
        ({"tolerance": 0}, "pdhg"),
        ({"stop": "change"}, "pdhg"),
        ({"solver": "pdfp"}, "pdfp"),
    ],
)
def test_only_a_run_that_is_left_to_converge_is_staggered_unasked(settings, taken):
    assert mrlr.Method(**settings).solver_taken == taken


def test_a_state_resumes_exactly():
    problem = posed(PRIORS["mrlr-tv"])
    resumed = solve(problem, solver=STEP, start=solve(problem, solver=STEP, iterations=12).state)
    assert torch.equal(resumed.image, solve(problem, solver=STEP).image)
