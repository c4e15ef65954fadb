"""Flaws of the detector and the beam: each is taken out of the data, and clean data stay as they are."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrlr_torch as mrlr
from mrlr_torch.corrections.base import of_views
from mrlr_torch.corrections.choice import CORRECTIONS, HELP, allowed, forced
from mrlr_torch.corrections.coarse import binned
from mrlr_torch.corrections.zingers import Zingers
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.views import Views
from tests.corrections.scenes import GOLDEN, body, noisy, scan_of

BINS = 64
ANGLES = {"turns": 6.03 * np.arange(180), "half": 1.5 * np.arange(120), "golden": GOLDEN * np.arange(96)}
TUBE = [(0, 0, 0.5, 1.0, 0, 0), (0, 0, 0.42, -1.0, 0, 0)]
SCENES = {
    "moving": body(27, seed=1, speed=0.3),
    "grains": body(27, seed=2, inclusions=60, grain=0.06, speed=0.1),
    "tube": body(27, seed=3, more=TUBE),
    "wide": body(48, seed=5, inclusions=16, speed=0.2),
}
TURNS = ANGLES["turns"]
CLEAN = noisy(SCENES["moving"].sinogram(TURNS, BINS))


def mend(sinogram, degrees=TURNS, force=None, offset=0.0):
    """The mended values, which of them count, and the notes, with a question mark on the name of a doubt."""
    views, notes = FramedViews.of(scan_of(sinogram, degrees, offset=offset)).views, {}
    for name, kind in of_views().items():
        if flaw := kind.estimate(views, name == force):
            views = flaw.applied_to(views)
            notes |= {key: text for key, text in ((name, flaw.note), (f"{name}?", flaw.doubt)) if text}
    return (block := views.read()).values[:, 0], block.weights[:, 0] > 0, notes


def rings(offsets, scene, degrees=TURNS):
    """What offsets add to an image, relative to the sample."""
    scan = scan_of(np.tile(offsets, (len(degrees), 1)), degrees)
    places = torch.arange(BINS) - (BINS - 1) / 2
    image = mrlr.fbp(scan.geometry, scan.sinogram, pad=False)[0, places.hypot(places[:, None]) < 30]
    return float(image.norm() / scene.frames(1, BINS).norm())


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("angles", ANGLES)
def test_clean_scans_stay_as_they_are(scene, angles):
    exact = SCENES[scene].sinogram(ANGLES[angles], BINS)
    for sinogram in (exact, noisy(exact), noisy(exact, photons=500)):
        values, valid, notes = mend(sinogram, ANGLES[angles])
        assert notes == {} and valid.all() and np.array_equal(values, sinogram.astype("f4"))


@given(st.integers(0, 10**6))
def test_saturated_pixels_are_masked_and_little_else(seed):
    hits = np.random.default_rng(seed).random(CLEAN.shape) < 1e-3
    hits[seed % 180, seed % BINS] = True
    values, valid, notes = mend(np.where(hits, -1.1, CLEAN))
    assert list(notes) == ["zingers"] and not valid[hits].any()
    assert (~valid).sum() <= 2 * hits.sum() and np.abs(values - CLEAN).max() < 0.15


def test_a_wire_is_no_zinger():
    wire = body(27, more=[(0.4, 0.3, 0.02, 10, 0, 0)])
    assert "zingers" not in mend(noisy(wire.sinogram(TURNS, BINS)))[2]


@pytest.mark.parametrize("kind", ["shutter", "zeros", "no sample"])
def test_lost_views_are_masked_and_named(kind):
    lost, sinogram = [7, 40, 41, 42], CLEAN.copy()
    sinogram[lost] = {
        "shutter": noisy(np.full((4, BINS), 7.0)),
        "zeros": 0,
        "no sample": noisy(0 * CLEAN[:4]),
    }[kind]
    values, valid, notes = mend(sinogram)
    assert list(notes) == ["lost-views"] and "7, 40-42" in notes["lost-views"]
    assert np.flatnonzero(~valid.all(1)).tolist() == lost
    assert np.abs(values - CLEAN)[lost].mean() < 0.05


@pytest.mark.parametrize("response", [lambda p: 0 * p + 0.5, lambda p: p * (1 + 0.8 * (p > 0.8))])
def test_an_erratic_pixel_is_masked(response):
    degrees = ANGLES["turns"]
    clean = noisy(body(18, centre=(0.5, 0)).sinogram(degrees, BINS))
    sinogram = clean.copy()
    sinogram[:, 40] = response(clean[:, 40])
    values, valid, notes = mend(sinogram, degrees)
    assert "column(s) 40" in notes["bad-pixels"] and not valid[:, 40].any()
    assert np.abs(values - clean)[:, 40].mean() < 0.04  # interpolated from its neighbours


@pytest.mark.parametrize("flicker", [0, 0.03])
def test_drift_goes_and_a_gain_of_contrast_stays(flicker):
    gaining = CLEAN * np.linspace(1, 1.3, 180)[:, None]
    beam = np.linspace(0, 0.2, 180) + flicker * np.random.default_rng(0).standard_normal(180)
    assert mend(gaining)[2] == {}
    values, _, notes = mend(gaining + beam[:, None])
    assert list(notes) == ["drift"]
    assert values.reshape(6, -1).sum(1) == pytest.approx(gaining.reshape(6, -1).sum(1), rel=0.005)


def test_without_air_a_flicker_goes_and_a_fade_needs_force():
    clean, ramp = noisy(body(48, seed=5).sinogram(TURNS, BINS)), np.linspace(0, 0.2, 180)[:, None]
    flicker = 0.03 * np.random.default_rng(0).standard_normal((180, 1))
    values, _, notes = mend(clean + ramp + flicker)
    assert list(notes) == ["drift", "drift?"] and (values - clean - ramp).mean(1).std() < 0.5 * flicker.std()
    assert np.abs((mend(clean + ramp, force="drift")[0] - clean).mean(1)).max() < 0.01
    assert "drift" not in mend(clean * (1 + ramp))[2]


@pytest.mark.parametrize("cell", [1.1, 1.5, 2.5])
def test_a_wide_cell_that_fills_is_no_drift(cell):
    sample, time = body(16, seed=1).sinogram(TURNS, BINS), np.linspace(0, 1, 180)[:, None]
    liquid = 0.3 * np.sqrt(1 - (np.linspace(-1, 1, BINS) / cell) ** 2)
    assert list(mend(noisy(sample + time * liquid))[2]) == ["drift?"]
    assert list(mend(noisy(sample + time * 0.3))[2]) == ["drift"]


@pytest.mark.parametrize("off_axis", [0, 0.01, 0.04])
@pytest.mark.parametrize("offset", [0, 0.25, -15.8])
def test_layers_about_the_axis_are_no_stripes(off_axis, offset):
    walls = [(off_axis, 0, r - d / 25, 2 - 4 * d, 0, 0) for r in np.arange(0.95, 0.1, -0.13) for d in (0, 1)]
    clean = noisy(body(27 - offset, inclusions=0, more=walls).sinogram(TURNS, BINS, 31.5 + offset))
    assert mend(clean, offset=offset)[2].keys() <= {"stripes?"}


def test_in_an_offset_scan_a_wall_is_told_from_a_stripe():
    wall = [(0, 0, 1.02, 4, 0, 0), (0, 0, 0.99, -4, 0, 0)]
    clean = noisy(body(44, more=wall).sinogram(TURNS, BINS, 11.5))
    assert "stripes" not in mend(clean, offset=-20)[2]
    values, _, notes = mend(clean + 0.1 * (np.arange(BINS) == 40), offset=-20)
    assert "column(s) 40" in notes["stripes"] and np.abs(values - clean).max() < 0.02


def test_beads_that_race_along_the_axis_are_no_zingers():
    degrees, u, z = GOLDEN * np.arange(30), np.arange(24) - 11.5, np.arange(100)[:, None]
    places = [(6 * np.cos(angle), 3 * n + 5) for n, angle in enumerate(np.deg2rad(degrees))]
    host = 0.04 * np.sqrt((100 - u**2).clip(0)) + 0 * z
    beads = np.array([host + 0.6 * np.exp(-((u - x) ** 2) - (z - height) ** 2) for x, height in places])
    beam = mrlr.ParallelBeam(angles_rad=np.deg2rad(degrees), bins=24, rows=100, image_shape=(100, 24, 24))

    def estimate(lines, force=False):
        return Zingers.estimate(Views.of(noisy(lines), np.ones_like(lines), beam), force)

    assert not estimate(beads).note and "move fast" in estimate(beads).doubt and estimate(beads, True).note
    hits = np.random.default_rng(0).random(beads.shape) < 4e-4
    assert len(estimate(host + 0.6 * hits).spikes) > 0.9 * hits.sum()


def test_starved_rays_count_for_little_and_a_dense_wire_in_full(caplog):
    scene = body(27, seed=1, more=[(0.4, 0, 0.12, 60, 0, 0)])
    exact = scene.sinogram(TURNS, BINS)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-exact) + 4) - 3.5
    places = torch.arange(BINS) - 31.5
    tissue, truth = (places - 10.8).hypot(places[:, None]) > 6, scene.frames(1, BINS)
    scan = scan_of(-np.log(counts.clip(0.5) / 2e4), TURNS)
    errors = [
        (mrlr.run(scan, mrlr.Method(name="tv", corrections=choice)).image - truth)[:, tissue].norm()
        for choice in ("auto", "none")
    ]
    assert errors[0] < errors[1] / 3 and "starved of photons" in caplog.text
    for lines in (exact, exact + 0.01 * np.random.default_rng(0).standard_normal(exact.shape), 50 * CLEAN):
        assert "starved-rays" not in mend(lines)[2]


@pytest.mark.parametrize(("bins", "wire"), [(64, (0.4, 0, 0.12, 60, 0, 0)), (256, (0.4, 0, 0.04, 200, 0, 0))])
@pytest.mark.parametrize("misplaced", [False, True])
def test_metal_neither_hides_nor_feigns_a_wrong_geometry(bins, wire, misplaced):
    exact = body(27 * bins / 64, seed=1, more=[wire]).sinogram(TURNS, bins)
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-exact) + 4) - 3.5
    lines = np.roll(-np.log(counts.clip(0.5) / 2e4), misplaced * bins // 10, -1)
    notes = mrlr.run(scan_of(lines, TURNS), mrlr.Method(name="fbp")).notes
    assert "starved-rays" in notes and ("no image fits" in notes.get("warning", "")) == misplaced


def test_a_binned_ray_has_the_weight_of_its_variance():
    weights = torch.tensor([1, 1, 0.25, 1, 0, 0.5, 0, 0]).expand(1, 3, 8)
    scan = replace(scan_of(np.ones((3, 8)), TURNS[:3]), ray_weights=weights)
    assert binned(scan, 2).ray_weights[0, 0].tolist() == pytest.approx([1, 2 / (4 + 1), 0.25, 0])


@pytest.mark.parametrize(
    ("scene", "angles", "left"), [("moving", "turns", 0.4), ("wide", "half", 0.5), ("grains", "golden", 0.7)]
)
def test_stripes_all_over_the_detector(scene, angles, left):
    scene, degrees = SCENES[scene], ANGLES[angles]
    clean = noisy(scene.sinogram(degrees, BINS))
    offsets = 0.02 * np.random.default_rng(1).standard_normal(BINS)
    values, _, notes = mend(clean + offsets, degrees)
    assert list(notes) == ["stripes", "stripes?"]  # what is left of such strong stripes still matters
    assert rings((values - clean).mean(0), scene, degrees) < left * rings(offsets, scene, degrees)


@pytest.mark.parametrize("degrees", [GOLDEN * np.arange(192), np.arange(180.0)], ids=["turns", "half"])
def test_the_radial_shading_of_a_moving_pack_is_not_taken_for_rings(degrees):
    clean = noisy(body(42, seed=2, inclusions=100, grain=0.05, speed=0.15).sinogram(degrees, 96))
    offsets = 0.02 * np.random.default_rng(0).standard_normal(96)
    assert np.linalg.norm((mend(clean + offsets, degrees)[0] - clean).mean(0)) < 0.9 * np.linalg.norm(offsets)


def test_a_tube_on_the_axis_survives_the_removal_of_stripes():
    clean = noisy(SCENES["tube"].sinogram(TURNS, BINS))
    values, _, notes = mend(clean + 0.02 * np.random.default_rng(2).standard_normal(BINS))
    places = torch.arange(BINS) - (BINS - 1) / 2
    wall = (places.hypot(places[:, None]) / 27 - 0.46).abs() < 0.03
    found, expected = (
        mrlr.fbp((s := scan_of(y, TURNS)).geometry, s.sinogram)[0, wall].mean() for y in (values, clean)
    )
    assert "stripes" in notes and float(found) == pytest.approx(float(expected), rel=0.05)


def test_single_stripes_and_bands_change_only_their_columns():
    offsets = np.zeros(BINS)
    offsets[15], offsets[22:25], offsets[44] = 0.1, 0.06, -0.08
    values, _, notes = mend(CLEAN + offsets)
    assert "15, 22-24, 44" in notes["stripes"]
    assert np.abs(values - CLEAN)[:, offsets == 0].max() < 1e-6 < np.abs(values - CLEAN).max() < 0.015


def test_a_view_that_frames_share_is_mended_in_all_of_them():
    sinogram = CLEAN.copy()
    sinogram[25, 30] = -1
    scan = replace(scan_of(sinogram, TURNS), ray_weights=torch.tensor(0.5)).windows(20, 10)
    mended = mrlr.run(scan, mrlr.Method(name="fbp", corrections="zingers")).scan
    assert (mended.ray_weights != 0.5).nonzero().tolist() == [[1, 15, 30], [2, 5, 30]]
    assert mended.sinogram[1, 15, 30] == mended.sinogram[2, 5, 30] == pytest.approx(CLEAN[25, 30], abs=0.05)


@pytest.mark.parametrize("name", ["roll", "tilt"])
def test_the_roll_has_two_names_and_is_stored_as_tilt(name):
    assert allowed(name) == forced(f"force-{name}") == {"tilt"}
    assert allowed(f"no-{name}") == set(CORRECTIONS) - {"tilt"}
    assert "roll" in HELP and "tilt" not in HELP
    assert mrlr.Method(corrections=f"no-{name}").corrections == f"no-{name}"  # a run's identity has this text


def test_the_choice_of_corrections():
    assert allowed("no-drift, no_lost_views") == set(CORRECTIONS) - {"drift", "lost-views"}
    assert allowed("force-drift") == set(CORRECTIONS) and allowed("none,force-drift") == {"drift"}
    for choice, message in [
        ("strips", "did you mean 'stripes'"),
        ("drift,no-axis", "one or the other"),
        ("force-drift,no-drift", "both forces and leaves out"),
        ("force-flats", "correction to force"),
        ("rol", "did you mean 'roll'"),
        ("force-tilt,no-roll", "both forces and leaves out roll"),
    ]:
        with pytest.raises(mrlr.InputError, match=message):
            mrlr.Method(corrections=choice)
