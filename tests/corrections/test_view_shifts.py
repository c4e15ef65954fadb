"""Listed shifts give the true geometry, and fitted ones come near it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrlr_torch as mrlr
from tests.corrections.test_alignment import MOTIONS, ORDERS, write
from tests.geometry.orbits import BALLS, poses

TURN = np.arange(0, 360, 3.0)
FEW = TURN[::6]
LISTED = np.random.default_rng(0).uniform(-2, 2, (len(FEW), 2)).round(3)


def text(table, header=""):
    return header + "\n".join(" ".join(map(str, np.atleast_1d(line))) for line in table)


@pytest.mark.parametrize(
    ("content", "shifts"),
    [
        (text(LISTED), LISTED),
        (text(LISTED[:, 0]), LISTED * [1, 0]),
        (text(LISTED[:, ::-1], "dy dx\n"), LISTED),
        (text(LISTED[:, 1], "vertical\n"), LISTED * [0, 1]),
        (text(np.c_[np.arange(len(FEW)), LISTED]), LISTED),
    ],
    ids=["both", "across", "header", "along", "numbered"],
)
def test_a_list_gives_the_true_poses(tmp_path, content, shifts):
    (tmp_path / "shifts.txt").write_text(content)
    path = write(tmp_path, FEW, BALLS, 80, 28, 28, shifts=shifts)
    scan = mrlr.load(path, view_shifts=tmp_path / "shifts.txt", rows=":", corrections="none")
    assert_allclose(scan.geometry.vectors(3)[0], poses(FEW, 80, shifts=shifts).reshape(-1, 12), atol=1e-4)


def test_listed_shifts_count_stored_pixels_when_the_views_are_binned(tmp_path):
    path = write(tmp_path, FEW, BALLS, 80, 28, 28, shifts=LISTED)
    scan = mrlr.load(path, view_shifts=LISTED, rows=":", binning=2, corrections="none")
    true = poses(FEW, 80, shifts=LISTED)
    assert_allclose(scan.geometry.vectors(3)[0, :, 3:6], true[:, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(LISTED[:-1]), "20 views"),
        (text(LISTED, "dx (mm) dy (mm)\n"), "detector pixels"),
        (text(100 * LISTED), "another unit"),
    ],
)
def test_a_wrong_list_is_refused(tmp_path, content, cause):
    (tmp_path / "shifts.txt").write_text(content)
    with pytest.raises(mrlr.InputError, match=cause):
        mrlr.load(write(tmp_path, FEW, BALLS, 80, 28, 28), view_shifts=tmp_path / "shifts.txt")


def fitted_shifts(path):
    """How far the detector of each view of a parallel beam has been moved against its bins."""
    vectors = mrlr.load(path, calibrate="shifts", corrections="none").geometry.vectors(2)[0]
    return -(vectors[:, 2:4] * vectors[:, 4:6]).sum(1)


@pytest.mark.parametrize(
    "shifts",
    [1.5 * np.sin(np.deg2rad(2 * TURN)) + np.cos(np.deg2rad(3 * TURN)), np.arange(120) % 8 - 3.5, 0 * TURN],
    ids=["wobble", "shuttle", "none"],
)
def test_calibration_finds_the_shifts_of_a_static_sample(tmp_path, shifts):
    path = write(tmp_path, TURN, shifts=np.c_[shifts, 0 * shifts])
    assert np.std(fitted_shifts(path) - shifts) < 0.1 + 0.1 * shifts.std()


@pytest.mark.parametrize("size", [0, 1.5])
def test_calibration_finds_a_periodic_wobble_while_a_part_moves(tmp_path, size):
    degrees = ORDERS["turns"]
    shifts = size * np.sin(np.deg2rad(2 * degrees))
    path = write(tmp_path, degrees, MOTIONS["one fast grain"], shifts=np.c_[shifts, 0 * shifts])
    assert np.std(fitted_shifts(path) - shifts) < 0.15
