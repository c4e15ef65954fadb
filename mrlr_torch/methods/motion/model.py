"""One object and its deformation field together give the sample at any time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.methods.motion.deformation import (
    STEP_HEIGHT,
    Lattice,
    Modes,
    along_each_axis,
    at_nodes,
    spline_count,
)
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.levels import INSTANTS, PIXELS, modes_of, view_times
from mrlr_torch.methods.motion.mechanics import seen_from
from mrlr_torch.methods.motion.render import SOLID_SHARE, Renderer, pool
from mrlr_torch.methods.time_model import TimeModel
from mrlr_torch.numerics import TINY
from mrlr_torch.operators import Projector, Warp
from mrlr_torch.scan import Scan

LEAST_MOTION = 0.3
"""A sample that moves by fewer pixels than this has no motion worth following."""

WIDEST_MARGIN = 1 / 8
"""The margin for points that move in is at most this share of the image's longest side."""


@dataclass(frozen=True, eq=False)
class MotionModel(TimeModel):
    """An object, in its mean position or in a reference scan's, and the deformation field that moves it.

    Attributes:
        scan: The scan that it models.
        image: The object, on the scan's grid or on one that is a whole number of times finer.
        nodes: `(modes, ndim, *lattice)`, each temporal mode's displacement at the nodes, in half-widths.
        freedom: The model's form.
        smoothing: The factor on the usual total variation that the object was fitted with.
        mass: How far the material keeps its mass as it deforms, from 0 to 1. With None it keeps its density.
        contrast: `(modes, *lattice)`, each mode's logarithm of a gain on the attenuation, if that is free.
        stiffness: The factor on the usual penalty that the field was fitted with.
        grid_gain: The factor by which a finer grid has lowered its error on held-out views.
        given_moves: `(T, ndim, *lattice)`, displacements in each frame to which the modes' are added.
    """

    scan: Scan
    image: Tensor
    nodes: Tensor
    freedom: Freedom
    smoothing: float = 1.0
    mass: Tensor | None = None
    contrast: Tensor | None = None
    stiffness: float = 1.0
    grid_gain: float = 1.0
    given_moves: Tensor | None = None

    @property
    def anchored(self) -> bool:
        """Whether the object is a reference scan from before the series."""
        return self.freedom.anchored

    @property
    def sample_times(self) -> Tensor:
        """The times at which the size of the deformation is measured, two to each B-spline."""
        return torch.linspace(0, 1, 1 + 2 * spline_count(False, self.freedom.blocks))

    @cached_property
    def lattice(self) -> Lattice:
        """The nodes at which the field is given."""
        return Lattice(tuple(self.nodes.shape[2:]), self.nodes.device)

    @cached_property
    def modes(self) -> Modes:
        """The functions of time of which the field is made."""
        return modes_of(self.scan, self.freedom)

    @property
    def pixel(self) -> float:
        """The size of a pixel of the scan's grid, in half-widths of the image."""
        return 2 / max(self.scan.geometry.image_shape)

    @property
    def fineness(self) -> int:
        """How many times as fine the object's grid is as the scan's."""
        return self.image.shape[0] // self.scan.geometry.image_shape[0]

    @cached_property
    def render(self) -> Renderer:
        """The function that carries the object into frames."""
        return Renderer(self.lattice, tuple(self.image.shape), 2 / max(self.image.shape), sharp=True)

    def moves(self, times: Tensor) -> Tensor:
        """Return the displacements of the nodes at these times, in half-widths."""
        return torch.tensordot(self.modes(times), self.nodes, 1) + self.given_at(times)

    def given_at(self, times: Tensor) -> Tensor | float:
        """Return the `given_moves` of the frames that are nearest to these times."""
        if self.given_moves is None:
            return 0.0
        frames = (times.cpu()[:, None] - view_times(self.scan)[1]).abs().argmin(1)
        return self.given_moves[frames]

    def speed(self) -> float:
        """Return the speed of the fastest part of the object, in half-widths a scan."""
        return self._most(self.moves(self.sample_times).diff(dim=0).norm(dim=1).sum(0))

    def reach(self) -> float:
        """Return how far any part of the object gets from its mean position, in pixels."""
        return self._most(self.moves(self.sample_times).norm(dim=1).amax(0)) / self.pixel

    def _most(self, values: Tensor) -> float:
        """Return the largest of these values at the nodes. A faint part counts for less."""
        density = at_nodes(self.image, self.render.to_pixels)
        solidity = (density / (SOLID_SHARE * density.max()).clamp_min(TINY)).clamp_max(1)
        return float((values * solidity).max())

    def at(self, times: Tensor) -> Tensor:
        """Return the sample at these times, on the object's grid."""
        contrast = None if self.contrast is None else torch.tensordot(self.modes(times), self.contrast, 1)
        return self.render(self.image, self.moves(times), self.mass, contrast)

    def _fine_frames(self, times: Tensor) -> Iterator[Tensor]:
        for some in times.split(max(PIXELS // self.image.numel(), 1)):
            yield from self.at(some).split(1)

    def _frames_at(self, times: Tensor) -> Tensor:
        return torch.cat([pool(frame[None], self.fineness)[0] for frame in self._fine_frames(times)])

    def at_start(self) -> Tensor:
        """Return the sample in the reference scan, or else in the first frame, on the scan's grid."""
        if self.anchored:
            return pool(self.image[None, None], self.fineness)[0, 0]
        return self._frames_at(view_times(self.scan)[1][:1])[0]

    def frames(self) -> Tensor:
        """Return the scan's frames.

        A jump is only known to lie between two views. A frame whose time lies between them too is a blend of
        both sides, each by its chance.
        """
        of_views, times = view_times(self.scan)
        frames = self._frames_at(times)
        for jump in filter(None, self.freedom.jumps):
            sides = torch.stack([of_views[of_views < jump].max(), of_views[of_views >= jump].min()])
            chances = (times - sides[0]) / (sides[1] - sides[0])
            for frame in ((chances > 0) & (chances < 1)).nonzero()[:, 0].tolist():
                frames[frame] = torch.lerp(*self._frames_at(sides), float(chances[frame]))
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

    def alignment(self) -> Warp:
        return alignment_of(self.displacement(margin=True), self.scan)

    def from_mean(self) -> Tensor:
        """Return the displacement from the mean position, which is `Outcome.motion`."""
        field = self.displacement(margin=False)
        return seen_from(field, field.mean(0)) if self.anchored else field

    def from_start(self) -> Tensor:
        """Return the displacement from the reference scan or the first frame: `Outcome.displacement`.

        Of a slight jump from that scan only the translation is kept. The rest just mends the scan's errors.
        """
        if not self.anchored:
            field = self.displacement(margin=False)
            return seen_from(field, field[0])
        nodes = self.nodes.clone()
        density = at_nodes(self.image, self.render.to_pixels)
        first_jump = nodes[-len(self.freedom.jumps)]
        if (STEP_HEIGHT * first_jump.norm(dim=0) * density).sum() < LEAST_MOTION * self.pixel * density.sum():
            translation = (first_jump * density).flatten(1).sum(1) / density.sum().clamp_min(TINY)
            first_jump.copy_(translation.view(-1, *[1] * density.ndim))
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


def alignment_of(displacement: Tensor, scan: Scan) -> Warp:
    """Return the operator that carries a scan's frames back to the mean position, along a displacement."""
    return Warp(displacement.to(scan.sinogram), scan.geometry.image_shape, balanced=True)
