"""Wrote the folder 0.3.0, with that release on the path: `python -m tests.release.record_0_3 FOLDER`.

The scans are discs and balls in closed form. Each unfinished run comes with the result that the release
ends at. Checkpoints are folders, which are zipped.
"""

import os
import pickle
import shutil
import signal
import sys
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import mrlr_torch as mrlr
from mrlr_torch.cli import main
from tests.release import interface, record_0_2
from tests.release.record_0_2 import FIXED, SLABS, command

EVENTS = "fills.npz --window 8 --method events --before empty.npz --weight 1e-4 --sudden always"
LOADED = "squeezed.npz --window 12 --method motion --weight 0.001"
RUNS = {  # the flags, and the snapshot at which SIGTERM arrives
    "given": (f"squeezed.npz --window 12 --weight 0.01 {FIXED}", 2),
    "search": ("scan.npz --window 12 --iterations 20", 7),
    "raw": ("counts.h5 --window 24 --stride 12 --iterations 20", 5),
    "phases": (f"cycle.npz --phases 4 --method tv --weight 0.002 {FIXED}", 2),
    "events": (f"{EVENTS} {FIXED}", -2),
    "strain": (f"{LOADED} {FIXED}", -2),
    "mri": (f"mri.npz --weight 0.01 {FIXED}", 2),
}
TALL = f"balls.npz {SLABS} --size 32,16,16"
PIECES = {  # the flags, and the task before which SIGTERM arrives
    "slabs": (f"{TALL} --method tv --memory 10MB", "piece 2 of"),
    "flaws": (f"flawed.npz {SLABS} --method tv --weight 1e-4 --size 32,10,10 --memory 8MB", "piece 2 of"),
    "blocks": ("cycle.npz --phases 24 --method tv --weight 0.002 --iterations 10 --memory 2MB", "piece 2 of"),
    "solved": (f"{TALL} --method tv --weight 1e-4 --memory 8MB", "residual 2 of"),
}
MODEL = "scan.npz --window 12 --model network.npz --weight 0.01 --iterations 10"
FORMATS = record_0_2.FORMATS


def discs(degrees, x, y, radius, density):
    """The views of one disc in a parallel beam of 20 bins. Each argument may change from view to view."""
    angles = np.deg2rad(degrees)
    offsets = np.arange(20)[:, None] - 9.5 - x * np.cos(angles) - y * np.sin(angles)
    return (2 * density * np.sqrt(np.maximum(radius**2 - offsets**2, 0))).T


def write_scans():
    """Besides those of 0.2.0: pores that fill and grains that are squeezed, both with times."""
    record_0_2.write_scans()
    degrees, seconds = 111.25 * np.arange(96) % 180, 0.25 * np.arange(96)

    def rock(filled):
        pores = [(-3, 2, filled[0]), (3, -2, filled[1])]
        return discs(degrees, 0, 0, 8, 0.05) - sum(discs(degrees, x, y, 2.5, 0.05 * ~f) for x, y, f in pores)

    np.savez("empty.npz", sinogram=rock(np.zeros((2, 96), bool)).astype("f4"), angles_deg=degrees)
    fills = rock([seconds > 7, seconds > 16])
    np.savez("fills.npz", sinogram=fills.astype("f4"), angles_deg=degrees, times=seconds)

    height = np.linspace(1, 0.55, 96)
    grains = [(-4, 5), (3, 5), (0, 0), (-4, -5), (4, -4)]
    squeezed = sum(discs(degrees, x, y * height, 2, 0.1) for x, y in grains)
    np.savez("squeezed.npz", sinogram=squeezed.astype("f4"), angles_deg=degrees, times=seconds)


def zip_checkpoint(name):
    folder = f"{name}.npy.checkpoint"
    shutil.make_archive(folder, "zip", folder)
    shutil.rmtree(folder)


