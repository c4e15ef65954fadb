"""One object and its paths together give a frame at any time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.methods.motion.deformation import STEP_HEIGHT, Lattice, Modes, along_each_axis, at_nodes
from mrlr_torch.methods.motion.levels import BATCH, INSTANTS, PIXELS, modes_of, view_times
from mrlr_torch.methods.motion.mechanics import seen_from
from mrlr_torch.methods.motion.render import SOLID, Renderer, pool
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan

TIMES = torch.linspace(0, 1, 25)
"""The paths' reach is judged at these times, two to each spline."""

STILL = 0.3
"""Matter that strays by fewer pixels than this has no motion worth following."""

WIDEST_MARGIN = 1 / 8
"""The margin for points that move in is at most this share of the image's longest side."""


@dataclass(frozen=True, eq=False)
class Model:
    """It has the object, in its mean position or a still scan's, and each mode's displacement at some nodes.

    Attributes:
        scan: The scan that it models.
        image: The object, on the scan's grid or on one that is a whole number of times finer.
        smoothing: The factor on the usual total variation that the object was fitted with.
        jumps: The times at which the paths may jump.
        mass: If the object is a still scan, how far its matter keeps its mass, from 0 to 1. The paths then
            start from where that scan has it.
        stiffness: The factor on the usual penalty that the paths were fitted with.
        grid_gain: The factor by which a finer grid has lowered its error on held-out views.
    """

    scan: Scan
    image: Tensor
    nodes: Tensor
    smoothing: float = 1.0
    jumps: tuple[float, ...] = ()
    mass: Tensor | None = None
    stiffness: float = 1.0
    grid_gain: float = 1.0

    @property
    def anchored(self) -> bool:
        """It is true if the object is a still scan from before."""
        return self.mass is not None

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(tuple(self.nodes.shape[2:]), self.nodes.device)

    @cached_property
    def modes(self) -> Modes:
        return modes_of(self.scan, self.jumps, self.anchored)

    @property
    def pixel(self) -> float:
        """A pixel of the scan's grid has this size, in half-widths."""
        return 2 / max(self.scan.geometry.image_shape)

    @property
    def fineness(self) -> int:
        return self.image.shape[0] // self.scan.geometry.image_shape[0]

    @cached_property
    def render(self) -> Renderer:
        return Renderer(self.lattice, tuple(self.image.shape), 2 / max(self.image.shape), sharp=True)

    def moves(self, times: Tensor) -> Tensor:
        return torch.tensordot(self.modes(times), self.nodes, 1)

    def speed(self) -> float:
        """Return the speed of the fastest matter, in half-widths a scan."""
        return self._most(self.moves(TIMES).diff(dim=0).norm(dim=1).sum(0))

    def reach(self) -> float:
        """Return how far any matter gets from its mean position, in pixels."""
        return self._most(self.moves(TIMES).norm(dim=1).amax(0)) / self.pixel

    def _most(self, values: Tensor) -> float:
        """Return the largest of these values at the nodes. Faint matter counts for less."""
        density = at_nodes(self.image, self.render.to_pixels)
        return float((values * (density / (SOLID * density.max()).clamp_min(1e-30)).clamp_max(1)).max())

    def _fine_frames(self, times: Tensor) -> Iterator[Tensor]:
        for moves in self.moves(times).split(max(PIXELS // self.image.numel(), BATCH)):
            yield from self.render(self.image, moves, self.mass).split(1)

    def frames(self) -> Tensor:
        """Return the scan's frames."""
        fine = self._fine_frames(view_times(self.scan)[1])
        frames = torch.cat([pool(frame[None], self.fineness)[0] for frame in fine])
        return frames.relu_().to(self.scan.data)

    def views(self, backend: str, chosen: Tensor) -> Tensor:
        """Predict the `chosen` of the scan's `(T, views)` at their own times. The other views are 0."""
        g = self.scan.geometry
        times = view_times(self.scan)[0]
        sinogram = torch.zeros_like(self.scan.data)
        fine = replace(g, image_shape=tuple(self.image.shape), pixel_size=g.pixel_size / self.fineness)
        if self.scan.periodic:  # as finely as the fit has told them apart
            times = (times * INSTANTS[1]).round() / INSTANTS[1]
        instants = times[chosen].unique()
        poses = g.vectors(3).reshape(-1, 12)
        for instant, frame in zip(instants, self._fine_frames(instants), strict=True):
            now = chosen & (times == instant)
            places = np.flatnonzero(now)
            _, first, copies = np.unique(poses[places], True, True, axis=0)
            projector = Projector(fine.take(places[first]), backend)
            sinogram[now] = projector(frame)[0, copies].to(sinogram)
        return sinogram

    def from_mean(self) -> Tensor:
        """Return `Outcome.motion`."""
        field = self.displacement(margin=False)
        return seen_from(field, field.mean(0)) if self.anchored else field

    def from_start(self) -> Tensor:
        """Return `Outcome.displacement`. A slight jump from the still scan only mends that scan's errors."""
        if not self.anchored:
            return seen_from(field := self.displacement(margin=False), field[0])
        nodes = self.nodes.clone()
        density = at_nodes(self.image, self.render.to_pixels)
        first = nodes[-len(self.jumps)]
        if (STEP_HEIGHT * first.norm(dim=0) * density).sum() < STILL * self.pixel * density.sum():
            first.zero_()
        return replace(self, nodes=nodes).displacement(margin=False)

    def displacement(self, margin: bool) -> Tensor:
        """Return `(T, ndim, *space)` in pixels, perhaps with a margin for points that move into the image."""
        shape = self.scan.geometry.image_shape
        extra = 0
        moves = self.moves(view_times(self.scan)[1]) / self.pixel
        if margin:
            faces = (moves[:, axis].movedim(1 + axis, 0)[[0, -1]] for axis in range(len(shape)))
            extra = min(int(WIDEST_MARGIN * max(shape)), max(int(face.abs().max()) for face in faces) + 1)
        to_pixels = self.lattice.to_pixels([n + 2 * extra for n in shape], self.pixel)
        return along_each_axis(to_pixels, moves).to(self.scan.data)
