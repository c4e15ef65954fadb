"""What users stored with 0.3.0 still opens. That release wrote the files, through `record_0_3.py`."""

import pickle
import shutil
import signal
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch

import mrlr_torch as mrlr
from mrlr_torch.cli import main
from mrlr_torch.io.write import read_result
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.methods.journal import Journal
from mrlr_torch.solvers import PDHG
from mrlr_torch.store.records import read_record
from tests.operators.exact import distance
from tests.release import record_0_1, record_0_2
from tests.release import record_0_3 as record
from tests.release.test_stored_0_2 import ROUNDING, assert_same_run, resume

STORED = Path(__file__).parent / "0.3.0"
RESIDUALS = {"slabs": 0.1123, "flaws": 0.1028, "blocks": 0.1390, "solved": 0.1363}  # as the release printed


@pytest.fixture(autouse=True)
def copies(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for name in record.RUNS | record.PIECES:
        shutil.unpack_archive(f"{name}.npy.checkpoint.zip", f"{name}.npy.checkpoint")


def assert_same_result(found, stored):
    """The release has noted its inputs by their whole paths."""
    paths = {key: found.settings[key] for key in ("before", "model") if stored.settings.get(key)}
    assert all(Path(path).name == Path(stored.settings[key]).name for key, path in paths.items())
    assert_same_run(found, replace(stored, settings=stored.settings | paths))


def assert_same_arrays(found, stored):
    """Every array that the release had is there, with NaN in the same places."""
    for name, values in stored.items():
        ours, theirs = torch.as_tensor(found[name][()]), torch.as_tensor(values[()])
        assert ours.isnan().equal(theirs.isnan()), name
        assert distance(ours.nan_to_num(), theirs.nan_to_num()) < ROUNDING, name


def test_results_have_their_times_events_and_strain():
    events, loaded = read_result("events.h5"), read_result("strain.h5")
    assert events.extras["time"] == pytest.approx(0.25 * (3.5 + 8 * np.arange(12)))
    first_pore, second_pore = events.extras["event_time"][[7, 11], [6, 12]]
    assert (first_pore, second_pore) == pytest.approx((7.1, 16.1), abs=0.5)
    assert loaded.extras["displacement"].shape == loaded.extras["motion"].shape == (8, 2, 20, 20)
    assert -0.4 < loaded.extras["strain"][-1, 0, 0, 5:15, 5:15].mean() < -0.2  # the height shrinks by 40%


@pytest.mark.parametrize("suffix", record.FORMATS)
def test_a_result_with_times_in_each_format_is_what_is_written_today(suffix):
    def opened(path):
        if suffix == "zarr":
            store = pytest.importorskip("zarr").open_group(path, mode="r")
            return store["0"][:], (store.attrs["multiscales"], store.attrs["mrlr"]["time"])
        if suffix == "h5":
            result = read_result(path)
            return result.image, (result.unit, result.history["iteration"], result.extras["time"].tolist())
        if suffix == "tif":
            with tifffile.TiffFile(path) as file:
                return file.asarray(), (file.imagej_metadata["finterval"], file.imagej_metadata["Info"])
        return np.load(path), np.load("result.time.npy").tolist()

    image, about = opened(f"result.{suffix}")
    assert main([*record.command(record.RUNS["given"][0], f"result.{suffix}"), "--overwrite"]) == 0
    again, about_again = opened(f"result.{suffix}")
    assert distance(torch.tensor(again), torch.tensor(image)) < ROUNDING and about_again == about


@pytest.mark.parametrize("name", record.RUNS)
def test_a_checkpoint_goes_on_from_the_iteration_that_it_had_reached(name):
    progress = read_record(Path(f"{name}.npy.checkpoint/progress.npz"))
    [made] = [value for key, value in progress.items() if key.split("/")[1:] == ["iteration"]]
    with mock.patch.object(PDHG, "__call__", autospec=True, side_effect=PDHG.__call__) as step:
        resumed, whole = resume(name, record.RUNS[name][0])
    assert_same_result(resumed, whole)
    assert_same_arrays(resumed.extras, whole.extras)
    own = [call.args[2].iteration for call in step.call_args_list if call.args[1].penalties]
    assert own[0] == made > 0


@pytest.mark.parametrize("name", record.PIECES)
def test_a_run_in_pieces_keeps_its_finished_tasks_and_its_residual(name, capsys):
    finished = [path.stem for path in Path(f"{name}.npy.checkpoint").glob("* of *.npz")]
    flags, first_unfinished = record.PIECES[name]
    assert_same_run(*resume(name, flags))
    out, said = capsys.readouterr()
    assert finished and not [task for task in finished if f"mrlr: {task} done" in said]
    assert f"mrlr: {first_unfinished}" in said
    residual = float(out.splitlines()[1].split()[1])
    assert residual == pytest.approx(RESIDUALS[name], abs=2e-4)


@pytest.mark.parametrize(("folder", "count"), [("batch", 2), ("large", 1)])
def test_a_batch_skips_what_its_receipts_cover(folder, count, capsys, client):
    line = record_0_2.BATCHES[folder].replace("--workers 1", f"--scheduler {client.scheduler.address}")
    assert main(line.split()) == 0
    assert f"{count} skipped" in capsys.readouterr().err


def test_the_log_says_that_another_release_began_a_run(capsys, signal_at):
    flags = record.RUNS["given"][0]
    resume("given", flags)
    assert "may end as today's does" in capsys.readouterr().err
    with signal_at(signal.SIGTERM):
        assert main(record.command(flags, "today.npy")) == 128 + signal.SIGTERM
    assert main([*record.command(flags, "today.npy"), "--resume"]) == 0
    said = capsys.readouterr().err
    assert "resuming from" in said and "another release" not in said


def test_a_saved_network_in_a_script_and_as_a_method():
    output = mrlr.load_network("network.npz")(mrlr.load("scan.npz").windows(12)).detach()
    assert distance(output, torch.tensor(np.load("network output.npy"))) < ROUNDING
    assert main(record.command(record.MODEL, "again.h5")) == 0
    assert_same_result(read_result("again.h5"), read_result("model.h5"))


def test_a_network_as_a_state_dict_and_as_a_pickle():
    scan, saved = mrlr.load("scan.npz").windows(12), torch.load("network.pt")
    built = record_0_1.network(scan)
    built.load_state_dict(saved["state"])
    for network in (built, pickle.loads(Path("network.pickle").read_bytes())):
        assert distance(network(scan.sinogram).detach(), saved["output"]) < ROUNDING


def test_pickled_scans_results_and_snapshots():
    scan, outcome, result = pickle.loads(Path("objects.pickle").read_bytes())
    assert distance(mrlr.run(scan, outcome.method).image, outcome.image) < ROUNDING
    further = mrlr.reconstruct(scan.operator(), scan.sinogram, mrlr.GLR(0.01), iterations=5, start=result)
    assert further.history["objective"][-1] < result.history["objective"][-1]

    kept = pickle.loads(Path("others.pickle").read_bytes())
    again = mrlr.run(kept["raw"], mrlr.Method(name="tv", iterations=10), journal=Journal(kept["snapshot"]))
    assert distance(again.image, kept["outcome"].image) < ROUNDING


def test_pickled_times_fields_batches_and_orbits():
    kept = pickle.loads(Path("fields.pickle").read_bytes())
    for scan, name, fields in ("timed", "events", {"event_time"}), ("squeezed", "motion", {"strain"}):
        mrlr.save(f"{name} again.h5", kept[scan], kept[name])
        mrlr.report(f"{name} again.html", kept[scan], kept[name])
        extras = read_result(f"{name} again.h5").extras
        assert extras.keys() >= {"time", *fields}
        assert_same_arrays(extras, {field: getattr(kept[name], field) for field in fields})
    assert mrlr.load_network("network.npz")(kept["batch"]).shape == (2, 8, 20, 20)
    assert kept["helix"].norm() == pytest.approx(kept["helix's norm"], rel=ROUNDING)


@pytest.mark.parametrize("config", sorted(STORED.glob("configs/*.toml")), ids=lambda path: path.stem)
def test_configs(config):
    assert resolve(config, {}).method.name == config.stem.split("_")[1]


@pytest.mark.parametrize("stated", [False, True])
def test_motion_goes_on_where_eigenvectors_have_other_signs(stated, monkeypatch, signal_at):
    """They do on another processor. A checkpoint that has been saved again states its modes."""
    flags, eigh = record.RUNS["strain"][0], torch.linalg.eigh
    if stated:
        with signal_at(signal.SIGTERM):
            assert main([*record.command(flags, "strain.npy"), "--resume"]) == 128 + signal.SIGTERM
        monkeypatch.setattr("mrlr_torch.compat.motion.modes_by_views", lambda *_: 1 / 0)

    def with_other_signs(matrix):
        values, vectors = eigh(matrix)
        return values, vectors * torch.tensor([-1, -1, 1]).repeat(len(values))[: len(values)]

    monkeypatch.setattr(torch.linalg, "eigh", with_other_signs)
    resumed, whole = resume("strain", flags)
    assert_same_result(resumed, whole)
    assert_same_arrays(resumed.extras, whole.extras)
