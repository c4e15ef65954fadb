"""Make small, quick reconstructions, which the corrections use as a model of the whole sample."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import ROUNDING_PIXELS, block_means
from mrlr_torch.geometry.slabs import row_heights
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.blocks import evenly
from mrlr_torch.operators import Diagonal, Operator
from mrlr_torch.priors import Prior
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.solvers import reconstruct

AnyScan = TypeVar("AnyScan", Scan, FramedViews)

CLEARANCE = 0.98
"""A grid's corners stay within this share of the source's distance from the axis."""


def coarse_image(
    scan: Scan,
    backend: str,
    iterations: int,
    *,
    prior: Prior | None = None,
    start: Tensor | None = None,
    support: Tensor | None = None,
    tolerance: float | None = 0,
) -> Tensor:
    """Return a quick non-negative reconstruction of each frame of a scan, `(T, *space)`.

    The rays count with their weights. For a static image, give a scan of one frame, as `pooled` makes it.

    Args:
        scan: A small scan, as `Coarse.of`, `binned` and `thinned` make it.
        backend: The projector's back end.
        iterations: The number of iterations.
        prior: The default is plain least squares.
        start: The images to start from. The default is 0.
        support: A mask `(*space)` of 0 and 1. The images are 0 where it is.
        tolerance: As in `reconstruct`. With 0 all iterations are made, and with None they end on convergence.
    """
    operator: Operator = scan.operator(backend)
    if support is not None:
        operator = operator @ Diagonal(support)
    result = reconstruct(
        operator,
        scan.sinogram,
        prior,
        ray_weights=scan.ray_weights,
        nonnegative=True,
        iterations=iterations,
        tolerance=tolerance,
        start=start,
    )
    return result.image if support is None else result.image * support


def mean_attenuation(scan: Scan, project: Operator) -> float:
    """Return the attenuation of the uniform frames whose views, by `project`, have the scan's mean."""
    chord = project(scan.data.new_ones(scan.sequence_shape)).mean().clamp_min(TINY)
    return float(scan.data.mean().abs() / chord)


def widest(g: Geometry) -> float:
    """Return half the side of the largest square grid that the source stays outside of."""
    orbit = g.orbit
    if not orbit.on_circle or orbit.source is None:
        return math.inf
    return max(CLEARANCE * (-orbit.source.imag - abs(orbit.centre)) / 2**0.5, g.pixel_size)


def reach_in_height(g: Geometry, radius: float) -> float:
    """Return how far above or below the volume's centre the rays get within this radius of the axis.

    Rays that lean, as in laminography, cannot tell what lies beyond the volume, so its faces are the limit.
    """
    if g.orbit.leaning:
        return g.image_shape[0] * g.pixel_size / 2
    return float(np.abs(row_heights(g, radius, np.array([0, (g.rows or 1) - 1]))).max()) + g.orbit.pitch / 2


@dataclass(frozen=True, eq=False)
class Coarse:
    """A scan whose detector is binned by `factor`, on a grid of its own."""

    scan: Scan
    factor: int

    @staticmethod
    def of(scan: Scan, radius: float, side: int, fineness: float = 1.0) -> "Coarse":
        """Bin a scan, and give it a square grid to match.

        Args:
            scan: The scan to bin.
            radius: Half the grid's side, in the scan's unit of length, unless the source is nearer.
            side: About this many of the new bins span the grid.
            fineness: A new bin is this many pixels wide at the axis.
        """
        g = scan.geometry
        radius = min(radius, widest(scan.geometry))
        pitch = g.pixel_size / g.bins_a_pixel
        factor = max(1, round(2 * radius / side / pitch))
        coarse = binned(scan, factor)
        count = math.ceil(2 * radius / (factor * pitch) * fineness)
        pixel = 2 * radius / count
        shape = [count, count]
        if g.rows is not None:
            height = reach_in_height(coarse.geometry, radius)
            shape.insert(0, math.ceil(2 * height / pixel - ROUNDING_PIXELS))
        geometry = replace(coarse.geometry, pixel_size=pixel, image_shape=tuple(shape))
        return Coarse(replace(coarse, geometry=geometry), factor)

    def unbinned(self, sinogram: Tensor, g: Geometry) -> Tensor:
        """Interpolate a sinogram of the coarse scan to the detector of `g`, which it was binned from."""
        planes = sinogram.reshape(-1, 1, self.scan.geometry.rows or 1, self.scan.geometry.bins)
        planes = interpolate(planes, scale_factor=(self.factor if g.rows else 1, self.factor), mode="bicubic")
        return planes[..., : g.rows or 1, : g.bins].reshape(g.sinogram_shape)


def binned(scan: Scan, factor: int) -> Scan:
    """Return the scan with means over blocks of `factor` detector pixels along each side.

    A weight is one over a variance, so a block is as poor as its poorest rays. Masked rays have been filled
    in from their neighbours, and only take their share away.
    """
    g = scan.geometry
    coarse = scan.geometry.binned(factor)

    def means(values: Tensor) -> Tensor:
        return block_means(values.reshape(-1, g.rows or 1, g.bins), factor).view(coarse.sinogram_shape)

    weights = scan.ray_weights
    if weights is not None:
        variances = weights.reciprocal().where(weights > 0, 0)
        weights = (means((weights > 0).to(weights)) ** 2 / means(variances)).nan_to_num()
    return Scan(
        means(scan.sinogram),
        coarse,
        weights,
        scan.view_index,
        phase=scan.phase,
        periodic=scan.periodic,
        timing=scan.timing,
    )


def pooled(scan: Scan, most: int) -> Scan:
    """Return one frame with up to `most` of the distinct measured views, spread over their angles."""
    return thinned(scan.joined(), most)


def thinned(scan: AnyScan, most_views: int, most_frames: int | None = None) -> AnyScan:
    """Return the scan with at most so many frames, and so many views in each, spread over their angles."""
    g = scan.geometry
    order = torch.from_numpy(np.argsort(g.angles_rad % (2 * np.pi), kind="stable"))
    picks = order[:, evenly(g.views, most_views)] + g.views * torch.arange(g.frames)[:, None]
    measured = picks[scan.measured_views().any(1)] if most_frames else picks
    return scan.regroup(measured[evenly(len(measured), most_frames or g.frames)])
