"""A moving 3D phantom in 16 frames of 24 cone-beam views: errors at 48³, and memory at 128³."""

from argparse import Namespace
from functools import partial

from common import error, heading, in_new_process, peak_bytes, row, run_parts, scored

import mrlr_torch as mrlr

simulate = partial(mrlr.phantom.simulate, beam="cone", views=384, views_a_state=24, window=24)


def errors(args: Namespace) -> None:
    methods = {
        "mrlr": mrlr.Method(name="mrlr"),
        "tv, frame by frame": mrlr.Method(name="tv", time_weight=0),
        "mrlr-tv": mrlr.Method(name="mrlr-tv"),
    }
    steps_deg = {"one turn in all": 360 / 384, "a turn a frame": 15.9}
    scored(args, {name: simulate(size=48, step_deg=step) for name, step in steps_deg.items()}, methods)


def _measure(args: Namespace, scan: mrlr.Scan, method: mrlr.Method) -> None:
    outcome = mrlr.run(scan.to(args.device), method)
    peak, score = peak_bytes(args.device), error(outcome.image, scan.reference)
    row(method.weight, outcome.history["iteration"][-1], f"{score:.3f}", f"{peak / 1e9:.2f} GB")


def memory(args: Namespace) -> None:
    scan = simulate(size=128, step_deg=15.9)
    heading("weight", "iterations", "error", "peak memory")
    in_new_process(_measure, args, scan, mrlr.Method(weight=0.02))


if __name__ == "__main__":
    run_parts(__doc__, errors, memory)
