"""Estimate the width of a sample that does not fit the detector, by fitting a uniform cylinder.

A detector's reach is the largest distance from the rotation axis of a ray that it measures.
"""

import torch
from torch import Tensor

from mrlr_torch.numerics import TINY

TRUNCATED_SHARE = 0.05
"""A detector's edge is inside the sample if its mean is above this share of the largest column mean."""

FITTED_SHARE = 0.3
"""The fit looks at this share of the detector's reach, from its edge inwards."""

MAX_RADIUS_REACHES = 2.5
"""The largest radius of a sample, in reaches of the detector.

The fit needs a limit, since details easily flatten the outer part of a projection.
"""

MAX_FLAT_RADIUS_REACHES = 16.0
"""The largest radius of a sample whose whole projection is flat, in reaches of the detector."""

FLAT_SHARE = 0.01
"""A projection is flat if its standard deviation is below this share of its mean.

A cylinder of `MAX_RADIUS_REACHES` has 2.5%, less what its details flatten.
"""


def shaded_edges(profile: Tensor) -> Tensor:
    """Tell whether the sample covers the first and the last column of a mean view `(..., rows, bins)`."""
    return profile[..., [0, -1]] > TRUNCATED_SHARE * profile.amax((-2, -1), True)


def sample_radius(profile: Tensor, distances: Tensor) -> Tensor:
    """Return the radius of a uniform cylinder whose projection falls towards the edge as `profile` does.

    Args:
        profile: Mean line integrals, `(..., bins)`.
        distances: The signed distance of each bin's ray from the rotation axis. The radius has their unit.
    """
    return distances.abs().max() * _radius_in_reaches(profile, distances, FITTED_SHARE, MAX_RADIUS_REACHES)


def far_projection(profile: Tensor, distances: Tensor) -> Tensor:
    """Return the line integral that every ray gets from the sample beyond `MAX_RADIUS_REACHES`.

    The result is 0 unless the whole projection is flat. The arguments are those of `sample_radius`.
    """
    flat = profile.std(-1, correction=0) < FLAT_SHARE * profile.mean(-1)
    radius = _radius_in_reaches(profile, distances, 1.0, MAX_FLAT_RADIUS_REACHES)
    return flat * profile.mean(-1) * (1 - MAX_RADIUS_REACHES / radius).clamp_min(0)


def _radius_in_reaches(profile: Tensor, distances: Tensor, part: float, most: float) -> Tensor:
    """Return a cylinder's radius in reaches, from 1 to `most`, by a fit to the outer `part` of the reach.

    A cylinder's squared projection is a straight line in the square of a ray's distance from the axis.
    """
    x = (distances / distances.abs().max().clamp_min(TINY)) ** 2
    y = profile**2
    outer = (x >= (1 - part) ** 2 * x.max()).to(profile)
    mean_x = (outer * x).sum() / outer.sum()
    mean_y = (outer * y).sum(-1) / outer.sum()
    tiny = torch.finfo(profile.dtype).tiny ** 0.5
    fall = -(outer * (x - mean_x) * y).sum(-1) / ((outer * (x - mean_x) ** 2).sum() + tiny)
    return (mean_x + mean_y / fall.maximum(mean_y / most**2 + tiny)).sqrt().clamp(1, most)
