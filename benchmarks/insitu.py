"""Event times and displacement in in-situ scans, and the change between the phases of the rodent."""

from argparse import Namespace
from functools import partial

import numpy as np
import torch
from common import error, heading, outside_scan, row, run_parts, scored
from scipy.ndimage import gaussian_filter
from scoreboard import with_reference_scans

import mrlr_torch as mrlr

MOSTLY = 0.8
"""A pixel is scored if this share of it is pore."""

RODENT_RADIUS = 165
"""The rodent is scored within this many pixels of the centre."""


def generated(args: Namespace) -> None:
    for scans, method in (["pores-fill", "pores-drain"], "events"), (["load-ramp", "load-crack"], "motion"):
        guided = {f"{method} with reference scans": partial(with_reference_scans, method)}
        scored(args, scans, {"mrlr-tv": "mrlr-tv", method: method} | guided)


def flows(args: Namespace) -> None:
    heading("scan", "method", "pore pixels in the wrong phase", "median error of the event time, in views")
    for name in "flow", "drains":
        if not (path := outside_scan(args, f"insitu/{name}.h5")):
            continue
        scan, truth = mrlr.load(path).windows(8).to(args.device), np.load(path.with_name(f"{name}_truth.npz"))
        stills = {key: path.with_stem(f"{name}_{key}") for key in ("before", "after")}
        for method, given in ("mrlr-tv", {}), ("events", {}), ("mrlr-tv", stills), ("events", stills):
            outcome, late = mrlr.run(scan, mrlr.Method(name=method, **given)), ""
            ours, right = (
                (x - x[0])[:, truth["pore"] > MOSTLY] > truth["contrast"] / 2
                for x in (outcome.image.numpy(force=True), truth["frames"])
            )
            if outcome.event_time is not None:
                errors = np.abs(outcome.event_time.numpy(force=True) - truth["event_time"])[
                    truth["wet"] > MOSTLY
                ]
                late = f"{np.median(np.nan_to_num(errors, nan=np.inf)):.1f}"
            row(name, method + ", with the stills" * bool(given), f"{(ours != right).mean():.2%}", late)


def loads(args: Namespace) -> None:
    heading("scan", "size of the displacement", "its error", "error of the frames")
    for name in "ramp", "cycles", "crack":
        if not (path := outside_scan(args, f"insitu/{name}.npz")):
            continue
        scan, truth = mrlr.load(path, signal=f"{path}:load"), np.load(path.with_stem(f"{name}_truth"))
        outcome = mrlr.run(
            scan.windows(12).to(args.device),
            mrlr.Method(name="motion", before=path.with_stem(f"{name}_before")),
        )
        misses = truth["displacement"], outcome.displacement.numpy(force=True) - truth["displacement"]
        sizes = (f"{np.sqrt((each**2).sum(1)[:, truth['inside']].mean()):.3f}" for each in misses)
        row(
            name,
            *sizes,
            f"{error(outcome.image.cpu(), torch.from_numpy(truth['frames'])):.3f}",
        )


def rodent(args: Namespace) -> None:
    if not (path := outside_scan(args, "moving/rodent.npz")):
        return
    scan = mrlr.load(path)
    pair = mrlr.run(scan.phases(4).to(args.device), mrlr.Method(name="motion")).image.cpu(), scan.reference
    inside = np.hypot(*np.indices(pair[1].shape[1:]) - (pair[1].shape[1] - 1) / 2) < RODENT_RADIUS
    changes = [x.new_tensor(gaussian_filter(x - x.mean(0), (0, 2, 2))) for x in pair]
    heading("error", "of the change between phases")
    row(*(f"{error(*(x[:, inside] for x in each)):.4f}" for each in (pair, changes)))


if __name__ == "__main__":
    run_parts(__doc__, generated, flows, loads, rodent)
