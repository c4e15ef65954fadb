"""The kinds of moving object that the generated data sets are made of.

A scene is drawn on a `Grid`. Its lengths are in half-widths of the image, so points run from -1 to 1, and
their coordinates come in the order of the array's axes: (y, x) or (z, y, x). Its values are attenuation per
half-width, and its time runs from 0 to 1.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from mrlr_torch.phantom.bodies import Phantom, carried

Map = Callable[[Tensor, float], Tensor]
"""A function of points `(ndim, ...)` and a time."""

INVERSION_STEPS = 25
"""The fixed-point iterations that invert a deformation. They suffice for strains of up to 60%."""


@dataclass(frozen=True)
class Grid:
    """A square or a cube with `size` pixels along each of its `ndim` axes."""

    size: int
    ndim: int

    @property
    def pixel(self) -> float:
        """The edge of a pixel, in half-widths."""
        return 2 / self.size

    @cached_property
    def points(self) -> Tensor:
        """The centres of the pixels, as `(ndim, *space)`."""
        axis = (torch.arange(self.size) + 0.5) * self.pixel - 1
        return torch.stack(torch.meshgrid([axis] * self.ndim, indexing="ij"))

    def covered(self, distance: Tensor) -> Tensor:
        """Return the share of each pixel that a body covers, from the signed distance to its surface."""
        return (0.5 - distance / self.pixel).clamp(0, 1)


@dataclass(frozen=True, eq=False)
class Scene(ABC):
    """A moving object, with the truth about how it moves."""

    grid: Grid

    @abstractmethod
    def image(self, time: float) -> Tensor:
        """Return the attenuation at this time."""

    def displacement(self, start: float, time: float) -> Tensor | None:
        """Return the displacement, from `start` to `time`, of the material in each pixel at `start`.

        It is `(ndim, *space)` in half-widths, with NaN in air. A scene without motion gives None.
        """
        return None

    def event_time(self) -> Tensor | None:
        """Return when each pixel first changes, with NaN where it never does. None means no events."""
        return None


@dataclass(frozen=True, eq=False)
class Grains(Scene):
    """Rigid balls, whose centres a flow carries and whose spin is that of the flow around them.

    Attributes:
        centres: `(ndim, count)`, where they are before the flow acts.
        radii, densities: One for each ball. A density of 0 makes a void.
        flow: The function that gives the centres at a time.
        host: The image of what the balls are embedded in, which keeps its shape.
    """

    centres: Tensor
    radii: Tensor
    densities: Tensor
    flow: Map
    host: Tensor | float = 0.0

    def image(self, time: float) -> Tensor:
        pixels, _, cover = self._stamps(time)
        covered = self._painted(pixels, cover)
        return self.host * (1 - covered) + self._painted(pixels, cover * self.densities[:, None])

    def displacement(self, start: float, time: float) -> Tensor:
        pixels, offsets, cover = self._stamps(start)
        turns = self._rotations(time) @ self._rotations(start).mT
        shifts = self.flow(self.centres, time) - self.flow(self.centres, start)
        moves = shifts[..., None] + torch.einsum("nij,jnp->inp", turns, offsets) - offsets
        inside = cover > 0.5
        field = torch.full_like(self.grid.points, torch.nan)
        field.flatten(1)[:, pixels[inside]] = moves[:, inside]
        return field

    def _stamps(self, time: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return a box of pixels round each ball at this time.

        The three tensors are the pixels' flat indices, their offsets from the ball's centre, and the share of
        each that the ball covers.
        """
        grid = self.grid
        centres = self.flow(self.centres, time)[..., None]
        reach = math.ceil(float(self.radii.max()) / grid.pixel) + 1
        box = torch.cartesian_prod(*[torch.arange(-reach, reach + 1)] * grid.ndim).T[:, None]
        indices = (((centres + 1) / grid.pixel).long() + box).clamp(0, grid.size - 1)
        offsets = (indices + 0.5) * grid.pixel - 1 - centres
        strides = grid.size ** torch.arange(grid.ndim).flip(0)
        cover = grid.covered(length(offsets) - self.radii[:, None])
        return (indices * strides[:, None, None]).sum(0), offsets, cover

    def _painted(self, pixels: Tensor, values: Tensor) -> Tensor:
        """Return an image that has these values at these flat indices, and the largest where several meet."""
        image = torch.zeros_like(self.grid.points[0])
        image.view(-1).scatter_reduce_(0, pixels.flatten(), values.flatten(), "amax")
        return image

    def _rotations(self, time: float) -> Tensor:
        """Return `(count, ndim, ndim)`: the rotation in the polar decomposition of the flow's gradient."""
        jacobian = torch.autograd.functional.jacobian(lambda at: self.flow(at, time).sum(1), self.centres)
        left, _, right = torch.linalg.svd(jacobian.permute(2, 0, 1))
        return left @ right


