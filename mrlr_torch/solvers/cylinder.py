"""Estimate how wide a sample is that does not fit the detector."""

import torch
from torch import Tensor

TRUNCATED = 0.05
"""A detector's edge is inside the sample if its mean is above this share of the largest column mean."""

OUTER = 0.3
"""The fit looks at this share of the detector's reach, from its edge inwards."""

LARGEST = 2.5
"""A radius is at most this many reaches of the detector.

Details easily flatten the outer part of a shadow.
"""

VAST = 16.0
"""If all of the shadow is flat, the radius may be this many reaches of the detector."""

FLAT = 0.01
"""A shadow is flat within this share of its mean. A cylinder of `LARGEST` has 2.5%, less its details."""


def shaded_edges(profile: Tensor) -> Tensor:
    """Tell whether the first and the last column of `(..., rows, bins)` lie in the sample's shadow."""
    return profile[..., [0, -1]] > TRUNCATED * profile.amax((-2, -1), True)


def sample_radius(profile: Tensor, distances: Tensor) -> Tensor:
    """Return the radius of a uniform cylinder whose shadow falls as `(..., bins)` does towards the edge."""
    return distances.abs().max() * _reaches(profile, distances, OUTER, LARGEST)


def far_shadow(profile: Tensor, distances: Tensor) -> Tensor:
    """Return what every ray gets from matter beyond `LARGEST`. It is 0 unless all of the shadow is flat."""
    flat = profile.std(-1, correction=0) < FLAT * profile.mean(-1)
    return flat * profile.mean(-1) * (1 - LARGEST / _reaches(profile, distances, 1.0, VAST)).clamp_min(0)


def _reaches(profile: Tensor, distances: Tensor, part: float, most: float) -> Tensor:
    """A cylinder's squared shadow is a straight line in the square of a ray's distance from the axis."""
    x = (distances / distances.abs().max().clamp_min(1e-30)) ** 2
    y = profile**2
    outer = (x >= (1 - part) ** 2 * x.max()).to(profile)
    mean_x = (outer * x).sum() / outer.sum()
    mean_y = (outer * y).sum(-1) / outer.sum()
    tiny = torch.finfo(profile.dtype).tiny ** 0.5
    fall = -(outer * (x - mean_x) * y).sum(-1) / ((outer * (x - mean_x) ** 2).sum() + tiny)
    return (mean_x + mean_y / fall.maximum(mean_y / most**2 + tiny)).sqrt().clamp(1, most)
