"""A moving phantom of 128³ × 16 frames, from 24 cone-beam views a frame: errors, times and peak memory."""

from argparse import Namespace
from dataclasses import replace
from time import perf_counter

from common import arguments, error, heading, in_new_process, peak_bytes, row

import mrlr_torch as mrlr

METHODS = {
    "mrlr": mrlr.Method(name="mrlr"),
    "tv": mrlr.Method(name="tv", time_weight=0),  # frame by frame
    "fbp": mrlr.Method(name="fbp"),
}


def measure(args: Namespace, scan: mrlr.Scan, name: str) -> None:
    start = perf_counter()
    outcome = mrlr.run(replace(scan, reference=None).to(args.device), METHODS[name])
    time, peak = perf_counter() - start, peak_bytes(args.device)
    row(
        name,
        outcome.method.weight,
        f"{error(outcome.image, scan.reference):.3f}",
        f"{time:.0f} s",
        f"{peak / 1e9:.2f} GB",
    )


if __name__ == "__main__":
    args = arguments(__doc__, METHODS, size=128)
    scan = mrlr.phantom.simulate(
        size=args.size, beam="cone", views=384, step_deg=15.9, views_a_state=24, window=24
    )
    heading("method", "weight", "error", "time", "peak memory")
    for name in args.parts:
        in_new_process(measure, args, scan, name)
