import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from mrlr_torch import InputError, Method, ParallelBeam, Scan
from mrlr_torch.pipeline.capacity import memory_needed, require_room, thresholding_bytes
from mrlr_torch.priors.spectrum import CHUNK_ENTRIES, EIGH_BYTES, EIGH_MATRICES

GEOMETRY = ParallelBeam(angles_rad=np.zeros((32, 2)), bins=8, rows=4, image_shape=(256, 256, 256))
SCAN = Scan(torch.ones(GEOMETRY.sinogram_shape), GEOMETRY)


def test_the_workspace_of_thresholding_is_one_chunks():
    def workspace(name):
        return thresholding_bytes(
            SCAN, Method(name=name, weight=1.0), torch.device("cuda"), SCAN.sequence_shape
        )

    assert workspace("tv") == 0
    assert EIGH_MATRICES * EIGH_BYTES < workspace("mrlr") < 2**29  # for all 32,768 patches it would be 9 GB
    assert workspace("glr") == pytest.approx(8 * CHUNK_ENTRIES, rel=0.01)  # some rows, in float64


def test_a_gpu_needs_room_for_the_workspace():
    method, gpu, shape = Method(name="mrlr", weight=1.0), torch.device("cuda"), SCAN.sequence_shape
    free = memory_needed(SCAN, method, torch.device("cpu"), shape) + thresholding_bytes(
        SCAN, method, gpu, shape
    )
    require_room(SCAN, method, gpu, free)
    with pytest.raises(InputError, match=r"is free on cuda; --size .* would fit"):
        require_room(SCAN, method, gpu, free - 1)


PEAK = """
import re, sys
from pathlib import Path
import mrlr_torch as mrlr
from mrlr_torch.jobs.describe import describe
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.memory import parse_bytes

def held(name):
    return 1024 * int(re.search(name + r":\\s+(\\d+)", Path("/proc/self/status").read_text())[1])

settings = eval(sys.argv[1]) | {"device": "cpu"}
mrlr.run_file("small.npz", "x.npy", {key: settings[key] for key in settings.keys() - {"phases", "size"}})
Path("/proc/self/clear_refs").write_text("5")
before = held("VmRSS")
mrlr.run_file("scan.npz", "y.npy", settings)
peak, facts = held("VmHWM") - before, dict(describe(Path("scan.npz"), resolve(None, settings)))
print(peak, parse_bytes(facts["memory"].removeprefix("about ").split(" for")[0]))
"""
QUICK = {"method": "tv", "weight": 1e-4, "iterations": 2}


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.skipif(not os.access("/proc/self/clear_refs", os.W_OK), reason="needs Linux's count of the peak")
@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((60, 4096), {"method": "fbp", "size": 256, "pixel_size": 16}),
        ((10_000, 32), QUICK | {"phases": 10}),
        ((12_000, 32), QUICK | {"window": 2}),
        ((8, 160, 160), {"method": "fbp"}),
        ((64, 96, 96), QUICK | {"method": "mrlr-tv", "window": 8}),
        ((900, 1024), QUICK | {"size": 64, "pixel_size": 16, "source_origin": 4000, "origin_detector": 0}),
    ],
    ids=["bins", "phases", "frames", "fbp", "volumes", "fan"],
)
def test_the_estimate_covers_the_measured_peak(shape, settings, tmp_path):
    """The scans breathe and have stripes. Blocks and the corrections' tables take a fixed amount besides."""
    for name, (views, *rows, bins) in ("scan", shape), ("small", (16, *shape[1:-1], 32)):
        random, n = np.random.default_rng(0), np.arange(views).reshape(-1, *[1] * len(rows), 1)
        values = np.sqrt(np.maximum((0.7 + 0.05 * np.cos(n / 40)) ** 2 - np.linspace(-1, 1, bins) ** 2, 0))
        values = values + random.normal(0, 0.01, bins) + random.normal(0, 0.01, (views, *rows, bins))
        arrays = {"projections" if rows else "sinogram": values.astype("f4")}
        np.savez(tmp_path / name, angles_deg=360 * np.arange(views) / views, **arrays)
    printed = subprocess.check_output([sys.executable, "-c", PEAK, repr(settings)], cwd=tmp_path)
    peak, estimate = map(float, printed.split())
    assert estimate / 2 < peak < estimate + 2.5e8
