"""Judge a geometry by the residual of the static image that fits the views best.

A static image is a reconstruction of all views as if nothing moved. Here it is an unconstrained least-squares
fit, which is linear in the views. So the same fit also tells which part of a change in the views some change
of the image could mimic. `coarse.coarse_image` makes a non-negative image instead, with a prior if need be.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.coarse import Coarse
from mrlr_torch.corrections.effects import ramp_filtered
from mrlr_torch.corrections.gauss_newton import ViewModel
from mrlr_torch.corrections.significance import SHADED
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import block_means
from mrlr_torch.geometry.slabs import central_plane
from mrlr_torch.numerics import TINY
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan
from mrlr_torch.scan.views import Views
from mrlr_torch.solvers.cylinder import sample_radius

ITERATIONS = 12
"""With the ramp filter, conjugate gradients leave little residual after this many iterations."""

BLUR_BINS = 0.9
"""The views are compared after a Gaussian of this many bins, which hides the pixels of the image."""


class StaticFit(NamedTuple):
    """The static `images` that fit a batch of sinograms, and the filtered `residual` that they leave."""

    images: Tensor
    residual: Tensor


@dataclass(frozen=True, eq=False)
class CoarseViews:
    """Some views of a scan, binned, with a grid on which static images are fitted to them.

    Attributes:
        data: A batch of sinograms, `(batch, *geometry.sinogram_shape)`.
        geometry: The geometry of these views, as one frame, on a grid that holds the sample.
        numbers: Which views of the scan these are.
        factor: How many of the scan's bins make one bin here.
        wide: Whether the sample is wider than the detector.
    """

    data: Tensor
    geometry: Geometry
    numbers: NDArray
    factor: int
    wide: bool

    @staticmethod
    def of(views: Views, g: Geometry, bins: int, most_views: int, bands: int = 0) -> "CoarseViews":
        """Pick views at random and bin them.

        Args:
            views: All views of the scan.
            g: Their geometry, which may differ from `views.geometry`.
            bins: About this many bins are left after binning.
            most_views: At most this many views are taken.
            bands: The rows are averaged in this many bands, which make a batch of 2D scans in the central
                plane. With 0 the rows are kept, and the batch has one sinogram.
        """
        factor = max(1, round(views.bins / bins))
        shuffled = np.random.default_rng(0).permutation(np.flatnonzero(views.seen))  # a stride might alias
        numbers = np.sort(shuffled[:most_views])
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
        return CoarseViews(data, grid, numbers, factor, wide)

    def under(self, g: Geometry) -> "CoarseViews":
        """Return the same data on the same grid, as they would be if the whole scan had the geometry `g`."""
        own = self.geometry
        if own.rows is None and g.rows:
            g = central_plane(g)
        beam = replace(g.take(self.numbers).binned(self.factor), image_shape=(1,) * len(g.image_shape))
        return replace(self, geometry=replace(beam, image_shape=own.image_shape, pixel_size=own.pixel_size))

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.geometry).cpu()

    def filtered(self, sinograms: Tensor) -> Tensor:
        """Return sinograms as they count in the misfit: blurred, and with the root of the ramp filter."""

        def root_ramp(cycles: NDArray) -> NDArray:
            known_at = np.fft.rfftfreq(self.geometry.bins)
            return np.interp(cycles, known_at, self.projector.gains.sqrt()).astype(np.float32)

        return torch.from_numpy(ramp_filtered(sinograms.numpy(), root_ramp, BLUR_BINS))

    def fit(self, sinograms: Tensor | None = None, start: Tensor | None = None) -> StaticFit:
        """Fit a static image to each of a batch of sinograms, by conjugate gradients.

        Args:
            sinograms: `(batch, *geometry.sinogram_shape)`. The default is `data`.
            start: The images to start from, `(batch, *geometry.sequence_shape)`. The default is 0.
        """
        A = self.projector
        sinograms = self.data if sinograms is None else sinograms

        def squared_norms(batch: Tensor) -> Tensor:
            return batch.square().sum(tuple(range(1, batch.ndim)), True) + TINY

        shape = (len(sinograms), *self.geometry.sequence_shape)
        images = sinograms.new_zeros(shape) if start is None else start
        residual = self.filtered(sinograms - A(images))
        direction = torch.zeros_like(images)
        previous = torch.ones(())
        for _ in range(ITERATIONS):
            descent = A.adjoint(self.filtered(residual))
            steepness = squared_norms(descent)
            direction = descent + steepness / previous * direction
            projection = self.filtered(A(direction))
            length = steepness / squared_norms(projection)
            images = images + length * direction
            residual = residual - length * projection
            previous = steepness
        return StaticFit(images, residual)

    def share(self, residual: Tensor) -> float:
        """Return the norm of a filtered residual, as a share of the norm of the filtered data."""
        return float(residual.norm() / self.filtered(self.data).norm().clamp_min(TINY))

    def misfit(self) -> float:
        """Return the share of the data that no static image explains."""
        return self.share(self.fit().residual)


@dataclass(frozen=True, eq=False)
class GeometryModel(ViewModel):
    """The views of the static image that fits best, in a geometry that depends on the parameters.

    The image is fitted anew for each set of values (variable projection). So a slope counts only with the
    part of it that no change of the image can mimic, which `unmimicked` gives.

    Attributes:
        coarse: The views to fit.
        geometry_of: The function from the parameters' values to the geometry of all the scan's views.
    """

    coarse: CoarseViews
    geometry_of: Callable[[NDArray], Geometry]

    def views_at(self, values: NDArray) -> CoarseViews:
        """Return the coarse views in the geometry that these values give."""
        return self.coarse.under(self.geometry_of(values))

    @cached_property
    def views(self) -> CoarseViews:
        """The coarse views in the geometry that the model's own values give."""
        return self.views_at(self.values)

    @cached_property
    def static(self) -> StaticFit:
        return self.views.fit()

    @property
    def residual(self) -> Tensor:
        return self.static.residual

    def unmimicked(self, changes: Tensor) -> Tensor:
        """Return the filtered part of a batch of changes in the views that no static image could make."""
        return self.views.fit(changes).residual
