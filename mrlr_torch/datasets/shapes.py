"""Outlines, textures and packings for the scenes. None depends on the size of the grid."""

import math

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from mrlr_torch.datasets.scene import length

WAVES = 48
"""The plane waves that a texture sums. They are enough for none of them to show."""

PLACING_TRIES = 1500
"""The balls that are offered to a random pack, after which few more would fit."""


def cylinder(points: Tensor, radius: float = 0.85, height: float = 0.75) -> Tensor:
    """Return the signed distance to a disc, or to a cylinder on the axis that ends at z = ±height."""
    distance = length(points[-2:]) - radius
    return distance if len(points) == 2 else distance.maximum(points[0].abs() - height)


def texture(points: Tensor, wavelength: float, random: Generator) -> Tensor:
    """Return a random isotropic field with about this wavelength, and with slopes of about 1.

    The field is negative in half of the space, and near its zeros it is about the signed distance to them.
    """
    directions = random.standard_normal((WAVES, len(points)))
    wavenumbers = 2 * math.pi / wavelength * random.uniform(0.6, 1.4, (WAVES, 1))
    vectors = torch.tensor(wavenumbers * directions / np.linalg.norm(directions, axis=1, keepdims=True))
    field = torch.zeros_like(points[0])
    for vector, phase in zip(vectors.float(), random.uniform(0, 2 * math.pi, WAVES), strict=True):
        field += torch.cos(torch.tensordot(vector, points, 1) + phase)
    return field * wavelength / (2 * math.pi) * math.sqrt(2 / WAVES)


def pack(
    ndim: int, radius: float, random: Generator, reach: float = 0.72, most: int | None = None
) -> tuple[Tensor, Tensor]:
    """Return the centres `(ndim, count)` and the radii of random balls that keep a gap between them.

    Args:
        ndim: 2 for discs, or 3 for balls.
        radius: The typical radius, in half-widths. The radii lie within 40% of it.
        random: The source of the centres and the radii.
        reach: The greatest distance of a centre from the middle, in half-widths.
        most: The most balls to return.
    """
    offered = random.uniform(-reach, reach, (PLACING_TRIES, ndim))
    sizes = radius * random.uniform(0.6, 1.4, PLACING_TRIES)
    kept: list[int] = []
    for number in np.flatnonzero(np.linalg.norm(offered, axis=1) < reach):
        distances = np.linalg.norm(offered[kept] - offered[number], axis=1)
        if (distances > 1.2 * (sizes[kept] + sizes[number])).all():
            kept.append(int(number))
    return torch.tensor(offered[kept[:most]].T).float(), torch.tensor(sizes[kept[:most]]).float()


def distance_to(points: Tensor, centre: Tensor) -> Tensor:
    """Return how far each of the points `(ndim, ...)` lies from one point."""
    return length(points - centre.view(-1, *[1] * (points.ndim - 1)))


def turned(points: Tensor, angle: Tensor | float) -> Tensor:
    """Return the points turned about the axis of the scan, by an angle that may differ between them."""
    *others, y, x = points
    cos = torch.cos(torch.as_tensor(angle))
    sin = torch.sin(torch.as_tensor(angle))
    return torch.stack([*others, y * cos - x * sin, y * sin + x * cos])


def unmoved(points: Tensor, time: float) -> Tensor:
    """Return the points as they are, which is the flow of whatever does not move."""
    return points


def uniform(random: Generator, low: float, high: float, *shape: int) -> Tensor:
    """Return evenly distributed random numbers as a tensor."""
    return torch.tensor(random.uniform(low, high, shape)).float()
