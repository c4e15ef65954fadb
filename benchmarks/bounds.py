"""The GPU kernels' registers, and the least time that their work can take on three cards. All is computed."""

from dataclasses import replace
from functools import partial

import gpu_counts  # it loads the stand-in, which has to come before torch
import numpy as np
from common import heading, row

from benchmarks.compiled import TARGETS, VARIANTS, build, resources
from mrlr_torch.geometry.slabs import Sight, part

CARDS = {"A100": (108 * 1.41e9, 1555e9), "H100": (132 * 1.98e9, 3350e9), "RTX 4090": (128 * 2.52e9, 1008e9)}
"""Each has so many cycles of all its multiprocessors together, and so many bytes, in a second."""

LANES = 128
"""A multiprocessor begins at most this many instructions of threads in a cycle."""

SLAB = 16
"""A piece of the plan that `large.py cluster` prints has this many slices."""


def registers() -> None:
    nvidia = {name: target for name, target in TARGETS.items() if target.backend == "cuda"}
    heading("kernels", *(f"most registers, {name}" for name in nvidia), "spilled bytes")
    for name, call in VARIANTS.items():
        used = [list(map(resources, build(partial(call, 2), target))) for target in nvidia.values()]
        spilled = max(kernel["STACK"] + kernel["LOCAL"] for each in used for kernel in each)
        row(name, *(max(kernel["REG"] for kernel in each) for each in used), spilled)


def slabs() -> float:
    """Return the mean of the instructions that projecting a slab of a cube takes, for a voxel and a view."""
    g = replace(gpu_counts.cone(1, 5, 512, 512), rows=700)
    starts = (256 + 256 * (np.arange(4) + 0.5) / 4 - SLAB / 2).astype(int)
    pieces = [part(g, slab, Sight(g).rows(slab)) for slab in (range(n, n + SLAB) for n in starts)]
    return float(np.mean([gpu_counts.projection(piece)["project"] for piece in pieces]))


if __name__ == "__main__":
    registers()
    counts = gpu_counts.counts() | {"slab": slabs()}
    heading("work", "count", *CARDS)
    for name in "project", "backproject", "slab":
        row(
            name,
            f"{counts[name]:.0f}",
            *(f"{1e12 * counts[name] / LANES / c:.1f} ps" for c, _ in CARDS.values()),
        )
    row(
        "bytes",
        f"{counts['bytes']:.0f}",
        *(f"{1e12 * counts['bytes'] / b:.0f} ps" for _, b in CARDS.values()),
    )
