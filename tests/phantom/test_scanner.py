"""`scan_movie` against the closed forms of balls, and against Poisson's distribution."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mrlr_torch as mrlr
from mrlr_torch.phantom import scan_movie
from mrlr_torch.phantom.scanner import averaged, with_photon_noise
from tests.geometry import orbits
from tests.operators.exact import distance

DEGREES = 111.246 * np.arange(12)
BEAM = mrlr.ParallelBeam(angles_rad=np.deg2rad(DEGREES), bins=10, image_shape=(8, 8))


def balls(time):
    return np.array([(-3 + 6 * time, 2, 1, 3, 0.05), (2, -4 * time, -2, 2.5, 0.1)])


def fine_picture(time):
    return orbits.picture((32, 32, 32), balls=balls(time) * [2, 2, 2, 2, 1])


@pytest.mark.parametrize(("source", "lean"), [(None, 0), (60, 0), (60, 20)])
def test_each_view_is_the_projection_of_its_own_moment(source, lean):
    poses = orbits.poses(DEGREES[:6], source, lean=lean)
    beam = mrlr.VectorBeam(poses=poses[None], bins=18, rows=18, image_shape=(16,) * 3, parallel=not source)
    scan = scan_movie(fine_picture, beam, photons=None).windows(3)
    exact = orbits.shadows(poses, 18, 18, not source, balls=balls, parts=4)
    static = orbits.shadows(poses, 18, 18, not source, balls=balls(0.5))
    assert orbits.error(scan.sinogram, exact) < 0.04 < 0.3 < orbits.error(scan.sinogram, static)
    assert orbits.error(scan.reference[1], orbits.picture((16,) * 3, balls=balls(0.75))) < 0.05


def levels(*values):
    return np.multiply.outer(values, np.ones((16, 16)))


def test_states_fade_into_one_another_and_the_frames_are_the_geometrys():
    scan = scan_movie(levels(1, 2, 4) / 100, BEAM.take(np.arange(12).reshape(6, 2)), photons=None)
    assert (100 * scan.reference[:, 3, 3]).tolist() == pytest.approx([1, 1.25, 1.75, 2.5, 3.5, 4])
    assert (100 * scan.windows(4).reference[:, 3, 3]).tolist() == pytest.approx([1, 2, 4])


def test_views_at_given_times_and_phases():
    times = np.repeat([0, 1], 6)
    uneven = scan_movie(levels(1, 3) / 100, BEAM, photons=None, times=times).windows(6)
    assert (100 * uneven.reference[:, 3, 3]).tolist() == pytest.approx([1, 3])

    for cycles in np.arange(12) / 4, np.arange(12) / 4 % 1:
        cycle = scan_movie(levels(1, 3) / 100, BEAM, photons=None, times=cycles, periodic=True)
        assert cycle.phase[0, :5].tolist() == [0, 0.25, 0.5, 0.75, 0]
        assert (100 * cycle.phases(4).reference[:, 3, 3]).tolist() == pytest.approx([1, 2, 3, 2])
        assert (100 * cycle.windows(2).reference[:2, 3, 3]).tolist() == pytest.approx([1.5, 2.5])
    assert mrlr.datasets.load("gears", size=16).movie.at_phases(np.zeros(1)) is None


@pytest.mark.parametrize("expected", [8.0, 99.0, 101.0, 5000.0])
def test_the_counts_are_poisson(expected):
    noisy = with_photon_noise(np.full(20_000, np.log(1e4 / expected)), 1e4, np.random.default_rng(0))
    counts = 1e4 * np.exp(-noisy)
    places = stats.poisson.ppf([0.02, 0.2, 0.5, 0.8, 0.98], expected)
    found = (counts[:, None] < places + 0.1).mean(0)
    assert found == pytest.approx(stats.poisson.cdf(places, expected), abs=0.01)


def test_rounding_leaves_the_noise_as_it_is():
    clean = np.random.default_rng(1).uniform(0, 6, 5000)
    first, second = (with_photon_noise(each, 1e4, np.random.default_rng(0)) for each in (clean, clean + 1e-6))
    assert np.abs(np.exp(-first) - np.exp(-second)).max() < 1.5e-4  # one count


@given(st.integers(1, 9), st.integers(1, 9))
def test_averaging_equals_that_over_a_common_grid(have, want):
    image = torch.rand(have, have)
    common = image.repeat_interleave(want, 0).repeat_interleave(want, 1)
    assert distance(averaged(image, (want, want)), common.view(want, have, want, have).mean((1, 3))) < 1e-5


@pytest.mark.parametrize(
    ("movie", "options", "words"),
    [
        (np.ones((16, 16)), {}, "needs \\(states, H, W\\)"),
        (np.ones((2, 16, 12)), {}, "not in proportion"),
        (levels(1, np.nan), {}, "NaN"),
        (1j * levels(1), {}, "real numbers"),
        (levels(1), {"photons": 0}, "photons must be greater"),
        (levels(1), {"times": [0, 1]}, "2 times, but the geometry has 12"),
        (levels(1), {"times": np.arange(12)}, "divide them by its duration"),
        (levels(1), {"times": np.linspace(1, 0, 12)}, "backwards"),
    ],
)
def test_bad_input(movie, options, words):
    with pytest.raises(mrlr.InputError, match=words):
        scan_movie(movie, BEAM, **options)


def test_it_warns_of_an_opaque_or_a_coarse_movie_and_of_no_other(caplog):
    scan_movie(levels(0.1), BEAM)
    assert not caplog.records
    scan_movie(levels(200), BEAM)
    assert "less than one photon" in caplog.text
    scan_movie(np.zeros((1, 8, 8)), BEAM)
    assert "errors will look smaller" in caplog.text


def test_a_movie_in_hounsfield_units_is_refused():
    with pytest.raises(mrlr.InputError, match="Hounsfield"):
        scan_movie(np.full((2, 16, 16), -1000), BEAM)
