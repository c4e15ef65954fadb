"""The one fit finds what other solvers find, and its standard errors match the scatter that noise causes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
import scipy.optimize
import torch
from numpy.testing import assert_allclose

import mrlr_torch as mrlr
from mrlr_torch.corrections.coarse import coarse_image
from mrlr_torch.corrections.fitting import best_of, fit_geometry
from mrlr_torch.corrections.gauss_newton import ViewModel, gauss_newton
from mrlr_torch.corrections.jitter import fit_shifts
from mrlr_torch.corrections.registration import find_pose
from mrlr_torch.corrections.regression import consensus, least_squares, robust_least_squares, view_by_view
from mrlr_torch.corrections.speed import Speed, faster
from mrlr_torch.scan.framed import FramedViews
from tests.corrections.scenes import GOLDEN, body, noisy, scan_of

BINS = np.arange(60.0)
TURN = np.arange(0, 360, 6.0)
TURNS = 12.2 * np.arange(90)


def views_of(sinogram, degrees):
    return FramedViews.of(scan_of(sinogram, degrees)).views


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def honesty(estimates, truth):
    """The real error of many estimates, over the standard error that they claim."""
    return rms([each[0] - truth for each in estimates]) / rms([each[1] for each in estimates])


def bump(values):
    centre, width = values
    return np.exp(-(((BINS - centre) / width) ** 2))


@dataclass(frozen=True, eq=False)
class BumpModel(ViewModel):
    """One view of a Gaussian, with its centre and its width as the parameters."""

    most_steps = 40
    longest_step = 2.0
    tolerance = 1e-9

    measured: np.ndarray

    @property
    def units(self):
        return np.array([1.0, 0.5])

    @property
    def residual(self):
        return torch.from_numpy(self.measured - bump(self.values))

    @property
    def slopes(self):
        return self.central_differences(lambda values: torch.from_numpy(bump(values)), 1e-4)

    @cached_property
    def step(self):
        return least_squares(self.residual, self.slopes)


def test_the_fit_and_its_errors_are_those_of_scipy():
    measured = bump([31.3, 6.2]) + 0.01 * np.random.default_rng(0).standard_normal(len(BINS))
    start = np.array([24.0, 9.0])
    found = gauss_newton(BumpModel(start, measured)).estimate
    expected = scipy.optimize.least_squares(lambda values: bump(values) - measured, start, xtol=1e-14)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * np.mean(expected.fun**2)
    assert_allclose(found.value, expected.x, atol=1e-5)
    assert_allclose(found.standard_error, np.sqrt(covariance.diagonal()), rtol=0.01)


def test_a_long_step_is_shortened_and_a_harmful_one_is_not_taken():
    class OneStep(BumpModel):
        most_steps = 1
        longest_step = 0.5

    class Refusing(BumpModel):
        def line_search(self, step):
            return None

    start = np.array([24.0, 9.0])
    model = OneStep(start, bump([31.3, 6.2]))
    wanted = model.step.value
    taken = (gauss_newton(model).estimate.value - start) / model.units
    assert np.abs(wanted).max() > 1
    assert_allclose(taken, 0.5 * wanted / np.abs(wanted).max())
    assert_allclose(gauss_newton(Refusing(start, model.measured)).estimate.value, start)


def test_a_robust_regression_ignores_outliers_and_knows_its_error():
    rng = np.random.default_rng(0)
    slopes = rng.standard_normal((2, 32, 3, 16))
    truth = np.array([0.05, -0.02])
    estimates = []
    for _ in range(200):
        residual = np.tensordot(truth, slopes, 1) + rng.standard_normal(slopes.shape[1:])
        residual[5] += 100 * slopes[0, 5]
        estimates.append(robust_least_squares(residual, slopes))
    assert rms([each.value - truth for each in estimates]) < 0.04
    assert honesty(estimates, truth) == pytest.approx(1, abs=0.2)


def test_each_view_knows_its_error_in_correlated_noise():
    rng = np.random.default_rng(0)
    white = rng.standard_normal((2, 2, 1, 400, 64))
    slope, noise = torch.from_numpy(white + np.roll(white, 1, -1) + np.roll(white, 2, -1))
    truth = rng.standard_normal(400)
    found = view_by_view(torch.from_numpy(truth)[:, None] * slope + noise, slope)
    assert honesty([found], truth) == pytest.approx(1, abs=0.12)


def test_a_consensus_ignores_a_minority_and_needs_enough_regions():
    values = 1 + 0.01 * np.random.default_rng(0).standard_normal(60)
    values[:12] = 3
    assert consensus(values, np.ones(60)).value == pytest.approx(1, abs=0.01)
    assert consensus(values[:5], np.ones(5)).margin() == np.inf


def fit_axis(views, **others):
    return fit_geometry(views, lambda p: views.geometry.with_axis(p["axis"]), {"axis": 0, **others})


@pytest.mark.slow
@pytest.mark.parametrize("photons", [1000, 200])
def test_the_error_of_a_fitted_axis_is_honest(photons):
    clean = body(10, seed=1).sinogram(TURN, 24, 12.7)
    estimates = [
        fit_axis(views_of(noisy(clean, seed, photons), TURN)).estimates["axis"] for seed in range(20)
    ]
    assert 0.6 < honesty(estimates, 1.2) < 1.6


@pytest.mark.slow
def test_the_speed_is_one_more_parameter_with_an_honest_error():
    clean = body(10, seed=1, grain=0.15).sinogram(1.006 * TURNS, 24)

    def estimate(seed):
        views = views_of(noisy(clean, seed, 3000), TURNS)
        fit = fit_geometry(views, lambda p: faster(views.geometry, p["per cent"] / 100), {"per cent": 0})
        return fit.estimates["per cent"]

    estimates = [estimate(seed) for seed in range(16)]
    assert np.mean([each.value for each in estimates]) == pytest.approx(0.6, abs=0.05)
    assert 0.5 < honesty(estimates, 0.6) < 1.5


def test_a_periodic_shift_is_two_more_parameters_and_one_that_is_not_there_stays_as_stated():
    phases = 2 * np.pi * np.arange(len(TURNS)) / 7
    scene = body(13, seed=2)
    axes = 15.5 + 0.8 * np.sin(phases)
    sinogram = np.concatenate(
        [scene.sinogram([angle], 32, at) for angle, at in zip(TURNS, axes, strict=True)]
    )
    views = views_of(noisy(sinogram), TURNS)

    def wobbling(p):
        return views.geometry.shifted(-p["sine"] * np.sin(phases) - p["cosine"] * np.cos(phases))

    fit = fit_geometry(views, wobbling, {"sine": 0, "cosine": 0})
    assert fit.values == {"sine": pytest.approx(0.8, abs=0.03), "cosine": 0}
    assert all(0 < each.standard_error < 0.03 for each in fit.estimates.values())


def test_a_parameter_that_changes_no_view_has_no_finite_error():
    fit = fit_axis(views_of(noisy(body(10, seed=1).sinogram(TURN, 24, 12.7)), TURN), idle=3)
    assert fit.estimates["idle"][:2] == (3, np.inf)
    assert fit.estimates["axis"].standard_error < 0.05


def test_geometries_without_parameters_are_compared_as_they_are():
    views = views_of(noisy(body(10, seed=1).sinogram(TURN, 24, 13.5)), TURN)
    builds = [lambda _: views.geometry, lambda _: views.geometry.with_axis(2)]
    assert best_of(views, builds, {}, 0.7) == 1
    assert fit_geometry(views, builds[0], {}).estimates == {}


@pytest.mark.slow
def test_the_note_on_the_speed_has_an_honest_error():
    clean = body(14, seed=1, inclusions=16).sinogram(1.006 * TURNS, 32)
    estimates = []
    for seed in range(16):
        found = Speed.estimate(views_of(noisy(clean, seed, 5000), TURNS), force=True)
        per_cent = float(found.note.partition("±")[2].partition("%")[0])
        estimates.append((found.excess, per_cent / 100))
    assert 0.5 < honesty(estimates, 0.006) < 1.5


@pytest.mark.parametrize("photons", [300, 10_000])
def test_the_errors_of_the_shifts_in_a_wide_sample_are_honest(photons):
    clean = body(22, seed=1, inclusions=16).sinogram(degrees := np.arange(0, 360, 3.0), 32)
    estimates = [fit_shifts(views_of(noisy(clean, seed, photons), degrees), 1) for seed in range(3)]
    assert 0.6 < honesty(estimates, 0) < 1.5


@pytest.mark.slow
def test_the_errors_of_a_pose_are_honest():
    degrees = GOLDEN * np.arange(16)
    scene = body(10, seed=1, grain=0.2)
    reference = scene.frames(1, 24).roll((1, -1), (1, 2))
    clean = scene.sinogram(degrees, 24)
    scans = [scan_of(noisy(clean, seed, 500), degrees) for seed in range(12)]
    poses = [find_pose(lambda _: reference, scan, "auto", False) for scan in scans]
    assert 0.5 < honesty([(pose.shift, pose.shift_error) for pose in poses], np.array([1, -1])) < 1.5
    assert honesty([(pose.turn[0], pose.turn_error) for pose in poses], 0) < 1.5
    assert f"(±{poses[0].shift_error:.1g}) pixels" in poses[0].describe(1)


def test_a_coarse_image_is_a_reconstruction_that_keeps_to_its_support():
    scan = scan_of(noisy(body(10, seed=1).sinogram(TURN, 24)), TURN)
    plain = mrlr.reconstruct(scan.operator(), scan.sinogram, iterations=10, tolerance=0).image
    assert_allclose(coarse_image(scan, "auto", 10), plain, atol=1e-6)
    support = torch.ones(24, 24).tril()
    image = coarse_image(scan, "auto", 10, start=plain, support=support)[0]
    assert image.min() == 0 and image.max() > 0 and not image.triu(1).any()


def pose_of(reference, scene):
    degrees = GOLDEN * np.arange(24)

    def on_grid(g):
        return torch.nn.functional.adaptive_avg_pool2d(reference, g.image_shape)

    return find_pose(on_grid, scan_of(noisy(scene.sinogram(degrees, 48)), degrees), "auto", False)


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_that_leaves_its_reference_is_not_misplaced(seed):
    scene = body(16, seed, grain=0.2)
    reference = scene.frames(1, 48)
    scene.discs[:, 0] += 0.15  # so it starts where the reference shows it
    scene.discs[:, 4] = 0.3
    assert not np.any(pose_of(reference, scene).shift)
    assert_allclose(pose_of(reference.roll(2, 1), body(16, seed, grain=0.2)).shift, [2, 0], atol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_the_reference_of_a_round_sample_is_not_turned(seed):
    scene = body(20, seed, inclusions=0)
    lines = noisy(scene.sinogram(TURN, 48), seed)
    reference = mrlr.fbp(scan_of(lines, TURN).geometry, scan_of(lines, TURN).sinogram)
    assert not np.any(pose_of(reference, scene).turn)
