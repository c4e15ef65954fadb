"""Samples that do not fit, axes that are off, and geometries that are wrong."""

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.corrections.geometry_checks import curved_detector
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.pipeline import stages
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan.views import Views
from tests.corrections.scenes import GOLDEN, body, noisy, scan_of
from tests.io import files
from tests.operators.exact import distance

HALF, TURN, TURNS = 2.0 * np.arange(90), 3.0 * np.arange(120), 12.1 * np.arange(120)
TV = {"name": "tv", "weight": 1e-4, "time_weight": 2e-4}
FAN = {"source_origin": 100.0, "origin_detector": 0.0, "detector_pixel": 1.0}


def image(scan, **settings):
    return mrlr.run(scan, mrlr.Method(**settings)).image


def load(tmp_path, sinogram, degrees, arrays=None, **options):
    arrays = {"sinogram": sinogram, "angles_deg": degrees} | (arrays or {})
    return mrlr.load(files.write_npz(tmp_path / "scan.npz", **arrays), **options)


def axis_of(scan):
    return (scan.geometry.bins - 1) / 2 + scan.geometry.axis_offset_bins


@pytest.mark.parametrize(("radius", "source", "limit"), [(36, None, 0.07), (43, None, 0.12), (34, 150, 0.1)])
@pytest.mark.parametrize("settings", [TV, {"name": "fbp"}], ids=["tv", "fbp"])
def test_a_sample_wider_than_the_detector(radius, source, limit, settings):
    scene = body(radius, seed=2)
    scan = scan_of(noisy(scene.sinogram(TURN, 48, source=source or 1e7)), TURN, source=source)
    assert scene.error(image(scan, **settings)) < limit * (1.5 if settings != TV else 1)
    assert scene.error(image(scan, **settings, corrections="no-truncation")) > 0.3


def test_a_moving_sample_is_as_good_as_on_a_grid_that_holds_it():
    scene = body(36, seed=3, inclusions=14, speed=0.2)
    sinogram = noisy(scene.sinogram(TURNS, 48))
    outcome = mrlr.run(scan := scan_of(sinogram, TURNS, 20), mrlr.Method(**TV))
    large = image(scan_of(sinogram, TURNS, 20, size=80), **TV, corrections="none")
    assert scene.error(outcome.image) < 1.1 * scene.error(large, within=23)
    assert outcome.scan.residual(scan.operator()(outcome.image)) < 0.05

    def memory(corrections):
        run = Run(scan, Settings(method=mrlr.Method(**TV, corrections=corrections)))
        admitted = stages.begin(run)
        return stages.corrected(run, admitted, stages.load(run, admitted)).plan.memory

    assert 1.2 < memory("auto") / memory("none") < 1.6


def test_a_size_that_crops_the_sample_gives_the_middle_of_the_whole():
    scene = body(29, seed=4)
    sinogram = noisy(scene.sinogram(HALF, 64))
    whole, cropped = (image(scan_of(sinogram, HALF, size=size), **TV) for size in (64, 32))
    assert scene.error(cropped) < 1.25 * scene.error(whole, within=15) + 0.01


def balls_in_a_cone(balls, rows, bins=32, source=60.0, degrees=TURN[::2], roll=0.0, rise=0.0):
    """With the detector on the axis. Balls are (x, y, z, radius, density)."""
    angles = np.deg2rad(degrees)[:, None, None, None]
    across = np.concatenate([np.cos(angles), np.sin(angles), 0 * angles], -1)
    back, up = np.concatenate([np.sin(angles), -np.cos(angles), 0 * angles], -1), np.array([0, 0, 1.0])
    u, v = (np.arange(bins) - (bins - 1) / 2)[:, None], (np.arange(rows) - (rows - 1) / 2)[:, None, None]
    u, v = u * np.cos(roll) + v * np.sin(roll), v * np.cos(roll) - u * np.sin(roll)
    lift = rise * up * (angles / (2 * np.pi) - 0.5)
    views = files.chords(u * across + v * up + lift, source * back + lift, balls)
    geometry = mrlr.ConeBeam(
        angles_rad=np.deg2rad(degrees),
        bins=bins,
        rows=rows,
        image_shape=(rows, bins, bins),
        source_origin=source,
        origin_detector=0,
    )
    return mrlr.Scan(torch.tensor(views[None]).float(), geometry)


