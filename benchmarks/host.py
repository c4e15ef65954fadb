"""Time what the host does while a card would wait for it. It needs Triton, but no GPU.

iteration, motion  The GPU's code runs on tiny CPU tensors, through Triton's launcher up to the driver's call.
reading            480 views of 512² are read, and every correction is looked for.
pieces             The thread that solves a run in pieces waits for images to be stored, or to be read back.

`--against FOLDER` times another checkout too. Each has a process of its own, and they take turns.
"""

import argparse
import logging
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from threading import current_thread, main_thread
from time import perf_counter, sleep
from typing import Any
from unittest import mock

import numpy as np
import torch

ROOT = Path(__file__).resolve().parents[1]

ITERATIONS = 50
"""A timed solve is about as long as those of a run, so that its checks and its binding count."""

MOTION_STEPS = 40

SOLVE_SECONDS = 0.5
"""In `pieces`, a solve is a sleep of this length. It is not counted."""

Measure = Callable[[], float]
"""It returns one figure."""


@contextmanager
def gpu_code_on_the_cpu() -> Iterator[None]:
    """The kernels are compiled and launched, but not run. So no value means anything."""
    from standin.driver import Driver
    from triton.backends.compiler import GPUTarget

    from mrlr_torch.kernels.gpu import runtime
    from mrlr_torch.kernels.selfcheck import SelfCheck

    Driver(GPUTarget("cuda", 90, 32), lambda *_: None).install()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    ours = [module for name, module in sys.modules.items() if name.startswith("mrlr_torch.")]
    with ExitStack() as patches:
        for name, answer in ("is_on_gpu", lambda _: True), ("is_native", lambda _: False):
            for module in (each for each in ours if name in vars(each)):
                patches.enter_context(mock.patch.object(module, name, answer))
        patches.enter_context(mock.patch.object(runtime, "INTERPRETED", True))
        patches.enter_context(mock.patch.object(SelfCheck, "passes", lambda *_, **__: True))
        yield


def seconds(work: Callable[[], object]) -> float:
    began = perf_counter()
    work()
    return perf_counter() - began


def tiny_scan() -> Any:
    return import_module("mrlr_torch.phantom").simulate(size=16, views=32, window=8)


def iteration(folder: Path) -> Measure:
    from mrlr_torch.methods.model import Setting  # the name that every release has

    from mrlr_torch import Method
    from mrlr_torch.methods.defaults import with_defaults
    from mrlr_torch.solvers import solve

    subject = Setting(scan := tiny_scan())
    method = with_defaults(Method(name="mrlr-tv", weight=1e-3, tv_weight=1e-3, time_weight=1e-3), scan)
    problem = subject.with_prior(subject.pose(method), method)
    projector = subject.operator(scan, method.backend)
    projector.backend, projector._engines = "triton", {}

    def measure() -> float:
        never_diverging = mock.patch.object(torch.Tensor, "tolist", lambda x: [1.0] * x.numel())
        with gpu_code_on_the_cpu(), never_diverging, torch.no_grad():
            return 1e3 * seconds(lambda: solve(problem, iterations=ITERATIONS, tolerance=0)) / ITERATIONS

    return measure


def motion(folder: Path) -> Measure:
    from mrlr_torch.methods.motion.descent import Descent

    descent = Descent(scan := tiny_scan(), None, scan.sequence_shape[-1], "triton")

    def measure() -> float:
        with gpu_code_on_the_cpu():
            return 1e3 * seconds(lambda: list(descent.steps(MOTION_STEPS))) / MOTION_STEPS

    return measure


def write_cone(path: Path, views: int, side: int) -> Path:
    """Write the noisy views of balls in a cone beam."""
    random = np.random.default_rng(0)
    degrees = 137.508 * np.arange(views) % 360
    source = 3.0 * side
    across = np.arange(side, dtype="f4") - (side - 1) / 2
    up = across[:, None]
    balls = np.c_[random.uniform(-0.2, 0.2, (12, 3)), random.uniform(0.04, 0.12, 12)] * side
    sinogram = random.standard_normal((views, side, side), "f4") * 0.01
    for view, angle in zip(sinogram, np.deg2rad(degrees), strict=True):
        for x, y, z, radius in balls:
            s, t = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle) + source
            along = (s * across + t * source + z * up) / np.sqrt(across**2 + source**2 + up**2)
            view += 4 / side * np.sqrt((radius**2 - (s**2 + t**2 + z**2 - along**2)).clip(0))
    beam = {"source_origin": source, "origin_detector": 0.0, "detector_pixel": 1.0}
    np.savez(path, projections=sinogram, angles_deg=degrees, **beam)
    return path


