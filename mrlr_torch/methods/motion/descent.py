"""Fit an object and the paths of its points together, by Adam.

Lengths are in half-widths of the image, and the data in units of four times their mean, so that the
weights below fit any scan.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from mrlr_torch.methods.motion.deformation import along_each_axis, at_nodes, centres
from mrlr_torch.methods.motion.edges import Edges
from mrlr_torch.methods.motion.grids import ControlGrids
from mrlr_torch.methods.motion.levels import level, modes_of
from mrlr_torch.methods.motion.model import Model
from mrlr_torch.methods.motion.regulariser import FIRST_WEIGHTS, LATER_WEIGHTS, Plausibility, stiffness
from mrlr_torch.methods.motion.render import Renderer
from mrlr_torch.numerics.adam import Adam
from mrlr_torch.scan import Scan

PATH_RATE = 0.015
"""The paths move at this rate on a grid of one pixel. It shrinks with the root of the pixels across."""

IMAGE_RATE = 0.08
"""The object changes at this rate, as a share of its typical density."""

MOMENTA = (0.9, 0.99)
"""Adam's means forget this slowly. A level has too few steps for the usual 0.999."""

FIRST_MASS = 0.5
"""Whether matter keeps its density (0) or its mass (1) is left open at first."""

MASS_RATE = 0.03
"""That share is fitted at this rate."""

WARM_UP = 8
"""The rates rise over this many steps."""

FADE = 1.5
"""At full size the rates fall to 0 over the last 1 / FADE of the steps."""

MISFIT = 100.0
"""The mean squared residual has this weight."""

PLENTY = {2: 300, 3: 75}
"""With fewer views of an image or a volume, `MISFIT` falls with their root, or the paths would fit each."""

PERIODIC_GAIN = 40.0
"""A cycle's misfit counts this many times. Each phase is seen from all sides, so no motion hides."""

FIRST_SHARE = 0.2
"""On the coarsest level the weight grows from this share of `MISFIT`. The paths are then stiff at first,
and a body that moves far is not torn in two."""

MEMORY = 0.9
"""The running mean of the misfit keeps this share at each step."""

WEIGH_EVERY = 10
"""The paths' penalty looks at where the matter is once in this many steps."""


