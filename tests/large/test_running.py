"""The plan, the checkpoint and the workers of a run in pieces."""

import os
import signal
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import mrlr_torch
from mrlr_torch.io.memory import parse_bytes
from mrlr_torch.jobs.large import tasks
from mrlr_torch.numerics import blocks
from tests.cli.conftest import mrlr  # noqa: F401
from tests.large import scenes

# ruff: noqa: F811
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
    solved, work = [], tasks.Solve.work

    def interrupted(task):
        solved.append(task.name)
        if len(solved) == 4:
            os.kill(os.getpid(), signal.SIGTERM)
        return work(task)

    monkeypatch.setattr(tasks.Solve, "work", interrupted)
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
        def work(task, work=tasks.Solve.work):
            if task.name.startswith("piece 2") and not os.path.exists(marker):  # noqa: PTH110
                Path(marker).touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return work(task)

        tasks.Solve.work = work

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


def test_nothing_of_the_size_of_the_result_is_held(mrlr, monkeypatch):
    """NumPy's arrays are all that reading, correcting, writing and reporting hold."""
    monkeypatch.setattr(blocks, "BLOCK", 1 << 14)
    monkeypatch.setattr("mrlr_torch.io.stack.BLOCK", 1 << 14)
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
