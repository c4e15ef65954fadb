"""Fit an object and its deformation field together, on one grid.

Lengths are in half-widths of the image, and the data in units of four times their mean, so that the
weights below fit any scan.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from mrlr_torch.methods.fitting import ModelFit, Schedule, Update
from mrlr_torch.methods.motion.contrast import ContrastFit
from mrlr_torch.methods.motion.deformation import along_each_axis, at_nodes, centres
from mrlr_torch.methods.motion.edges import SmoothedTV
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.grids import ControlGrids
from mrlr_torch.methods.motion.levels import BATCH, level, modes_of
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.methods.motion.regulariser import (
    FIRST_WEIGHTS,
    LATER_WEIGHTS,
    DeformationRegulariser,
    stiffness,
)
from mrlr_torch.methods.motion.render import Renderer
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.adam import Adam
from mrlr_torch.scan import Scan

DATA_UNIT = 4
"""The data are divided by this many times their mean."""

FIELD_RATE = 0.015
"""The learning rate of the deformation field on a grid of one pixel. It falls with the root of the side."""

LARGE_SIDE = 128
"""Beyond this side the field's steps shrink in pixels too. Each takes only a few of the instants there, and
their noise would tear a fine texture out of register."""

IMAGE_RATE = 0.08
"""The learning rate of the object, as a share of its typical density."""

CONTRAST_RATE = 1.5
"""The learning rate of a free contrast's logarithm is this many times that of the field."""

MOMENTA = (0.9, 0.99)
"""The decay rates of Adam's two means. A level has too few steps for the usual 0.999."""

FIRST_MASS = 0.5
"""Whether the sample keeps its density (0) or its mass (1) as it deforms is left open at first."""

MASS_RATE = 0.03
"""The learning rate of that share between density and mass."""

COARSE_SCHEDULE = Schedule(warm_up=8)
"""On a coarse grid the learning rates do not fall, since the next level goes on from it."""

FULL_SCHEDULE = Schedule(warm_up=8, decay=1.5)
"""At full size the learning rates fall to 0 over the last two thirds of the steps."""

MISFIT_WEIGHT = 100.0
"""The weight of the mean squared residual."""

ENOUGH_VIEWS = {2: 300, 3: 75}
"""With fewer views of an image or a volume, `MISFIT_WEIGHT` falls with their root, or the field would bend
to fit each view."""

PERIODIC_GAIN = 40.0
"""A cycle's misfit counts this many times. Each phase is seen from all sides, so no motion hides."""

FIRST_SHARE = 0.2
"""On the coarsest level the misfit's weight grows from this share of its value. The field is then stiff at
first, and a body that moves far is not torn in two."""

MISFIT_MEMORY = 0.9
"""The running mean of the misfit keeps this share at each step."""

WEIGH_EVERY = 10
"""The field's regulariser looks at where the object is once in this many steps."""