@dataclass(frozen=True, eq=False)
class Body:
    """A body that deforms smoothly.

    Attributes:
        template: The body's image before the deformation.
        origin: The backward map, which gives the place in the template from which a point's material has
            come.
        gain: If the contrast changes, the function that gives a factor on the attenuation at a place in the
            template.
    """

    template: Tensor
    origin: Map
    gain: Map | None = None

    def place(self, origins: Tensor, time: float) -> Tensor:
        """Return where these places of the template have moved to at this time. This inverts `origin`."""
        points = origins
        for _ in range(INVERSION_STEPS):
            points = points + origins - self.origin(points, time)
        return points


@dataclass(frozen=True, eq=False)
class RigidBody(Body):
    """A body that is shifted and turned at a constant rate, so that going back in time undoes its motion."""

    def place(self, origins: Tensor, time: float) -> Tensor:
        return self.origin(origins, -time)


@dataclass(frozen=True, eq=False)
class Bodies(Scene):
    """Bodies that do not overlap. Each moves by itself, so they can slide past one another or part."""

    bodies: Sequence[Body]

    def image(self, time: float) -> Tensor:
        image = torch.zeros_like(self.grid.points[0])
        for body in self.bodies:
            origins = body.origin(self.grid.points, time)
            image += sampled(body.template, origins) * (body.gain(origins, time) if body.gain else 1)
        return image

    def displacement(self, start: float, time: float) -> Tensor:
        points = self.grid.points
        field = torch.full_like(points, torch.nan)
        for body in self.bodies:
            origins = body.origin(points, start)
            inside = sampled((body.template > 0).float(), origins) > 0.5
            field[:, inside] = body.place(origins[:, inside], time) - points[:, inside]
        return field


@dataclass(frozen=True, eq=False)
class Fronts(Scene):
    """An object that does not move, while each of its pixels changes at a time of its own.

    Attributes:
        first: The image before any change.
        change: What is added to each pixel.
        arrival, departure: When each pixel's change is added, and when it is taken away again.
    """

    first: Tensor
    change: Tensor
    arrival: Tensor
    departure: Tensor | float = math.inf

    def image(self, time: float) -> Tensor:
        return self.first + self.change * ((self.arrival <= time) & (self.departure > time))

    def event_time(self) -> Tensor:
        """Return the `arrival` where it falls within the scan, and NaN elsewhere.

        A pixel that takes only half of the largest change or less, as at the rim of a pore, does not count.
        """
        whole = self.change.abs() > 0.5 * self.change.abs().max()
        return self.arrival.where(whole & (self.arrival > 0) & (self.arrival < 1), torch.nan)


@dataclass(frozen=True, eq=False)
class OfPhantom(Scene):
    """A `Phantom` as a scene."""

    phantom: Phantom

    def image(self, time: float) -> Tensor:
        return self.phantom.frames(time, self.grid.size, self.grid.ndim)[0]

    def displacement(self, start: float, time: float) -> Tensor:
        points = self.grid.points
        return carried(self.phantom, points.movedim(0, -1), start, time).movedim(-1, 0) - points


def sampled(image: Tensor, points: Tensor) -> Tensor:
    """Interpolate an image linearly at points `(ndim, *space)`. It is 0 outside."""
    return grid_sample(image[None, None], points.flip(0).movedim(0, -1)[None], align_corners=False)[0, 0]


def length(vectors: Tensor) -> Tensor:
    """Return the lengths of vectors `(ndim, ...)`."""
    return vectors.square().sum(0).sqrt()
