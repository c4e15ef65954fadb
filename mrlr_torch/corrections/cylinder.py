"""How wide a sample is that does not fit the detector."""

import torch
from torch import Tensor

OUTER = 0.3
"""The share of the detector's reach, from its edge inwards, that the fit looks at."""

LARGEST = 2.5
"""In reaches of the detector. Beyond it the shadow is too flat to tell a radius."""


def sample_radius(profile: Tensor, distances: Tensor) -> Tensor:
    """The radius of the uniform cylinder whose shadow falls as `(..., bins)` does towards the edge.

    The square of that shadow is a straight line in the square of a ray's distance from the axis.
    """
    reach = distances.abs().max()
    outer = (distances.abs() >= (1 - OUTER) * reach).to(profile)
    x, y = (distances / reach) ** 2, profile**2
    mean_x, mean_y = (outer * x).sum() / outer.sum(), (outer * y).sum(-1) / outer.sum()
    tiny = torch.finfo(profile.dtype).tiny ** 0.5
    fall = -(outer * (x - mean_x) * y).sum(-1) / ((outer * (x - mean_x) ** 2).sum() + tiny)
    return reach * (mean_x + mean_y / fall.maximum(mean_y / LARGEST**2 + tiny)).sqrt().clamp(1, LARGEST)
