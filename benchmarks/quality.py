"""Each method's error with its defaults and automatic weights, and what other weights and shifts give."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

import numpy as np
import torch
from common import arguments, error, heading, need, paper_scan, row

import mrlr_torch as mrlr

METHODS = ["mrlr", "mrlr-tv", "tv", "motion", "llr", "lps", "ftvnnr", "fbp"]
Judge = Callable[[torch.Tensor], float]


def scans(args: Namespace) -> dict[str, tuple[mrlr.Scan, Judge]]:
    """Each scan, with what scores an image of it."""
    one_turn = paper_scan(args)
    turns = mrlr.load(need(args.data / "paper" / "multi_turn.npz")).windows(23, 22).to(args.device)
    gel = mrlr.load(need(args.data / "gel" / "six_views.npz")).to(args.device)
    full = mrlr.load(need(args.data / "gel" / "data_72.nxs"), size=256).to(args.device)
    apart = full.geometry.angles_rad[:, :, None] - gel.geometry.angles_rad[:, None]
    unused, A = torch.tensor((np.cos(apart) < 1 - 1e-6).all(-1)), mrlr.Projector(full.geometry)
    return {
        "simulated": (one_turn, lambda x: error(x, one_turn.reference)),
        "multi_turn": (turns, lambda x: error(x, turns.reference)),
        "gel": (gel, lambda x: error(A(x)[unused], full.sinogram[unused])),
    }


def cell(scan: mrlr.Scan | mrlr.MRIScan, judge: Judge, method: mrlr.Method) -> str:
    start = perf_counter()
    image = mrlr.run(replace(scan, reference=None), method).image
    time = perf_counter() - start
    scores = [f"{judge(image):#.4g}"]
    if scan.reference is not None:
        scores.append(f"SSIM {mrlr.metrics.ssim(image, scan.reference, 1.0).mean():.2f}")
    return ", ".join([*scores, f"{time:.0f} s"])


def sweep(args: Namespace) -> None:
    factors = [1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8]
    heading("scan", "chosen weight", *(f"× {k:g}" for k in factors), "2 shifts", "4 shifts")
    for name, (scan, judge) in scans(args).items():
        chosen = mrlr.run(scan, mrlr.Method(name="mrlr")).method
        others = [replace(chosen, weight=k * chosen.weight) for k in factors]
        others += [replace(chosen, shifts=n) for n in (2, 4)]
        row(name, chosen.weight, *(f"{judge(mrlr.run(scan, method).image):#.4g}" for method in others))


def mri(args: Namespace) -> None:
    scan = mrlr.load(need(args.data / "mri" / "dce_8coil.npz")).to(args.device)
    heading("method", "dce_8coil")
    row("mrlr-llr", cell(scan, lambda x: error(x, scan.reference), mrlr.Method()))


if __name__ == "__main__":
    args = arguments(__doc__, [*METHODS, "sweep", "mri"])
    if methods := [name for name in args.parts if name in METHODS]:
        cases = scans(args)
        heading("method", *cases)
        for name in methods:
            row(name, *(cell(*case, mrlr.Method(name=name)) for case in cases.values()))
    for part in (sweep, mri):
        if part.__name__ in args.parts:
            part(args)
