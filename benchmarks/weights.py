"""Automatic weights against those that are tuned with the truth, on the scoreboard's scans.

    python benchmarks/weights.py [--seed 1] [--method mrlr-tv] [NAME ...]

No scan gets its reference scans. The search's constants were set on seed 0.
"""

import argparse
import logging
from functools import partial
from statistics import fmean

from scoreboard import scan_of

import mrlr_torch as mrlr
from mrlr_torch.datasets.generated import EXPERIMENTS


def errors(name: str, seed: int, method: str) -> tuple[float, float]:
    """Return the errors with automatic and with tuned weights."""
    scans = {name: partial(scan_of, name, seed)}
    tables = (
        mrlr.benchmark(scans, [method], {"device": "cpu"}, seeds=[0], tune=tune) for tune in (False, True)
    )
    [automatic], [tuned] = tables
    return automatic["error"], tuned["error"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(EXPERIMENTS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--method", default="mrlr-tv")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| scan | error | above the tuned error by |\n|---|---|---|")
    excesses = []
    for name in given.names:
        automatic, tuned = errors(name, given.seed, given.method)
        excesses.append(automatic / tuned - 1)
        print(f"| {name} | {automatic:.4f} | {excesses[-1]:.1%} |", flush=True)
    print(f"| mean | | {fmean(excesses):.1%} |")


if __name__ == "__main__":
    main()