def test_a_cone_beams_sample_is_taller_than_the_volume():
    scan = balls_in_a_cone([(0, 0, 0, 14.5, 0.03)], rows=14)
    z, y, x = torch.meshgrid([torch.arange(n) - (n - 1) / 2 for n in (14, 32, 32)], indexing="ij")
    inside = (x**2 + y**2 + z**2).sqrt() < 13
    errors = [
        distance(found := image(scan, **TV, corrections=choice)[0, inside], torch.full_like(found, 0.03))
        for choice in ("auto", "none")
    ]
    assert errors[0] < 0.05 and errors[1] > 3 * errors[0]


@pytest.mark.parametrize("settings", [TV, {"name": "fbp"}], ids=["tv", "fbp"])
@pytest.mark.parametrize("axis", [7.0, 40.0])
def test_a_turn_about_an_axis_near_the_edge_gives_the_doubled_field(settings, axis, tmp_path):
    scene = body(36, seed=1)
    scan = load(tmp_path, noisy(scene.sinogram(TURN, 48, axis)), TURN)
    assert scan.geometry.image_shape == (82, 82) and list(dict(scan.notes)) == ["axis", "field"]
    assert scene.error(image(scan, **settings), within=39) < 0.1


@pytest.mark.parametrize("degrees", [np.arange(220.0), 30 - np.arange(280.0)], ids=["short", "backwards"])
def test_fbp_of_a_short_fan_scan_is_as_good_as_of_a_turn(degrees):
    scene = body(28, seed=1)
    short, full = (
        scan_of(scene.sinogram(d, 64, source=100), d, source=100) for d in (degrees, np.arange(360.0))
    )
    errors = [scene.error(mrlr.fbp(scan.geometry, scan.sinogram)) for scan in (short, full)]
    assert errors[0] < 1.15 * errors[1] < 0.08


def test_fbp_leaves_the_corners_empty():
    scan = scan_of(body(28).sinogram(HALF, 64), HALF)
    found = mrlr.fbp(scan.geometry, scan.sinogram)[0]
    assert abs(found[:4, :4].mean()) < 0.01 * found[28:36, 28:36].mean()


@pytest.mark.parametrize(
    ("degrees", "arrays", "speed"),
    [
        (TURN, FAN, 0),
        (np.arange(225.0), FAN, 0),
        (HALF, {}, 0),
        (TURNS, FAN, 0.3),
        (GOLDEN * np.arange(150), {}, 0.2),
    ],
    ids=["fan", "short fan", "half a turn", "moving in a fan", "moving"],
)
def test_an_axis_that_nothing_states_is_found(degrees, arrays, speed, tmp_path):
    sinogram = noisy(
        body(24, seed=2, speed=speed).sinogram(degrees, 64, 35.2, arrays.get("source_origin", 1e7))
    )
    sinogram[11], sinogram[5, 20] = 6, -1  # a lost view and a zinger
    assert axis_of(load(tmp_path, sinogram, degrees, arrays)) == pytest.approx(35.2, abs=0.3)
    assert axis_of(load(tmp_path, sinogram, degrees, arrays, corrections="no-axis")) == 31.5


@pytest.mark.parametrize("degrees", [HALF, TURN, TURNS], ids=["half", "turn", "turns"])
@pytest.mark.parametrize("speed", [(0.3, 0), (0, 0.3), (-0.4, 0.3)])
def test_motion_never_moves_the_axis(degrees, speed, tmp_path):
    scene = body(20, seed=1)
    scene.discs[:, 4:] = speed
    assert axis_of(load(tmp_path, noisy(scene.sinogram(degrees, 64)), degrees)) == 31.5


