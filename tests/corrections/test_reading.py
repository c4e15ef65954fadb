"""Corrections that need the raw counts, and what a run says of its corrections."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mrlr_torch as mrlr
from mrlr_torch.cli import main
from mrlr_torch.io.write import read_result
from tests.corrections.scenes import body, noisy
from tests.io import files

TURN = 3.0 * np.arange(120)
WIDE, WHOLE = (body(radius).sinogram(TURN, 48) for radius in (40, 20))
FADE = 1 - 0.2 * (np.arange(120)[:, None] + 0.5) / 120


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(transmission, levels=(1,), **arrays):
    flats = 1e4 * np.array(levels)[:, None] * np.ones(transmission.shape[-1])
    return files.write_npz(
        Path("scan.npz"), sinogram=1e4 * transmission, flats=flats, angles_deg=TURN, **arrays
    )


def test_a_blank_flat_is_left_out():
    scan = mrlr.load(path := write(np.exp(-WHOLE), (1, 0.001, 1)))
    assert_allclose(scan.sinogram[0], WHOLE, atol=1e-5)
    assert "blank flat(s) 1" in dict(scan.notes)["flats"]
    assert mrlr.load(path, corrections="no-flats").sinogram.min() == pytest.approx(np.log(2 / 3), abs=1e-3)


def test_flats_before_and_after_follow_a_fade_without_any_air():
    assert_allclose(mrlr.load(write(FADE * np.exp(-WIDE), (1, 1, 0.8, 0.8))).sinogram[0], WIDE, atol=1e-5)


def test_flats_that_differ_are_averaged_if_the_views_do_not_follow_them():
    assert_allclose(mrlr.load(write(np.exp(-WIDE), (1.05, 0.95))).sinogram[0], WIDE, atol=1e-5)


def test_an_image_key_tells_when_the_flats_were_taken():
    beam, views = 1e4 * np.ones((1, 48)), 1e4 * np.exp(-WIDE) * np.minimum(FADE + 0.1, 1)
    images = np.concatenate([beam, views[:60], beam, views[60:], 0.9 * beam])[:, None]
    keys = np.r_[1, [0] * 60, 1, [0] * 60, 1]
    angles = np.insert(TURN, [0, 60, 120], 0)
    names = ("e/instrument/detector/data", "e/instrument/detector/image_key", "e/sample/rotation_angle")
    path = files.write_hdf5(Path("scan.nx"), dict(zip(names, (images, keys, angles), strict=True)))
    assert_allclose(mrlr.load(path).sinogram[0], WIDE, atol=1e-5)


def test_the_polynomial_undoes_the_hardening_of_two_energies():
    hardened = -np.log((np.exp(-0.5 * WHOLE) + np.exp(-1.5 * WHOLE)) / 2)
    # The series of p = h + h² / 8 + h³ / 32 + ...
    scan = mrlr.load(write(np.exp(-hardened)), hardening="0.125,0.03125")
    assert np.abs(scan.sinogram[0].numpy() - WHOLE).max() < 0.02 < 0.15 < np.abs(hardened - WHOLE).max()


def test_paganins_filter_undoes_the_transport_of_intensity():
    # For 20 keV, 50 mm and δ/β = 200, λ z δ / 4πβ is 49.33 µm², or 1.973 pixels² of 5 µm.
    rows, bins = np.arange(41)[:, None] - 20, np.arange(48) - 23.5
    radii = rows**2 + bins**2
    bump = 0.5 * np.exp(-radii / 50)
    fringed = 1 - bump + 1.973 * bump * (radii / 625 - 2 / 25)
    path = files.write_npz(Path("scan.npz"), projections=np.tile(fringed, (120, 1, 1)), angles_deg=TURN)
    options = {"values": "transmission", "detector_pixel": 0.005, "energy": 20, "propagation": 50, "rows": 18}
    assert_allclose(mrlr.load(path, paganin=200, **options).sinogram[0, 0], -np.log(1 - bump[18]), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"paganin": 100}, "needs --energy and --propagation and --detector-pixel"),
        ({"energy": 20}, "give its δ/β with --paganin"),
        ({"hardening": "a"}, "must be numbers"),
        ({"hardening": -1}, "falls before it reaches"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mrlr.InputError, match=message):
        mrlr.load(write(np.exp(-WHOLE)), **options)


def test_the_log_the_settings_and_the_report_say_what_was_corrected(capsys):
    transmission = FADE * np.exp(-noisy(WHOLE))
    transmission[50, 20] = 3
    write(transmission)
    command = "reconstruct scan.npz --window 30 --weight 0.001 --iterations 10 -o"
    assert main(f"{command} x.h5 --report".split()) == 0
    result, page = read_result("x.h5"), Path("x.html").read_text(encoding="utf-8")
    assert result.settings["corrections"] == "axis,zingers,drift"
    for text in (capsys.readouterr().err, page, json.dumps(result.notes)):
        assert "1 zinger(s), in view(s) 50" in text and "drift of the beam" in text

    assert main(f"{command} y.h5 --corrections {result.settings['corrections']}".split()) == 0
    assert_array_equal(read_result("y.h5").image, result.image)
    assert main(f"{command} z.h5 --corrections none".split()) == 0
    scan = mrlr.load("scan.npz", corrections="none").windows(30)
    plain = mrlr.reconstruct(scan.operator(), scan.sinogram, mrlr.MRLR(0.001), iterations=10)
    assert_array_equal(read_result("z.h5").image, plain.image)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "window"),
    [
        ("paper/simulated.npz", 18),
        ("paper/multi_turn.npz", 24),
        ("gel/six_views.npz", None),
        ("gel/data_18.nxs", None),
        ("heltomo/QuailChestPhantomALow_ct_project_2d.mat", None),
        ("moving/walnut.npz", None),
        ("moving/pinball.npz", None),
        ("moving/grains.npz", 12),
        ("moving/twist.npz", 4),
        ("moving/lung.npz", None),
    ],
)
def test_good_scans_get_neither_a_correction_nor_a_warning(name, window, shared, caplog):
    scan = mrlr.load(shared / name)
    scan = scan.windows(window) if window else scan
    assert mrlr.run(scan, mrlr.Method(name="tv", weight=0, iterations=1)).scan is None
    assert scan.notes == () and not [record for record in caplog.records if record.levelno >= logging.WARNING]
