"""The directions from which each frame sees the sample. Opposite views of a parallel beam count as one."""

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import Geometry

MOST_NEW_DIRECTIONS = 0.25
"""Frames repeat their directions if all of them together have at most this share more than one has."""

ENOUGH_VIEWS = 1.0
"""A frame with this many directions for each pixel across lacks none that another could give."""


def _numbered(g: Geometry, measured: NDArray) -> list[NDArray]:
    """Return each frame's distinct directions. Two are one if they part by under a pixel across the image."""
    period = np.pi if g.parallel else 2 * np.pi
    steps = max(1, round(period * max(g.image_shape[-2:]) / 2))
    # Round angles must not lie on the borders between steps, where their rounding errors would part them.
    numbers = np.floor(g.angles_rad / period * steps + 1 / np.e).astype(int) % steps
    return [np.unique(own[counted]) for own, counted in zip(numbers, measured, strict=True)]


def share_of_directions(g: Geometry, measured: NDArray) -> float:
    """Return the share of all the scan's directions that a frame has. `measured` marks `(T, views)`."""
    frames = _numbered(g, measured)
    return float(np.mean([len(own) for own in frames])) / max(1, len(np.unique(np.concatenate(frames))))


def repeat_directions(g: Geometry, measured: NDArray) -> bool:
    """Return whether the frames have too few directions each, and nearly all have the same ones."""
    few = np.mean([len(own) for own in _numbered(g, measured)]) < ENOUGH_VIEWS * max(g.image_shape[-2:])
    return bool(few and share_of_directions(g, measured) * (1 + MOST_NEW_DIRECTIONS) >= 1)


def widest_wedge(g: Geometry, measured: NDArray) -> float:
    """Return the widest wedge of directions that a usual frame leaves out, in degrees."""
    wedges = []
    for angles, counted in zip(g.angles_rad, measured, strict=True):
        own = np.sort(angles[counted] % np.pi)
        wedges.append(np.diff(own, append=own[0] + np.pi).max() if len(own) else np.pi)
    return float(np.rad2deg(np.median(wedges)))
