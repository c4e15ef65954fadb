"""The plan, the checkpoint and the workers of a run in pieces."""

import os
import shutil
import signal
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import mrlr_torch
from mrlr_torch.corrections.dead_pixels import SAMPLED_VIEWS
from mrlr_torch.io.read.stack import ProjectionStack
from mrlr_torch.jobs import job
from mrlr_torch.memory import parse_bytes
from mrlr_torch.numerics import blocks
from mrlr_torch.pipeline.pieces import Pieces
from mrlr_torch.pipeline.tasks import Task
from tests.pipeline import scenes

FLAGS = "--method tv --weight 5e-4 --iterations 10 --corrections none --device cpu --memory 7MB"


@pytest.fixture
def large(mrlr):
    scenes.write("large.npz", scenes.scan("cone", (48, 16, 16)))
    return lambda *words: mrlr("reconstruct large.npz", FLAGS, *words)


def test_info_shows_the_plan_that_runs(mrlr, large):
    facts = dict(line.split("  ", 1) for line in mrlr("info large.npz", FLAGS).out.splitlines())
    count = int(facts["pieces"].split()[0])
    assert count > 2 and facts["rows"].strip() == "56"
    assert parse_bytes(" ".join(facts["memory"].split()[1:3])) < 7e6
    assert parse_bytes(facts["disk"].split(" for")[0]) > 4 * 4 * 48 * 16 * 16
    assert f"piece {count} of {count} done, about" in large("-o x.npy").err


def test_a_stopped_run_loses_one_piece_and_leaves_no_result(large, monkeypatch):
    large("-o unbroken.npy")
    solved, work = [], Task.__call__

    def interrupted(task):
        solved.extend([task.name] * ("piece" in task.name))
        if len(solved) == 4 and "piece" in task.name:
            os.kill(os.getpid(), signal.SIGTERM)
        return work(task)

    monkeypatch.setattr(Task, "__call__", interrupted)
    reply = large("-o x.npy")
    assert reply.code == 143 and "--resume" in reply.err
    assert not Path("x.npy").exists()
    assert "unfinished run" in large("-o x.npy").refusal()
    assert "weight 0.0005 instead of 0.001" in large("-o x.npy --resume --weight 1e-3").refusal()
    assert "allow more memory" in large("-o x.npy --resume --memory 2MB").refusal()
    assert large("-o x.npy --resume --memory 9GB").code == 0
    assert len(solved) == len(set(solved)) + 1
    assert_array_equal(np.load("x.npy"), np.load("unbroken.npy"))
    assert not list(Path().glob("*checkpoint*"))


def test_two_workers_of_which_one_is_killed_give_the_serial_result(large, client, tmp_path):
    def die_once(marker):
        def work(task, work=Task.__call__):
            if task.name.startswith("piece 2") and not os.path.exists(marker):  # noqa: PTH110
                Path(marker).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return work(task)

        Task.__call__ = work

    marker = str(tmp_path / "killed")
    client.wait_for_workers(2)
    client.run(die_once, marker)
    assert large("-o serial.npy").code == 0
    assert large("-o x.npy --scheduler", client.scheduler.address).code == 0
    assert Path(marker).exists()
    assert_allclose(np.load("x.npy"), np.load("serial.npy"), atol=1e-5)


def test_a_batch_cuts_a_large_job_and_knows_it_again(mrlr, large, client):
    large("-o serial.npy")
    for status in ("done", "skipped"):
        assert (
            f"1 {status}"
            in mrlr("batch large.npz -o out", FLAGS, "--scheduler", client.scheduler.address).err
        )
    assert_allclose(np.load("out/large.npy"), np.load("serial.npy"), atol=1e-5)


@pytest.mark.slow
def test_nothing_of_the_size_of_the_result_is_held(mrlr, monkeypatch):
    """NumPy's arrays are all that reading, correcting, writing and reporting hold."""
    monkeypatch.setattr(blocks, "BLOCK", 1 << 14)
    monkeypatch.setattr("mrlr_torch.reports.sections.PIXELS", 100_000)
    peaks = []
    for rows in (20, 200):  # the first run also imports
        with h5py.File("tall.h5", "w") as file:
            file["sinogram"], file["angles_deg"] = torch.ones(2, 3, rows, 96).numpy(), [[0, 60, 120]] * 2
        tracemalloc.start()
        settings = {"method": "fbp", "corrections": "none", "memory": "8MB"}
        mrlr_torch.run_file("tall.h5", "x.h5", settings, report=True, overwrite=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 4 * 2 * 200 * 96 * 96 / 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--memory 4", "with its unit"),
        ("--memory 0GB", "above 0"),
        ("--memory 100kB", "memory"),
        ("--workers 0", "workers"),
    ],
)
def test_refusals(flags, message, large):
    assert message in large("-o x.npy", flags).refusal()


