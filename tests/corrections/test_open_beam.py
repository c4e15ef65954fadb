"""Flats at another exposure, a beam that moves, and dead pixels; and beams and pixels that are sound."""

import numpy as np
import pytest

import mrlr_torch as mrlr
from mrlr_torch.corrections.dead_pixels import marked_pixels
from tests.corrections.scenes import body
from tests.io.files import write_npz

DEGREES = 6.1 * np.arange(120)
COLUMNS = np.arange(96)
LINES = body(36, seed=1).sinogram(DEGREES, 96)
NOISE = 0.009
"""That of the line integrals, at 2e4 counts."""


def beam(shifts):
    places = COLUMNS - shifts[:, None]
    return 2e4 * (1 + 0.1 * np.sin(places / 2.3) + 0.08 * np.sin(places / 5.1 + 1))


def loaded(folder, open_beam, flats, lines=LINES, **options):
    rng = np.random.default_rng(5)
    counts = rng.poisson(open_beam * np.exp(-lines))
    path = write_npz(folder / "scan.npz", sinogram=counts, flats=rng.poisson(flats), angles_deg=DEGREES)
    return mrlr.load(path, axis=47.5, **options)


def miss(scan):
    return float(np.std(scan.sinogram[0].numpy() - LINES))


def test_a_beam_that_moves_is_fitted_to_each_view(tmp_path):
    rng = np.random.default_rng(0)
    beams = beam(1.1 * rng.standard_normal(120)), beam(1.1 * rng.standard_normal(40))
    assert miss(loaded(tmp_path, *beams, corrections="none")) > 3 * NOISE
    assert miss(loaded(tmp_path, *beams)) < 1.5 * NOISE


def test_each_view_is_divided_by_its_own_flat(tmp_path):
    moving = beam(2 * np.random.default_rng(0).standard_normal(120))
    scan = loaded(tmp_path, moving, moving)
    assert miss(scan) < 1.5 * NOISE and "its own flat" in dict(scan.notes)["flats"]


@pytest.mark.parametrize("count", [10, 40, 120])
def test_a_steady_beam_is_only_averaged(tmp_path, count):
    assert loaded(tmp_path, beam(np.zeros(120)), beam(np.zeros(count))).notes == ()


def test_flats_that_move_do_no_harm_to_views_that_do_not(tmp_path):
    flats = beam(0.5 * np.random.default_rng(0).standard_normal(120))
    steady = beam(np.zeros(120))
    assert miss(loaded(tmp_path, steady, flats)) < 1.1 * miss(
        loaded(tmp_path, steady, flats, corrections="none")
    )


@pytest.mark.parametrize("ratio", [0.5, 2, 5])
def test_flats_at_another_exposure_are_scaled_by_the_air(tmp_path, ratio):
    steady = np.full((120, 96), 2e4)
    right, wrong = (
        mrlr.run(loaded(tmp_path, steady, factor * steady[:10]), mrlr.Method(name="fbp")).image
        for factor in (1, ratio)
    )
    assert (wrong - right).norm() < 0.03 * right.norm()


@pytest.mark.parametrize("radius", [60, 90, 150])
def test_a_wide_sample_is_not_taken_for_another_exposure(tmp_path, radius):
    steady = np.full((120, 96), 2e4)
    scan = loaded(tmp_path, steady, steady[:10], body(radius, inclusions=3).sinogram(DEGREES, 96))
    assert "drift" not in mrlr.run(scan, mrlr.Method(name="fbp")).notes


@pytest.mark.parametrize("marker", [0, -1, -2, 65535, 2**32 - 1, np.nan])
def test_any_value_that_marks_a_dead_pixel_is_masked(tmp_path, marker):
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-LINES)).astype(float)
    dead = np.isin(COLUMNS, [5, 30, 31, 32, 33, 34, 70])
    counts[:, dead] = marker
    path = write_npz(tmp_path / "scan.npz", sinogram=counts, flats=np.full((2, 96), 2e4), angles_deg=DEGREES)
    assert ((mrlr.load(path).ray_weights[0] == 0).numpy() == dead).all()


@pytest.mark.parametrize(
    "views",
    [
        LINES,
        np.random.default_rng(0).poisson(2e4 * np.exp(-LINES)).clip(max=1.9e4),
        np.random.default_rng(0).poisson(2e4 * np.exp(-12 * LINES)).clip(max=1.9e4),
        body(36, inclusions=1, more=[(0, 0, 0.03, 20, 0, 0)]).sinogram(DEGREES, 96),
    ],
    ids=["exact", "saturated air", "dark sample", "exact wire on the axis"],
)
def test_values_that_never_change_may_be_measurements(views):
    assert not marked_pixels(views[::10, None]).any()


@pytest.mark.parametrize("gap", [[], [0, 1, 2]])
def test_the_air_beside_an_exact_dense_cylinder_is_no_marker(gap):
    def chords(centre, radius):
        return 2 * np.sqrt((radius**2 - (COLUMNS - 47.5 - centre) ** 2).clip(min=0))

    lines = 0.05 * chords(0, 40) + 0.05 * chords(10 * np.cos(np.linspace(0, 3, 12))[:, None], 4)
    counts = 2e4 * np.exp(-lines)
    counts[:, gap] = 2**32 - 1
    assert np.flatnonzero(marked_pixels(counts[:, None])).tolist() == gap