class Descent(ModelFit):
    """The fit of a moving object to a scan, on one grid.

    Args:
        scan: The views to fit.
        start: A model on any grid to go on from, or None.
        side: The number of pixels across this grid.
        backend: The projector.
        reference: An image on the scan's grid that is taken as the object. Then only the field is fitted,
            with how far the sample keeps its mass.
        freedom: The model's form, if there is no start that has its own.
        batch: The fewest instants of a step.
    """

    def __init__(
        self,
        scan: Scan,
        start: MotionModel | None,
        side: int,
        backend: str,
        reference: Tensor | None = None,
        freedom: Freedom | None = None,
        batch: int = BATCH,
    ) -> None:
        g = scan.geometry
        self.scan = scan
        self.freedom = start.freedom if start else freedom or Freedom()
        self.stiffness = start.stiffness if start else 1.0
        self.smoothing = start.smoothing if start else 1.0
        self.ndim = len(g.image_shape)
        self.pixel = 2 / side
        full_size = side >= max(g.image_shape)
        self.schedule = FULL_SCHEDULE if full_size else COARSE_SCHEDULE
        resolved = min(side, max(g.image_shape))
        self.usual_field_rate = FIELD_RATE / math.sqrt(side) * min(1, LARGE_SIDE / resolved) ** 1.5
        self.usual_field_rate /= self.freedom.blocks  # the steps of all modes add up, most of all at the ends
        self.generator = torch.Generator().manual_seed(0)

        half_width = max(g.image_shape) * g.pixel_size / 2
        unit = DATA_UNIT * float(scan.data.abs().mean().clamp_min(TINY))
        scan = replace(scan, sinogram=scan.data / unit).to(torch.float32)
        self.density_unit = unit / half_width
        self.density = _typical_density(scan, half_width)
        self.batches = level(scan, side, start.speed() if start else 0, backend, self.freedom, batch)

        gain = PERIODIC_GAIN if scan.periodic else 1
        scarcity = min(1, math.sqrt(len(scan.distinct_views()) / ENOUGH_VIEWS[self.ndim]))
        self.weight = gain * MISFIT_WEIGHT * scarcity
        self.first_share = 1.0 if start else FIRST_SHARE / gain
        self.misfit = scan.data.new_zeros(())

        coarse = self.batches[0].projector.geometry
        self._lay_out_object(coarse.image_shape, start, reference)
        self._lay_out_field(start, side)
        self.render = Renderer(self.grids.lattice, coarse.image_shape, self.pixel, sharp=full_size)
        rays = sum(int(batch.root_weights.count_nonzero()) for batch in self.batches) / (coarse.rows or 1)
        area = 4 / self.pixel / self.image.numel()  # the image's area is 4
        self.edges = SmoothedTV(self.image, rays, self.smoothing * area)

        # Besides the field, it fits either the object or how far a reference scan's sample keeps its mass.
        self.material = self.image if self.fits_object or self.mass is None else self.mass
        self.material_optimiser = Adam(self.material, MOMENTA)
        self.field_optimiser = Adam(self.grids.values, MOMENTA)
        self.material.requires_grad_()

    def _lay_out_object(
        self, shape: tuple[int, ...], start: MotionModel | None, reference: Tensor | None
    ) -> None:
        """Put the reference, or else the start's object, on this level's grid."""
        self.image = self.misfit.new_zeros(shape)
        self.mass = start.mass if start else None
        if self.freedom.keeps_mass:
            self.mass = self.misfit.new_ones(())
        self.fits_object = reference is None
        if reference is not None:
            self.image += _coarsened(reference, shape) / self.density_unit
            self.mass = self.misfit.new_zeros(()) + (FIRST_MASS if self.mass is None else self.mass)
        elif start is not None:
            mode = "bilinear" if self.ndim == 2 else "trilinear"
            self.image += interpolate(start.image[None, None], shape, mode=mode)[0, 0]
            self.image /= self.density_unit

    def _lay_out_field(self, start: MotionModel | None, side: int) -> None:
        """Make the field that of the start, plus the control grids that this level can resolve."""
        modes = modes_of(self.scan, self.freedom)
        shape = self.scan.geometry.image_shape
        self.grids = ControlGrids(shape, side, len(modes.roughness) * self.ndim, self.image.device)
        lattice = self.grids.lattice
        self.base = self.image.new_zeros(len(modes.roughness), self.ndim, *lattice.counts)
        contrast = torch.zeros_like(self.base[:, 0])
        if start:
            to_nodes = start.lattice.to_pixels(lattice.counts, lattice.spacing)
            self.base += along_each_axis(to_nodes, start.nodes)
            if start.contrast is not None:
                contrast += along_each_axis(to_nodes, start.contrast)
        self.contrast = None
        if self.freedom.free_contrast:
            self.contrast = ContrastFit(shape, side, modes.roughness, contrast)
            self.contrast_optimiser = Adam(self.contrast.grids.values, MOMENTA)
        self.softness = stiffness(modes.roughness).view(-1, *[1] * (1 + self.ndim)) ** -0.25
        self.bases = [modes(batch.times) for batch in self.batches]
        self.given_moves = None
        if start and start.given_moves is not None:
            self.given_moves = along_each_axis(to_nodes, start.given_moves)
            moved = replace(start, given_moves=self.given_moves)
            self.given = [moved.given_at(batch.times) for batch in self.batches]
        self.regulariser = DeformationRegulariser(
            lattice, modes.roughness, LATER_WEIGHTS if start else FIRST_WEIGHTS
        )

    def model(self) -> MotionModel:
        """Return the model as far as it has been fitted."""
        image = self.image.detach() * self.density_unit
        mass = None if self.mass is None else self.mass.detach()
        contrast = self.contrast.nodes() if self.contrast else None
        return MotionModel(
            scan=self.scan,
            image=image,
            nodes=self._nodes(),
            freedom=self.freedom,
            smoothing=self.smoothing,
            mass=mass,
            contrast=contrast,
            stiffness=self.stiffness,
            given_moves=self.given_moves,
        )

    def steps(self, count: int, image_rate: float = 1.0, field_rate: float = 1.0) -> Iterator[None]:
        """Return `descend`, with these factors on the usual learning rates. With 0 the field stays fixed."""
        self._material_rate = image_rate * (IMAGE_RATE * self.density if self.fits_object else MASS_RATE)
        self._field_rate = field_rate * self.usual_field_rate
        self._fixed_nodes = None if field_rate else self._nodes()
        return self.descend(count)

    def batch_order(self) -> Iterator[int]:
        while True:
            yield from torch.randperm(len(self.batches), generator=self.generator).tolist()

    def updates(self, batch: int, step: int, count: int) -> list[Update]:
        weight = self.weight * self.first_share ** (1 - step / count)
        nodes = self._nodes() if self._fixed_nodes is None else self._fixed_nodes
        contrast = self.contrast.nodes() if self.contrast else None
        of_material, of_moves, *of_gains = self._gradients(nodes, contrast, batch)
        if self.fits_object:
            self.edges.add_gradient(self.image.detach(), self.misfit, of_material)
        bounds = 0, math.inf if self.fits_object else 1
        updates = [Update(self.material_optimiser, of_material.mul_(weight), self._material_rate, bounds)]
        if self._field_rate:
            if step % WEIGH_EVERY == 0:
                self.regulariser.weigh(at_nodes(self.image.detach(), self.render.to_pixels))
            of_nodes = self.regulariser.gradient(nodes)
            of_nodes.flatten(1).addmm_(
                self.bases[batch].T, of_moves.flatten(1), beta=self.stiffness, alpha=weight
            )
            of_grids = self.grids.adjoint(of_nodes.mul_(self.softness))
            updates.append(Update(self.field_optimiser, of_grids, self._field_rate))
            if self.contrast and contrast is not None:
                of_contrast = torch.tensordot(weight * self.bases[batch].T, of_gains[0], 1)
                of_points = self.contrast.gradient(contrast, of_contrast)
                updates.append(Update(self.contrast_optimiser, of_points, CONTRAST_RATE * self._field_rate))
        return updates

    def gradients_by_instant(self) -> tuple[Tensor, Tensor]:
        """Return the times of all instants in order, and the misfit's gradient in the nodes at each."""
        nodes = self._nodes()
        contrast = self.contrast.nodes() if self.contrast else None
        pulls = [
            self._gradients(nodes, contrast, n)[1] * len(batch.times) for n, batch in enumerate(self.batches)
        ]
        times, order = torch.cat([batch.times for batch in self.batches]).sort()
        return times, torch.cat(pulls)[order]

    def _nodes(self) -> Tensor:
        """Return each mode's displacement at the lattice's nodes."""
        return torch.addcmul(self.base, self.softness, self.grids.at_nodes().view_as(self.base))

    def _gradients(self, nodes: Tensor, contrast: Tensor | None, batch: int) -> tuple[Tensor, ...]:
        """Return the gradients of a batch's misfit in `material`, its instants' moves and any gains."""
        moves = (self.bases[batch] @ nodes.flatten(1)).view(-1, *nodes.shape[1:])
        if self.given_moves is not None:
            moves += self.given[batch]
        moves.requires_grad_()
        gains = [] if contrast is None else [torch.tensordot(self.bases[batch], contrast, 1).requires_grad_()]
        frames = self.render(self.image, moves, self.mass, *gains)
        misfit, of_frames = self.batches[batch].misfit(frames.detach())
        self.misfit = misfit.lerp(self.misfit, MISFIT_MEMORY)
        return torch.autograd.grad(frames, (self.material, moves, *gains), of_frames)


def _coarsened(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the means over the pixels of a coarser grid with the same centre and the same longest side."""
    zoom = max(image.shape) / max(shape)
    means = []
    for old, new in zip(image.shape, shape, strict=True):
        distances = centres(new, zoom, image.device)[:, None] - centres(old, 1, image.device)
        means.append(((zoom + 1) / 2 - distances.abs()).clamp(0, 1) / zoom)
    return along_each_axis(means, image.float())


def _typical_density(scan: Scan, half_width: float) -> float:
    """Return the density of the uniform disc whose views have the same sum and the same sum of squares."""
    g = scan.geometry
    views = scan.sinogram[scan.measured_views()]
    pitch = g.detector_pixel / g.magnification / half_width
    mass = float(views.abs().sum(-1).mean(0).max()) * pitch
    energy = float((views**2).sum(-1).mean(0).max()) * pitch
    return energy**2 / mass**3 if mass > 1e-9 else 0.0
