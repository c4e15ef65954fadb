"""What the views of some frames and slices say about a result: its residual, their noise, and its doubt."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, laplace, uniform_filter1d
from torch import Tensor

from mrlr_torch.corrections.truncation import Extent, without_outside
from mrlr_torch.geometry.slabs import depth, part
from mrlr_torch.measuring.clock import Clock
from mrlr_torch.measuring.directions import share_of_directions
from mrlr_torch.measuring.ray_sums import RaySums
from mrlr_torch.measuring.regions import part_of
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.blocks import Sliceable, as_slice
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews

NEGLIGIBLE_WEIGHT = 1e-3
"""A ray with less than this share of the mean weight counts as masked, since its value may be anything."""

NOISE_ORDER = 4
"""The noise is read from differences of this order along the bins, which leave little of a smooth signal."""

NOISE_GAIN = 70
"""Those differences multiply the variance of white noise by this, the binomial coefficient 8 over 4."""

NOISE_BINS = 9
"""The noise of a ray is the mean over this many bins, so that it follows the counts across the detector."""

AIR = 0.1
"""A pixel below this share of a frame's bright values counts as air."""

BRIGHT_PERCENTILE = 99
"""This percentile of the frames stands for their bright values."""

AIR_VARIANCE = 0.1
"""The image's error has this share of its usual variance in air, where little is to be got wrong."""

DETAIL_PIXELS = 1.5
"""Detail is what a Gaussian blur of this standard deviation removes, and it is averaged as widely."""

DETAIL_ERROR = 0.8
"""What no view sees is wrong by this many times the local detail. The number is fitted to generated scans."""

CHANGE_ERROR = 1.2
"""What a frame's own views miss is wrong by this many times the local change to its neighbours, likewise."""

SHOWN_CHANGE = 0.1
"""The sample changes within the frames if the residual has this share of what their neighbours predict.

The share is far below 1 for few views, since a frame then takes up most of that change as artefacts.
"""


