"""The times of the kernels and of whole runs."""

import tempfile
from pathlib import Path
from time import perf_counter
from unittest import mock

import torch

import mrlr_torch as mrlr
from mrlr_torch.cli import timing
from mrlr_torch.cli.checks import Machine
from mrlr_torch.kernels.selfcheck import without_fallbacks
from mrlr_torch.methods.motion import fit as motion

from . import scans

GPU = torch.device("cuda", 0)

KERNEL_SIZES = {False: [(192, 8, 24), (512, 1, 24)], True: [(8, 2, 3)]}
"""The side, the frames and the views a frame of each table, by whether the run is tiny."""

RUNS = {
    "the default, 32 × 256², 19 views a frame": ((256, 256), 32, 19, "auto"),
    "`motion`, 32 × 256², 19 views a frame": ((256, 256), 32, 19, "motion"),
    "the default, 8 × 256³, 24 views a frame": ((256, 256, 256), 8, 24, "auto"),
}
"""The shape, the frames, the views a frame and the method of each whole run."""


def backends() -> list[str]:
    return Machine.found().backends_on(GPU)


def plan(tiny: bool) -> tuple[list[tuple[int, int, int]], list[str], list[str]]:
    """Return the sizes of the kernels' tables, the names of the runs, and the back ends."""
    return KERNEL_SIZES[tiny], list(RUNS), backends()


def of_kernels(sizes: tuple[int, int, int], tiny: bool) -> list[str]:
    with mock.patch.object(timing, "ROUNDS", 1 if tiny else timing.ROUNDS):
        return list(timing.table_of_times(GPU, backends(), *sizes))


def of_run(name: str, backend: str, tiny: bool) -> str:
    """Time it from a file to a file, with the corrections and the search."""
    shape, frames, views, method = RUNS[name]
    settings = {"method": method, "backend": backend, "device": str(GPU)}
    steps = motion.STEPS
    if tiny:
        shape, frames, views, steps = (4, 8, 8)[-len(shape) :], 2, 4, dict.fromkeys(steps, 1)
        settings |= {"iterations": 1, "weight": 1e-4}
    with (
        tempfile.TemporaryDirectory() as folder,
        without_fallbacks(),
        mock.patch.dict(motion.STEPS, steps),
    ):
        source = scans.write_ct(Path(folder, "scan.npz"), shape, frames, views, str(GPU))
        began = perf_counter()
        scores = mrlr.run_file(source, Path(folder, "result.npy"), settings)
        return f"{perf_counter() - began:.1f} s, residual {scores['residual']}"
