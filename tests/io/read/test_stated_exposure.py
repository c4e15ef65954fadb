"""The share of its step over which a view is exposed, from files that state it and from none that do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch import load
from mrlr_torch.errors import collecting_warnings
from tests.io.files import write_hdf5, write_npz
from tests.io.read.test_beamlines import (
    ALL_ANGLES,
    ANGLES,
    DETECTOR,
    EXCHANGE,
    VOLUME,
    recording,
    write_nxtomo,
)
from tests.io.read.test_scanners import write_skyscan

ACQUISITION = "process/acquisition/"
CAMERA = "measurement/instrument/detector/"
FLY = {ACQUISITION + "setup/mode": "Fly scan"}
CLOCK = {"exchange/times": 0.2 * np.arange(30)}
SPEED = {ACQUISITION + "rotation/speed": [30.0]}  # a step of 6° in 0.2 s


def stated(path):
    with collecting_warnings() as warnings:
        return recording(path).exposure, warnings


def turn_deg(path, **options):
    exposure = load(path, corrections="none", **options).geometry.exposure
    return np.rad2deg(exposure.turn_rad) if exposure else 0


def test_named_arrays_give_it_to_the_geometry_unless_the_user_does(tmp_path):
    path = write_npz(tmp_path / "a.npz", sinogram=VOLUME[:, 0], angles_deg=ANGLES, exposure=0.75)
    assert turn_deg(path) == pytest.approx(4.5)
    assert turn_deg(path, exposure=0) == 0


@pytest.mark.parametrize(
    ("value", "unit"), [(50, ""), (-0.5, ""), (np.nan, ""), ([0.1, 0.2], ""), ("long", ""), (0.1, "s")]
)
def test_what_cannot_be_a_share_is_ignored(tmp_path, value, unit):
    arrays = {"sinogram": VOLUME[:, 0], "angles_deg": ANGLES, "exposure": value}
    share, warnings = stated(write_hdf5(tmp_path / "a.h5", arrays, {"exposure": {"units": unit}}))
    assert share is None
    assert "ignoring its exposure" in warnings[0]


@pytest.mark.parametrize(("shares", "warned"), [((0.52, 0.5, 0.48), False), ((1, 0.5, 0), True)])
def test_the_parts_of_a_series_have_one_share(tmp_path, shares, warned):
    for n, share in enumerate(shares):
        write_npz(tmp_path / f"part{n}.npz", sinogram=VOLUME[:, n], angles_deg=ANGLES, exposure=share)
    with collecting_warnings() as warnings:
        assert turn_deg(sorted(tmp_path.iterdir())) == pytest.approx(3)
    assert any("--exposure" in warning for warning in warnings) == warned


@pytest.mark.parametrize(
    ("datasets", "share"),
    [
        (FLY | CLOCK, 0.75),
        (FLY | SPEED, 0.75),
        (FLY | {CAMERA + "acquire_period": 0.2}, 0.75),
        (FLY | SPEED | {CAMERA + "acquire_period": 0.15}, 0.75),
        (FLY | CLOCK | {ACQUISITION + "rotation/speed": 90.0}, 0.75),  # the speed of its way back
        (CLOCK | SPEED, 0.75),
        ({}, None),
        (FLY, None),
        (FLY | CLOCK | {CAMERA + "exposure_time": 150}, None),
        (CLOCK, None),
        (CLOCK | {ACQUISITION + "name": "fruit fly"}, None),
        (CLOCK | SPEED | {ACQUISITION + "setup/mode": "Stop-go"}, None),
        (SPEED | {"exchange/times": 0.35 * np.arange(30)}, None),  # it moves, and then rests
    ],
)
def test_data_exchange(tmp_path, datasets, share):
    usual = EXCHANGE | {"exchange/theta": ANGLES, CAMERA + "exposure_time": [0.15]}
    assert stated(write_hdf5(tmp_path / "a.h5", usual | datasets)) == (pytest.approx(share), [])


def test_a_speed_alone_is_only_pointed_out(tmp_path):
    datasets = EXCHANGE | SPEED | {"exchange/theta": ANGLES, CAMERA + "exposure_time": 150}
    share, warnings = stated(
        write_hdf5(tmp_path / "a.h5", datasets, {CAMERA + "exposure_time": {"units": "ms"}})
    )
    assert share is None
    assert "--exposure 0.75" in warnings[0]


@pytest.mark.parametrize(("mode", "share"), [("CONTINUOUS", 0.75), ("STEP", None), ("tomo", None)])
def test_nxtomos_count_time(tmp_path, mode, share):
    times = {DETECTOR + "count_time": np.full(35, 150), DETECTOR + "start_time": 0.2 * np.arange(35)}
    path = write_nxtomo(tmp_path, times | {"e/scan_type": mode}, {DETECTOR + "count_time": {"units": "ms"}})
    assert stated(path) == (pytest.approx(share), [])


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("unit", ["deg", "rad"])
@pytest.mark.parametrize("sweep", [0, 4.5])
@pytest.mark.parametrize("suffix", ["_end", "_increment_set"])
def test_nxtomos_turn_during_an_exposure(tmp_path, sense, unit, sweep, suffix):
    name, scale = "e/sample/rotation_angle", np.pi / 180 if unit == "rad" else 1
    turn = sense * (ALL_ANGLES + sweep) % 360 if suffix == "_end" else sweep
    datasets = {name: scale * sense * ALL_ANGLES, name + suffix: scale * turn}
    found = recording(write_nxtomo(tmp_path, datasets, {name: {"units": unit}}))
    assert (found.exposure or 0) == pytest.approx(sweep / 6)
    assert_allclose(found.angles / scale, sense * (ANGLES + sweep / 2))


@pytest.mark.parametrize(("motion", "share"), [("CONTINUOUS", 0.6), ("STEP AND SHOOT", None)])
def test_skyscan(tmp_path, motion, share):
    keys = {"Type of Detector Motion": motion, "Exposure (ms)": 1000, "Frame Averaging": "ON (3)"}
    path = write_skyscan(tmp_path, np.ones((12, 8, 8)), **keys, **{"Scan duration": "0h:1m:0s"})
    assert stated(path)[0] == pytest.approx(share)
