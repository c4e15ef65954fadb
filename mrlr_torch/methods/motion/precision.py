"""Tell how well the views determine a displacement.

A view shows a shift only where the sample has edges, and only across its rays. By the Fourier slice theorem,
what a view tells of a shift is the power of the sample's gradient on one line through its spectrum. So the
information is a structure tensor, summed over the directions that are seen at about that time.
"""

import math

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.methods.motion.deformation import Lattice, along_each_axis
from mrlr_torch.methods.motion.judgement import Judgement
from mrlr_torch.methods.motion.levels import view_times
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.numerics import TINY

WINDOW_PIXELS = 8
"""The error is that of the mean displacement within about this many pixels, which holds a few edges."""

MOST_NODES = {2: 129, 3: 25}
"""A larger image or volume gets larger windows, of which this many lie along its longest side."""

DIRECTIONS = 12
"""The views are sorted into this many directions within half a turn."""


def displacement_error(model: MotionModel, judgement: Judgement) -> Tensor:
    """Return the standard error of each component of `model.from_start()`, in pixels.

    It is what the views alone allow for a window that moves as one. It is at most the image's side, as in
    air. The field's smoothness lowers the true error there, and a wrong model raises it anywhere.

    Args:
        model: The fitted model.
        judgement: How it predicts held-out views. What it misses of them counts as further noise.
    """
    deviation = judgement.deviation * max(1, judgement.score.error / (judgement.noise + TINY)) + TINY
    g = model.scan.geometry
    shape = g.image_shape
    count = min(max(shape) // WINDOW_PIXELS + 2, MOST_NODES[len(shape)])
    to_pixels = Lattice.over(shape, count, model.image.device).to_pixels(shape, model.pixel)
    rays_a_pixel = g.bins_a_pixel ** (len(shape) - 1)
    of_a_view = _structure(model.at_start(), to_pixels) * (g.pixel_size / deviation) ** 2 * rays_a_pixel
    information = torch.tensordot(_views_by_direction(model).to(of_a_view), of_a_view, 1)
    least = torch.eye(len(shape)).to(information) / max(shape) ** 2
    variances = torch.linalg.inv(information + least).diagonal(0, -2, -1).movedim(-1, 1)
    if not model.anchored:  # the first frame, from which it counts, is as uncertain as the others
        variances = variances + variances[0]
    precisions = along_each_axis(to_pixels, variances.float().rsqrt())
    return precisions.reciprocal_().clamp_max_(max(shape)).to(model.scan.data)


def _structure(image: Tensor, to_pixels: list[Tensor]) -> Tensor:
    """Return `(directions, *nodes, ndim, ndim)`: what one view tells of the shift of each node's window."""
    cycles = torch.meshgrid([torch.fft.fftfreq(n).to(image) for n in image.shape], indexing="ij")
    down, right = cycles[-2:]
    own_direction = _direction(torch.atan2(-down, right))
    radius = torch.hypot(down, right).clamp_min(1 / max(image.shape))
    spectrum = torch.fft.fftn(image) * (DIRECTIONS / math.pi / radius).sqrt()
    sums = [matrix.T for matrix in to_pixels]
    tensors = []
    for direction in range(DIRECTIONS):
        seen = spectrum * (own_direction == direction)
        slopes = [torch.fft.ifftn(2j * math.pi * along * seen).real for along in cycles]
        rows = [torch.stack([along_each_axis(sums, one * other) for other in slopes], -1) for one in slopes]
        tensors.append(torch.stack(rows, -1))
    return torch.stack(tensors).double()


def _direction(angles_rad: Tensor) -> Tensor:
    return (angles_rad / math.pi * DIRECTIONS).round().long() % DIRECTIONS


def _views_by_direction(model: MotionModel) -> Tensor:
    """Return `(frames, directions)`: how many views lie within about one B-spline of each frame's time."""
    scan = model.scan
    of_views, of_frames = view_times(scan)
    distinct = scan.distinct_views()
    lags = of_frames[:, None] - of_views.flatten()[distinct]
    if scan.periodic:
        lags = (lags + 0.5) % 1 - 0.5
    span = max(1 / model.modes.count, 1 / len(of_frames))
    closeness = (1 - lags.abs() / span).relu()
    angles = torch.from_numpy(np.ravel(scan.geometry.angles_rad)[distinct])
    return closeness @ torch.nn.functional.one_hot(_direction(angles), DIRECTIONS).float()
