"""A random moving object, like that of the MRLR paper."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from types import EllipsisType
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from mrlr_torch.errors import require_count

INVERSION_STEPS = 4
"""The fixed-point iterations that invert the deformation. Each leaves under a fifth of the error."""


@dataclass(frozen=True, kw_only=True)
class Phantom:
    """A random moving object: a few bodies with holes, shading and stripes, in or beside a faint host.

    Its times run from 0 to 1. Each field but the seed is the strength of one kind of change, with 0 for none.

    Attributes:
        seed: The seed of the random layout and motion.
        translation: At 1, one body crosses about a third of the image.
        deformation: At 1, everything is stretched and bent, and comes back, once or twice.
        rotation: At 1, one body turns by about 40°.
        contrast: At 1, one body doubles its attenuation.

    >>> Phantom(seed=1).frames([0.0, 0.5, 1.0], size=32).shape
    torch.Size([3, 32, 32])
    """

    seed: int = 0
    translation: float = 1.0
    deformation: float = 1.0
    rotation: float = 1.0
    contrast: float = 0.0

    def frames(self, times: ArrayLike, size: int, ndim: int = 2) -> Tensor:
        """Return the object at these times, sampled at the pixels' centres.

        Args:
            times: One time or several, from 0 to 1.
            size: The pixels along each axis.
            ndim: 2 for images, or 3 for volumes.

        Returns:
            The frames as `(times, size, size)` or `(times, size, size, size)`, in float32.
        """
        axis = (torch.arange(require_count("size", size)) + 0.5) * 2 / size - 1
        points = torch.stack(torch.meshgrid([axis] * ndim, indexing="ij"), -1)
        return torch.stack([self._render(points, float(time)) for time in np.atleast_1d(times)])

    def _render(self, points: Tensor, time: float) -> Tensor:
        image = torch.zeros(points.shape[:-1])
        for part in self._parts(points, time):
            image[part.near] = torch.where(part.inside, part.values, image[part.near])
        return image

    def _parts(self, points: Tensor, time: float) -> Iterator["_Part"]:
        """Yield the host and then the bodies, each of which covers what came before."""
        rng = np.random.default_rng(self.seed)
        ndim = points.shape[-1]

        def draw(low: float, high: float, *shape: int) -> Tensor:
            return torch.tensor(rng.uniform(low, high, shape), dtype=torch.float32)

        phase = rng.uniform(0, 2 * math.pi)
        swing = self.deformation * math.sin(2 * math.pi * rng.uniform(0.7, 1.6) * time + phase)
        shear = draw(-0.04, 0.04, ndim, ndim)
        stretches = draw(0.04, 0.08, ndim) * (-1) ** torch.arange(ndim)
        strain = shear + torch.diag(stretches)
        waves = 0.02 * torch.sin(points @ draw(-2.5, 2.5, ndim, ndim) + phase)
        points = points + swing * ((points - draw(-0.7, 0.7, ndim)) @ strain + waves)

        facing = _turn(rng.uniform(0, 2 * math.pi), ndim)
        host_centre = torch.tensor([0, -0.2, 0][-ndim:])
        host_radii = torch.tensor([0.6, 0.48, 0.68][-ndim:])
        host = (points @ facing - host_centre) / host_radii
        values = draw(0.1, 0.25) + 0.05 * host[..., -1]
        yield _Part(points, facing, ..., host.square().square().sum(-1) < 1, values)
        bodies = [  # down, right, radius, holes
            (0.55, 0.0, 0.15, 1),  # it translates
            (-0.25, 0.0, 0.23, 3),  # it rotates
            (-0.05, -0.47, 0.15, 0),  # it has stripes
            (-0.15, 0.48, 0.15, 1),  # it grows brighter
            (0.17, 0.12, 0.08, 0),
        ]
        for number, (down, right, radius, holes) in enumerate(bodies):
            centre = torch.tensor([rng.uniform(-0.25, 0.25), down, right][-ndim:]) + draw(-0.04, 0.04, ndim)
            angle = rng.uniform(0, math.pi)
            level = draw(0.55, 0.9)
            if number == 0:
                centre[-1] += self.translation * rng.uniform(0.5, 0.7) * (time - 0.5)
            elif number == 1:
                angle += self.rotation * rng.uniform(0.5, 0.9) * time
            elif number == 3:
                level = level * (1 + self.contrast * (time - 1) / 2)
            offsets = points - facing @ centre
            near = torch.where(offsets.square() @ torch.ones(ndim) < (1.8 * radius) ** 2)
            local = offsets[near] @ _turn(angle, ndim) / (radius * draw(0.8, 1.15, ndim))
            value = level * (1 + local @ draw(-0.12, 0.12, ndim))
            if number == 2:
                value = value * (0.75 + 0.2 * torch.sin(rng.uniform(7, 11) * local[:, -1]).sign())
            inside = local.abs().pow(rng.uniform(1.1, 4)).sum(-1) < 1
            for _ in range(holes):
                distance = torch.linalg.vector_norm(local - draw(-0.4, 0.4, ndim), dim=-1)
                in_hole = distance < rng.uniform(0.15, 0.3)
                value = value * ~in_hole
            yield _Part(offsets, _turn(angle, ndim), near, inside, value)


class _Part(NamedTuple):
    """The host or one body of a phantom, at one time and on some points.

    Attributes:
        offsets: Each point's offset from the part's origin, once the deformation is undone.
        turn: The part's rotation. `offsets @ turn` are the points in the part's own axes.
        near: The index of the points that may lie in the part.
        inside: Whether each of the near points does.
        values: The attenuation at each of the near points.
    """

    offsets: Tensor
    turn: Tensor
    near: tuple[Tensor, ...] | EllipsisType
    inside: Tensor
    values: Tensor


def _turn(angle: float, ndim: int) -> Tensor:
    """Return a rotation within the last two axes."""
    cos = math.cos(angle)
    sin = math.sin(angle)
    return torch.tensor([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])[-ndim:, -ndim:]


def carried(phantom: Phantom, points: Tensor, start: float, time: float) -> Tensor:
    """Return the positions at `time` of the material that lies at `points` at the time `start`.

    Points are `(*space, ndim)`, and run from -1 to 1 across the image. Those in air give NaN.
    """
    places = torch.full_like(points, torch.nan)
    for number, part in enumerate(phantom._parts(points, start)):
        inside = torch.zeros(points.shape[:-1], dtype=torch.bool)
        inside[part.near] = part.inside
        wanted = (part.offsets @ part.turn)[inside]
        found = points[inside]
        for _ in range(INVERSION_STEPS):
            later = next(islice(phantom._parts(found, time), number, None))
            found = found + wanted @ later.turn.T - later.offsets
        places[inside] = found
    return places
