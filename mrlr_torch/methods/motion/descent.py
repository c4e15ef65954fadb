"""Adam on an object and the paths of its points together.

Lengths are in half-widths of the image, and the data in units of four times their mean, so that the
weights below fit any scan.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from mrlr_torch.methods.motion.levels import blur, level, modes_of
from mrlr_torch.methods.motion.model import Model
from mrlr_torch.methods.motion.paths import Lattice, along_each_axis, at_nodes, centres, splines
from mrlr_torch.methods.motion.plausibility import FIRST_WEIGHTS, LATER_WEIGHTS, Plausibility, stiffness
from mrlr_torch.methods.motion.render import Renderer
from mrlr_torch.operators import Gradient
from mrlr_torch.scan import Scan

GRIDS = {2: 1.0, 4: 1.0, 7: 1.0, 13: 0.7, 19: 0.4, 37: 0.3}
"""Control grids that add up, each with a factor on its rate. The coarse ones move large parts as one."""

NODES, NODE_PIXELS = {2: (19, 37), 3: (13, 13)}, 2.5
"""The fewest and the most nodes across an image or a volume, and the least pixels between them."""

PATH_RATE, IMAGE_RATE, MOMENTA = 0.015, 0.08, (0.9, 0.99)
"""The first is for a grid of one pixel and shrinks with its root; the second is of the typical density."""

FIRST_MASS, MASS_RATE = 0.5, 0.03
"""Whether matter keeps its density or its mass is left open at first, and fitted at this rate."""

WARM_UP, FADE = 8, 1.5
"""The rates rise over this many steps. At full size they fall to 0 over the last 1 / FADE of the steps."""

MISFIT, PLENTY = 100.0, {2: 300, 3: 75}
"""The weight on the mean squared residual. With fewer views than `PLENTY` it falls with their root, or the
paths would bend to fit each one."""

PERIODIC_GAIN = 40.0
"""A factor on that weight. Each phase is seen from all sides, so no motion hides along the rays."""

FIRST_SHARE = 0.2
"""On the coarsest level the weight grows from this share of `MISFIT`. The paths are then stiff at first,
and a body that moves far is not torn in two."""

EDGES, MOST_EDGES, SMALL_EDGE = 0.15, 1e-3, 0.003
"""Against the misfit, total variation has this weight times the residual's size over the root of the number
of rays in a slice, up to a limit. It is quadratic below the last."""

MEMORY = 0.9
"""The running mean of the misfit keeps this share at each step."""

WEIGH_EVERY = 10
"""Steps between looks at where the matter is."""


class Descent:
    """The fit of a scan on a grid with `side` pixels across, from a model on any grid or from nothing.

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
        g, self.scan = scan.geometry, scan
        self.jumps, self.stiffness = (start.jumps, start.stiffness) if start else (jumps, 1.0)
        self.ndim, self.half_width = len(g.image_shape), max(g.image_shape) * g.pixel_size / 2
        self.pixel, self.full_size = 2 / side, side >= max(g.image_shape)
        unit = 4 * float(scan.data.abs().mean().clamp_min(1e-30))
        self.density_unit = unit / self.half_width
        scan = replace(scan, sinogram=scan.data / unit).to(torch.float32)

        self.batches = level(scan, side, start.speed() if start else 0, backend, self.jumps)
        coarse = self.batches[0].projector.geometry
        self.rays = sum(int(batch.weights.count_nonzero()) for batch in self.batches) / (coarse.rows or 1)
        gain = PERIODIC_GAIN if scan.periodic else 1
        self.weight = gain * MISFIT * min(1, math.sqrt(len(scan.distinct_views()) / PLENTY[self.ndim]))
        self.first_share, self.smoothing = (1.0, start.smoothing) if start else (FIRST_SHARE / gain, 1.0)
        self.density, self.misfit = _typical_density(scan, self.half_width), scan.data.new_zeros(())

        self.image = scan.data.new_zeros(coarse.image_shape)
        self.mass, self.fits_object = start.mass if start else None, still is None
        if still is not None:
            self.image += _coarsened(still, coarse.image_shape) / self.density_unit
            self.mass = (self.misfit + (FIRST_MASS if self.mass is None else self.mass)).requires_grad_()
        elif start is not None:
            mode = "bilinear" if self.ndim == 2 else "trilinear"
            self.image += interpolate(start.image[None, None], coarse.image_shape, mode=mode)[0, 0]
            self.image /= self.density_unit
        lattice = self._lay_out_paths(start, side)
        self.render = Renderer(lattice, coarse.image_shape, self.pixel, sharp=self.full_size)
        groups: list[dict] = [
            {"params": [self.image.requires_grad_() if self.fits_object else self.mass]},
            {"params": list(self.grids.values())},
        ]
        self.optimiser = torch.optim.Adam(groups, betas=MOMENTA, fused=True)
        self.generator = torch.Generator().manual_seed(0)

    def _lay_out_paths(self, start: Model | None, side: int) -> Lattice:
        """The paths are those of the start, plus the control grids that this level can resolve."""
        (fewest, most), device = NODES[self.ndim], self.image.device
        *coarser, finest = (n for n in GRIDS if n <= min(max(fewest, side / NODE_PIXELS), most))
        lattice = Lattice.over(self.scan.geometry.image_shape, finest, device)
        modes, nodes = (
            modes_of(self.scan, self.jumps, self.mass is not None),
            (lattice.counts, lattice.spacing),
        )
        self.to_lattice = {n: [splines((axis + 1) / 2, n) for axis in lattice.axes] for n in coarser}
        self.to_lattice[finest] = Lattice((finest,) * self.ndim, device).to_pixels(*nodes)
        self.base = along_each_axis(start.lattice.to_pixels(*nodes), start.nodes) if start else 0
        self.softness = stiffness(modes.roughness).view(-1, *[1] * (1 + self.ndim)) ** -0.25
        fields = len(modes.roughness), self.ndim
        self.grids = {
            n: self.image.new_zeros(*fields, *[n] * self.ndim, requires_grad=True) for n in self.to_lattice
        }
        self.bases = [modes(batch.times) for batch in self.batches]
        self.plausibility = Plausibility(lattice, modes.roughness, LATER_WEIGHTS if start else FIRST_WEIGHTS)
        return lattice

    def model(self) -> Model:
        image, mass = (
            self.image.detach() * self.density_unit,
            None if self.mass is None else self.mass.detach(),
        )
        return Model(
            self.scan, image, self._nodes().detach(), self.smoothing, self.jumps, mass, self.stiffness
        )

    def steps(self, count: int, image_rate: float = 1.0, path_rate: float = 1.0) -> Iterator[None]:
        """Take steps, with factors on the rates, and yield after each."""
        for number in range(count):
            if number % len(self.batches) == 0:
                order = torch.randperm(len(self.batches), generator=self.generator).tolist()
            if number % WEIGH_EVERY == 0:
                self.plausibility.weigh(at_nodes(self.image.detach(), self.render.to_pixels))
            fade = min(1, (number + 1) / WARM_UP, FADE * (1 - number / count) if self.full_size else 1)
            of_image, of_paths = self.optimiser.param_groups
            of_image["lr"] = (
                fade * image_rate * (IMAGE_RATE * self.density if self.fits_object else MASS_RATE)
            )
            of_paths["lr"] = fade * path_rate * PATH_RATE * math.sqrt(self.pixel / 2)
            with torch.set_grad_enabled(path_rate > 0):
                nodes = self._nodes()
            batch = order[number % len(order)]
            loss = self._loss(torch.tensordot(self.bases[batch], nodes, 1), batch) * self.first_share ** (
                1 - number / count
            )
            (loss + self.stiffness * self.plausibility(nodes) if path_rate else loss).backward()
            self.optimiser.step()
            self.optimiser.zero_grad()
            of_image["params"][0].detach().clamp_(0, math.inf if self.fits_object else 1)
            yield

    def _nodes(self) -> Tensor:
        parts = (
            GRIDS[n] * along_each_axis(matrices, self.grids[n]) for n, matrices in self.to_lattice.items()
        )
        return self.base + self.softness * sum(parts)

    def pulls(self) -> tuple[Tensor, Tensor]:
        """Return the times of all instants in order, and the misfit's gradient in the nodes at each."""
        nodes, pulls = self._nodes().detach(), []
        for number, batch in enumerate(self.batches):
            moves = torch.tensordot(self.bases[number], nodes, 1).requires_grad_()
            pulls.append(torch.autograd.grad(self._loss(moves, number), moves)[0] * len(batch.times))
        times, order = torch.cat([batch.times for batch in self.batches]).sort()
        return times, torch.cat(pulls)[order]

    def _loss(self, moves: Tensor, number: int) -> Tensor:
        batch = self.batches[number]
        frames = self.render(self.image, moves, self.mass)
        residual = (batch.projector(frames) / self.half_width - batch.data) * batch.weights.sqrt()
        misfit = (residual if self.full_size else blur(residual, self.ndim - 1)).square().mean()
        self.misfit = MEMORY * self.misfit + (1 - MEMORY) * misfit.detach()
        if not self.fits_object:
            return self.weight * misfit
        lengths = (Gradient(self.ndim)(self.image[None]).square().sum(0) + SMALL_EDGE**2).sqrt()
        edges = lengths.mean() * 4 / self.pixel  # the image's area is 4
        edge_weight = self.smoothing * (EDGES * (self.misfit / self.rays).sqrt()).clamp_max(MOST_EDGES)
        return self.weight * (misfit + edge_weight * edges)


def _coarsened(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the means over the pixels of a coarser grid with the same centre and the same longest side."""
    zoom, means = max(image.shape) / max(shape), []
    for old, new in zip(image.shape, shape, strict=True):
        distances = centres(new, zoom, image.device)[:, None] - centres(old, 1, image.device)
        means.append(((zoom + 1) / 2 - distances.abs()).clamp(0, 1) / zoom)
    return along_each_axis(means, image.float())


def _typical_density(scan: Scan, half_width: float) -> float:
    """That of the uniform disc whose views have the same sum and the same sum of squares."""
    g, views = scan.geometry, scan.sinogram[scan.measured_views()]
    pitch = g.detector_pixel / g.magnification / half_width
    mass, energy = (float(v.sum(-1).mean(0).max()) * pitch for v in (views.abs(), views**2))
    return energy**2 / mass**3 if mass > 1e-9 else 0.0
