"""A geometry is judged by what the still image that fits some views best leaves of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.coarse import Coarse
from mrlr_torch.corrections.significance import SHADED
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import block_means
from mrlr_torch.geometry.slabs import central_plane
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan
from mrlr_torch.scan.views import Views
from mrlr_torch.solvers.cylinder import sample_radius

ITERATIONS = 12
"""With the ramp filter, conjugate gradients leave little after this many."""

BLUR = 0.9
"""The views are compared after a Gaussian of this many bins, which hides the pixels of the image."""


@dataclass(frozen=True, eq=False)
class Still:
    """It holds some `numbers` of the views, binned by `factor`, as a batch of `data` for one grid.

    Attributes:
        beam: Their geometry, with that grid.
        wide: Whether the sample is wider than the detector.
    """

    data: Tensor
    beam: Geometry
    numbers: NDArray
    factor: int
    wide: bool

    @staticmethod
    def of(views: Views, g: Geometry, side: int, most_views: int, bands: int = 0) -> "Still":
        """Take about `side` bins of views with the geometry `g`. Any `bands` of rows are 2D scans."""
        seen = np.flatnonzero(views.seen)
        factor = max(1, round(views.bins / side))
        numbers = np.sort(np.random.default_rng(0).permutation(seen)[:most_views])  # a stride might alias
        values = views.each(
            lambda block: block_means(torch.from_numpy(block.values), factor).numpy(), numbers
        )
        if bands:
            g = central_plane(g)
            parts = np.array_split(values, min(bands, values.shape[1]), 1)
            values = np.stack([part.mean(1, keepdims=True) for part in parts])
        beam = g.take(numbers).binned(factor)
        data = torch.from_numpy(values).float().reshape(-1, *beam.sinogram_shape)
        profile = data.reshape(-1, beam.bins).mean(0).double()
        distances = torch.from_numpy(beam.ray_distances())
        wide = bool(profile[distances.abs().argmax()] > SHADED * profile.max())
        radius = float(sample_radius(profile, distances) if wide else distances.abs().max())
        radius += abs(beam.orbit.centre) + beam.orbit.pitch
        grid = Coarse.of(Scan(data[0], beam), radius, round(4 * radius / beam.orbit.pitch)).scan.geometry
        return Still(data, grid, numbers, factor, wide)

    def under(self, g: Geometry) -> "Still":
        """Return the same views and grid, if the whole scan has the geometry `g`."""
        g = central_plane(g) if self.beam.rows is None and g.rows else g
        grid = replace(g.take(self.numbers).binned(self.factor), image_shape=(1,) * len(g.image_shape))
        return replace(
            self, beam=replace(grid, image_shape=self.beam.image_shape, pixel_size=self.beam.pixel_size)
        )

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.beam).cpu()

    def filtered(self, sinograms: Tensor) -> Tensor:
        """Return them as they count in the misfit: blurred, and with the root of the ramp filter."""
        cycles = torch.fft.rfftfreq(2 * self.beam.bins, device="cpu")
        ramp = np.interp(cycles, np.fft.rfftfreq(self.beam.bins), self.projector.gains.sqrt())
        gains = torch.from_numpy(ramp).float() * torch.exp(-2 * (torch.pi * BLUR * cycles) ** 2)
        even = torch.fft.rfft(torch.cat([sinograms, sinograms.flip(-1)], -1))
        return torch.fft.irfft(even * gains)[..., : self.beam.bins]

    def fit(self, sinograms: Tensor, start: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the images of least misfit for a batch of sinograms, and the filtered residuals."""
        A = self.projector

        def size(batch: Tensor) -> Tensor:
            return batch.square().sum(tuple(range(1, batch.ndim)), True) + 1e-30

        images = sinograms.new_zeros(len(sinograms), *self.beam.sequence_shape) if start is None else start
        left = self.filtered(sinograms - A(images))
        way = torch.zeros_like(images)
        before = torch.ones(())
        for _ in range(ITERATIONS):
            descent = A.adjoint(self.filtered(left))
            way = descent + size(descent) / before * way
            before = size(descent)
            step = before / size(shadow := self.filtered(A(way)))
            images = images + step * way
            left = left - step * shadow
        return images, left

    def misfit(self) -> float:
        """Return the share of the data that no still image explains."""
        return float(self.fit(self.data)[1].norm() / self.filtered(self.data).norm().clamp_min(1e-30))
