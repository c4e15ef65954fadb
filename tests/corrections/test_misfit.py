"""The misfit on held-out views names the flaw that no correction has mended, and is quiet otherwise."""

import logging
import re

import numpy as np
import pytest

import mrlr_torch as mrlr
from mrlr_torch.corrections.effects import effect_of_offsets, effect_of_shifts, effect_of_spikes
from mrlr_torch.errors import collecting_warnings
from mrlr_torch.scan.framed import FramedViews
from tests.corrections.draws import Draw
from tests.corrections.scenes import GOLDEN, body, noisy, scan_of
from tests.io.files import write_npz

TURN = 3.0 * np.arange(120)
SAMPLE = body(26, seed=1, inclusions=12)


def notes_of(scan, corrections="none"):
    return mrlr.run(scan, mrlr.Method(name="fbp", corrections=corrections)).notes


def shifted(shifts):
    views = [SAMPLE.sinogram([angle], 64, 31.5 + shift) for angle, shift in zip(TURN, shifts, strict=True)]
    return np.concatenate(views)


def with_values(where, change):
    lines = SAMPLE.sinogram(TURN, 64)
    lines[where] += change
    return lines


FLAWED = {
    "shifts that go with the angle.*--calibrate shifts": lambda: shifted(1.5 * np.sin(np.deg2rad(2 * TURN))),
    "shifts from view to view.*force-jitter": lambda: shifted(np.arange(120) % 5 - 2),
    "(all views share|columns).*--axis": lambda: shifted(np.full(120, 1.0)),
    "columns.*force-stripes": lambda: with_values(np.s_[:, 20:23], 0.2),
    "single views, such as 40, 77,": lambda: with_values(np.s_[[40, 77], 20:30], 0.5),
}


@pytest.mark.parametrize("advice", FLAWED)
def test_the_warning_says_how_much_and_where_and_names_the_remedy(advice):
    warning = notes_of(scan_of(noisy(FLAWED[advice]()), TURN))["warning"]
    assert re.search(advice, warning)
    missed, noise = map(float, re.findall(r"([\d.]+)%", warning)[:2])
    assert missed > 2 * noise > 0


def test_a_frame_in_which_the_sample_jumps_is_named():
    degrees = GOLDEN * np.arange(240)
    before, after = (body(26, seed, inclusions=12).sinogram(degrees, 64) for seed in (1, 2))
    lines = np.where(np.arange(240)[:, None] < 150, before, after)
    assert "frame(s) 2" in notes_of(scan_of(noisy(lines), degrees, window=60))["warning"]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("window", "photons"), [(12, 1e6), (30, 500), (120, 2e4)])
def test_few_views_noise_and_slow_motion_are_no_flaw(seed, window, photons):
    degrees = GOLDEN * np.arange(120)
    lines = body(26, seed, inclusions=12, speed=0.1).sinogram(degrees, 64, source=[1e7, 150][seed % 2])
    scan = scan_of(noisy(lines, seed, photons), degrees, window, source=[None, 150][seed % 2])
    assert notes_of(scan) == {}


def test_the_estimated_effects_are_near_the_change_of_the_image():
    clean = scan_of(SAMPLE.sinogram(TURN, 64), TURN)
    views = FramedViews.of(clean).views
    stripes = 0.01 * np.random.default_rng(0).standard_normal(64)
    spikes = 6 * np.arange(20), np.random.default_rng(0).integers(10, 54, 20)
    wobble = 0.5 * 2**0.5 * np.sin(np.deg2rad(3 * TURN))
    image = mrlr.fbp(clean.geometry, clean.sinogram)
    for lines, effect in [
        (with_values(np.s_[:], stripes), effect_of_offsets(views, 0.01)),
        (with_values(spikes, 0.5), effect_of_spikes(views, np.full(20, 0.5))),
        (shifted(wobble), effect_of_shifts(views, 0.5)),
    ]:
        change = mrlr.fbp(clean.geometry, scan_of(lines, TURN).sinogram) - image
        assert 0.45 < effect / float(change.norm() / image.norm()) < 2.2


def run_of(draw, folder):
    window = draw.write(folder / "scan.npz")
    with collecting_warnings() as warnings:
        return notes_of(mrlr.load(folder / "scan.npz").windows(window), "auto"), warnings


@pytest.mark.parametrize(("seed", "name"), [(5016, "stripes"), (5030, "drift"), (5091, "zingers")])
def test_a_slight_doubt_is_a_note(seed, name, tmp_path):
    notes, warnings = run_of(Draw.of(seed), tmp_path)
    assert f"{name} (slight doubt)" in notes and not warnings


@pytest.mark.parametrize(("seed", "name"), [(5112, "stripes"), (5093, "drift")])
def test_a_doubt_that_matters_is_a_warning(seed, name, tmp_path):
    notes, warnings = run_of(Draw.of(seed).flawed(), tmp_path)
    assert notes[f"{name}?"] in warnings


@pytest.mark.parametrize("flaws", [("axis",), ()])
def test_an_axis_that_is_off_beyond_chance_is_named_although_the_views_match_poorly(flaws, tmp_path):
    draw = Draw.of(6221)  # a wide sample changes during half a turn
    warnings = run_of(draw.flawed(*flaws) if flaws else draw, tmp_path)[1]
    assert any("axis may face column" in warning for warning in warnings) == bool(flaws)


@pytest.mark.parametrize(
    ("step", "options", "hinted"),
    [(12.1, {}, True), (12.1, {"exposure": 0}, False), (12.1, {"exposure": 1}, False), (2, {}, False)],
)
def test_large_steps_get_a_hint_at_the_exposure(step, options, hinted, tmp_path, caplog):
    degrees = step * np.arange(120)
    lines = noisy(body(30, inclusions=40).sinogram(degrees, 64))
    path = write_npz(tmp_path / "scan.npz", sinogram=lines, angles_deg=degrees)
    with caplog.at_level(logging.INFO), collecting_warnings() as warnings:
        mrlr.run_file(path, tmp_path / "out.npy", {"method": "fbp", **options})
    assert ("--exposure models it" in caplog.text) == hinted
    assert not any("--exposure models it" in warning for warning in warnings)
