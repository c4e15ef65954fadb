"""What the benchmarks share: their arguments, their data, their clock and their tables."""

import argparse
import logging
import resource
import statistics
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import torch

import mrlr_torch as mrlr
from mrlr_torch.jobs.benchmark.table import Table

ROOT = Path(__file__).resolve().parents[1]


def arguments(description: str | None, parts: Iterable[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if parts := list(parts):
        parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument(
        "--data", type=Path, help="a folder with the scans that docs/benchmarks.md marks with †"
    )
    parser.add_argument("--seeds", type=int, default=1, help="of each generated scan that is scored")
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    logging.basicConfig(level=logging.ERROR)
    args = parser.parse_args()
    if parts:
        args.parts = args.parts or parts
        if unknown := set(args.parts) - set(parts):
            parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    return args


def outside_scan(args: argparse.Namespace, name: str) -> Path | None:
    """Return a file that is not part of the project, or say that its figures are left out."""
    if args.data is None:
        print(f"({name} is left out, since --data names no folder with it)")
        return None
    if not (path := args.data / name).exists():
        raise SystemExit(f"{path} is missing")
    return path


def public_scans(*names: str) -> list[str]:
    """Return those of these public data sets that can be had, and say why the others cannot."""
    found = []
    for name in names:
        try:
            mrlr.datasets.load(name)
            found.append(name)
        except mrlr.InputError as cause:
            print(f"({name} is left out: {cause})")
    return found


def paper_scan(args: argparse.Namespace) -> mrlr.Scan:
    """Return a scan of the paper's size and protocol: of its own phantom with --data, and else of ours."""
    if args.data and (path := outside_scan(args, "paper/simulated.npz")):
        return mrlr.load(path).windows(19, 11).to(args.device)
    return mrlr.phantom.simulate(stride=11).to(args.device)


def scored(args: argparse.Namespace, scans: Any, methods: Any, **options: Any) -> Table:
    """Run `mrlr.benchmark` with the script's device and seeds, and print its table."""
    table = mrlr.benchmark(scans, methods, {"device": str(args.device)}, seeds=args.seeds, **options)
    print(f"\n{table}", flush=True)
    for cells in table:
        if cells["failure"]:
            print(f"{cells['method']} has failed on {cells['scan']}: {cells['failure']}")
    return table


def run_parts(description: str | None, *parts: Callable[[argparse.Namespace], object]) -> None:
    """Be a script whose arguments name some of these functions."""
    by_name = {part.__name__: part for part in parts}
    args = arguments(description, by_name)
    for name in args.parts:
        by_name[name](args)


def error(image: torch.Tensor, reference: torch.Tensor) -> float:
    return float(mrlr.metrics.relative_error(image, reference, ndim=image.ndim))


def seconds(work: Callable[[], object]) -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    start = perf_counter()
    work()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return perf_counter() - start


def in_turn(*works: Callable[[], object], rounds: int = 7, warm: bool = False) -> list[float]:
    """The median time of each, after a first call unless `warm`. They take turns, to meet the same load."""
    for work in () if warm else works:
        work()
    times = [[seconds(work) for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def in_new_process(function: Callable[..., Any], *args: object) -> Any:
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
        return pool.submit(function, *args).result()


def peak_bytes(device: torch.device) -> int:
    """The most that this process has held: on the GPU, or else resident."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells: object) -> None:
    """One line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def figures(values: Sequence[float] | torch.Tensor) -> str:
    return " ".join(f"{float(value):.3f}".removeprefix("0") for value in values)
