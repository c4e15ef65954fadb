"""Wrote the folder 0.2.0, with that release on the path: `python -m tests.release.record_0_2 FOLDER`.

The scans are discs and balls in closed form. Each unfinished run comes with the image that the release ends
at. The folders of the runs in pieces are zipped, since their images are mostly still zeros.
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
from tests.release import interface, record_0_1

FIXED = "--iterations 30 --tolerance 0"
RUNS = {  # the flags, and the snapshot at which SIGTERM arrives
    "given": (f"scan.npz --window 12 --weight 0.01 {FIXED}", 2),
    "search": ("scan.npz --window 12 --iterations 20", 7),
    "raw": ("counts.h5 --window 24 --stride 12 --iterations 20", 5),
    "wide": (f"balls.npz --rows 15:17 --window 12 --size 8 --method tv --weight 0.001 {FIXED}", 3),
    "phases": (f"cycle.npz --phases 4 --method tv --weight 0.002 {FIXED}", 2),
    "motion": (f"scan.npz --window 12 --method motion --weight 0.01 {FIXED}", -2),
    "mri": (f"mri.npz --weight 0.01 {FIXED}", 2),
}
SLABS = "--window 12 --iterations 10"
PIECES = {  # the flags, and the task after which SIGTERM arrives
    "slabs": (f"balls.npz {SLABS} --method tv --size 32,16,16 --memory 10MB", "piece 1 of"),
    "flaws": (f"flawed.npz {SLABS} --method tv --weight 1e-4 --size 32,10,10 --memory 8MB", "piece 1 of"),
    "blocks": ("cycle.npz --phases 24 --method tv --weight 0.002 --iterations 10 --memory 2MB", "piece 1 of"),
    "staged": (f"balls.npz {SLABS} --method tv --weight 1e-4 --size 32,16,16 --memory 8MB", "rows 0"),
}
BATCHES = {
    "batch": "batch scan.npz counts.h5 -o batch --window 24 --iterations 10 --workers 1 --device cpu",
    "large": "batch balls.npz -o large --window 24 --method fbp --memory 3MB --workers 1 --device cpu",
}
FORMATS = ("npy", "tif", "h5", "zarr")


def balls(degrees, roll_deg=0.0):
    """A cone beam's views of balls along the axis, on a detector of 32 rows and 24 bins."""
    angles, roll = np.deg2rad(degrees)[:, None, None], np.deg2rad(roll_deg)
    across, up = np.arange(24) - 11.5, np.arange(32)[:, None] - 15.5
    u, v = across * np.cos(roll) + up * np.sin(roll), up * np.cos(roll) - across * np.sin(roll)
    views = 0
    for x, y, z, radius in [(4, 2, 11, 3), (-4, -4, 6, 3), (0, 5, -11, 3), (3, -3, 0, 4), (-5, 3, -5, 3)]:
        s, t = x * np.cos(angles) + y * np.sin(angles), y * np.cos(angles) - x * np.sin(angles) + 150
        along = (s * u + t * 150 + z * v) / np.sqrt(u**2 + 150**2 + v**2)
        views = views + 0.1 * np.sqrt((radius**2 - (s**2 + t**2 + z**2 - along**2)).clip(0))
    return views


def write_scans():
    """Besides those of 0.1.0: a volume with and without flaws, a breathing disc, and k-space."""
    record_0_1.write_scans()
    random, degrees = np.random.default_rng(0), 7.5 * np.arange(48)
    cone = {"angles_deg": degrees, "source_origin": 150.0, "origin_detector": 0.0, "detector_pixel": 1.0}
    np.savez_compressed("balls.npz", projections=balls(degrees).astype("f2"), **cone)
    flawed = balls(degrees, roll_deg=6) + np.linspace(0, 0.05, 48)[:, None, None]
    flawed[:, 20, 6] += 0.2
    flawed[30, 9, 15] = -1
    np.savez_compressed("flawed.npz", projections=flawed.astype("f2"), **cone)

    n, bins = np.arange(240)[:, None], np.arange(16) - 7.5
    cycle = 0.1 * np.sqrt(np.maximum((5 + np.cos(n / 2.3)) ** 2 - bins**2, 0))
    np.savez("cycle.npz", sinogram=cycle.astype("f2"), angles_deg=1.5 * n[:, 0])

    images = np.outer(np.hanning(12), np.hanning(16)) * np.exp(0.5j) * np.linspace(1, 2, 4)[:, None, None]
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))
    mask = (random.random((4, 12, 1)) < 0.6) | (np.arange(12)[:, None] == 6)
    np.savez("mri.npz", kspace=(kspace * mask)[:, None].astype("c8"), mask=mask)


