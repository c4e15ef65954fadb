"""Weights far above the usual ones, under which the iterates creep long before they have converged."""

from unittest import mock

import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.solvers import Problem, solve
from mrlr_torch.solvers.lag import lagging
from tests.measuring import discs
from tests.operators.exact import distance

IN_SPACE = 3e-4


@pytest.fixture(scope="module")
def scan():
    return discs.scan_of(*discs.views())


@pytest.fixture(scope="module")
def problem(scan):
    return Problem.pose(scan.operator(), scan.data)


@pytest.fixture(scope="module")
def static(scan):
    """A large weight in time makes all frames equal, so the minimiser is that of one frame of all views."""
    joined = scan.joined()
    A = joined.operator()
    weight = IN_SPACE * discs.FRAMES * (scan.operator().norm() / A.norm()) ** 2
    image = mrlr.reconstruct(A, joined.data, mrlr.TV(weight), tolerance=1e-5).image
    return image.expand(scan.sequence_shape)


@pytest.mark.parametrize("in_time", [0.03, 1.0, 1e6])
def test_a_large_weight_in_time_ends_at_the_static_image(problem, static, in_time):
    posed = problem.with_prior(mrlr.TV(IN_SPACE, in_time))
    result = solve(posed)
    assert result.converged and distance(result.image, static) < 0.01
    if in_time < 1:  # beyond, the weight magnifies the least difference between the frames
        assert result.history["objective"][-1] < 1.15 * posed.objective(static)


def test_a_large_weight_in_space_ends_at_the_best_constant_of_each_frame(scan, problem):
    lengths = scan.operator()(torch.ones(scan.sequence_shape))
    levels = (lengths * scan.data).sum((1, 2)) / lengths.square().sum((1, 2))
    result = solve(problem.with_prior(mrlr.TV(1.0)))
    assert result.converged and distance(result.image, levels.view(-1, 1, 1).expand_as(result.image)) < 0.01


def test_a_solve_that_is_cut_short_while_a_dual_lags_has_not_converged(problem):
    assert not solve(problem.with_prior(mrlr.TV(IN_SPACE, 0.03)), iterations=120).converged


def test_every_snapshot_of_such_a_solve_resumes_exactly(problem):
    posed, states = problem.with_prior(mrlr.TV(IN_SPACE, 0.03)), []
    whole = solve(posed, callback=lambda result: states.append(result.state))
    for state in states[7:-1:9]:
        assert solve(posed, start=state).image.equal(whole.image)


@pytest.mark.parametrize(
    "prior",
    [
        mrlr.MRLR(2e-3),
        mrlr.MRLR(5e-4) + mrlr.TV(5e-5, 1e-4),
        mrlr.priors.Penalty(mrlr.priors.Huber(1e-3), mrlr.operators.TimeDifference(), 0.1),
        None,
    ],
)
def test_usual_weights_take_the_steps_that_they_would_without_the_check(problem, prior):
    posed = problem.with_prior(prior)
    none = torch.zeros(len(posed.terms), dtype=torch.bool)
    with (
        mock.patch("mrlr_torch.solvers.loop.lagging", return_value=none),
        mock.patch("mrlr_torch.solvers.steps.lagging", return_value=none),
    ):
        unchecked = solve(posed)
    assert solve(posed).image.equal(unchecked.image)


def test_only_the_term_and_the_sample_with_the_large_weight_lag(scan):
    in_time = torch.tensor([1e-4, 0.03]).view(2, 1, 1, 1)
    posed = Problem.pose(scan.operator(), torch.stack([scan.data] * 2), mrlr.TV(1e-4, in_time))
    state = solve(posed, iterations=40).state
    assert lagging(posed, state).tolist() == [[False, False], [False, False], [False, True]]
