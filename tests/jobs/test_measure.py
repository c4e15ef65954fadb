"""`mrlr measure` from files: its table, and how it finds and checks the scan."""

import csv
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

import mrlr_torch as mrlr
from mrlr_torch.cli import main
from tests.measuring import discs

FLAGS = {"window": discs.WINDOW, "method": "tv", "weight": 3e-4, "time_weight": 3e-3}


def save_views(name, seed=0, **more):
    sinogram, angles = discs.views(seed)
    np.savez(name, sinogram=sinogram, angles_rad=angles, **more)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_views("scan.npz")
    np.save("labels.npy", discs.labels())


@pytest.fixture
def result():
    mrlr.run_file("scan.npz", "out.h5", FLAGS)


def command(words):
    return main(["measure", *words.split()])


def test_the_table_has_times_means_and_fractions():
    save_views("scan.npz", times=100 + 0.5 * np.arange(128))
    tifffile.imwrite("labels.tif", 7 * discs.labels().astype("u2"))
    mrlr.run_file("scan.npz", "out.h5", FLAGS)
    assert command("out.h5 --regions labels.tif --materials 0.03,0.02 -o curves.csv") == 0
    rows = list(csv.DictReader(Path("curves.csv").read_text().splitlines()))
    assert ",".join(rows[0]) == "frame,time,region,mean,standard_error,fraction,fraction_standard_error"
    table = {key: np.array([float(row[key]) for row in rows]).reshape(16, 2) for key in rows[0]}
    middles = 3.5 + 8 * np.arange(16)
    assert table["region"][0].tolist() == [7, 14]
    np.testing.assert_allclose(table["time"][:, 0], 100 + middles / 2)
    z = (table["fraction"] - (0.03 - discs.truth(middles)) / 0.01) / table["fraction_standard_error"]
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.3
    assert len(Image.open("curves.png").getcolors(1 << 20)) > 100


def test_a_file_and_a_script_give_the_same_curves(result):
    scan = mrlr.load("scan.npz").windows(discs.WINDOW)
    outcome = mrlr.run(scan, mrlr.Method(**discs.STRONG))
    mrlr.save("script.h5", scan, outcome)
    expected = mrlr.measure("out.h5", "14:24,14:24")
    for source in outcome, "script.h5", "out.h5":
        curves = mrlr.measure(source, np.s_[14:24, 14:24], scan=scan)
        np.testing.assert_allclose(curves.mean, expected.mean, atol=1e-6)
        np.testing.assert_allclose(curves.standard_error, expected.standard_error, rtol=0.01)


@pytest.mark.parametrize(
    "settings", [{"window": "auto"}, {"stride": 5, "views": "8:120"}, {"before": "dry.npy"}, {"size": 22}]
)
def test_the_scan_is_read_as_the_run_read_it(settings):
    y, x = np.mgrid[:32, :32] - 15.5
    np.save("dry.npy", discs.HOST * (13.5 - np.hypot(x, y)).clip(0, 1))
    mrlr.run_file("scan.npz", "out.h5", FLAGS | settings)
    margin = 5 if "size" in settings else 0
    curves = mrlr.measure("out.h5", discs.labels()[margin : 32 - margin, margin : 32 - margin])
    first = 8 if "views" in settings else 0
    z = (curves.mean - discs.truth(curves.time + first)) / curves.standard_error
    assert np.sqrt(np.mean(z**2)) < 1.3
    assert discs.slope(curves, curves.mean) == pytest.approx(1, abs=0.08)


def test_a_result_in_pieces_is_measured_like_a_whole_one(caplog):
    caplog.set_level("INFO")
    sinograms, angles = zip(*(discs.views(seed) for seed in range(24)), strict=True)
    np.savez("tall.npz", projections=np.stack(sinograms, 1), angles_rad=angles[0])
    settings = FLAGS | {"rows": ":", "iterations": 30, "memory": "40MB"}
    mrlr.run_file("tall.npz", "out.h5", settings)
    assert "too large to solve at once" in caplog.text
    curves = mrlr.measure("out.h5", np.stack([discs.labels()] * 24) * (np.arange(24) > 15)[:, None, None])
    assert discs.slope(curves, curves.mean) == pytest.approx(1, abs=0.04)
    assert np.sqrt(np.mean(discs.deviations(curves) ** 2)) < 1.5


def test_the_scan_is_found_after_both_have_moved(result, monkeypatch):
    expected = mrlr.measure("out.h5", "labels.npy").mean
    Path("elsewhere").mkdir()
    for name in "out.h5", "scan.npz":
        shutil.move(name, "elsewhere")
    save_views("scan.npz", seed=1)
    np.testing.assert_array_equal(mrlr.measure("elsewhere/out.h5", "labels.npy").mean, expected)
    shutil.move("elsewhere/scan.npz", "renamed.npz")
    Path("scan.npz").unlink()
    with pytest.raises(mrlr.InputError, match="give it with --scan"):
        mrlr.measure("elsewhere/out.h5", "labels.npy")
    assert command("elsewhere/out.h5 --regions labels.npy --scan renamed.npz -o curves.csv") == 0


def test_a_result_without_a_sample_of_its_scan_is_checked_by_its_fit(result):
    expected = mrlr.measure("out.h5", "labels.npy").mean
    with h5py.File("out.h5", "r+") as file:
        del file.attrs["scan_sample"]
    np.testing.assert_array_equal(mrlr.measure("out.h5", "labels.npy").mean, expected)
    sinogram, angles = discs.views(host_radius=7)
    np.savez("other.npz", sinogram=sinogram, angles_rad=angles)
    with pytest.raises(mrlr.InputError, match="not made from them"):
        mrlr.measure("out.h5", "labels.npy", scan="other.npz")


def test_bad_input_is_refused_and_nothing_is_written(result, capsys):
    save_views("again.npz", seed=1)
    for name, values in {
        "grey": discs.labels() / 3,
        "empty": 0 * discs.labels(),
        "small": np.ones((8, 8)),
    }.items():
        np.save(name, values)
    Path("taken.png").write_text("mine")
    causes = {
        "out.h5 --regions labels.npy --scan again.npz": "made from other views",
        "out.h5 --regions grey.npy": "whole numbers",
        "out.h5 --regions empty.npy": "mark no region",
        "out.h5 --regions small.npy": "need (32, 32)",
        "out.h5 --regions missing.npy": "missing.npy",
        "out.h5 --regions 0:40,0:8": "no part of frames of 32 × 32",
        "out.h5 --regions 0:4,0:8,0:8": "rows and columns",
        "out.h5 --regions labels.npy 0:4,0:8": "or else boxes",
        "out.h5 --regions labels.npy --follow": "no displacement",
        "out.h5 --regions labels.npy --materials 1,1": "two different",
        "out.h5 --regions labels.npy --materials 0,0,03": "two attenuations",
        "out.h5 --regions labels.npy -o curves.txt": "end in .csv",
        "out.h5 --regions labels.npy -o taken.csv": "taken.png",
        "labels.npy --regions labels.npy": "only an .h5",
    }
    for words, cause in causes.items():
        assert command(f"-o curves.csv {words}") == 2, words
        assert cause in capsys.readouterr().err
    assert [*Path().glob("*.csv"), *Path().glob("*.png")] == [Path("taken.png")]
