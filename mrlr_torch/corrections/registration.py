"""Find the pose and the brightness of a reference scan's image in the views at one end of a series.

As with any correction, a shift, a rotation or a gain is applied only if the views prove it. A sample that
moves gives much the same views as a misplaced reference, except that its offset grows from 0 with time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool1d, grid_sample, pad

from mrlr_torch.corrections.coarse import binned
from mrlr_torch.corrections.gauss_newton import LINEAR_RANGE, Fit, ViewModel, gauss_newton
from mrlr_torch.corrections.regression import Estimate, least_squares, robust_least_squares
from mrlr_torch.corrections.significance import CLEAR, VISIBLE
from mrlr_torch.geometry import Geometry
from mrlr_torch.numerics import TINY
from mrlr_torch.operators import Projector
from mrlr_torch.scan import Scan

COARSEST_SIDE = {2: 32, 3: 20}
"""The fit of a 2D image or of a volume begins on a grid with about this many pixels across."""

TRIED_ANGLES = 36
"""So many angles about the axis are tried on the coarsest grid, which puts one within reach of any pose."""

OTHER_ANGLE = 0.7
"""Another angle than 0 has to leave under this share of the squared misfit, as a round sample fits at any."""

PROBE_PIXELS = 0.5
"""A derivative is taken over a change that moves the image by this many pixels."""

PROOF = 2.0
"""A pose is applied if a parameter is this many times what noise could give, as the sample changes too."""

AT_FIRST = 1 / 2
"""A pose is applied if the first view shows over this share of it, which is nearer to all than to none."""

RESAMPLING_BLUR_PIXELS = 1.0
"""A pose is judged on views after a Gaussian of this many pixels, beside which resampling blurs little."""

LEAST_GAIN = 0.02
"""Brightness that differs by less than this share is left, since the sample's change could explain it."""

LEAST_RATIO_IF_TRUNCATED = 2.0
"""If the sample is wider than the image, brightness that differs by less than this factor is left."""

GAIN_IN_EDGES = 1 / 2
"""A gain is applied only if the views' edges show over this share of its logarithm."""

DETAIL_BINS = 4
"""A view's detail is its difference from the mean over this many bins on either side."""

DETAIL_MISFIT = 4.0
"""Detail alone is fitted this many times less well than whole views are, so its misfit is divided by this."""


class Pose(NamedTuple):
    """A rigid motion and a gain that bring a reference scan's image into line with a series.

    At a point x, the series has `gain` times what the reference has at `matrix @ x + shift`.

    Attributes:
        shift: The shift along each axis of the image, in the scan's unit of length.
        turn: The rotation vector in radians: about the rotation axis and, in a volume, about the other two.
        gain: The factor on the reference's values.
        misfit: The share of the views that is left unexplained, beyond their noise.
        shift_error: The largest standard error of a component of `shift`, from the views' noise.
        turn_error: The same for `turn`.
    """

    shift: tuple[float, ...]
    turn: tuple[float, ...]
    gain: float = 1.0
    misfit: float = 0.0
    shift_error: float = 0.0
    turn_error: float = 0.0

    @staticmethod
    def none(ndim: int) -> "Pose":
        """Return the pose that leaves an image with so many dimensions as it is."""
        return Pose((0.0,) * ndim, (0.0,) * (2 * ndim - 3))

    @property
    def matrix(self) -> NDArray:
        """The rotation matrix of `turn`, on the axes of the image."""
        ndim = len(self.shift)
        rotation = Rotation.from_rotvec([*self.turn, 0, 0][:3])
        return rotation.as_matrix()[-ndim:, -ndim:]

    def describe(self, pixel: float) -> str:
        """Return in words what the pose does to an image with pixels of this size, or "" if nothing."""
        parts = []
        if any(self.shift):
            pixels = math.hypot(*self.shift) / pixel
            parts.append(f"shifted by {pixels:.2f} (±{self.shift_error / pixel:.1g}) pixels")
        if any(self.turn):
            degrees = math.degrees(math.hypot(*self.turn))
            parts.append(f"turned by {degrees:.2f}° (±{math.degrees(self.turn_error):.1g}°)")
        if self.gain != 1:
            parts.append(f"scaled by {self.gain:.4g}")
        return " and ".join(parts)


