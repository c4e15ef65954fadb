"""Wrote the folder 0.1.0, with that release on the path: `python -m tests.release.record_0_1 FOLDER`.

The scans are discs in closed form. Each unfinished run comes with the image that the release ends at.
"""

import os
import pickle
import shutil
import signal
import sys
from itertools import count
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import torch

import mrlr_torch as mrlr
from mrlr_torch.cli import main
from tests.release import interface

RUNS = {  # the flags, and the snapshot at which SIGTERM arrives
    "given": ("scan.npz --window 12 --weight 0.01 --iterations 30 --tolerance 0", 2),
    "search": ("scan.npz --window 12 --iterations 20", 8),
    "balance": ("scan.npz --window 12 --method mrlr-tv --iterations 20", 14),
    "raw": ("counts.h5 --window 24 --iterations 20", 5),
    "motion": ("scan.npz --window 12 --method motion --weight 0.01 --iterations 30 --tolerance 0", 57),
}
BATCH = "batch scan.npz counts.h5 -o batch --window 24 --iterations 10 --workers 1 --device cpu"


def write_scans():
    """A moving disc in a still one. The counts have a zinger, a stripe and a fading beam."""
    degrees = 23.0 * np.arange(48)
    angles, drift = np.deg2rad(degrees)[:, None], np.linspace(-2, 2, 48)[:, None]

    def sinogram(axis):
        bins = np.arange(16) - axis
        small = bins - drift * np.cos(angles) - 2 * np.sin(angles)
        return 0.1 * np.sqrt(np.maximum(30 - bins**2, 0)) + 0.2 * np.sqrt(np.maximum(3 - small**2, 0))

    np.savez("scan.npz", sinogram=sinogram(7.5).astype("f4"), angles_deg=degrees)
    beam = 1e4 * np.linspace(1, 0.9, 48)[:, None] * np.where(np.arange(16) == 5, 0.9, 1)
    counts = np.random.default_rng(0).poisson(beam * np.exp(-sinogram(8.2)))
    counts[20, 9] = 60_000
    with h5py.File("counts.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts[:, None].astype("u2"), degrees
        file["exchange/data_white"] = np.full((1, 1, 16), 10_000, "u2")


def write_runs():
    from mrlr_torch.cli.resumable import Resumable

    offer = Resumable._offer
    for name, (flags, last) in RUNS.items():
        command, calls = ["reconstruct", *flags.split(), "--device", "cpu", "-o"], count(1)

        def stop(self, snapshot, calls=calls, last=last):
            if next(calls) == last:
                signal.raise_signal(signal.SIGTERM)
            offer(self, snapshot)

        assert main([*command, f"{name}.h5"]) == 0
        with mock.patch.object(Resumable, "_offer", stop):
            assert main([*command, f"{name}.npy"]) == 128 + signal.SIGTERM
    assert main(BATCH.split()) == 0
    Path("batch/summary.csv").unlink()  # it names the folder


def network(scan):
    prior = mrlr.MRLR(torch.nn.Parameter(torch.full((3,), 0.01)), patch=4, shifts=2) + mrlr.TV(0.001, 0.002)
    prior = prior + mrlr.LPlusS(0.02, 0.01, levels=1)
    return mrlr.nn.Unrolled(mrlr.Projector(scan.geometry), prior, 3, block=torch.nn.Conv2d(4, 4, 1))


def write_objects():
    torch.manual_seed(0)
    scan = mrlr.load("scan.npz").windows(12)
    trained = network(scan)
    with torch.no_grad():
        for parameter in trained.parameters():
            parameter.mul_(0.9 + 0.2 * torch.rand_like(parameter))
        torch.save({"state": trained.state_dict(), "output": trained(scan.sinogram)}, "network.pt")
    Path("network.pickle").write_bytes(pickle.dumps(trained))
    outcome = mrlr.run(scan, mrlr.Method(name="llr", weight=0.01, iterations=10))
    result = mrlr.reconstruct(mrlr.Projector(scan.geometry), scan.sinogram, mrlr.GLR(0.01), iterations=5)
    Path("objects.pickle").write_bytes(pickle.dumps((scan, outcome, result)))


def write_interface():
    from mrlr_torch.cli.options import OPTIONS

    from mrlr_torch.methods import CHOICES

    exporters = ["", "cli", "metrics", "motion", "nn", "operators", "operators.projection", "phantom"]
    documented = ["cli.prepare.load_with_config", "io.write.read_result", "io.write.SavedResult"]
    documented += ["journal.Journal", "methods.WEIGHTS", "pipeline.Outcome", "recipes.build_prior"]
    interface.write(interface.released_paths([*exporters, "priors", "solvers"], documented), OPTIONS, CHOICES)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    torch.set_num_threads(1)
    shutil.copytree(Path(mrlr.__file__).parents[1] / "configs", "configs")
    for write in (write_scans, write_runs, write_objects, write_interface):
        write()
