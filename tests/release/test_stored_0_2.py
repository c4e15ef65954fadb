"""What users stored with 0.2.0 still opens. That release wrote the files, through `record_0_2.py`."""

import pickle
import re
import shutil
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch

import mrlr_torch as mrlr
from mrlr_torch.cli import main
from mrlr_torch.corrections.choice import CORRECTIONS
from mrlr_torch.io.write import read_result
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.methods import catalogue
from mrlr_torch.methods.journal import Journal
from mrlr_torch.scan.phase import find_phase
from mrlr_torch.solvers import PDHG
from tests.operators.exact import distance
from tests.release import record_0_1
from tests.release import record_0_2 as record

STORED = Path(__file__).parent / "0.2.0"
ROUNDING = 1e-3  # another processor rounds otherwise, and the search's weights have three digits


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for name in record.PIECES:
        shutil.unpack_archive(f"{name}.npy.checkpoint.zip", f"{name}.npy.checkpoint")


def resume(name, flags):
    """The resumed run's result, and the one that the release ended at."""
    Path(f"{name}.npy.checkpoint").rename("resumed.h5.checkpoint")
    assert main([*record.command(flags, "resumed.h5"), "--resume"]) == 0
    assert not Path("resumed.h5.checkpoint").exists()
    return read_result("resumed.h5"), read_result(f"{name}.h5")


def assert_same_run(resumed, whole):
    assert distance(torch.tensor(resumed.image), torch.tensor(whole.image)) < ROUNDING
    assert resumed.history["iteration"] == whole.history["iteration"]
    assert resumed.notes.keys() & CORRECTIONS == whole.notes.keys() & CORRECTIONS
    for key, value in whole.settings.items():
        assert resumed.settings[key] == (pytest.approx(value, rel=0.01) if type(value) is float else value)


@pytest.mark.parametrize("suffix", record.FORMATS)
def test_a_result_in_each_format_is_what_is_written_today(suffix):
    def opened(path):
        if suffix == "zarr":
            store = pytest.importorskip("zarr").open_group(path, mode="r")
            return store["0"][:], (store.attrs["multiscales"][0]["axes"], set(store.attrs["mrlr"]))
        if suffix == "h5":
            result = read_result(path)
            return result.image, (result.unit, result.history["iteration"], result.settings["weight"])
        return (np.load if suffix == "npy" else tifffile.imread)(path), None

    image, about = opened(f"result.{suffix}")
    assert main([*record.command(record.RUNS["given"][0], f"result.{suffix}"), "--overwrite"]) == 0
    again, about_again = opened(f"result.{suffix}")
    assert distance(torch.tensor(again), torch.tensor(image)) < ROUNDING and about_again == about


@pytest.mark.parametrize("name", record.RUNS)
def test_a_checkpoint_goes_on_as_the_run_that_it_was(name, monkeypatch):
    monkeypatch.setitem(catalogue.DEFAULT_METHODS, "X-ray", "glr")
    monkeypatch.setattr("mrlr_torch.methods.defaults.SPAN", 2)
    with np.load(f"{name}.npy.checkpoint") as file:
        [made] = [file[key] for key in file if re.fullmatch("state/[^/]+/iteration", key)]
    with mock.patch.object(PDHG, "__call__", autospec=True, side_effect=PDHG.__call__) as step:
        resumed, whole = resume(name, record.RUNS[name][0])
    assert_same_run(resumed, whole)
    states = [call.args[2] for call in step.call_args_list if call.args[1].penalties]
    own = [state.iteration for state in states if state.x.shape[-1] == whole.image.shape[-1]]
    assert name == "wide" or own[0] == made > 0  # the matter outside is fitted first


def test_a_checkpoint_keeps_its_axis_whatever_is_found_today(monkeypatch):
    monkeypatch.setattr("mrlr_torch.pipeline.geometry_fit.place_axis", lambda *arguments, **options: None)
    assert_same_run(*resume("raw", record.RUNS["raw"][0]))


