"""Whole runs beside the programs that users would pick. They need `pip install itk-rtk svmbir mbirtorch`."""

import tempfile
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np
import torch
from common import error, heading, in_turn, outside_scan, row, run_parts
from motion import lung_errors

import mrlr_torch as mrlr

Solver = Callable[[int], torch.Tensor]

COUNTS = (2, 3, 4, 6, 8, 10, 15, 20, 30, 45, 70, 100)
"""Each program makes the first of these numbers of iterations that reaches the error."""

SHARPNESSES = (-2, -1, 0, 1, 2)
"""The peers get the best of these settings of their prior, by the truth. Ours chooses its own weight."""

NEAR = 1.03
"""The error to reach is this many times a peer's least."""


def timed(work: Callable[[], torch.Tensor]) -> tuple[torch.Tensor, float]:
    start = perf_counter()
    return work(), perf_counter() - start


def lung(args: Namespace) -> None:
    """Each is a whole run from the loaded views, with all that it chooses by itself."""
    if not (path := outside_scan(args, "moving/lung.npz")):
        return
    from rtk import rooster

    scan = mrlr.load(path)
    frames = replace(scan, reference=None).phases(10).to(args.device)
    works = {
        name: lambda name=name: mrlr.run(frames, mrlr.Method(name=name)).image.cpu()
        for name in ("motion", "mrlr-tv")
    }
    heading("program", "where it moves", "whole", "time", "of ROOSTER's")
    theirs = None
    for name, work in {"ROOSTER": partial(rooster, scan, 10), **works}.items():
        image, time = timed(work)
        theirs = theirs or time
        row(name, *lung_errors(image, scan.reference), f"{time:.0f} s", f"{time / theirs:.2f}")


def _svmbir(scan: mrlr.Scan, folder: str, sharpness: int, iterations: int) -> torch.Tensor:
    import svmbir

    g = scan.geometry
    own = {"num_threads": torch.get_num_threads(), "svmbir_lib_path": folder, "verbose": 0}
    stop = {"max_iterations": iterations, "stop_threshold": 0.0}
    sizes = dict(zip(("num_rows", "num_cols"), g.image_shape[1:], strict=True))
    volume = svmbir.recon(scan.data[0].numpy(), g.angles_rad[0], sharpness=sharpness, **sizes, **stop, **own)
    return torch.from_numpy(volume)


def _mbirtorch(scan: mrlr.Scan, models: dict, sharpness: int, iterations: int) -> torch.Tensor:
    import mbirtorch

    g, views = scan.geometry, scan.data[0].numpy()
    if "model" not in models:
        models["model"] = mbirtorch.ParallelBeamModel(views.shape, g.angles_rad[0])
    models["model"].set_params(
        sharpness=sharpness, recon_shape=(*g.image_shape[1:], g.image_shape[0]), verbose=0
    )
    quiet = {"logfile_path": None, "print_logs": False, "rng": np.random.default_rng(0)}
    volume, _ = models["model"].recon(views, max_iterations=iterations, stop_threshold_change_pct=0, **quiet)
    return torch.as_tensor(volume).movedim(-1, 0)


def _error(volume: torch.Tensor, truth: torch.Tensor) -> float:
    """Each program has its own axes, so the nearest of the eight turns and mirror images counts."""
    return min(error(each.rot90(n, (1, 2)), truth) for each in (volume, volume.mT) for n in range(4))


def volume(args: Namespace) -> None:
    """The times are with the kernels compiled and svmbir's matrix cached."""
    scan = mrlr.datasets.load("grains-static-3d", size=64)
    blind, truth = replace(scan, reference=None), scan.reference[0]
    chosen = mrlr.run(blind, mrlr.Method(name="tv"))

    def ours(iterations: int) -> torch.Tensor:
        prior = mrlr.TV(chosen.method.weight)
        result = mrlr.reconstruct(scan.operator(), scan.data, prior, iterations=iterations, tolerance=0)
        return result.image[0]

    def fewest(solver: Solver, goal: float) -> int:
        return next(n for n in COUNTS if _error(solver(n), truth) <= goal)

    print(
        f"\nOur whole run, with its corrections and its search, ends at {error(chosen.image[0], truth):.3f}."
    )
    heading("peer", "its least error", "its iterations", "ours", "its time", "ours", "our whole run", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        for name, peer in {
            "svmbir": partial(_svmbir, scan, folder),
            "mbirtorch": partial(_mbirtorch, scan, {}),
        }.items():
            least, sharpness = min((_error(peer(each, COUNTS[-1]), truth), each) for each in SHARPNESSES)
            goal = NEAR * max(least, error(chosen.image[0], truth))
            solvers = partial(peer, sharpness), ours
            counts = [fewest(solver, goal) for solver in solvers]
            whole = partial(mrlr.run, blind, mrlr.Method(name="tv"))
            times = in_turn(*map(partial, solvers, counts), whole, rounds=3, warm=True)
            row(
                name,
                f"{least:.3f} ({sharpness})",
                *counts,
                *(f"{t:.2f} s" for t in times),
                f"{times[0] / times[1]:.1f}×",
            )


if __name__ == "__main__":
    run_parts(__doc__, lung, volume)