def find_pose(on_grid: Callable[[Geometry], Tensor], views: Scan, backend: str, truncated: bool) -> Pose:
    """Return the pose in which a reference scan's image explains some views best.

    Args:
        on_grid: A function that gives the reference image `(1, *space)` on the grid of any geometry.
        views: The views at one end of the series, as a scan of one frame, beginning with the one that is
            nearest in time to the reference scan.
        backend: The projector's back end.
        truncated: Whether the sample is wider than the image. The views then have broad projections that
            the reference lacks, so only their detail is compared.
    """
    g = views.geometry
    ndim = len(g.image_shape)
    radius = max(g.image_shape) * g.pixel_size / 2
    halvings = max(0, round(math.log2(max(g.image_shape) / COARSEST_SIDE[ndim])))
    fit = _fit_at_any_angle(_Level.of(on_grid, views, 2**halvings, backend, truncated))
    for halving in reversed(range(halvings)):
        level = _Level.of(on_grid, views, 2**halving, backend, truncated)
        fit = gauss_newton(_PoseModel(fit.estimate.value, level))

    level = fit.model.level
    values = _proven_values(fit.estimate, ndim, radius, g.pixel_size)
    is_turn = np.arange(len(values)) >= ndim
    for part in is_turn, ~is_turn:
        without = np.where(part, 0, values)
        if values[part].any() and not _is_misplacement(level, values, without):
            values = without
    predicted = level.predict(values)
    gain = _proven_gain(predicted, level.data, truncated)
    residual = gain * predicted - level.data
    beyond_noise = float(residual.square().mean()) - replace(views, sinogram=residual).noise() ** 2
    misfit = math.sqrt(max(beyond_noise, 0) / max(float(level.data.square().mean()), TINY))
    errors = fit.estimate.standard_error
    return level.pose(values)._replace(
        gain=gain,
        misfit=misfit / DETAIL_MISFIT if truncated else misfit,
        shift_error=float(errors[:ndim].max()),
        turn_error=float(errors[ndim:].max() / radius),
    )


@dataclass(frozen=True, eq=False)
class _Level:
    """The reference image and the views on one grid of the pyramid.

    The parameters of a pose are all lengths: first the shifts, and then each angle times `radius`.

    Attributes:
        image: The reference image, `(1, *space)`.
        scan: The views, binned to suit the grid.
        projector: The projector of that scan.
        radius: Half the longest side of the finest grid.
        truncated: Whether only the views' detail is compared.
    """

    image: Tensor
    scan: Scan
    projector: Projector
    radius: float
    truncated: bool

    @staticmethod
    def of(
        on_grid: Callable[[Geometry], Tensor], views: Scan, factor: int, backend: str, truncated: bool
    ) -> "_Level":
        """Return the level whose pixels are `factor` times as large as those of the views' own grid."""
        g = views.geometry
        scan = binned(views, max(1, int(factor * g.bins_a_pixel + 1e-3))) if factor > 1 else views
        shape = tuple(math.ceil(n / factor) for n in g.image_shape)
        grid = replace(scan.geometry, image_shape=shape, pixel_size=factor * g.pixel_size)
        scan = replace(scan, geometry=grid)
        image = on_grid(grid).nan_to_num().to(views.data)
        return _Level(image, scan, scan.operator(backend), max(g.image_shape) * g.pixel_size / 2, truncated)

    @cached_property
    def data(self) -> Tensor:
        """The measured views, as they are compared."""
        return self._compared(self.scan.data)

    def pose(self, values: NDArray) -> Pose:
        ndim = self.image.ndim - 1
        return Pose(tuple(values[:ndim].tolist()), tuple((values[ndim:] / self.radius).tolist()))

    def predict(self, values: NDArray) -> Tensor:
        """Return the views of the reference image in the pose with these parameters, as they are compared."""
        pose = self.pose(values)
        halves = np.array(self.image.shape[1:]) * self.scan.geometry.pixel_size / 2
        affine = np.column_stack([(pose.matrix * halves)[:, ::-1], pose.shift]) / halves[:, None]
        grid = affine_grid(self.image.new_tensor(affine[None, ::-1].copy()), [1, *self.image.shape], False)
        moved = grid_sample(self.image[None], grid, padding_mode="border", align_corners=False)[0]
        return self._compared(self.projector(moved))

    def _compared(self, views: Tensor) -> Tensor:
        """Return views with their rays' weights, and without their broad parts if the sample is truncated."""
        if self.truncated:
            lines = pad(views.reshape(-1, 1, views.shape[-1]), (DETAIL_BINS, DETAIL_BINS), "replicate")
            views = views - avg_pool1d(lines, 2 * DETAIL_BINS + 1, 1).view_as(views)
        return self.scan.weigh(views)


@dataclass(frozen=True, eq=False)
class _PoseModel(ViewModel):
    """The views of the reference image, with its pose as the parameters and with the gain that fits best."""

    most_steps = 6
    longest_step = LINEAR_RANGE
    tolerance = 0.01

    level: _Level

    @property
    def units(self) -> NDArray:
        """A unit of any parameter moves the image, or its rim, by one pixel of this level."""
        return np.full(len(self.values), self.level.scan.geometry.pixel_size)

    @cached_property
    def unscaled(self) -> Tensor:
        """The predicted views before the gain."""
        return self.level.predict(self.values)

    @cached_property
    def gain(self) -> float:
        return _gain(self.unscaled, self.level.data)

    @cached_property
    def residual(self) -> Tensor:
        return self.level.data - self.gain * self.unscaled

    @property
    def squared_misfit(self) -> float:
        return float(self.residual.double().square().sum())

    @property
    def slopes(self) -> Tensor:
        return self.gain * self.central_differences(self.level.predict, PROBE_PIXELS)

    @cached_property
    def step(self) -> Estimate[NDArray]:
        by_gain = self.gain * self.unscaled[None]  # the gain is free too, and is fitted anew after each step
        step, standard_errors, _ = least_squares(self.residual, torch.cat([self.slopes, by_gain]))
        return Estimate(step[:-1], standard_errors[:-1])


