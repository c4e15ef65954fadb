"""Find where a still image lies in the views at one end of a series, and how bright it is there.

As with any correction, a shift, a turn or a gain is applied only if the views prove it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool1d, grid_sample, pad

from mrlr_torch.corrections.coarse import binned
from mrlr_torch.corrections.significance import CLEAR, VISIBLE, significant
from mrlr_torch.geometry import Geometry
from mrlr_torch.numerics.blocks import Index, Lazy, fetch
from mrlr_torch.scan import Scan

COARSEST = {2: 32, 3: 20}
"""On a grid with this many pixels across, every turn about the axis is tried."""

TURNS = 36
"""So many turns are tried, which puts one within reach of any pose on that grid."""

STEPS = 6
"""Each level takes at most this many steps of Gauss and Newton."""

OTHER_TURN = 0.7
"""Another turn has to leave less than this share of the misfit, since a round sample fits at any."""

LEAST_GAIN = 0.02
"""Brightness that differs by less than this share is left, since the sample's change could explain it."""

DETAIL = 4
"""Detail is what differs from the mean within this many bins on either side."""

SPLINE = 12
"""A cubic spline's value depends on no pixel that is further than this."""

ALIASING = 1.2
"""An image is blurred first if the new grid's pixels are over this many times as large."""

DETAIL_MISFIT = 4.0
"""Detail alone is fitted this many times less well than whole views are, so its misfit is divided by it."""


class Pose(NamedTuple):
    """The series has at a place what the still has at `turn` of it plus `shift`, times the `gain`.

    Attributes:
        shift: The shift along each axis of the image, in the scan's unit of length.
        turn: The angles in radians, about the rotation axis and then, in a volume, about the others.
        misfit: The share of the views that is left beyond their noise.
    """

    shift: tuple[float, ...]
    turn: tuple[float, ...]
    gain: float = 1.0
    misfit: float = 0.0

    @staticmethod
    def none(ndim: int) -> "Pose":
        return Pose((0.0,) * ndim, (0.0,) * (2 * ndim - 3))

    @property
    def matrix(self) -> NDArray:
        return Rotation.from_rotvec([*self.turn, 0, 0][:3]).as_matrix()[
            -len(self.shift) :, -len(self.shift) :
        ]

    def describe(self, pixel: float) -> str:
        """Return what it does, in words, or nothing."""
        shift = math.hypot(*self.shift) / pixel
        turn = math.degrees(math.hypot(*self.turn))
        parts = [
            (shift, f"shifted by {shift:.2f} pixels"),
            (turn, f"turned by {turn:.2f}°"),
            (self.gain - 1, f"scaled by {self.gain:.4g}"),
        ]
        return " and ".join(words for size, words in parts if size)


def placed(image: Any, pixel: float, pose: Pose, shape: tuple[int, ...], new_pixel: float) -> Lazy:
    """Return `(1, *space)` in its pose on another grid with the same centre, and NaN where it has nothing."""
    sizes = np.array(image.shape[1:])
    zoom = new_pixel / pixel
    matrix = zoom * pose.matrix
    offset = (sizes - 1) / 2 + np.array(pose.shift) / pixel - matrix @ ((np.array(shape) - 1) / 2)

    def read(index: Index) -> NDArray:
        layers = range(shape[0])[index[1]]
        own = (len(layers), *shape[1:])
        origin = offset + matrix[:, 0] * layers.start
        spans = matrix[0] * (np.array(own) - 1)
        margin = SPLINE + 2 * zoom
        first, last = (
            int(np.clip(end, 0, sizes[0] - 1))
            for end in (
                origin[0] + spans.clip(max=0).sum() - margin,
                origin[0] + spans.clip(min=0).sum() + margin,
            )
        )
        values = np.nan_to_num(fetch(image, slice(None), slice(first, last + 1))[0])
        origin[0] -= first
        if zoom > ALIASING:  # as the mean over a pixel of the new grid
            values = ndimage.gaussian_filter(values, math.sqrt((zoom**2 - 1) / 12), mode="nearest")
        inside = ndimage.affine_transform(
            np.ones_like(values), matrix, origin, own, order=0, mode="grid-constant"
        )
        values = ndimage.affine_transform(values, matrix, origin, own, order=3, mode="nearest")
        return np.where(inside > 0, pose.gain * values, np.float32("nan"))[None][:, :, *index[2:]]

    return Lazy((1, *shape), np.dtype(np.float32), read)


