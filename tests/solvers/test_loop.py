import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrlr_torch as mrlr
from mrlr_torch.operators import Identity, Operator
from mrlr_torch.solvers import Problem, solve
from tests.operators.exact import distance

PRIOR = mrlr.MRLR(0.05, patch=8)


@pytest.fixture(scope="module")
def scan():
    return mrlr.phantom.simulate(size=24, views=60, step_deg=17, window=10)


@pytest.fixture(scope="module")
def A(scan):
    return mrlr.Projector(scan.geometry)


@pytest.mark.parametrize("solver", ["pdhg", "staggered", "pdfp"])
def test_denoising_ends_at_the_closed_form(solver, device):
    noisy = torch.randn(5, 6, 7, device=device)
    u, s, vh = torch.linalg.svd(noisy.flatten(1), full_matrices=False)
    result = mrlr.reconstruct(Identity(), noisy, mrlr.GLR(6.0), solver=solver, tolerance=1e-6)
    assert distance(result.image.flatten(1), (u * (s - 6).relu()) @ vh) < 1e-4


def test_converged_means_near_the_minimiser(A, scan):
    result = mrlr.reconstruct(A, scan.sinogram, PRIOR)
    limit = mrlr.reconstruct(A, scan.sinogram, PRIOR, tolerance=0, iterations=400)
    assert result.converged and result.iterations < 120
    assert not limit.converged and limit.iterations == 400
    assert distance(result.image, limit.image) < 0.02


@given(power=st.integers(-9, 9))
def test_the_scale_of_the_data_changes_nothing(A, scan, power):
    plain, scaled = (
        mrlr.reconstruct(A, k * scan.sinogram, k * PRIOR, iterations=10) for k in (1, 10.0**power)
    )
    assert distance(scaled.image / 10.0**power, plain.image) < 1e-4


def test_a_batch_is_solved_as_its_members_are(A, scan):
    batch = torch.stack([scan.sinogram, 0.5 * scan.sinogram.flip(-1)])
    together = mrlr.reconstruct(A, batch, PRIOR, tolerance=3e-4).image
    for image, data in zip(together, batch, strict=True):
        assert distance(image, mrlr.reconstruct(A, data, PRIOR, tolerance=3e-4).image) < 5e-3


class Quadratic(mrlr.priors.Norm):
    """It reads its step as a number, as the manual allows."""

    def forward(self, z, weight):
        return (weight * z.square()).sum() / 2

    def ascend(self, dual, z, step, weight):
        return (dual + float(step) * z) * weight / (weight + float(step))


@pytest.mark.parametrize(
    ("prior", "options"),
    [
        (PRIOR, {}),
        (PRIOR, {"solver": "pdfp"}),
        (mrlr.LPlusS(0.1, 0.01, levels=1), {"data_term": mrlr.priors.Huber(0.1)}),
        (mrlr.priors.Penalty(Quadratic(), None, 0.01), {}),
    ],
)
@pytest.mark.parametrize(("brightness", "weight"), [(100, None), (1e-3, None), (1, 1e4)])
def test_a_batch_mate_changes_no_iterate(A, scan, prior, options, brightness, weight):
    data = scan.sinogram
    ones = None if weight is None else torch.ones_like(data)
    options = options | {"iterations": 30, "tolerance": 0}
    alone = mrlr.reconstruct(A, data, prior, ray_weights=ones, **options).image
    weights = None if weight is None else torch.stack([ones, weight * ones])
    batch = torch.stack([data, brightness * data.flip(-1)])
    beside = mrlr.reconstruct(A, batch, prior, ray_weights=weights, **options)
    assert distance(beside.image[0], alone) < (1e-4 if weight is None else 3e-3)
    assert mrlr.reconstruct(A, batch, prior, ray_weights=weights, start=beside, **options).iterations == 30


def test_masked_rays_have_no_say(A, scan):
    weights = (torch.arange(scan.geometry.bins) != 9).float()
    clean, spoilt = (scan.sinogram + k * (1 - weights) for k in (0, 1000))
    assert torch.equal(*(mrlr.reconstruct(A, d, PRIOR, ray_weights=weights).image for d in (clean, spoilt)))


def test_warm_starts(A, scan):
    cold = mrlr.reconstruct(A, scan.sinogram, PRIOR)
    assert mrlr.reconstruct(A, scan.sinogram, PRIOR, start=cold).iterations <= 10
    near, far = (mrlr.reconstruct(A, scan.sinogram, PRIOR, start=s, iterations=3) for s in (cold.image, None))
    assert distance(near.image, cold.image) < distance(far.image, cold.image)


def test_a_state_resumes_exactly(A, scan):
    problem = Problem.pose(A, scan.sinogram, PRIOR)
    assert torch.equal(solve(problem, start=solve(problem, iterations=12).state).image, solve(problem).image)


def test_a_callback_sees_each_check_and_can_stop(A, scan, capsys):
    seen = []
    result = mrlr.reconstruct(
        A, scan.sinogram, PRIOR, callback=lambda r: seen.append(r) or len(seen) == 3, progress=True
    )
    assert result.history["iteration"] == [r.iterations for r in seen] == [5, 10, 15]
    assert not result.converged
    assert "1000" in capsys.readouterr().err
    misfit = (A(result.image) - scan.sinogram).norm() ** 2 / A.norm() ** 2 / 2
    assert result.history["objective"][-1] == pytest.approx(float(misfit + PRIOR(result.image)), rel=1e-4)


def test_empty_data_give_an_empty_image(A, scan):
    result = mrlr.reconstruct(A, 0 * scan.sinogram, PRIOR + mrlr.TV(0.1, 0.1))
    assert result.converged and not result.image.any()


@pytest.mark.parametrize("solver", ["pdhg", "staggered", "pdfp"])
def test_divergence_is_reported(solver):
    class Wrong(Operator):
        unitary = True

        def forward(self, x):
            return x

        def adjoint(self, y):
            return -3 * y

    with pytest.raises(mrlr.DivergenceError, match="diverged"):
        mrlr.reconstruct(Wrong(), torch.rand(2, 4, 4), mrlr.GLR(0.1), solver=solver)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"data": d.mT}, "transposed"),
        (lambda d: {"data": d * np.nan}, "NaN"),
        (lambda d: {"ray_weights": -d.abs()}, "negative"),
        (lambda d: {"solver": "pdgh"}, "did you mean 'pdhg'"),
        (lambda d: {"iterations": 0}, "iterations"),
        (lambda d: {"start": torch.zeros(2, 2)}, "starting image"),
        (lambda d: {"prior": "mrlr"}, "Prior"),
    ],
)
def test_bad_arguments(A, scan, change, message):
    with pytest.raises(mrlr.InputError, match=message):
        mrlr.reconstruct(A, **{"data": scan.sinogram, **change(scan.sinogram)})


def test_a_prior_about_a_centre_shrinks_towards_it():
    centre, departure = 10 * torch.rand(3, 8, 8), torch.randn(3, 8, 8)
    prior = mrlr.priors.Penalty(mrlr.priors.L1Norm(), None, 0.5)
    problem = mrlr.solvers.Problem.pose(mrlr.operators.Identity(), centre + departure).with_prior(
        prior, centre
    )
    image = mrlr.solvers.solve(problem, start=centre).image
    assert distance(image - centre, torch.nn.functional.softshrink(departure, 0.5)) < 0.02
