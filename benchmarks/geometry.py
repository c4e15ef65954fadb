"""Other orbits beside the circle, and how much of a stage's jitter and wrong speed is left."""

import logging
import sys
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import torch
from common import ROOT, heading, row, run_parts, scored

import mrlr_torch as mrlr
from mrlr_torch.geometry.setup import Setup

sys.path.insert(0, str(ROOT))
from tests.corrections.draws import Draw, attempt

SIZE, FRAMES, VIEWS, NOISE = 48, 6, 30, 0.01

SCANS, FIRST_SEED = 100, 5000

LIMITS = {"jitter": 1.25, "speed": 1.1}
"""A scan with the fault should have at most this many times the error of the one without."""


def orbits(args: Namespace) -> None:
    """Each frame is a turn. The helix goes up and down, with half the rows and twice the views."""
    fine = mrlr.phantom.Phantom().frames((np.arange(FRAMES) + 0.5) / FRAMES, 2 * SIZE, 3)
    truth = torch.nn.functional.avg_pool3d(fine, 2)

    def circle(views: int, rows: int, turns: int = 1) -> mrlr.ConeBeam:
        angles = 2 * np.pi * turns * (np.arange(FRAMES * views) / views) * (1 + 0.38 / views / turns)
        ends = {"source_origin": 3 * SIZE, "origin_detector": 3 * SIZE, "detector_pixel": 2}
        return mrlr.ConeBeam(angles_rad=angles, bins=SIZE + 8, rows=rows, image_shape=(SIZE,) * 3, **ends)

    heights = 0.6 * SIZE * (np.abs((np.arange(2 * FRAMES * VIEWS) + 0.5) / (2 * VIEWS) % 2 - 1) - 0.5)
    beams = {
        "circle": circle(VIEWS, SIZE + 8),
        "helix": circle(2 * VIEWS, SIZE // 2 + 4, 2).moved(np.outer(heights, [0, 0, 1])),
        "axis that leans by 10°": Setup(axis_lean=10).applied_to(circle(VIEWS, SIZE + 8), 0),
        "axis that leans by 30°": Setup(axis_lean=30).applied_to(circle(VIEWS, SIZE + 8), 0),
        "curved detector": Setup(curved=True).applied_to(circle(VIEWS, SIZE + 8), 0),
    }
    scans = {}
    for name, beam in beams.items():
        g = beam.take(np.arange(beam.views).reshape(FRAMES, -1))
        clean = mrlr.Projector(replace(g, image_shape=(2 * SIZE,) * 3, pixel_size=0.5))(fine)
        noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
        scans[name] = mrlr.Scan(clean + NOISE * clean.max() * noise, g, reference=truth)
    scored(args, scans, ["auto"])


def judge(seed: int, fault: str) -> tuple[float, float, bool]:
    """Return the errors with and without the correction, over that of the faultless scan, and any warning."""
    torch.set_num_threads(1)
    logging.lastResort = None
    clean, faulty = attempt(draw := Draw.of(seed)).error, draw.flawed(fault)
    mended = attempt(faulty, calibrate="speed") if fault == "speed" else attempt(faulty)
    left = attempt(faulty, f"no-{fault}").error
    return mended.error / clean, left / clean, bool(mended.warnings)


def stages(args: Namespace) -> None:
    heading("fault", "scans", "median ratio", "uncorrected", "within the limit", "beyond it, warned of")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for fault, limit in LIMITS.items():
            seeds = range(FIRST_SEED, FIRST_SEED + 10 * SCANS)
            seeds = [seed for seed in seeds if fault == "jitter" or Draw.of(seed).order == "turns"][:SCANS]
            mended, left, warned = np.array(list(pool.map(judge, seeds, [fault] * len(seeds)))).T
            medians = (f"{np.median(each):.2f}" for each in (mended, left))
            row(fault, len(seeds), *medians, np.sum(mended <= limit), int(warned @ (mended > limit)))


if __name__ == "__main__":
    run_parts(__doc__, orbits, stages)
