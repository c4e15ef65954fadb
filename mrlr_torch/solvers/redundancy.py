"""Weigh each view and each ray of a back-projection, so that every line counts once.

A short scan gets smooth weights that sum to 1 over opposite rays, after Parker (Medical Physics 9, 1982).
"""

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import Circle
from mrlr_torch.geometry.angles import gaps_after
from mrlr_torch.numerics.blocks import per_block, runs

OFF_CENTRE = 0.1
"""A detector is offset if the centre of rotation lies more than this share of its width from its middle.

One side then sees what the other cannot.
"""

WEDGE_GAPS = 8
"""A gap between views of this many usual ones is a missing wedge."""

SAME_ANGLE_RAD = 1e-6
"""Views that are closer than this count as repeats of one angle, when the usual gap is worked out."""

DIRECTION_DECIMALS = 6
"""Views share one direction if their angles in half turns agree to this many decimals."""

WINDOW_FLOOR = 1e-12
"""A floor under the sum of the windows of a ray and its opposite, which is 0 outside the short scan."""


def redundancy_weights(
    g: Circle, angles: NDArray, view_weights: NDArray | None, distances: NDArray, one_sided: bool
) -> tuple[NDArray, NDArray]:
    """Return the angle that each view stands for, and factors `(views or 1, rays)` for rays measured twice.

    Args:
        g: The circular orbit.
        angles: The angles of one frame's views, in radians.
        view_weights: The proportions in which neighbouring views divide their angles, or None for equal ones.
        distances: The rays' distances from the axis. They may go on beyond the detector.
        one_sided: Whether the sample may reach beyond the nearer edge of the detector.
    """
    turns = np.sort(angles % (2 * np.pi))
    gaps = gaps_after(turns)
    usual = (2 * np.pi - gaps.max()) / max(np.count_nonzero(gaps > SAME_ANGLE_RAD) - 1, 1)
    whole_turn = gaps.max() < min(WEDGE_GAPS * usual, np.pi / 2)
    if whole_turn and one_sided and abs(g.axis_offset_bins) > OFF_CENTRE * g.bins:
        return 2 * _shares(angles / 2, view_weights), _towards_wide_side(g, distances)[None]
    first = turns[(gaps.argmax() + 1) % len(turns)] - usual / 2
    arc = 2 * np.pi - gaps.max() + usual
    if whole_turn or arc <= np.pi or g.parallel or gaps.max() < 2 * usual:
        return _shares(angles, view_weights), np.ones((1, len(distances)))

    def window(angle: NDArray) -> NDArray:
        """Return 1 within the short scan, fading where it ends. A ray and its opposite divide by these."""
        along = (angle - first) % (2 * np.pi)
        inwards = np.minimum(along, arc - along) / ((arc - np.pi) / 2 + usual)
        return np.sin(np.pi / 2 * inwards.clip(0, 1)) ** 2

    slants = np.arcsin((distances / g.orbit.radius).clip(-1, 1))
    own = window(angles[:, None])
    opposite = window(angles[:, None] + np.pi - 2 * slants)
    return arc / np.pi * _shares(angles / 2, view_weights), own / (own + opposite + WINDOW_FLOOR)


def _towards_wide_side(g: Circle, distances: NDArray) -> NDArray:
    """Return factors that rise from 0 at the detector's nearer edge to 1 at that edge's mirror image."""
    measured = g.ray_distances()
    overlap = max(min(-measured[0], measured[-1]), g.detector_pixel / g.magnification)
    places = -np.sign(g.axis_offset_bins) * distances / overlap
    return (1 + np.sin(np.pi / 2 * places.clip(-1, 1))) / 2


def _shares(angles: NDArray, view_weights: NDArray | None) -> NDArray:
    """Return half the gaps on either side of each direction, π in all. A missing wedge is a usual gap.

    With `view_weights`, each view hands its angle to those within about a mean gap, in proportion to theirs.
    """
    directions, which, repeats = np.unique(
        np.round(angles / np.pi, DIRECTION_DECIMALS) % 1, return_inverse=True, return_counts=True
    )
    gaps = np.diff(directions, append=directions[0] + 1)
    usual = (1 - gaps.max()) / max(len(gaps) - 1, 1) or 1
    gaps = np.where(gaps > WEDGE_GAPS * usual, usual, gaps)
    shares = ((gaps + np.roll(gaps, 1)) / repeats)[which]
    if view_weights is not None:
        everyone = range(len(angles))
        step = per_block(len(angles))
        shares = sum(_handed_on(angles, shares, view_weights, run) for run in runs(everyone, step))
    return np.pi * shares / shares.sum()


def _handed_on(angles: NDArray, shares: NDArray, view_weights: NDArray, givers: range) -> NDArray:
    """Return the angle that each view gets from the `givers`.

    The givers are some of the views, since all at once would take memory for the square of their number.
    """
    gaps_apart = (((angles - angles[givers, None]) / np.pi + 0.5) % 1 - 0.5) * len(angles)
    claims = view_weights * np.exp(-(gaps_apart**2) / 2)
    return shares[givers] / claims.sum(1) @ claims
