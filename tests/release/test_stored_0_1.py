"""What users stored with 0.1.0 still opens. That release wrote the files, through `record_0_1.py`."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.cli import main
from mrlr_torch.io.write import read_result
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.methods import catalogue
from tests.operators.exact import distance
from tests.release import record_0_1 as record

STORED = Path(__file__).parent / "0.1.0"
ROUNDING = 1e-3  # another processor rounds otherwise, and the search's weights have three digits


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_a_result():
    result = read_result("motion.h5")
    assert (result.image.shape, result.extras["motion"].shape) == ((4, 16, 16), (4, 2, 16, 16))
    assert (result.pixel_size, result.unit, result.versions["mrlr-torch"]) == (1, "pixel", "0.1.0")
    assert result.settings.items() >= {"method": "motion", "weight": 0.01, "window": 12}.items()
    assert result.history["iteration"] == [5, 10, 15, 20, 25, 30]
    assert result.image[:, 8, 8] == pytest.approx(0.05, abs=0.04)


@pytest.mark.parametrize("name", record.RUNS)
def test_a_checkpoint_goes_on_as_the_run_that_it_was(name, monkeypatch):
    monkeypatch.setitem(catalogue.DEFAULT_METHODS, "X-ray", "glr")
    monkeypatch.setattr("mrlr_torch.methods.defaults.SPAN", 2)
    Path(f"{name}.npy.checkpoint").rename("resumed.h5.checkpoint")
    flags, _ = record.RUNS[name]
    assert main(f"reconstruct {flags} --device cpu -o resumed.h5 --resume".split()) == 0
    resumed, whole = read_result("resumed.h5"), read_result(f"{name}.h5")
    assert distance(torch.tensor(resumed.image), torch.tensor(whole.image)) < ROUNDING
    assert resumed.history["iteration"] == whole.history["iteration"]
    for key, value in whole.settings.items():
        assert resumed.settings[key] == (pytest.approx(value, rel=0.01) if type(value) is float else value)


def test_a_checkpoint_of_the_middle_row_goes_on_although_all_rows_are_now_read():
    with np.load("scan.npz") as file:
        rows = np.stack([0 * file["sinogram"], file["sinogram"], 2 * file["sinogram"]], 1)
        np.savez("rows.npz", projections=rows, angles_deg=file["angles_deg"])
    flags = record.RUNS["given"][0].replace("scan.npz", "rows.npz")
    assert main(f"reconstruct {flags} --device cpu -o given.npy --resume".split()) == 0
    assert (
        distance(torch.tensor(np.load("given.npy")), torch.tensor(read_result("given.h5").image)) < ROUNDING
    )


def test_a_checkpoint_still_serves_its_own_run_only(capsys):
    command = "reconstruct scan.npz --window 12 --iterations 20 --levels 1 -o search.npy --resume"
    assert main(command.split()) == 2
    assert "levels None instead of 1" in capsys.readouterr().err


def test_a_batch_skips_what_its_receipts_cover(capsys):
    pytest.importorskip("distributed")
    images = np.load("batch/counts.npy")
    with mock.patch.dict("os.environ"):  # Dask sets thread counts in it
        assert main(record.BATCH.split()) == 0
    assert "2 skipped" in capsys.readouterr().err
    assert np.array_equal(np.load("batch/counts.npy"), images)


def test_a_network_as_a_state_dict_and_as_a_pickle():
    scan, saved = mrlr.load("scan.npz").windows(12), torch.load("network.pt")
    built = record.network(scan)
    built.load_state_dict(saved["state"])
    for network in (built, pickle.loads(Path("network.pickle").read_bytes())):
        image = network(scan.sinogram)
        assert distance(image.detach(), saved["output"]) < ROUNDING
        image.sum().backward()
        assert network.log_steps.grad.any()


def test_a_pickled_scan_outcome_and_result():
    scan, outcome, result = pickle.loads(Path("objects.pickle").read_bytes())
    again = mrlr.run(replace(scan), replace(outcome.method))
    assert distance(again.image, outcome.image) < ROUNDING
    A, prior = mrlr.Projector(scan.geometry), mrlr.GLR(0.01)
    further = mrlr.reconstruct(A, scan.sinogram, prior, iterations=5, start=result)
    assert further.history["objective"][-1] < result.history["objective"][-1]


@pytest.mark.parametrize("config", sorted(STORED.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_configs(config):
    assert resolve(config, {}).method.name == config.stem.split("_")[1]