def reading(folder: Path) -> Measure:
    from mrlr_torch.jobs.settings import resolve
    from mrlr_torch.pipeline import stages
    from mrlr_torch.pipeline.state import Run

    path = write_cone(folder / "views.npz", 480, 512)
    settings = resolve(None, {"window": 24, "method": "tv", "rows": ":", "size": [64] * 3, "pixel_size": 8})

    def before_the_solve(run: Any) -> None:
        if hasattr(stages, "STAGES"):  # 0.3.0, with which this is compared
            run.through(*stages.STAGES[: stages.STAGES.index(stages.tell_flaws) + 1])
        else:
            admitted = stages.begin(run)
            stages.corrected(run, admitted, stages.load(run, admitted))

    def measure() -> float:
        run = Run(path, settings)
        with run.files:
            return seconds(lambda: before_the_solve(run))

    return measure


def pieces(folder: Path) -> Measure:
    from mrlr_torch import run_file
    from mrlr_torch.store.disk import DiskArray

    frames, side = 16, 128
    path = write_cone(folder / "few.npz", 8 * frames, side)
    settings = {"window": 8, "method": "fbp", "rows": ":", "corrections": "none", "memory": "600MB"}
    waits: list[tuple[float, float]] = []

    def solve(g: Any, *_: Any) -> torch.Tensor:
        sleep(SOLVE_SECONDS)
        return torch.ones(g.sequence_shape)

    def watched(owner: type, name: str) -> Any:
        """Note when the solving thread is in this method, unless it reads the scan's own views."""
        method = getattr(owner, name)

        def call(self: Any, *arguments: Any, **options: Any) -> Any:
            began = perf_counter()
            result = method(self, *arguments, **options)
            if current_thread() is main_thread() and getattr(self, "path", Path()).name != "views.npy":
                waits.append((began, perf_counter()))
            return result

        return mock.patch.object(owner, name, call)

    def measure() -> float:
        waits.clear()
        with ExitStack() as patches:
            patches.enter_context(mock.patch("mrlr_torch.solvers.fbp.fbp_of_part", solve))
            for name in "__getitem__", "__setitem__", "checksum":
                patches.enter_context(watched(DiskArray, name))
            for owner, name in (Future, "result"), (ThreadPoolExecutor, "shutdown"):
                patches.enter_context(watched(owner, name))
            run_file(path, folder / "images.npy", settings, overwrite=True)
        outermost = [(a, b) for a, b in waits if not any(c < a and b < d for c, d in waits)]
        return sum(end - start for start, end in outermost) / (4e-9 * frames * side**3)

    return measure


PARTS = {
    "iteration": (iteration, "ms for an iteration of `mrlr-tv`", 41),
    "motion": (motion, "ms for a step of the motion fit", 41),
    "reading": (reading, "s to read and correct the views", 3),
    "pieces": (pieces, "s of waiting for the store, for a GB of images", 3),
}
"""Each has the function that prepares its `Measure`, its title, and the number of rounds. The first round
compiles the kernels, which a median does not notice."""


@cache
def prepared(part: str, folder: str) -> Measure:
    return PARTS[part][0](Path(tempfile.mkdtemp(dir=folder)))


def measured(part: str, folder: str) -> float:
    return prepared(part, folder)()


def use_checkout(root: Path) -> None:
    sys.path.insert(0, str(root))
    logging.basicConfig(level=logging.ERROR)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="another checkout of the project")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(PARTS)}")
    if args.against and not (args.against / "mrlr_torch").is_dir():
        parser.error(f"{args.against} has no folder mrlr_torch")

    roots = [ROOT, args.against] if args.against else [ROOT]
    titles = ["on the host", "here", *(["there", "ratio (quartiles)"] if args.against else [])]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    for part in args.parts or PARTS:
        _, title, rounds = PARTS[part]
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            pools = [ProcessPoolExecutor(1, get_context("spawn"), use_checkout, (root,)) for root in roots]
            pools = [stack.enter_context(pool) for pool in pools]
            figures = [
                [pool.submit(measured, part, folder).result() for pool in pools] for _ in range(rounds)
            ]
        cells = [f"{statistics.median(column):.3g}" for column in zip(*figures, strict=True)]
        if args.against:
            low, middle, high = np.percentile([here / there for here, there in figures], [25, 50, 75])
            cells.append(f"{middle:.2f} ({low:.2f} to {high:.2f})")
        print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
