import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from mrlr_torch import ParallelBeam
from mrlr_torch.corrections.axis import find_axis, mirrored
from mrlr_torch.corrections.counts import bin_pixels, fill_masked, minus_log, normalise
from mrlr_torch.corrections.outliers import MissingViews
from mrlr_torch.errors import InputError
from mrlr_torch.scan.views import Views
from tests.io.files import disc_sinogram

HALF, FULL = np.arange(0, 180, 1.5), np.arange(0, 360, 3.0)


def test_counts_become_line_integrals_where_the_pixel_is_alive():
    counts, flat = np.array([60.0, 9, 10.2, 60, np.nan]), np.array([110, 110, 10.5, np.nan, 110])
    transmission, alive = normalise(counts, flat, np.full(5, 10.0))
    integrals, positive = minus_log(transmission)
    assert (alive & positive).tolist() == [True, False, False, False, False]
    assert integrals[0] == pytest.approx(np.log(2))


@given(tall=st.integers(1, 3), wide=st.integers(1, 4), seed=st.integers(0, 99))
def test_binning_takes_weighted_means(tall, wide, seed):
    values, weights = np.random.default_rng(seed).uniform(0.1, 1, (2, 2, 7, 9))
    binned, weight = bin_pixels(values, weights, (tall, wide))
    assert binned.shape == (2, 7 // tall, 9 // wide)
    block = np.s_[1, tall : 2 * tall, wide : 2 * wide]
    assert binned[1, 1, 1] == pytest.approx(np.average(values[block], weights=weights[block]))
    assert weight[1, 1, 1] == pytest.approx(weights[block].mean())


def test_holes_in_a_ramp_are_filled_exactly():
    ramp = np.tensordot([1.0, 10, 100], np.indices((5, 4, 6)), 1)
    valid = np.ones(ramp.shape, bool)
    valid[2], valid[0, 1], valid[:, :, 2:4] = False, False, False
    holed = np.where(valid, ramp, np.nan)
    fill_masked(holed, valid)
    views = Views.of(
        holed, 1.0 * valid, ParallelBeam(angles_rad=np.arange(5), bins=6, rows=4, image_shape=(1, 1, 1))
    )
    np.testing.assert_allclose(MissingViews.in_time(views).applied_to(views).read().values, ramp)


@pytest.mark.parametrize(
    ("angles", "radius", "farthest", "focus"),
    [
        pytest.param(HALF, 50, 35, None, id="half turn"),
        pytest.param(HALF, 140, 30, None, id="wider than the detector"),
        pytest.param(HALF[::-1] - 90, 50, 35, None, id="descending"),
        pytest.param(np.arange(120) * 111.246 % 180, 50, 35, None, id="golden angle"),
        pytest.param(FULL, 90, 68, None, id="axis near the edge"),
        pytest.param(np.arange(0, 1080, 8.0), 50, 35, None, id="three turns"),
        pytest.param(FULL, 60, 50, 300, id="fan"),
        pytest.param(HALF[:95], 50, 25, None, id="140 degrees"),
    ],
)
@pytest.mark.parametrize("side", [-1, 0.3, 1])
def test_the_axis_is_found_under_noise_and_stripes(angles, radius, farthest, focus, side):
    rng = np.random.default_rng(0)
    axis = 79.5 + side * farthest + 0.3
    sinogram = disc_sinogram(angles, 160, axis, radius, focus or 1e6) + 0.1
    sinogram += rng.normal(0, 0.03, sinogram.shape) + rng.normal(0, 0.01, 160)
    assert find_axis(sinogram, np.deg2rad(angles), focus) == pytest.approx(axis, abs=0.5)


@pytest.mark.parametrize(
    ("angles", "sinogram", "focus", "message"),
    [
        (HALF[:40], disc_sinogram(HALF[:40]), None, "only 5.°"),
        (HALF[:90], disc_sinogram(HALF[:90], radius=40), None, "only 13.°"),
        (HALF, disc_sinogram(HALF), 100, "full turn"),
        (HALF, np.zeros((120, 48)), None, "too little"),
        (FULL, np.random.default_rng(0).normal(size=(120, 200)), None, "no column"),
    ],
)
def test_an_axis_is_not_made_up(angles, sinogram, focus, message):
    with pytest.raises(InputError, match=message):
        find_axis(sinogram, np.deg2rad(angles), focus)


@pytest.mark.parametrize("bins", [2, 3, 4, 5, 64])
@pytest.mark.parametrize("offset", [0, 0.25, -0.37, 3.1])
def test_lines_are_mirrored_as_by_scipys_cubic_spline(bins, offset):
    lines = np.random.default_rng(0).normal(size=(3, bins)).astype(np.float32)
    column = (bins - 1) / 2 + offset
    expected = CubicSpline(np.arange(bins), lines, axis=1)(2 * column - np.arange(bins))
    np.testing.assert_allclose(mirrored(lines, column), expected, rtol=1e-10, atol=1e-12)