@dataclass(frozen=True, eq=False)
class Reconstructed:
    """A result with the scan that it explains. Both may still be in their files.

    Attributes:
        image: The frames.
        scan: The scan after the run's corrections, on the CPU.
        extent: How far the sample reaches outside the image, if it does.
        backend: The projector.
    """

    image: Sliceable
    scan: Scan | FramedViews
    extent: Extent | None = None
    backend: str = "auto"

    def views_of(self, frames: range, slices: range, rows: range) -> Scan:
        """Return some rows of some frames' views, with the geometry of some slices."""
        scan = self.scan
        g = part(scan.geometry[list(frames)], slices, rows)
        if isinstance(scan, FramedViews):
            return scan.read(g, frames, rows).to(torch.float32)
        index = (as_slice(frames), slice(None), as_slice(rows))[: 3 if g.rows else 1]
        weights = None if scan.ray_weights is None else scan.ray_weights[index]
        return Scan(scan.sinogram[index], g, weights, periodic=scan.periodic).to(torch.float32)

    def outside_of(self, views: Scan, slices: range) -> Tensor:
        """Return the part of these views that comes from the sample outside the image."""
        g = self.scan.geometry
        if self.extent is None:
            return torch.zeros_like(views.data)
        if not self.is_wider_than_image and slices.start > 0 and slices.stop < depth(g):
            return torch.zeros_like(views.data)  # these rays do not leave the volume by a face
        return views.data - without_outside(views, self.extent, self.backend)[0].data

    @cached_property
    def own_directions(self) -> float:
        """The share of the scan's directions that one frame has. The others tell of what stays the same."""
        return share_of_directions(self.scan.geometry, self.scan.measured_views().numpy())

    @property
    def is_wider_than_image(self) -> bool:
        """Whether the sample reaches beside the image or the detector, and not only over or under them."""
        g = self.scan.geometry
        if self.extent is None:
            return False
        beside = np.array(self.extent.halves[-2:]) > (np.array(g.image_shape[-2:]) + 1) * g.pixel_size / 2
        return bool(beside.any() or self.extent.radius > np.abs(g.ray_distances()).max())


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that the regions in some frames and slices share.

    Attributes:
        image: Those frames and slices of the result.
        data: The views that see them.
        residual: The views less what the result predicts at each view's own time.
        noise: The variance of each ray.
        outside: What was taken from the views for the sample outside the image.
        error_size: How wrong each pixel is taken to be in what the views leave open.
        curvature: The image's Laplacian. A slight blur changes each pixel in proportion to it.
        met: Whether any ray of its frame meets each pixel.
        sums: The solver for each region's coefficients.
    """

    image: Tensor
    data: Tensor
    residual: Tensor
    noise: Tensor
    outside: Tensor
    error_size: Tensor
    curvature: Tensor
    met: Tensor
    sums: RaySums

    @staticmethod
    def of(result: Reconstructed, clock: Clock, frames: range, slices: range, rows: range) -> "Evidence":
        """Read some frames, with some `rows` of their views and all the `slices` that those see."""
        views = result.views_of(frames, slices, rows)
        A = views.operator(result.backend)
        numbers = np.array(frames)

        def read(chosen: NDArray) -> Tensor:
            return torch.from_numpy(part_of(result.image, chosen.tolist(), slices)).float().nan_to_num()

        image = read(numbers)
        changes = [read(clock.neighbours(numbers, side)) - image for side in (-1, 1)]
        weights = torch.ones_like(views.data) if views.ray_weights is None else views.ray_weights
        counted = weights > NEGLIGIBLE_WEIGHT * weights.mean()
        weights = weights * counted
        outside = result.outside_of(views, slices)
        residual = (views.data - outside - A(image)) * counted

        projected = [A(change) * counted for change in changes]
        shares = (torch.from_numpy(share).float() for share in clock.interpolation(numbers))
        detector = [1] * (residual.ndim - 2)
        before, after = (share.view(*share.shape, *detector) for share in shares)
        within_frames = before * projected[0] + after * projected[1]
        noise = _noise(views.data, counted)
        if len(clock.times) > 2 * clock.step:
            # The neighbours predict the sample's own detail, and have not been fitted to this noise.
            without_detail = _noise(residual - (projected[0] + projected[1]) / 2, counted)
            noise = min(noise, without_detail, key=lambda variances: float(variances.sum()))
        if (residual * within_frames).sum() > SHOWN_CHANGE * (within_frames * within_frames).sum():
            residual = residual - within_frames

        trust = (weights * counted.sum() / weights.sum().clamp_min(TINY)).sqrt()
        sums = RaySums(A, trust, _spread(image))
        error_size = _error_size(image, changes, result.own_directions)
        met = A.adjoint(counted.float()) > 0
        curvature = torch.from_numpy(np.stack([laplace(frame, mode="nearest") for frame in image.numpy()]))
        return Evidence(
            image, views.data * counted, residual, noise * counted, outside, error_size, curvature, met, sums
        )


def _noise(views: Tensor, counted: Tensor) -> Tensor:
    """Return the variance of each ray's noise, from the differences between `counted` bins near it."""
    if views.shape[-1] <= NOISE_ORDER:
        return views.square()
    valid = counted.unfold(-1, NOISE_ORDER + 1, 1).all(-1)
    squares = views.diff(NOISE_ORDER).square() / NOISE_GAIN * valid
    ends = [(0, 0)] * (views.ndim - 1) + [(NOISE_ORDER // 2,) * 2]
    sums, counts = (
        torch.from_numpy(uniform_filter1d(np.pad(values.float().numpy(), ends), NOISE_BINS))
        for values in (squares, valid)
    )
    usual = squares.sum() / valid.sum().clamp_min(1)
    return torch.where(counts * NOISE_BINS > 0.5, sums.clamp_min(0) / counts, usual)


def _blurred(images: Tensor) -> Tensor:
    widths = [0] + [DETAIL_PIXELS] * (images.ndim - 1)
    return torch.from_numpy(gaussian_filter(images.numpy(), widths, mode="nearest"))


def _spread(image: Tensor) -> Tensor:
    """Return the relative standard deviation of the image's error: 1 in the sample, and less in air."""
    level = _blurred(image.abs())
    sample = level > AIR * float(np.percentile(level.numpy(), BRIGHT_PERCENTILE))
    return (AIR_VARIANCE + (1 - AIR_VARIANCE) * _blurred(sample.float())).sqrt()


def _error_size(image: Tensor, changes: list[Tensor], own_directions: float) -> Tensor:
    """Return the local size of the image's error, from its detail and its `changes` to both neighbours."""
    in_space = (DETAIL_ERROR * own_directions * (image - _blurred(image))).square()
    in_time = CHANGE_ERROR**2 * (changes[0].square() + changes[1].square()) / 2
    return _blurred(in_space + in_time).sqrt()
