"""What the benchmarks share: their data, their clock and their tables."""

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

ROOT = Path(__file__).resolve().parents[1]


def arguments(description: str | None, parts: Iterable[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if parts := list(parts):
        parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument(
        "--data", type=Path, default=ROOT.parent / "shared" / "data", help="the scans' folder"
    )
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    logging.basicConfig(level=logging.ERROR)
    args = parser.parse_args()
    if parts:
        args.parts = args.parts or parts
        if unknown := set(args.parts) - set(parts):
            parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    return args


def need(path: Path) -> Path:
    if not path.exists():
        raise SystemExit(f"{path} is missing; --data names the folder of the scans (see docs/benchmarks.md)")
    return path


def paper_scan(args: argparse.Namespace) -> mrlr.Scan:
    return mrlr.load(need(args.data / "paper" / "simulated.npz")).windows(19, 11).to(args.device)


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