@pytest.mark.parametrize(("shift", "code"), [(5e-5, 0), (0.02, 2)])
def test_a_found_phase_may_differ_by_rounding_alone(shift, code, monkeypatch):
    monkeypatch.setattr(
        "mrlr_torch.pipeline.loading.find_phase", lambda views: (find_phase(views) + shift) % 1
    )
    assert main([*record.command(record.RUNS["phases"][0], "phases.npy"), "--resume"]) == code


@pytest.mark.parametrize("name", record.PIECES)
def test_a_run_in_pieces_keeps_its_finished_pieces(name, capsys):
    finished = [path.stem for path in Path(f"{name}.npy.checkpoint").glob("*piece*.json")]
    assert_same_run(*resume(name, record.PIECES[name][0]))
    said = capsys.readouterr().err
    assert "mrlr: piece 2 of" in said and not [task for task in finished if f"mrlr: {task} done" in said]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("search", "--levels 1", "levels None instead of 1"),
        ("raw", "--stride 8", "other data"),
        ("slabs", "--pixel-size 1.01", "other geometry"),
    ],
)
def test_a_checkpoint_still_serves_its_own_run_only(name, change, message, capsys):
    flags = (record.RUNS | record.PIECES)[name][0]
    assert main([*record.command(f"{flags} {change}", f"{name}.npy"), "--resume"]) == 2
    assert message in capsys.readouterr().err
    assert_same_run(*resume(name, flags))


def test_a_checkpoint_goes_on_in_a_script():
    scan = mrlr.load("counts.h5").windows(24, 12)
    outcome = mrlr.run(scan, mrlr.Method(iterations=20), checkpoint="raw.npy.checkpoint")
    assert distance(outcome.image, torch.tensor(read_result("raw.h5").image)) < ROUNDING


@pytest.mark.parametrize(("folder", "count"), [("batch", 2), ("large", 1)])
def test_a_batch_skips_what_its_receipts_cover(folder, count, capsys, client):
    line = record.BATCHES[folder].replace("--workers 1", f"--scheduler {client.scheduler.address}")
    assert main(line.split()) == 0
    assert f"{count} skipped" in capsys.readouterr().err
    assert main([*line.split(), "--iterations", "11"]) == 1
    assert "instead of 11; --overwrite replaces it" in capsys.readouterr().err


def test_a_network_as_a_state_dict_and_as_a_pickle():
    scan, saved = mrlr.load("scan.npz").windows(12), torch.load("network.pt")
    built = record_0_1.network(scan)
    built.load_state_dict(saved["state"])
    for network in (built, pickle.loads(Path("network.pickle").read_bytes())):
        assert distance(network(scan.sinogram).detach(), saved["output"]) < ROUNDING


def test_pickled_scans_outcomes_and_snapshots():
    scan, outcome, _ = pickle.loads(Path("objects.pickle").read_bytes())
    assert distance(mrlr.run(replace(scan), replace(outcome.method)).image, outcome.image) < ROUNDING

    kept = pickle.loads(Path("others.pickle").read_bytes())
    again = mrlr.run(kept["raw"], mrlr.Method(name="tv", iterations=10), journal=Journal(kept["snapshot"]))
    assert distance(again.image, kept["outcome"].image) < ROUNDING
    assert again.notes.keys() == kept["outcome"].notes.keys() >= {"axis", "zingers"}
    mrlr.save("again.h5", kept["raw"], kept["outcome"])
    mrlr.report("again.html", kept["raw"], kept["outcome"])
    assert kept["phases"].joined().geometry.views == 240 and kept["mri"].hold_out()
    assert mrlr.Projector(kept["cone"]).norm() > 0 and kept["verdict"].status == "done"


@pytest.mark.parametrize("config", sorted(STORED.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_configs(config):
    assert resolve(config, {}).method.name == config.stem.split("_")[1]
