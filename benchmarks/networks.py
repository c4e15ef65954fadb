"""Train the network of examples/train_refiner.py with several seeds, and compare it with `mrlr-tv`.

The part `train` writes refiner_SEED.npz into the current folder, and the other parts read those files.
Each seed has its own training run and its own generated test scans. All seeds train on the same scans.
"""

import runpy
import statistics
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from common import ROOT, heading, public_scans, row, run_parts

import mrlr_torch as mrlr

EXAMPLE = ROOT / "examples/train_refiner.py"

LEFT_OUT = ("gears", "foam-grow", "foam-crush", "dendrites", "breathing", "electrode-swell", "shell-bend")
"""Kinds of scene that are not trained on. The last two served to choose the network's design."""


def file_of(seed: int) -> Path:
    return Path(f"refiner_{seed}.npz")


def train(args: Namespace) -> None:
    example = runpy.run_path(str(EXAMPLE))
    assert not set(LEFT_OUT) & set(example["KINDS"])
    seeds = [seed for seed in range(args.seeds) if not file_of(seed).exists()]
    examples = example["make_examples"](example["SCANS"], args.device) if seeds else []
    for seed in seeds:
        network = example["train"](examples, seed=seed)
        mrlr.save_network(file_of(seed), network, after="mrlr-tv", factory=f"{EXAMPLE}:Refiner")


def compare(args: Namespace, scans: Sequence[str]) -> list[list[float]]:
    """Print the errors, and return the network's gain over `mrlr-tv` for each scan and seed."""
    rows: dict[tuple[str, str], list[dict]] = {}
    for seed in range(args.seeds):
        if not file_of(seed).exists():
            raise SystemExit(f"{file_of(seed)} is not in this folder; the part `train` makes it")
        network = mrlr.Method(model=file_of(seed), factory=f"{EXAMPLE}:Refiner")
        methods = {"mrlr-tv": "mrlr-tv", "network": network}
        for cells in mrlr.benchmark(scans, methods, {"device": str(args.device)}, seeds=[seed]):
            if cells["failure"]:
                raise SystemExit(f"{cells['method']} has failed on {cells['scan']}: {cells['failure']}")
            rows.setdefault((cells["scan"], cells["method"]), []).append(cells)

    heading("scan", "`mrlr-tv`", "with the network", "gain", "time over `mrlr-tv`'s", "warns of the network")
    all_gains = []
    for scan in scans:
        pairs = list(zip(rows[scan, "mrlr-tv"], rows[scan, "network"], strict=True))
        errors = [statistics.mean(cells["error"] for cells in rows[scan, method]) for method in methods]
        gains = [1 - refined["error"] / plain["error"] for plain, refined in pairs]
        slower = statistics.median(refined["seconds"] / plain["seconds"] for plain, refined in pairs)
        warned = sum("do not trust" in refined["warnings"] for _, refined in pairs)
        row(scan, *(f"{error:.3g}" for error in errors), with_range(gains), f"{slower:.1f}×", warned)
        all_gains.append(gains)
    return all_gains


def with_range(gains: list[float]) -> str:
    return f"{statistics.mean(gains):.1%} ({min(gains):.1%} to {max(gains):.1%})"


def unseen(args: Namespace) -> None:
    by_seed = zip(*compare(args, LEFT_OUT), strict=True)
    row("mean", "", "", with_range([statistics.mean(gains) for gains in by_seed]), "", "")


def gel(args: Namespace) -> None:
    if scans := public_scans("gel"):
        compare(args, scans)


if __name__ == "__main__":
    run_parts(__doc__, train, unseen, gel)