class Descent:
    """It fits a scan on a grid with `side` pixels across, from a model on any grid or from nothing.

    A `still` image on the scan's grid is taken as the object, and only the paths are fitted.
    Without a start, they may jump at the times of `jumps`.
    """

    def __init__(
        self,
        scan: Scan,
        start: Model | None,
        side: int,
        backend: str,
        still: Tensor | None = None,
        jumps: tuple[float, ...] = (),
    ) -> None:
        g = scan.geometry
        self.scan = scan
        self.jumps, self.stiffness = (start.jumps, start.stiffness) if start else (jumps, 1.0)
        self.ndim = len(g.image_shape)
        self.half_width = max(g.image_shape) * g.pixel_size / 2
        self.pixel = 2 / side
        self.full_size = side >= max(g.image_shape)
        unit = 4 * float(scan.data.abs().mean().clamp_min(1e-30))
        self.density_unit = unit / self.half_width
        scan = replace(scan, sinogram=scan.data / unit).to(torch.float32)

        self.batches = level(scan, side, start.speed() if start else 0, backend, self.jumps)
        coarse = self.batches[0].projector.geometry
        rays = sum(int(batch.roots.count_nonzero()) for batch in self.batches) / (coarse.rows or 1)
        gain = PERIODIC_GAIN if scan.periodic else 1
        self.weight = gain * MISFIT * min(1, math.sqrt(len(scan.distinct_views()) / PLENTY[self.ndim]))
        self.first_share, self.smoothing = (1.0, start.smoothing) if start else (FIRST_SHARE / gain, 1.0)
        self.density = _typical_density(scan, self.half_width)
        self.misfit = scan.data.new_zeros(())

        self.image = scan.data.new_zeros(coarse.image_shape)
        self.mass = start.mass if start else None
        self.fits_object = still is None
        if still is not None:
            self.image += _coarsened(still, coarse.image_shape) / self.density_unit
            self.mass = self.misfit + (FIRST_MASS if self.mass is None else self.mass)
        elif start is not None:
            mode = "bilinear" if self.ndim == 2 else "trilinear"
            self.image += interpolate(start.image[None, None], coarse.image_shape, mode=mode)[0, 0]
            self.image /= self.density_unit
        self._lay_out_paths(start, side)
        self.render = Renderer(self.grids.lattice, coarse.image_shape, self.pixel, sharp=self.full_size)
        area = 4 / self.pixel / self.image.numel()  # the image's area is 4
        self.edges = Edges(self.image, rays, self.smoothing * area)
        # Besides the paths, it fits either the object or how far a still scan's matter keeps its mass.
        self.matter = self.image if self.fits_object or self.mass is None else self.mass
        self.of_matter, self.of_paths = Adam(self.matter, MOMENTA), Adam(self.grids.values, MOMENTA)
        self.matter.requires_grad_()
        self.generator = torch.Generator().manual_seed(0)

    def _lay_out_paths(self, start: Model | None, side: int) -> None:
        """The paths are those of the start, plus the control grids that this level can resolve."""
        modes = modes_of(self.scan, self.jumps, self.mass is not None)
        shape = self.scan.geometry.image_shape
        self.grids = ControlGrids(shape, side, len(modes.roughness) * self.ndim, self.image.device)
        lattice = self.grids.lattice
        self.base = self.image.new_zeros(len(modes.roughness), self.ndim, *lattice.counts)
        if start:
            self.base += along_each_axis(
                start.lattice.to_pixels(lattice.counts, lattice.spacing), start.nodes
            )
        self.softness = stiffness(modes.roughness).view(-1, *[1] * (1 + self.ndim)) ** -0.25
        self.bases = [modes(batch.times) for batch in self.batches]
        self.plausibility = Plausibility(lattice, modes.roughness, LATER_WEIGHTS if start else FIRST_WEIGHTS)

    def model(self) -> Model:
        image = self.image.detach() * self.density_unit
        mass = None if self.mass is None else self.mass.detach()
        return Model(self.scan, image, self._nodes(), self.smoothing, self.jumps, mass, self.stiffness)

    def steps(self, count: int, image_rate: float = 1.0, path_rate: float = 1.0) -> Iterator[None]:
        """Take steps, with factors on the rates, and yield after each."""
        image_rate *= IMAGE_RATE * self.density if self.fits_object else MASS_RATE
        path_rate *= PATH_RATE * math.sqrt(self.pixel / 2)
        nodes = self._nodes()
        for number in range(count):
            if number % len(self.batches) == 0:
                order = torch.randperm(len(self.batches), generator=self.generator).tolist()
            fade = min(1, (number + 1) / WARM_UP, FADE * (1 - number / count) if self.full_size else 1)
            weight = self.weight * self.first_share ** (1 - number / count)
            of_matter, of_moves = self._gradients(nodes, batch := order[number % len(order)])
            if path_rate:
                if number % WEIGH_EVERY == 0:
                    self.plausibility.weigh(at_nodes(self.image.detach(), self.render.to_pixels))
                of_nodes = self.plausibility.gradient(nodes)
                of_nodes.flatten(1).addmm_(
                    self.bases[batch].T, of_moves.flatten(1), beta=self.stiffness, alpha=weight
                )
                self.of_paths.step(self.grids.adjoint(of_nodes.mul_(self.softness)), fade * path_rate)
                nodes = self._nodes()
            if self.fits_object:
                self.edges.add_gradient(self.image.detach(), self.misfit, of_matter)
            self.of_matter.step(of_matter.mul_(weight), fade * image_rate)
            self.matter.detach().clamp_(0, math.inf if self.fits_object else 1)
            yield

    def pulls(self) -> tuple[Tensor, Tensor]:
        """Return the times of all instants in order, and the misfit's gradient in the nodes at each."""
        nodes = self._nodes()
        pulls = [self._gradients(nodes, n)[1] * len(batch.times) for n, batch in enumerate(self.batches)]
        times, order = torch.cat([batch.times for batch in self.batches]).sort()
        return times, torch.cat(pulls)[order]

    def _nodes(self) -> Tensor:
        return torch.addcmul(self.base, self.softness, self.grids.at_nodes().view_as(self.base))

    def _gradients(self, nodes: Tensor, number: int) -> tuple[Tensor, ...]:
        """Return those of a batch's misfit in `matter`, and in the displacements at its instants."""
        moves = (self.bases[number] @ nodes.flatten(1)).view(-1, *nodes.shape[1:]).requires_grad_()
        frames = self.render(self.image, moves, self.mass)
        misfit, pull = self.batches[number].misfit(frames.detach())
        self.misfit = misfit.lerp(self.misfit, MEMORY)
        return torch.autograd.grad(frames, (self.matter, moves), pull)


def _coarsened(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the means over the pixels of a coarser grid with the same centre and the same longest side."""
    zoom = max(image.shape) / max(shape)
    means = []
    for old, new in zip(image.shape, shape, strict=True):
        distances = centres(new, zoom, image.device)[:, None] - centres(old, 1, image.device)
        means.append(((zoom + 1) / 2 - distances.abs()).clamp(0, 1) / zoom)
    return along_each_axis(means, image.float())


def _typical_density(scan: Scan, half_width: float) -> float:
    """Return that of the uniform disc whose views have the same sum and the same sum of squares."""
    g = scan.geometry
    views = scan.sinogram[scan.measured_views()]
    pitch = g.detector_pixel / g.magnification / half_width
    mass, energy = (float(v.sum(-1).mean(0).max()) * pitch for v in (views.abs(), views**2))
    return energy**2 / mass**3 if mass > 1e-9 else 0.0
