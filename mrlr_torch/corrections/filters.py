"""Fast order statistics for whole scans. SciPy's and NumPy's own take several times as long."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.numerics.blocks import as_slice, runs

CACHED_VALUES = 1 << 15
"""Arrays of this many values stay in the processor's cache from one pass to the next."""


def top_hat(values: NDArray, width: int, sign: int, axis: int) -> NDArray:
    """Return the top-hat transform: the height of the bumps that are narrower than `width` along an axis.

    The result is the values less SciPy's `grey_opening` with mirrored ends, or with a `sign` of -1 its
    `grey_closing` less the values.
    """
    erode = partial(_running, np.minimum, before=width // 2, after=(width - 1) // 2)
    dilate = partial(_running, np.maximum, before=(width - 1) // 2, after=width // 2)
    turned = np.moveaxis(values, axis, -1)
    lines = turned.reshape(-1, turned.shape[-1])
    heights = np.empty_like(lines)
    lines_at_once = max(1, CACHED_VALUES // lines.shape[1])
    for some in map(as_slice, runs(range(len(lines)), lines_at_once)):
        if sign > 0:
            np.subtract(lines[some], dilate(erode(lines[some])), out=heights[some])
        else:
            np.subtract(erode(dilate(lines[some])), lines[some], out=heights[some])
    return np.moveaxis(heights.reshape(turned.shape), -1, axis)


def _running(extreme: np.ufunc, lines: NDArray, before: int, after: int) -> NDArray:
    """Return the minimum or maximum of each value and its neighbours in its line, whose ends are mirrored.

    The window has `before` values before its own, and `after` values after it. The lines are laid end to end,
    since NumPy is fastest on one long run.
    """
    padded = np.concatenate([lines[:, before:0:-1], lines, lines[:, -2 : -2 - after : -1]], 1)
    found = padded.reshape(-1)
    spare = np.empty_like(padded, shape=padded.size)
    covered = 1
    width = before + 1 + after
    while covered < width:
        shift = min(covered, width - covered)
        extreme(found[:-shift], found[shift:], out=spare[:-shift])
        spare[-shift:] = 0
        found, spare = spare, found
        covered += shift
    return found.reshape(padded.shape)[:, : lines.shape[1]]


def percentiles(values: NDArray, percents: Sequence[float], axis: int = -1) -> NDArray:
    """Return the same as `np.percentile`, by sorting, which has vector instructions that selection lacks."""
    ordered = np.sort(np.moveaxis(values, axis, -1))
    places = np.asarray(percents) / 100 * (ordered.shape[-1] - 1)
    below = ordered[..., np.floor(places).astype(int)]
    above = ordered[..., np.ceil(places).astype(int)]
    return np.moveaxis(below + (above - below) * (places % 1).astype(values.dtype), -1, 0)


def median(values: NDArray) -> NDArray:
    """Return the median along the first axis."""
    return percentiles(values, [50], axis=0)[0]