def find_pose(on_grid: Callable[[Geometry], Tensor], views: Scan, backend: str, truncated: bool) -> Pose:
    """Return that of the still that `on_grid` gives, in a scan of one frame.

    If the sample is `truncated`, the views have broad shadows that the still lacks, so only detail counts.
    """
    g = views.geometry
    ndim = len(views.geometry.image_shape)
    radius = max(g.image_shape) * g.pixel_size / 2
    halvings = math.log2(max(g.image_shape) / COARSEST[ndim])
    found = np.zeros(3 * ndim - 3)
    for level in reversed(range(max(0, round(halvings)) + 1)):
        fit = _Fit(on_grid, views, 2**level, radius, backend, truncated)
        found, left, errors = fit.descend(found, STEPS)
        if level == max(0, round(halvings)):
            starts = np.outer(np.arange(1, TURNS) * 2 * np.pi / TURNS * radius, np.eye(len(found))[ndim])
            other = min((fit.descend(start, STEPS // 2) for start in starts), key=lambda each: each[1])
            found, left, errors = (
                fit.descend(other[0], STEPS) if other[1] < OTHER_TURN * left else (found, left, errors)
            )
    found[ndim] = (found[ndim] + np.pi * radius) % (2 * np.pi * radius) - np.pi * radius
    if not (
        np.abs(found) > np.maximum(CLEAR * significant(len(found)) * errors, VISIBLE * g.pixel_size)
    ).any():
        found[:] = 0
    found[np.abs(found) < errors] = 0
    predicted = fit.predict(found)
    gain = _proven_gain(predicted, fit.data, truncated)
    residual = gain * predicted - fit.data
    beyond = float(residual.square().mean()) - replace(views, sinogram=residual).noise() ** 2
    misfit = math.sqrt(max(beyond, 0) / max(float(fit.data.square().mean()), 1e-30))
    misfit /= DETAIL_MISFIT if truncated else 1
    return Pose(tuple(found[:ndim].tolist()), tuple((found[ndim:] / radius).tolist()), gain, misfit)


class _Fit:
    """It fits the pose on a coarser grid. Turns count by how far they move the image's rim."""

    def __init__(
        self,
        on_grid: Callable[[Geometry], Tensor],
        views: Scan,
        factor: int,
        radius: float,
        backend: str,
        truncated: bool,
    ) -> None:
        g = views.geometry
        self.radius = radius
        self.truncated = truncated
        coarse = binned(views, max(1, int(factor * g.bins_a_pixel + 1e-3))) if factor > 1 else views
        shape = tuple(math.ceil(n / factor) for n in g.image_shape)
        self.scan = replace(
            coarse, geometry=replace(coarse.geometry, image_shape=shape, pixel_size=factor * g.pixel_size)
        )
        self.image, self.projector = (
            on_grid(self.scan.geometry).nan_to_num().to(views.data),
            self.scan.operator(backend),
        )
        self.data = self._compared(self.scan.data)
        self.pixel = factor * g.pixel_size

    def predict(self, parameters: NDArray) -> Tensor:
        ndim = self.image.ndim - 1
        halves = np.array(self.image.shape[1:]) * self.pixel / 2
        pose = Pose(tuple(parameters[:ndim]), tuple(parameters[ndim:] / self.radius))
        affine = np.column_stack([(pose.matrix * halves)[:, ::-1], pose.shift]) / halves[:, None]
        grid = affine_grid(self.image.new_tensor(affine[None, ::-1].copy()), [1, *self.image.shape], False)
        moved = grid_sample(self.image[None], grid, padding_mode="border", align_corners=False)[0]
        return self._compared(self.projector(moved))

    def _compared(self, views: Tensor) -> Tensor:
        if self.truncated:
            lines = views.reshape(-1, 1, views.shape[-1])
            views = views - avg_pool1d(pad(lines, (DETAIL, DETAIL), "replicate"), 2 * DETAIL + 1, 1).view_as(
                views
            )
        return self.scan.weigh(views)

    def descend(self, parameters: NDArray, steps: int) -> tuple[NDArray, float, NDArray]:
        """Return better parameters, the squared misfit before the last step, and their standard errors."""
        for _ in range(steps):
            predicted = self.predict(parameters)
            nudges = np.eye(len(parameters)) * self.pixel / 2
            gain = _gain(predicted, self.data)
            slopes = [gain * (self.predict(parameters + n) - self.predict(parameters - n)) for n in nudges]
            columns = (
                torch.stack([*slopes, gain * predicted, self.data - gain * predicted]).flatten(1).double()
            )
            products = (columns @ columns.T).numpy(force=True)
            normal = products[:-1, :-1]
            pulls = products[:-1, -1]
            left = products[-1, -1]
            inverse = np.linalg.inv(normal + np.eye(len(normal)) * (left / self.data.numel() + 1e-30))
            step = (inverse @ pulls)[:-1].clip(-2, 2)
            parameters = parameters + step * self.pixel
            if np.abs(step).max() < VISIBLE / 10:
                break
        return parameters, left, self.pixel * np.sqrt(inverse.diagonal()[:-1] * left / self.data.numel())


def _proven_gain(predicted: Tensor, data: Tensor, truncated: bool) -> float:
    """Return 1 unless the views' slopes show most of the gain too. A change of the sample would not."""
    plain = _gain(predicted, data)
    sharp = _gain(predicted.diff(), data.diff())
    if abs(plain - 1) <= LEAST_GAIN or plain <= 0 or (truncated and abs(math.log(plain)) < math.log(CLEAR)):
        return 1.0
    return plain if math.log(max(sharp, 1e-30)) / math.log(plain) > 1 / 2 else 1.0


def _gain(predicted: Tensor, data: Tensor) -> float:
    return float((predicted * data).sum() / predicted.square().sum().clamp_min(1e-30))
