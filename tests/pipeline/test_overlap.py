"""A piece is stored while the next is solved, and its images are never read back."""

import logging
import os
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import mrlr_torch
from mrlr_torch.jobs import cluster
from mrlr_torch.methods.outcome import Residual
from mrlr_torch.pipeline import predictions, solving
from mrlr_torch.pipeline.tasks import Pending, Task, in_turn
from mrlr_torch.store.disk import DiskArray
from tests.pipeline import scenes

PATIENCE = 60
SETTINGS = {"weight": 5e-4, "method": "tv", "iterations": 5, "corrections": "none", "device": "cpu"}


def test_a_task_is_finished_and_kept_while_the_next_one_works():
    second_began, first_kept = threading.Event(), threading.Event()

    def second():
        second_began.set()
        return first_kept.wait(PATIENCE)

    results = {}
    tasks = [Task("first", lambda: Pending(partial(second_began.wait, PATIENCE))), Task("second", second)]
    in_turn(tasks, lambda task, result: (results.update({task.name: result}), first_kept.set()))
    assert results == {"first": True, "second": True}


def test_a_failure_of_either_part_is_raised_and_loses_no_other_task():
    kept = []
    with pytest.raises(ZeroDivisionError):
        tasks = [Task("slow", lambda: Pending(partial(time.sleep, 0.1))), Task("failing", lambda: 1 / 0)]
        in_turn(tasks, lambda task, _: kept.append(task.name))
    with pytest.raises(ZeroDivisionError):
        in_turn([Task("unwritten", lambda: Pending(lambda: 1 / 0))], lambda task, _: kept.append(task.name))
    assert kept == ["slow"]


def test_a_worker_does_the_same_and_its_warnings_reach_the_log_once(client, tmp_path, caplog):
    def work(number):
        """Three of these end on two workers only if a worker begins one before it ends another."""

        def finish():
            deadline = time.monotonic() + PATIENCE
            while len(list(tmp_path.iterdir())) < 3 and time.monotonic() < deadline:
                time.sleep(0.01)
            return len(list(tmp_path.iterdir()))

        logging.getLogger("mrlr_torch.pipeline.devices").warning("the GPU cannot be used")
        (tmp_path / str(number)).touch()
        return Pending(finish)

    client.wait_for_workers(2)
    results = []
    cluster.run_all(
        client, [Task(str(n), partial(work, n)) for n in range(3)], lambda _, seen: results.append(seen)
    )
    assert results == [3, 3, 3]
    assert caplog.messages == ["on a worker, the GPU cannot be used"]


def write_scan(kind):
    if kind == "2D":
        scan = mrlr_torch.phantom.simulate(size=32, views=192, step_deg=23.0, window=4, beam="fan")
        scenes.write("scan.npz", scan, reference=None)
        return {"memory": "3MB"}
    scan = scenes.scan("parallel" if kind == "parallel" else "cone", (48, 16, 16))
    scenes.write("scan.npz", scan, reference=None)
    return {"memory": "7MB"} | {"helix": {"rise": 2.0, "memory": "12MB"}, "leaning": {"axis_lean": 4.0}}.get(
        kind, {}
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parallel", "cone", "helix", "leaning", "2D"])
def test_the_residual_is_that_of_the_stored_images_which_are_not_read(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings, read, residuals = SETTINGS | write_scan(kind), set(), []
    get, residual = DiskArray.__getitem__, solving._residual
    monkeypatch.setattr(
        DiskArray, "__getitem__", lambda self, index: read.add(self.path.name) or get(self, index)
    )
    monkeypatch.setattr(
        solving, "_residual", lambda *given: residuals.append(residual(*given)) or residuals[-1]
    )
    monkeypatch.setattr(predictions, "FEW_COPIES", 100)
    mrlr_torch.run_file("scan.npz", "first.npy", settings)
    assert "images.npy" not in read and sum(name.startswith("views of") for name in read) > 1

    monkeypatch.setattr(predictions, "stored_values", lambda *_: 0)
    mrlr_torch.run_file("scan.npz", "second.npy", settings)
    assert "images.npy" in read
    scan = mrlr_torch.load(
        "scan.npz", **{key: settings[key] for key in settings.keys() & {"rise", "axis_lean"}}
    )
    whole = Residual.of(scan, scan.operator()(torch.from_numpy(np.load("first.npy"))))
    for found in residuals:
        torch.testing.assert_close(found, whole, rtol=1e-3, atol=1e-4, check_dtype=False)


WORKERS = """
import torch
from mrlr_torch.jobs import cluster

if __name__ == "__main__":
    torch.set_num_threads(2)
    with cluster.start_local(1, {"cpu"}, workers=1) as client:
        print(client.submit(torch.get_num_threads).result())
"""


@pytest.mark.slow
@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="it needs two cores")
def test_a_worker_gets_its_cores_from_a_script_that_imports_torch(tmp_path):
    (script := Path(tmp_path, "script.py")).write_text(WORKERS)
    ended = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert int(ended.stdout) == min(2, cluster.CPU_COUNT)