def command(flags, output):
    return ["reconstruct", *flags.split(), "--device", "cpu", "-o", output]


def write_runs():
    from mrlr_torch.jobs.resumable import Resumable

    offer = Resumable._offer
    for name, (flags, last) in RUNS.items():
        with mock.patch.object(Resumable, "_offer", autospec=True) as counted:
            assert main(command(flags, f"{name}.h5")) == 0
        calls, last = count(1), last % counted.call_count

        def stop(self, snapshot, calls=calls, last=last):
            if next(calls) == last:
                signal.raise_signal(signal.SIGTERM)
            offer(self, snapshot)

        with mock.patch.object(Resumable, "_offer", stop):
            assert main(command(flags, f"{name}.npy")) == 128 + signal.SIGTERM
    for suffix in FORMATS:
        assert main(command(RUNS["given"][0], f"result.{suffix}")) == 0


def write_runs_in_pieces():
    from mrlr_torch.jobs.large.workspace import Workspace

    finish = Workspace.finish
    for name, (flags, last) in PIECES.items():

        def stop(self, task, receipt, last=last):
            finish(self, task, receipt)
            if task.startswith(last):
                signal.raise_signal(signal.SIGTERM)

        assert main(command(flags, f"{name}.h5")) == 0
        with mock.patch.object(Workspace, "finish", stop):
            assert main(command(flags, f"{name}.npy")) == 128 + signal.SIGTERM
        shutil.make_archive(f"{name}.npy.checkpoint", "zip", f"{name}.npy.checkpoint")
        shutil.rmtree(f"{name}.npy.checkpoint")


def write_batches():
    for folder, line in BATCHES.items():
        assert main(line.split()) == 0
        Path(folder, "summary.csv").unlink()  # it names the folder


def write_objects():
    """Besides those of 0.1.0: the outcome of a corrected scan, other kinds of scan, and a batch's verdict."""
    from mrlr_torch.jobs.batch.worker import Verdict
    from mrlr_torch.methods.journal import Journal

    record_0_1.write_objects()
    raw, snapshots = mrlr.load("counts.h5").windows(24), []
    outcome = mrlr.run(raw, mrlr.Method(name="tv", iterations=10), journal=Journal(offer=snapshots.append))
    objects = {
        "raw": raw,
        "outcome": outcome,
        "snapshot": snapshots[len(snapshots) // 2],
        "phases": mrlr.load("cycle.npz").phases(4),
        "mri": mrlr.load("mri.npz"),
        "cone": mrlr.load("balls.npz").geometry,
        "verdict": Verdict("done", scores={"residual": "0.1"}),
    }
    Path("others.pickle").write_bytes(pickle.dumps(objects))


def write_interface():
    from mrlr_torch.jobs.options import OPTIONS
    from mrlr_torch.methods.settings import choices

    exporters = ["", "cli", "methods", "methods.motion", "metrics", "nn", "operators", "operators.projection"]
    exporters += ["phantom", "priors", "scan", "solvers"]
    documented = ["geometry.DivergentBeam", "geometry.Geometry", "io.options.ReadOptions"]
    documented += ["io.write.read_result", "io.write.SavedResult", "jobs.batch.worker.Verdict"]
    documented += ["methods.journal.Journal", "methods.model.Setting", "methods.motion.compensation.Motion"]
    documented += ["methods.outcome.Outcome", "methods.outcome.Residual"]
    interface.write(interface.released_paths(exporters, documented), OPTIONS, choices())


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    torch.set_num_threads(1)
    shutil.copytree(Path(mrlr.__file__).parents[1] / "configs", "configs")
    for write in (
        write_scans,
        write_runs,
        write_runs_in_pieces,
        write_batches,
        write_objects,
        write_interface,
    ):
        write()