def test_a_steady_drift_does_not_bias_an_axis_that_is_asked_for(tmp_path):
    scene = body(20, seed=1)
    scene.discs[:, 4:] = 0.1, 0.3
    scan = load(tmp_path, noisy(scene.sinogram(TURN, 64, 33.4)), TURN, axis="auto")
    assert axis_of(scan) == pytest.approx(33.4, abs=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_an_unsure_axis_is_right_or_warned_of(seed, tmp_path, caplog):
    for step in (8.0, 7.5):  # only the second has opposite views
        degrees = step * np.arange(96)
        sinogram = noisy(body(200, seed, inclusions=150, grain=0.02).sinogram(degrees, 128, 70.3))
        caplog.clear()
        right = abs(axis_of(load(tmp_path, sinogram, degrees, axis="auto")) - 70.3) < 0.5
        warned = "uncertain" in caplog.text
        assert right or warned if step == 8 else right and not warned


BALLS = [
    (5, 2, 9, 4, 0.05),
    (-6, -4, -9, 4, 0.05),
    (0, 7, 0, 4, 0.05),
    (-4, 1, 5, 5, 0.03),
    (3, -5, -4, 5, 0.03),
]


def test_the_correction_of_the_roll_is_chosen_by_either_name():
    rolled = balls_in_a_cone(BALLS, 32, source=300, roll=np.deg2rad(4))
    new, old, off = (
        mrlr.run(rolled, mrlr.Method(name="fbp", corrections=choice))
        for choice in ("roll", "tilt", "no-roll")
    )
    assert "tilt" in new.notes and "tilt" not in off.notes
    assert new.notes == old.notes and torch.equal(new.image, old.image)


def test_a_rolled_detector_is_turned_back():
    upright, rolled = (balls_in_a_cone(BALLS, 32, source=300, roll=np.deg2rad(roll)) for roll in (0, 4))
    outcome, expected = mrlr.run(rolled, mrlr.Method(name="fbp")), image(upright, name="fbp")
    assert abs(float(outcome.notes["tilt"].split()[4].rstrip("°,"))) == pytest.approx(4, abs=0.4)
    found, plain, expected = (
        torch.nn.functional.avg_pool3d(volume, 2, 1)  # single rays through such small balls alias
        for volume in (outcome.image, image(rolled, name="fbp", corrections="none"), expected)
    )
    assert distance(found, expected) < 0.7 * distance(plain, expected)


@pytest.mark.parametrize("degrees", [TURN, np.arange(0, 220, 2.0)], ids=["turn", "short"])
def test_a_reversed_fan_is_named(degrees):
    sinogram = noisy(body(20, seed=1, centre=(0.3, 0.1)).sinogram(degrees, 64, source=80))
    notes = [
        mrlr.run(scan_of(sinogram, d, source=80), mrlr.Method(name="fbp")).notes for d in (degrees, -degrees)
    ]
    assert notes[0] == {} and "turn the other way" in notes[1]["warning"]


@pytest.mark.parametrize("fault", ["helix", "zero angles", "wrong step", "axis"])
def test_a_geometry_that_cannot_fit_is_warned_of(fault, caplog):
    sinogram = noisy(body(16, seed=1, centre=(0.5, 0.2)).sinogram(TURN, 64))
    scan = {
        "helix": lambda: balls_in_a_cone(BALLS, 32, source=300, rise=10),
        "zero angles": lambda: scan_of(sinogram, 0 * TURN),
        "wrong step": lambda: scan_of(sinogram, 2 * TURN),
        "axis": lambda: scan_of(sinogram, TURN, offset=4),
    }[fault]()
    assert "no image fits" in mrlr.run(scan, mrlr.Method(name="fbp")).notes["warning"]
    assert [record.levelname for record in caplog.records if "no image fits" in record.message] == ["WARNING"]


def test_the_axis_over_turns_whose_angles_nearly_repeat(tmp_path):
    for seed in range(6):
        degrees = 4.5 * np.arange(320) + 0.004 * np.random.default_rng(seed).standard_normal(320)
        sinogram = noisy(body(26, seed).sinogram(degrees, 64, 33.2), seed)
        assert axis_of(load(tmp_path, sinogram, degrees, axis="auto")) == pytest.approx(33.2, abs=0.2)


def test_the_axis_at_few_counts_is_right_or_warned_of_and_near_the_centre(tmp_path, caplog):
    for seed in range(6):
        caplog.clear()
        sinogram = noisy(body(20, seed, inclusions=1).sinogram(HALF, 96) / 3, seed, photons=50)
        off = abs(axis_of(load(tmp_path, sinogram, HALF, axis="auto")) - 47.5)
        assert off < 0.3 or (off < 2 and "uncertain" in caplog.text)


def test_the_axis_of_a_half_fan_with_a_narrow_overlap(tmp_path):
    sinogram = noisy(body(140, seed=1, inclusions=3).sinogram(TURN, 160, 7.3, 500), photons=1e5)
    scan = load(tmp_path, sinogram, TURN, FAN | {"source_origin": 500.0})
    assert axis_of(scan) == pytest.approx(7.3, abs=0.3)


@pytest.mark.parametrize(
    ("degrees", "offset", "source", "lacks"),
    [
        (np.arange(0, 240, 2.0), -20, 200, "part of the image"),
        (np.arange(0, 130, 2.0), 0, None, "the image lacks"),
        (TURN, -20, 200, None),
        (HALF, 0, None, None),
        (np.arange(0, 200, 2.0), 0, 200, None),
        (360 * np.random.default_rng(0).random(12), 0, None, None),
    ],
)
def test_missing_directions_are_warned_of(degrees, offset, source, lacks):
    sinogram = noisy(body(26 - offset, seed=1).sinogram(degrees, 64, 31.5 + offset, source or 1e7))
    scan = scan_of(sinogram, degrees, size=64 - 2 * offset, source=source, offset=offset)
    warning = mrlr.run(scan, mrlr.Method(name="fbp")).notes.get("warning", "")
    assert lacks in warning if lacks else "directions" not in warning


@pytest.mark.parametrize(("step", "trusted"), [(1.8, False), (GOLDEN, True)])
def test_frames_that_lose_to_a_static_image_are_warned_of(step, trusted, caplog):
    degrees = step * np.arange(200)
    scene = body(14, seed=1, speed=0.1)
    mrlr.run(scan_of(noisy(scene.sinogram(degrees, 32), photons=1e5), degrees, 4))
    assert ("static image" not in caplog.text) == trusted


def test_a_virtual_detector_has_no_distance_to_calibrate(tmp_path):
    with pytest.raises(mrlr.InputError, match="virtual detector"):
        load(tmp_path, body(16).sinogram(TURN, 48, source=100), TURN, FAN, calibrate="origin-detector")


@pytest.mark.parametrize(("curved", "source"), [(False, 90), (False, 70), (True, 70)])
def test_the_blur_of_a_fly_scan_is_not_taken_for_a_curved_detector(curved, source):
    step = np.deg2rad(17)
    flat = mrlr.FanBeam(
        angles_rad=step * np.arange(90),
        bins=96,
        image_shape=(64, 64),
        source_origin=source,
        origin_detector=0,
    )
    true = Setup(curved=curved).applied_to(flat, 0).exposed(step)
    movie = 0.03 * mrlr.phantom.Phantom().frames(0.5, 128)
    lines = mrlr.phantom.scan_movie(movie, true, photons=1e5, times=np.zeros(90)).sinogram[0, :, None].numpy()
    assert bool(curved_detector(Views.of(lines, np.ones_like(lines), flat.exposed(step)))) == curved
