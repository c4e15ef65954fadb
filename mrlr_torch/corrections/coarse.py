"""Make small, quick reconstructions, which the corrections use as a model of the whole sample."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import block_means
from mrlr_torch.geometry.slabs import row_heights
from mrlr_torch.numerics.blocks import evenly
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews

AnyScan = TypeVar("AnyScan", Scan, FramedViews)

CLEARANCE = 0.98
"""A grid's corners stay within this share of the source's distance."""


def widest(g: Geometry) -> float:
    """Return half the side of the largest square grid that the source stays outside of."""
    if not (orbit := g.orbit).on_circle or orbit.source is None:
        return math.inf
    return max(CLEARANCE * (-orbit.source.imag - abs(orbit.centre)) / 2**0.5, g.pixel_size)


def reach_in_height(g: Geometry, radius: float) -> float:
    """Return how far above or below the volume's centre the rays get within this radius.

    Rays that lean, as in laminography, cannot tell what lies beyond its faces, so those are the limit.
    """
    if g.orbit.leaning:
        return g.image_shape[0] * g.pixel_size / 2
    return float(np.abs(row_heights(g, radius, np.array([0, (g.rows or 1) - 1]))).max()) + g.orbit.pitch / 2


@dataclass(frozen=True, eq=False)
class Coarse:
    """It holds a scan whose detector is binned by `factor`, on a grid of its own."""

    scan: Scan
    factor: int

    @staticmethod
    def of(scan: Scan, radius: float, side: int, fineness: float = 1.0) -> "Coarse":
        """Bin to about `side` bins across a grid that holds this radius, each `fineness` pixels wide."""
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
            shape.insert(0, math.ceil(2 * height / pixel - 1e-6))
        geometry = replace(coarse.geometry, pixel_size=pixel, image_shape=tuple(shape))
        return Coarse(replace(coarse, geometry=geometry), factor)

    def unbinned(self, sinogram: Tensor, g: Geometry) -> Tensor:
        """Interpolate one of its sinograms to the detector that it was binned from."""
        planes = sinogram.reshape(-1, 1, self.scan.geometry.rows or 1, self.scan.geometry.bins)
        planes = interpolate(planes, scale_factor=(self.factor if g.rows else 1, self.factor), mode="bicubic")
        return planes[..., : g.rows or 1, : g.bins].reshape(g.sinogram_shape)


def binned(scan: Scan, factor: int) -> Scan:
    """Return the scan with means over blocks of detector pixels.

    A weight is one over a variance, so a block is as poor as its poorest rays. Masked rays have been filled
    in from their neighbours, and only take their share away.
    """
    g = scan.geometry
    coarse = scan.geometry.binned(factor)

    def means(values: Tensor) -> Tensor:
        return block_means(values.reshape(-1, g.rows or 1, g.bins), factor).view(coarse.sinogram_shape)

    if (weights := scan.ray_weights) is not None:
        variances = weights.reciprocal().where(weights > 0, 0)
        weights = (means((weights > 0).to(weights)) ** 2 / means(variances)).nan_to_num()
    when: dict = {"phase": scan.phase, "periodic": scan.periodic, "timing": scan.timing}
    return Scan(means(scan.sinogram), coarse, weights, scan.view_index, **when)


def pooled(scan: Scan, most: int) -> Scan:
    """Return one frame with up to `most` of the distinct measured views, spread over their angles."""
    return thinned(scan.joined(), most)


def thinned(scan: AnyScan, most_views: int, most_frames: int | None = None) -> AnyScan:
    """Return the scan with fewer views in each frame, and perhaps fewer frames."""
    g = scan.geometry
    order = torch.from_numpy(np.argsort(g.angles_rad % (2 * np.pi), kind="stable"))
    places = order[:, evenly(g.views, most_views)] + g.views * torch.arange(g.frames)[:, None]
    measured = places[scan.measured_views().any(1)] if most_frames else places
    return scan.regroup(measured[evenly(len(measured), most_frames or g.frames)])