@pytest.fixture
def stopped(large, monkeypatch):
    """The image of an unbroken run, beside the checkpoint of one that was stopped after its second piece."""
    large("-o unbroken.npy")
    work = Task.__call__

    def stop(task):
        return signal.raise_signal(signal.SIGTERM) if task.name.startswith("piece 3") else work(task)

    with monkeypatch.context() as patch:
        patch.setattr(Task, "__call__", stop)
        assert large("-o x.npy").code == 143
    return np.load("unbroken.npy")


def zeroed(path):
    content = path.read_bytes()
    path.write_bytes(content[:200] + bytes(len(content) - 200))


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: os.truncate(path, path.stat().st_size // 2),
        lambda path: path.write_bytes(b""),
        zeroed,
        Path.unlink,
    ],
    ids=["truncated", "emptied", "zeroed", "lost"],
)
def test_damage_to_any_file_of_the_folder_is_mended_or_refused(damage, large, stopped):
    shutil.move("x.npy.checkpoint", "sound")
    names = {path.name.split(" of ")[0]: path.name for path in Path("sound").glob("*.np?")}
    assert names.keys() >= {"decisions.npz", "views.npy", "images.npy", "images binned 2.npy", "piece 1"}
    for name in names.values():
        shutil.copytree("sound", "x.npy.checkpoint")
        damage(Path("x.npy.checkpoint", name))
        reply = large("-o x.npy --resume --overwrite")
        if name == "decisions.npz":
            assert "cannot resume" in reply.refusal() and "decisions.npz" in reply.err
            shutil.rmtree("x.npy.checkpoint")
        else:
            assert reply.code == 0
            assert_array_equal(np.load("x.npy"), stopped, name)


def test_other_data_leave_the_folder_as_it_was(large, stopped):
    before = {path: path.read_bytes() for path in Path("x.npy.checkpoint").iterdir()}
    scan = scenes.scan("cone", (48, 16, 16))
    scenes.write("large.npz", scan, sinogram=scan.sinogram.nextafter(torch.tensor(0.0)))
    assert "made with other data" in large("-o x.npy --resume").refusal()
    assert {path: path.read_bytes() for path in Path("x.npy.checkpoint").iterdir()} == before


def test_a_task_of_an_earlier_run_writes_nothing(large, monkeypatch):
    work, late = Task.__call__, []

    def keep_one(task):
        if task.name.startswith("piece 2"):
            late.append(task)
            signal.raise_signal(signal.SIGTERM)
        return work(task)

    monkeypatch.setattr(Task, "__call__", keep_one)
    large("-o x.npy")
    shutil.rmtree("x.npy.checkpoint")
    large("-o x.npy --weight 1e-3")
    with pytest.raises(mrlr_torch.InputError, match="another run has taken it over"):
        work(late[0])


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["7MB", "9GB"])
@pytest.mark.parametrize("killed", [False, True])
def test_a_stop_after_the_result_goes_on_to_the_report(memory, killed, large, monkeypatch):
    def stop(*arguments):
        raise SystemExit(9) if killed else signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr(job, "write_page", stop)
        assert large("-o x.h5 --report --memory", memory).code == (9 if killed else 143)
    written = Path("x.h5").read_bytes()
    Path("x.h5").write_text("another file")
    assert "x.h5: the file exists" in large("-o x.h5 --report --resume --memory", memory).refusal()
    Path("x.h5").write_bytes(written)
    if not killed:
        monkeypatch.setattr(Pieces, "solve", lambda *arguments: 1 / 0)
    assert large("-o x.h5 --report --resume --memory", memory).code == 0
    assert Path("x.h5").read_bytes() == written and Path("x.html").exists()
    assert not list(Path().glob("*checkpoint*"))


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["7MB", "15MB", "9GB"], ids=["large", "large with its margin", "small"])
def test_the_file_is_read_once(memory, mrlr, monkeypatch):
    scan = scenes.scan("parallel", (32, 24, 24), 4, radius=0.8)
    scenes.write("wide.npz", scan, image_size=(32, 16, 16), reference=None)
    read, counts = ProjectionStack.read, []
    monkeypatch.setattr(
        ProjectionStack, "read", lambda *arguments: counts.append(len(views := read(*arguments))) or views
    )
    plain = mrlr("info wide.npz", FLAGS, "--memory", memory).out
    counts.clear()
    reply = mrlr("reconstruct wide.npz -o x.npy", FLAGS, "--corrections auto --memory", memory)
    assert reply.code == 0 and sum(counts) in (40, 40 + SAMPLED_VIEWS)  # a few tell the dead pixels
    assert ("slabs" in plain, "slabs" in reply.err) == (memory == "7MB", memory != "9GB")