def write_runs():
    from mrlr_torch.pipeline.checkpoints import Checkpoints

    offer = Checkpoints._offer
    for name, (flags, last) in RUNS.items():
        with mock.patch.object(Checkpoints, "_offer", autospec=True) as counted:
            assert main(command(flags, f"{name}.h5")) == 0
        calls, last = count(1), last % counted.call_count

        def stop(self, snapshot, calls=calls, last=last):
            if next(calls) == last:
                signal.raise_signal(signal.SIGTERM)
            offer(self, snapshot)

        with mock.patch.object(Checkpoints, "_offer", stop):
            assert main(command(flags, f"{name}.npy")) == 128 + signal.SIGTERM
        zip_checkpoint(name)
    for suffix in FORMATS:
        assert main(command(RUNS["given"][0], f"result.{suffix}")) == 0


def write_runs_in_pieces():
    from mrlr_torch.pipeline.tasks import Task

    work = Task.__call__
    for name, (flags, first_unfinished) in PIECES.items():

        def stop(task, first_unfinished=first_unfinished):
            if task.name.startswith(first_unfinished):
                signal.raise_signal(signal.SIGTERM)
            return work(task)

        assert main(command(flags, f"{name}.h5")) == 0
        with mock.patch.object(Task, "__call__", stop):
            assert main(command(flags, f"{name}.npy")) == 128 + signal.SIGTERM
        zip_checkpoint(name)


class Gated(torch.nn.Module):
    """A block of a user's own class, which the file holds as a graph."""

    def __init__(self):
        super().__init__()
        self.convolution = torch.nn.Conv2d(1, 1, 3, padding=1)

    def forward(self, x):
        return 0.1 * x * torch.tanh(self.convolution(x))


def write_network():
    torch.manual_seed(0)
    prior = mrlr.MRLR(torch.nn.Parameter(torch.full((3,), 0.01)), patch=4) + mrlr.TV(0.001, 0.002)
    network = mrlr.nn.Unrolled(None, prior, 3, block=mrlr.nn.Block(Gated()), normalise=True)
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.mul_(0.9 + 0.2 * torch.rand_like(parameter))
        np.save("network output.npy", network(mrlr.load("scan.npz").windows(12)))
    mrlr.save_network("network.npz", network, after="tv")
    assert main(command(MODEL, "model.h5")) == 0


def write_objects():
    """Besides those of 0.2.0: a scan with times, outcomes with fields, a batch, and a scan on any orbit."""
    record_0_2.write_objects()
    timed = mrlr.load("fills.npz").windows(8)
    squeezed = mrlr.load("squeezed.npz").windows(12)
    cone = mrlr.load("balls.npz").geometry
    objects = {
        "timed": timed,
        "events": mrlr.run(timed, mrlr.Method(name="events", weight=1e-4, sudden="always", iterations=10)),
        "squeezed": squeezed,
        "motion": mrlr.run(squeezed, mrlr.Method(name="motion", weight=1e-3, iterations=10)),
        "batch": mrlr.ScanBatch([squeezed, squeezed]),
        "helix": mrlr.Projector(cone.moved(np.outer(np.linspace(-2, 2, 48), [0, 0, 1]))),
    }
    objects["helix's norm"] = mrlr.Projector(objects["helix"].geometry).norm()
    Path("fields.pickle").write_bytes(pickle.dumps(objects))


def write_interface():
    from mrlr_torch.jobs.options import options
    from mrlr_torch.methods.settings import choices

    exporters = ["", "cli", "methods", "methods.motion", "metrics", "nn", "operators", "operators.projection"]
    exporters += ["phantom", "priors", "scan", "solvers"]
    documented = ["geometry.DivergentBeam", "geometry.Geometry", "io.options.ReadOptions"]
    documented += ["io.write.read_result", "io.write.SavedResult", "jobs.batch.worker.Verdict"]
    documented += ["methods.journal.Journal", "methods.motion.compensation.Motion"]
    documented += ["methods.outcome.Outcome", "methods.outcome.Residual"]
    documented += ["corrections.base.Correction", "scan.views.Block", "scan.views.Views"]
    interface.write(interface.released_paths(exporters, documented), options(), choices())


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    torch.set_num_threads(1)
    shutil.copytree(Path(mrlr.__file__).parents[1] / "configs", "configs")
    for write in (
        write_scans,
        write_runs,
        write_runs_in_pieces,
        record_0_2.write_batches,
        write_network,
        write_objects,
        write_interface,
    ):
        write()
