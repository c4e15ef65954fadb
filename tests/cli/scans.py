"""Tiny scans, and what the library makes of them."""

import sys
import time

import numpy as np

from mrlr_torch import Method, load, run
from tests.io import files

COMMAND = [sys.executable, "-m", "mrlr_torch"]
ANGLES = np.arange(48) * 23.0
SINOGRAM = files.disc_sinogram(ANGLES, bins=24)
QUICK = "--window 12 --weight 0.01 --iterations 10 --device cpu"


def write_scan(path, scale=1.0, **arrays):
    path.parent.mkdir(exist_ok=True)
    return files.write_npz(path, **{"sinogram": scale * SINOGRAM, "angles_deg": ANGLES} | arrays)


def write_rows(path, rows=3):
    """Raw counts of a parallel beam whose axis faces column 13.2."""
    angles = np.arange(0, 180, 4.0)
    volume = files.disc_sinogram(angles, 24, 13.2, 10)[:, None] * np.linspace(0.5, 1, rows)[:, None]
    names = ("exchange/data", "exchange/data_white", "exchange/data_dark", "exchange/theta")
    return files.write_hdf5(path, dict(zip(names, [*files.raw_counts(volume), angles], strict=True)))


def serial(path="scan.npz", **changes):
    """The image for the flags `QUICK`."""
    return run(load(path).windows(12), Method(**{"weight": 0.01, "iterations": 10} | changes)).image.numpy()


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found
