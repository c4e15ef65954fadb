"""The method `motion`: its error on scans from outside, and its memory. The scoreboard has our own scans."""

from argparse import Namespace
from dataclasses import replace
from functools import partial

import torch
from common import error, heading, in_new_process, outside_scan, peak_bytes, row, run_parts, scored

import mrlr_torch as mrlr

METHODS = ["motion", "mrlr-tv"]

WINDOWS = {"pinball": None, "grains": 12, "twist": 4, "slip": 4}

MOVES = 1e-3
"""The standard deviation in time above which a voxel of the lung counts as moving."""

WALNUT_SIDE = 128
"""The walnut's truth is known in this many rows and columns. Those beyond are padding."""


def image_of(scan: mrlr.Scan, name: str, args: Namespace) -> torch.Tensor:
    return mrlr.run(replace(scan, reference=None).to(args.device), mrlr.Method(name=name)).image.cpu()


def scans(args: Namespace) -> None:
    for name, window in WINDOWS.items():
        if path := outside_scan(args, f"moving/{name}.npz"):
            scan = mrlr.load(path)
            scored(args, {name: scan.windows(window) if window else scan}, METHODS)
    if path := outside_scan(args, "moving/walnut.npz"):
        scan, known = mrlr.load(path), (..., slice(WALNUT_SIDE), slice(WALNUT_SIDE))
        heading("scan", *METHODS)
        row(
            "walnut",
            *(f"{error(image_of(scan, m, args)[known], scan.reference[known]):.3f}" for m in METHODS),
        )


def lung_errors(image: torch.Tensor, reference: torch.Tensor) -> list[str]:
    moving = reference.std(0) > MOVES
    return [f"{error(image[:, moving], reference[:, moving]):.3f}", f"{error(image, reference):.3f}"]


def lung(args: Namespace) -> None:
    if not (path := outside_scan(args, "moving/lung.npz")):
        return
    scan = mrlr.load(path)
    heading("method", "where it moves", "whole")
    for name in (*METHODS, "tv"):
        row(name, *lung_errors(image_of(scan.phases(10), name, args), scan.reference))
    image = image_of(replace(scan, phase=None).phases(10), "motion", args)
    nearest = min((image.roll(n, 0) for n in range(10)), key=partial(error, reference=scan.reference))
    row("motion, with the phase found", *lung_errors(nearest, scan.reference))


def _peak(device: torch.device) -> int:
    """Each stage makes all its allocations within a few steps, so they are cut short."""
    from mrlr_torch.methods.motion import fit

    fit.STEPS.update(dict.fromkeys(fit.STEPS, 2) | {"static": 30, "coarsest": 20, "finest": 2})
    scan = mrlr.datasets.load("inclusions-slip-3d", size=128)
    scan = replace(scan, reference=None, movie=None, scene=None)
    outcome = mrlr.run(scan.to(device), mrlr.Method(name="motion", iterations=5, corrections="none"))
    print("ran as", outcome.method.name)
    return peak_bytes(device)


def memory(args: Namespace) -> None:
    heading("scan", "peak memory")
    row("16 × 128³", f"{in_new_process(_peak, args.device) / 1e9:.1f} GB")


if __name__ == "__main__":
    run_parts(__doc__, scans, lung, memory)
