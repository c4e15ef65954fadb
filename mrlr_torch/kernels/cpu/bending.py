"""Differentiate a penalty on groups of sparse stencils, which `methods/motion/regulariser.py` states.

The same gradient by convolutions and their backward pass takes thirty times as long.
"""

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import kernel, scratch
from mrlr_torch.kernels.cpu.simd import LANES, load, load_first, splat, sqrt, store, store_first
from mrlr_torch.kernels.stencils import Taps


def gradient(fields: NDArray, taps: Taps, groups: NDArray, floors: NDArray, factors: NDArray) -> NDArray:
    """Return the gradient in the fields of Σ factors · √(floors + Σ groups · (stencil ∗ field)²).

    `fields` is `(modes, flat field)`, and `groups` `(3, modes, stencils)`. `factors` is `(3, corners)`, up to
    the last node at which a stencil can have its first corner.
    """
    out = np.zeros_like(fields)
    _gradient(fields, taps, groups, floors, factors, out, scratch((groups[0].size * LANES,), fields.dtype))
    return out


@kernel
def _gradient(
    fields: NDArray,
    taps: Taps,
    groups: NDArray,
    floors: NDArray,
    factors: NDArray,
    out: NDArray,
    room: NDArray,
) -> None:
    _, modes, stencils = groups.shape
    size = fields.shape[1]
    corners = factors.shape[1]
    for corner in range(0, corners, LANES):
        a = splat(floors[0], fields)
        b = splat(floors[1], fields)
        c = splat(floors[2], fields)
        count = corners - corner
        for m in range(modes):
            for s in range(stencils):
                value = splat(0, fields)
                for tap in range(np.uintp(taps.starts[s]), np.uintp(taps.starts[s + 1])):
                    value += (
                        load_first(fields, m * size + corner + taps.offsets[tap], count) * taps.weights[tap]
                    )
                store(room, (m * stencils + s) * LANES, value)
                square = value * value
                a = a + square * groups[0, m, s]
                b = b + square * groups[1, m, s]
                c = c + square * groups[2, m, s]
        a = load_first(factors, corner, count) / sqrt(a)
        b = load_first(factors, corners + corner, count) / sqrt(b)
        c = load_first(factors, 2 * corners + corner, count) / sqrt(c)
        for s in range(stencils):
            for m in range(modes):
                at = (m * stencils + s) * LANES
                store(
                    room,
                    at,
                    load(room, at) * (a * groups[0, m, s] + b * groups[1, m, s] + c * groups[2, m, s]),
                )
            for tap in range(np.uintp(taps.starts[s]), np.uintp(taps.starts[s + 1])):
                for m in range(modes):  # the modes come last, so that no sum waits for the one before
                    at = m * size + corner + taps.offsets[tap]
                    pull = load(room, (m * stencils + s) * LANES)
                    store_first(out, at, count, load_first(out, at, count) + pull * taps.weights[tap])
