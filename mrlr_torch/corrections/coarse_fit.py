"""Reconstruct a small copy of a scan from most of its views, and keep what that leaves of all of them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from mrlr_torch.corrections.coarse import Coarse, coarse_image, mean_attenuation
from mrlr_torch.corrections.effects import as_in_image
from mrlr_torch.corrections.truncation import Extent
from mrlr_torch.numerics import TINY
from mrlr_torch.operators import Projector
from mrlr_torch.priors import TV
from mrlr_torch.scan import Scan

SIDE = {2: 40, 3: 16}
"""The views of a 2D image or of a volume are binned to this many bins across the field of view."""

FINENESS = 1.5
"""A bin is this many pixels wide. Pixels as wide as bins would leave a misfit of their own."""

LARGEST_PLAIN_BINNING = 3
"""Views that are binned more than this are smoothed first, or a regular texture would alias in some."""

HELD_OUT = 1 / 4
"""This share of the views is held out. The copy has few views, and the misfit needs a few dozen."""

ITERATIONS = 40
"""After this many iterations, a coarse image leaves little that it could explain."""

SMOOTHING = 1e-3
"""The weight on total variation in space and time, in units of the sample's mean attenuation.

It lets frames of a dozen views predict others. Five times as much would leave a misfit at every edge.
"""

BROAD_DEGREE = 2
"""A view's broad level is a polynomial of this degree along its rows, like a wide cell's projection."""


@dataclass(frozen=True, eq=False)
class CoarseFit:
    """The measured and the predicted views of a small copy of a scan. Arrays begin with its measured views.

    Attributes:
        scan: The copy.
        images: The copy's frames.
        measured, predicted, weights: `(views, rows, bins)`. The weights are those on the residuals.
        held_out: `(views,)`, whether the images were made without the view.
        noise: The standard deviation of the noise in `measured`.
    """

    scan: Scan
    images: Tensor
    measured: NDArray
    predicted: NDArray
    weights: NDArray
    held_out: NDArray
    noise: float

    @staticmethod
    @torch.no_grad()
    def of(scan: Scan, extent: Extent | None, backend: str) -> "CoarseFit":
        """Bin a scan that has few frames and views, and fit non-negative images to most of those views.

        Args:
            scan: The scan to bin.
            extent: How far the sample reaches, if it does not fit the image.
            backend: The projector's back end.
        """
        g = scan.geometry
        reach = float(np.abs(g.ray_distances()).max())
        radius = max([reach + abs(g.orbit.centre), *(extent.halves[-2:] if extent else ())])
        side = round(SIDE[len(g.image_shape)] * (radius / reach) ** 0.5)
        coarse = Coarse.of(scan, radius, side, FINENESS)
        if coarse.factor > LARGEST_PLAIN_BINNING:
            smooth = gaussian_filter1d(scan.sinogram.numpy(force=True), coarse.factor / 2, mode="nearest")
            smoothed = replace(scan, sinogram=torch.from_numpy(smooth).to(scan.sinogram))
            coarse = Coarse.of(smoothed, radius, side, FINENESS)
        copy = coarse.scan
        copy = replace(copy, geometry=copy.geometry.exposed(0))  # blurred views are those of a blurred image
        data = copy.sinogram
        kept = (copy.hold_out(share=HELD_OUT) or [copy])[0]

        project = copy.operator(backend)
        weight = SMOOTHING * mean_attenuation(copy, project)
        images = coarse_image(kept, backend, ITERATIONS, prior=TV(weight, weight))
        seen = copy.measured_views()

        def by_view(values: Tensor) -> NDArray:
            return values.cpu()[seen].view(int(seen.sum()), -1, data.shape[-1]).double().numpy()

        return CoarseFit(
            scan=copy,
            images=images,
            measured=by_view(data),
            predicted=by_view(project(images)),
            weights=by_view(copy.weigh(torch.ones_like(data))),
            held_out=~kept.measured_views()[seen].numpy(),
            noise=scan.noise() * (data.numel() / scan.sinogram.numel()) ** 0.5,
        )

    def of_each_view(self, table: NDArray) -> NDArray:
        """Return the entries of the measured views in a table `(frames, views)` of the copy."""
        seen = self.scan.measured_views().numpy()
        return np.broadcast_to(table, seen.shape)[seen]

    @cached_property
    def residual(self) -> NDArray:
        """What the images leave of each view, with each frequency counting as it does in an image."""
        return as_in_image(self.weights * (self.measured - self.predicted))

    def effect(self, squares: float) -> float:
        """Return the share of the image that a part of `residual` with this sum of squares stands for."""
        return math.sqrt(max(squares, 0) / (np.sum(as_in_image(self.weights * self.measured) ** 2) + TINY))

    def effect_of_exposure(self, turn_rad: float, backend: str) -> float:
        """Return the share by which a turn of this angle during each exposure would change the image."""
        sharp, blurred = (
            Projector(self.scan.geometry.exposed(turn), backend).to(self.images.device)(self.images)
            for turn in (0, turn_rad)
        )
        change = (blurred - sharp).cpu()[self.scan.measured_views()]
        return self.effect(float(np.sum(as_in_image(change.numpy()) ** 2)))

    def misfit(self, views: NDArray, levelled: bool = False) -> float:
        """Return the root mean square that the images leave of some views, as a share of the data's.

        Args:
            views: `(views,)`, a mask of the views that count.
            levelled: Whether to leave out each view's broad level. A wide cell that fills during a frame
                changes that, and does little to the image.
        """
        left = (self.weights * (self.measured - self.predicted))[views]
        if levelled:
            broad = np.linalg.qr(np.vander(np.linspace(-1, 1, left.shape[-1]), BROAD_DEGREE + 1))[0]
            left = left - left.mean(1, keepdims=True) @ broad @ broad.T
        return self.share_of_data(float(np.sqrt(np.mean(left**2))))

    def unsteadiness(self) -> float:
        """Return the standard deviation of the level that is left in each view, as a share of the data."""
        return self.share_of_data(float((self.weights * (self.measured - self.predicted)).mean((1, 2)).std()))

    def share_of_data(self, size: float) -> float:
        """Return a root mean square of line integrals as a share of the weighted data's."""
        return size / (float(np.sqrt(np.mean((self.weights * self.measured) ** 2))) + TINY)