class _RoughPoseModel(_PoseModel):
    """A `_PoseModel` that only takes enough steps to tell whether its starting angle is promising."""

    most_steps = 3


def _fit_at_any_angle(level: _Level) -> Fit[_PoseModel]:
    """Fit the pose from no motion at all, or from another angle about the axis if that fits far better."""
    ndim = level.image.ndim - 1
    count = 3 * ndim - 3
    unturned = gauss_newton(_PoseModel(np.zeros(count), level))
    angles = np.arange(1, TRIED_ANGLES) * 2 * np.pi / TRIED_ANGLES
    starts = np.outer(angles * level.radius, np.eye(count)[ndim])
    rivals = (gauss_newton(_RoughPoseModel(start, level)) for start in starts)
    rival = min(rivals, key=lambda fit: fit.model.squared_misfit)
    if rival.model.squared_misfit < OTHER_ANGLE * unturned.model.squared_misfit:
        return gauss_newton(_PoseModel(rival.estimate.value, level))
    return unturned


def _proven_values(estimate: Estimate[NDArray], ndim: int, radius: float, pixel: float) -> NDArray:
    """Return the parameters of a pose, or zeros unless one of them is both significant and visible.

    A parameter that lies within its standard error of 0 is set to 0 in any case.
    """
    values = estimate.value.copy()
    half_turn = np.pi * radius
    values[ndim] = (values[ndim] + half_turn) % (2 * half_turn) - half_turn
    least = np.maximum(PROOF * estimate.margin(tests=len(values)), VISIBLE * pixel)
    if not (np.abs(values) > least).any():
        return np.zeros_like(values)
    return np.where(np.abs(values) < estimate.standard_error, 0, values)


def _is_misplacement(level: _Level, values: NDArray, without: NDArray) -> bool:
    """Return whether the views show the change from one pose to another, and do so from the very first view.

    Besides a misplaced reference, two things can make a pose fit better. Resampling blurs the image, which
    hides the flaws of a round sample's; so the change counts only with its part that is no blur, and that
    has to be visible. And the sample may move; so the change may grow with time, and counts at time 0.
    """

    def smoothed(views: Tensor, order: int = 0) -> NDArray:
        lines = views[0].double().numpy(force=True)
        width = RESAMPLING_BLUR_PIXELS * level.scan.geometry.bins_a_pixel
        return ndimage.gaussian_filter1d(lines, width, order=order, mode="nearest")

    before = level.predict(without)
    after = level.predict(values)
    gain = _gain(after, level.data)
    no_motion = np.stack([smoothed(before), smoothed(before, order=2)])
    change = _unexplained(smoothed(gain * (after - before)), no_motion)
    of_visible_shift = VISIBLE * level.scan.geometry.bins_a_pixel * gain * smoothed(before, order=1)
    if np.linalg.norm(change) < np.linalg.norm(of_visible_shift):
        return False
    times = np.linspace(0, 1, len(change)).reshape(-1, *[1] * (change.ndim - 1))
    residual = _unexplained(smoothed(level.data - gain * before), no_motion)
    shares = robust_least_squares(residual, np.stack([change, times * change]))
    at_first = shares.value[0]
    return bool(at_first > max(AT_FIRST, CLEAR * shares.standard_error[0]))


def _unexplained(values: NDArray, patterns: NDArray) -> NDArray:
    """Return the values less the combination of `patterns`, along its first axis, that is nearest to them."""
    factors = np.linalg.lstsq(patterns.reshape(len(patterns), -1).T, values.ravel(), rcond=None)[0]
    return values - np.tensordot(factors, patterns, 1)


def _proven_gain(predicted: Tensor, data: Tensor, truncated: bool) -> float:
    """Return the gain if the views' edges show most of it too, unlike a change of the sample, or else 1."""
    gain = _gain(predicted, data)
    if gain <= 0 or abs(gain - 1) <= LEAST_GAIN:
        return 1.0
    if truncated and abs(math.log(gain)) < math.log(LEAST_RATIO_IF_TRUNCATED):
        return 1.0
    of_edges = _gain(predicted.diff(), data.diff())
    return gain if math.log(max(of_edges, TINY)) / math.log(gain) > GAIN_IN_EDGES else 1.0


def _gain(predicted: Tensor, data: Tensor) -> float:
    """Return the factor on `predicted` that fits `data` best."""
    return float((predicted * data).sum() / predicted.square().sum().clamp_min(TINY))
