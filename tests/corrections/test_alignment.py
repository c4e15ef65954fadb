"""Jitter, the stage's speed and fitted parameters are found where they are, and nowhere else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrlr_torch as mrlr
from mrlr_torch.corrections.jitter import Jitter
from mrlr_torch.corrections.roll import Tilt
from mrlr_torch.corrections.speed import Speed
from mrlr_torch.errors import collecting_warnings
from mrlr_torch.scan.framed import FramedViews
from tests.corrections.draws import Draw, attempt
from tests.geometry.orbits import BALLS, error, noisy, picture, poses, shadows
from tests.io.files import write_npz

RNG = np.random.default_rng(1)
GRAINS = np.c_[RNG.uniform(-13, 13, (24, 2)), np.zeros(24), RNG.uniform(1.5, 3, 24), np.full(24, 0.03)]
SAMPLE = np.vstack([(0, 0, 0, 22, 0.02), GRAINS])
ORDERS = {
    "half": np.arange(0, 180, 1.25),
    "turns": np.arange(160) * 9.1,
    "golden": np.arange(150) * 111.246 % 360,
}


def moved(offsets, parts=slice(None), balls=SAMPLE):
    """The balls, of which these parts follow a path in time."""

    def at(time):
        now = balls.copy()
        now[parts, :3] += offsets(time)
        return now

    return at


def spun(degrees, parts):
    def at(time):
        now, turn = SAMPLE.copy(), np.exp(1j * np.deg2rad(degrees) * time)
        places = (now[parts, 0] + 1j * now[parts, 1]) * turn
        now[parts, 0], now[parts, 1] = places.real, places.imag
        return now

    return at


MOTIONS = {
    "still": SAMPLE,
    "drifting": moved(lambda t: (5 * t - 2, -3 * t, 0)),
    "circling": moved(lambda t: (3 * np.cos(25 * t), 3 * np.sin(25 * t), 0)),
    "slipping": moved(lambda t: (3 * (t > 0.4), 0, 0)),
    "vibrating": moved(lambda t: (np.sin(200 * t), 0, 0)),
    "one fast grain": moved(lambda t: (6 * np.cos(300 * t), 6 * np.sin(400 * t), 0), slice(1, 2)),
}


def write(path, degrees, balls=SAMPLE, source=None, bins=60, rows=1, stated=None, **setup):
    views = noisy(shadows(poses(degrees, source, **setup), rows, bins, not source, balls=balls))
    ends = {"source_origin": source, "origin_detector": 0, "detector_pixel": 1} if source else {}
    return write_npz(
        path / "a.npz", projections=views, angles_deg=degrees if stated is None else stated, **ends
    )


def views_of(path):
    return FramedViews.of(mrlr.load(path, corrections="none")).views


def shaking(degrees, size=1.0):
    """Shifts without the part that only moves the image."""
    shifts = size * np.random.default_rng(2).standard_normal((len(degrees), 2))
    waves = np.stack([np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))], 1)
    return shifts - waves @ np.linalg.lstsq(waves, shifts, rcond=None)[0] * [1, 0] - shifts.mean(0) * [0, 1]


@pytest.mark.parametrize("source", [None, 120])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("motion", MOTIONS)
def test_motion_is_neither_jitter_nor_speed(tmp_path, motion, order, source):
    views = views_of(write(tmp_path, ORDERS[order], MOTIONS[motion], source))
    assert not isinstance(Jitter.estimate(views), Jitter) and not isinstance(Speed.estimate(views), Speed)


@pytest.mark.slow
@pytest.mark.parametrize(("bins", "limit"), [(60, 0.2), (36, 0.45)])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("motion", ["still", "drifting"])
def test_jitter_is_found_beside_motion_and_in_a_wide_sample(tmp_path, motion, order, bins, limit):
    shifts = shaking(degrees := ORDERS[order]) * [1, 0]
    found = Jitter.estimate(views_of(write(tmp_path, degrees, MOTIONS[motion], 120, bins, shifts=shifts)))
    assert np.std(found.shifts[:, 0] - shifts[:, 0]) < limit


@pytest.mark.parametrize("period", [0.04, 0.11])
def test_breathing_is_no_jitter_but_jitter_along_the_axis_is(tmp_path, period):
    degrees, breathing = (
        np.arange(0, 360, 3.0),
        moved(lambda t: (0, 0, 2 * np.sin(2 * np.pi * t / period)), balls=BALLS),
    )
    assert Jitter.estimate(views_of(write(tmp_path, degrees, breathing, 80, 28, 28))) is None
    if period > 0.1:
        found = Jitter.estimate(
            views_of(write(tmp_path, degrees, breathing, 80, 28, 28, shifts=shaking(degrees)))
        )
        assert (np.std(found.shifts - shaking(degrees), 0) < [0.15, 0.6]).all()


@pytest.mark.parametrize("method", ["mrlr-tv", "fbp"])
def test_a_moving_scan_with_jitter_comes_near_the_steady_one(tmp_path, method):
    degrees, motion = ORDERS["turns"], moved(lambda t: (4 * t, 0, 0), slice(1, 9))
    truth, errors = np.stack([picture((1, 60, 60), balls=motion((n + 0.5) / 4))[0] for n in range(4)]), []
    for size in 0, 1.2:
        scan = mrlr.load(write(tmp_path, degrees, motion, shifts=shaking(degrees, size) * [1, 0])).windows(40)
        outcome = mrlr.run(scan, mrlr.Method(name=method))
        errors.append(error(outcome.image, truth))
        assert ("jitter" in outcome.notes) == bool(size)
    assert errors[1] < 1.25 * errors[0]


def turning_faster(folder, source, excess):
    stated = np.arange(240) * 9.0
    motion = moved(lambda t: (4 * t, 2 * t, 0), slice(1, 5))
    return write(folder, stated * (1 + excess), motion, source, stated=stated)


@pytest.mark.parametrize(("source", "excess"), [(None, 0.008), (120, -0.006)])
def test_a_wrong_speed_is_calibrated_while_a_part_moves(tmp_path, source, excess):
    angles = mrlr.load(turning_faster(tmp_path, source, excess), calibrate="speed").geometry.angles_rad
    assert np.rad2deg(np.diff(np.unwrap(angles[0]))) == pytest.approx(9 * (1 + excess), abs=0.009)


def test_a_right_speed_is_kept_by_its_calibration(tmp_path):
    scan = mrlr.load(turning_faster(tmp_path, None, 0), calibrate="speed")
    assert np.rad2deg(np.diff(np.unwrap(scan.geometry.angles_rad[0]))) == pytest.approx(9, abs=1e-4)


def test_a_sample_that_turns_as_a_whole_is_only_warned_of(tmp_path):
    """Its views are those of a stage that turns too slowly."""
    scan = mrlr.load(write(tmp_path, np.arange(240) * 9.0, spun(15, slice(None)))).windows(40)
    outcome = mrlr.run(scan, mrlr.Method(name="fbp"))
    assert "speed" not in outcome.notes
    assert "turns by 15°" in outcome.notes["speed?"] and "--calibrate speed" in outcome.notes["speed?"]
    assert_allclose(
        outcome.image, mrlr.run(scan, mrlr.Method(name="fbp", corrections="none")).image, atol=1e-6
    )


def test_the_first_view_keeps_its_angle_when_the_speed_is_corrected(tmp_path):
    degrees = 20 + 9.0 * np.arange(80)
    mended = Speed("", 0.01).applied_to(views_of(write(tmp_path, degrees)))
    assert_allclose(np.rad2deg(mended.angles), 20 + 9.09 * np.arange(80), atol=1e-3)


def middle_of(phantom, cut, excess=0.0):
    """The views of eight turns, without so many bins on either side."""
    scan = mrlr.phantom.simulate(phantom, size=96, views=240, step_deg=12.12, window=240, noise=0.005)
    bins = (lines := scan.data[..., cut:-cut].contiguous()).shape[-1]
    beam = mrlr.ParallelBeam(
        angles_rad=scan.geometry.angles_rad / (1 + excess), bins=bins, image_shape=(bins, bins)
    )
    return FramedViews.of(mrlr.Scan(lines, beam)).views


def test_a_wrong_speed_is_found_in_a_wide_sample_that_keeps_still():
    still = mrlr.phantom.Phantom(seed=1, translation=0, deformation=0, rotation=0)
    assert Speed.calibrated(middle_of(still, 26, -0.008)).excess == pytest.approx(-0.008, abs=5e-4)


def test_shifts_that_chase_particles_and_blur_their_host_are_no_jitter():
    assert "jitter" not in attempt(Draw.of(5027).flawed()).notes


@pytest.mark.parametrize("degrees", [np.arange(0, 180, 3.0), np.arange(0, 360, 6.0)], ids=["half", "whole"])
@pytest.mark.parametrize("direction", [(1, 0), (0, 1)])
def test_a_sample_that_shears_is_no_rolled_detector(tmp_path, degrees, direction):
    heights = np.arange(-12, 13, 3.0)
    column = np.c_[2 * np.cos(heights), 2 * np.sin(heights), heights, np.full(9, 5), np.full(9, 0.03)]
    shear = moved(lambda t: 0.25 * t * np.outer(heights, (*direction, 0)), balls=column)
    assert Tilt.estimate(views_of(write(tmp_path, degrees, shear, bins=32, rows=32))) is None


@pytest.mark.parametrize(("turns", "advice"), [(6, "0:2160"), (2.5, "0:900"), (1, None)])
def test_several_turns_that_are_stated_as_one(tmp_path, turns, advice):
    with collecting_warnings() as warnings:
        mrlr.load(write(tmp_path, np.arange(240) * 1.5 * turns), angles="0:360")
    assert [warning.split()[-1] for warning in warnings] == [advice] * bool(advice)


def test_a_gear_repeats_but_makes_one_turn(tmp_path):
    teeth = [(15 * np.cos(a), 15 * np.sin(a), 0, 4, 0.05) for a in np.arange(6) * np.pi / 3]
    with collecting_warnings() as warnings:
        mrlr.load(write(tmp_path, np.arange(240) * 1.5, np.array(teeth)), angles="0:360")
    assert not warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "setup", "flags"),
    [
        (None, {"lean": 20, "shifts": (1.2, 0)}, {"--axis": 14.7, "--axis-lean": 20}),
        (60, {"roll": -3}, {"--detector-roll": -3}),
        (60, {}, {}),
    ],
)
def test_calibration_logs_flags_that_give_the_same_geometry(tmp_path, source, setup, flags):
    path = write(tmp_path, np.arange(0, 360, 9.0), BALLS, source, 28, 28, **setup)
    scan = mrlr.load(path, calibrate="axis,detector-roll,axis-lean")
    words = dict(scan.notes)["calibration"].partition("geometry:")[2].partition(";")[0].split()
    found = dict(zip(words[::2], map(float, words[1::2]), strict=True))
    for flag, usual in ("--axis", 13.5), ("--axis-lean", 0), ("--detector-roll", 0):
        assert found.get(flag, usual) == pytest.approx(flags.get(flag, usual), abs=0.25)
    again = mrlr.load(
        path, corrections="none", **{flag[2:].replace("-", "_"): x for flag, x in found.items()}
    )
    assert_allclose(again.geometry.vectors(3), scan.geometry.vectors(3), atol=0.02)


def test_heights_that_go_with_the_angle_are_no_jitter(tmp_path):
    """An offset detector sees other parts of a tube from each side, and the views come in a random order."""
    Draw.of(3265).write(path := tmp_path / "scan.npz")
    assert Jitter.estimate(views_of(path)) is None
