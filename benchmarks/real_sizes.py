"""Time the default at the sizes of real scans, from the command to its result.

`releases` sets four runs beside those of release 0.3.0, and `sizes` gives the cost of a voxel as images grow.
benchmarks/avx2.sh runs it as on a processor without AVX-512.
"""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import large
import numpy as np
import torch
from common import ROOT, error, heading, in_turn, outside_scan, row, run_parts, seconds
from scoreboard import unpack

import mrlr_torch as mrlr
from mrlr_torch.datasets.generated import GOLDEN_DEG

RELEASE = "23bc037"

FRAMES = 10
PIXELS_A_VIEW = 16
"""A frame of the pack has one view for so many pixels across."""

SPACING = 14
"""The pack's grains lie within 2 pixels of a grid with this spacing."""

REACH = np.arange(-6, 7)
"""A grain, whose radius is under 5 pixels, meets only the bins or pixels this far from its centre."""

NOISE = 0.003
"""The noise is this share of the largest line integral."""


class Run(NamedTuple):
    """A scan's file, the flags that it needs, and its true frames."""

    source: Path
    flags: str
    truth: torch.Tensor


def pack(folder: Path, side: int) -> Run:
    """A nearly regular pack of round grains is squeezed by 4% and sheared. Its views are in closed form."""
    random = np.random.default_rng(0)
    nodes = np.mgrid[-side // 2 : side // 2 : SPACING, -side // 2 : side // 2 : SPACING].reshape(2, -1)
    nodes = nodes + random.uniform(-2, 2, nodes.shape)
    x, y = nodes[:, np.hypot(*nodes) < 0.45 * side]
    radii = random.uniform(3, 4.8, (len(x), 1))
    values = random.uniform(2.4, 4, (len(x), 1)) / side

    def centres(time: float) -> tuple[np.ndarray, np.ndarray]:
        return x + 0.01 * side * time * np.tanh(8 * y / side), y * (1 - 0.04 * time)

    def cells(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells around each place, and how far their middles lie from it."""
        near = np.floor(places + side / 2).astype(int)[:, None] + REACH
        return near, near + 0.5 - side / 2 - places[:, None]

    def area_before(edge: np.ndarray) -> np.ndarray:
        sine = (edge / radii).clip(-1, 1)
        return radii**2 * (np.arcsin(sine) + sine * np.sqrt(1 - sine**2))

    angles = np.deg2rad(GOLDEN_DEG) * np.arange(FRAMES * side // PIXELS_A_VIEW)
    views = np.empty((len(angles), side))
    for number, angle in enumerate(angles):
        bins, offsets = cells(np.dot([np.cos(angle), np.sin(angle)], centres((number + 0.5) / len(angles))))
        strips = values * (area_before(offsets + 0.5) - area_before(offsets - 0.5))
        views[number] = np.bincount(bins.ravel(), strips.ravel(), side)

    truth = np.zeros((FRAMES, side, side), np.float32)
    for number, image in enumerate(truth):
        right, up = centres((number + 0.5) / FRAMES)
        (columns, across), (rows, down) = cells(right), cells(-up)
        covered = (radii[:, None] + 0.5 - np.hypot(across[:, None], down[:, :, None])).clip(0, 1)
        np.add.at(image, (rows[:, :, None], columns[:, None]), values[:, None] * covered)

    np.savez(folder / "pack.npz", sinogram=random.normal(views, NOISE * views.max()), angles_rad=angles)
    return Run(folder / "pack.npz", f"--window {side // PIXELS_A_VIEW}", torch.from_numpy(truth))


def column(folder: Path) -> Run:
    shape, frames = (128, 128, 128), 8
    truth = torch.stack([large.column(shape, range(shape[0]), t / frames) for t in range(frames)])
    return Run(large.write_scan(folder / "column.h5", "cone", shape, frames, 12), "--memory 1GB", truth)


def small(folder: Path) -> Run:
    scan = mrlr.phantom.simulate(size=32, views=96, step_deg=23.0, window=12)
    np.savez(folder / "small.npz", sinogram=scan.sinogram, angles_rad=scan.geometry.angles_rad, image_size=32)
    return Run(folder / "small.npz", "", scan.reference)


def reconstruct(run: Run, package: Path, output: Path, device: torch.device) -> None:
    """Run the command of the package that lies in this folder."""
    flags = [*run.flags.split(), "--device", str(device), "--overwrite", "-o", output]
    command = [sys.executable, "-m", "mrlr_torch", "reconstruct", run.source.resolve(), *flags]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), os.environ.get("PYTHONPATH", "")])}
    subprocess.run(command, cwd=package, env=env, check=True, capture_output=True)


def error_of(output: Path, run: Run) -> str:
    return f"{error(torch.from_numpy(np.load(output)), run.truth):.4f}"


def releases(args: Namespace) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        unpack(RELEASE, name)
        runs = {"32²": small(folder), "10 × 768²": pack(folder, 768), "8 × 128³ in pieces": column(folder)}
        if lung := outside_scan(args, "moving/lung.npz"):
            runs["lung"] = Run(lung, "--phases 10", mrlr.load(lung).reference)
        outputs = {ROOT: folder / "now.npy", folder: folder / "then.npy"}

        heading("run", "time", "of 0.3.0", "ratio", "error", "of 0.3.0")
        for label, run in runs.items():
            brief = run._replace(flags=f"{run.flags} --iterations 1")
            for package, output in outputs.items():
                reconstruct(brief, package, output, args.device)  # compiles the kernels
            works = [partial(reconstruct, run, *pair, args.device) for pair in outputs.items()]
            now, then = in_turn(*works, rounds=7 if label == "32²" else 1, warm=True)
            errors = (error_of(output, run) for output in outputs.values())
            row(label, f"{now:.1f} s", f"{then:.1f} s", f"{now / then:.2f}", *errors)


def sizes(args: Namespace) -> None:
    heading("pixels across", "views a frame", "time", "for a voxel and frame", "error")
    with tempfile.TemporaryDirectory() as name:
        output = Path(name, "result.npy")
        reconstruct(pack(Path(name), 128), ROOT, output, args.device)  # compiles the kernels
        for side in 256, 768, 2048:
            run = pack(Path(name), side)
            time = seconds(partial(reconstruct, run, ROOT, output, args.device))
            cost = f"{1e6 * time / run.truth.numel():.2f} µs"
            row(side, side // PIXELS_A_VIEW, f"{time:.1f} s", cost, error_of(output, run))


if __name__ == "__main__":
    run_parts(__doc__, releases, sizes)
