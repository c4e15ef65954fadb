"""Filtered back-projection, the baseline. For a cone it is that of Feldkamp, Davis and Kress (1984)."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Circle, Geometry
from mrlr_torch.numerics import at_least_single
from mrlr_torch.numerics.checks import require_ray_weights
from mrlr_torch.operators.base import require_trailing
from mrlr_torch.solvers.backprojection import BackProjection
from mrlr_torch.solvers.cylinder import MAX_RADIUS_REACHES, far_projection, sample_radius, shaded_edges
from mrlr_torch.solvers.rectification import rectified
from mrlr_torch.solvers.redundancy import redundancy_weights

MOST_AT_ONCE = 32
"""A GPU filters up to this many views for each pass over a frame."""

SHARE_AT_ONCE = 8
"""A GPU filters at most one in this many of the scan's views at once, as their padded spectra are large."""

MAX_CORNER_SHARE = 0.9
"""For the margin, the image's corners count as at most this share of the source's distance from the axis.

The projection of a corner that touches the orbit would lie infinitely far out.
"""


def fbp(
    geometry: Geometry, sinogram: Tensor, *, pad: bool = True, view_weights: Tensor | None = None
) -> Tensor:
    """Reconstruct each frame from its own views with the ramp filter; FDK for a cone beam.

    Each view is weighted by the angle it stands for, so views may repeat or be unevenly spaced. Rays that are
    measured twice share their weight smoothly: in the short scan of a fan or cone (Parker's case), and in a
    full turn with the centre of rotation off the detector's middle. A detector that is curved, turned or
    moving is interpolated first. A cone's helix and laminography are refused.

    Args:
        geometry: The poses of the views, and the grid of the image.
        sinogram: Line integrals, `(..., T, views, bins)` or `(..., T, views, rows, bins)`.
        pad: Where the sample is wider than the detector, continue the views as a cylinder's would go on.
            Without this, the image is linear in the sinogram.
        view_weights: `(T, views)`. Neighbouring views divide their angles in these proportions, and a view of
            weight 0 is left out.

    Returns:
        The attenuation per unit of the geometry's lengths, `(..., T, H, W)` or `(..., T, D, H, W)`.
    """
    return fbp_of_part(geometry, sinogram, pad, view_weights, None, slice(None))


def fbp_of_part(
    geometry: Geometry,
    sinogram: Tensor,
    pad: bool,
    view_weights: Tensor | None,
    whole: Tensor | None,
    own: slice,
) -> Tensor:
    """Run `fbp` on some detector rows of a larger scan, padded as the whole scan would be.

    Args:
        whole: The mean view of the larger scan, which decides the padding. None takes that of `sinogram`.
        own: The rows of `whole` that `sinogram` has.
    """
    require_trailing("the sinogram", sinogram, geometry.sinogram_shape)
    batch = sinogram.shape[: -len(geometry.sinogram_shape)]
    like = at_least_single(sinogram)
    given = like.reshape(-1, geometry.frames, geometry.views, geometry.rows or 1, geometry.bins)
    g, (right, forth, above), views = rectified(geometry, given)
    rows = g.rows or 1
    if views.shape != given.shape:
        whole = None
        own = slice(None)
    if view_weights is not None:
        require_ray_weights(view_weights, g.angles_rad.shape)
        view_weights = view_weights.to(like).expand(g.angles_rad.shape)
    used = np.ones(g.angles_rad.shape, bool) if view_weights is None else (view_weights > 0).numpy(force=True)

    if whole is None:
        whole = views.mean((1, 2)) if used.all() else views[:, torch.from_numpy(used)].mean(1)
    profile = whole.to(like).view(len(views), -1, g.bins)

    def centred(n: int, step: float, shift: float = 0.0) -> Tensor:
        return (torch.arange(n).to(like) - (n - 1) / 2 - shift) * step

    source = g.orbit.source
    beside = 0.0 if source is None else source.real  # the source's offset to the side
    closeness = 0.0 if source is None else -1 / source.imag  # 1 over its distance from the axis
    height = g.axial_offsets[0] - above
    plane = g.axial_offsets[1]  # the row that faces the source
    pitch = g.detector_pixel / g.magnification
    foot = g.axis_offset_bins + beside / g.detector_pixel  # the column that faces the source
    margin = _margin(g, geometry.image_shape, math.hypot(right, forth), pad)
    across = centred(g.bins + 2 * margin, pitch, foot) * closeness
    up = centred(rows, pitch, plane)[:, None] * closeness
    slant = (1 - across * beside * closeness) * (1 + across**2 + up**2).rsqrt()
    distances = replace(g, bins=g.bins + 2 * margin).ray_distances()
    places = torch.from_numpy(distances).to(like)
    if pad:
        far = far_projection(profile, places[margin:-margin])[..., None]
        views = views - far[:, None, None, own]
        profile = profile - far
    tails = _tails(profile, places, margin)[:, own] * (1 if pad else 0)
    ramp = _ramp(places) / pitch
    one_sided = not pad or bool(shaded_edges(profile).any())

    shape = (1, *geometry.image_shape)[-3:]
    depth, tall, wide = shape
    axes = (
        centred(depth, g.pixel_size) - height,
        forth - centred(tall, g.pixel_size),
        right + centred(wide, g.pixel_size),
    )
    backprojection = BackProjection(
        [axis / pitch for axis in axes], like.new_tensor([closeness * pitch, beside / pitch, foot, plane])
    )
    frames = []
    most = min(max(used.size // SHARE_AT_ONCE, 1), MOST_AT_ONCE) if like.is_cuda else 1
    for t, kept in enumerate(used):
        if not kept.any():
            raise InputError(f"every view of frame {t} has weight 0, so fbp has nothing to back-project")
        angles = g.angles_rad[t, kept]
        taken = views[:, t] if kept.all() else views[:, t, torch.from_numpy(kept)]
        weights = None if view_weights is None else view_weights[t].numpy(force=True)[kept]
        shares, factors = redundancy_weights(g, angles, weights, distances, one_sided)
        redundancy = torch.from_numpy(factors).to(like).expand(len(angles), -1)[:, None]
        turns = torch.from_numpy(np.stack([np.cos(angles), np.sin(angles), shares], 1)).to(like)
        frames.append(like.new_zeros(len(views), *shape))
        for measured, factor, turn in zip(
            taken.split(most, 1), redundancy.split(most), turns.split(most), strict=True
        ):
            left_tail = measured[..., :1] * tails[:, None, :, :margin]
            right_tail = measured[..., -1:] * tails[:, None, :, -margin:]
            weighted = torch.cat([left_tail, measured, right_tail], -1) * slant * factor
            backprojection.add(_convolve(weighted, ramp), turn, frames[-1])
    return torch.stack(frames, 1).view(*batch, *geometry.sequence_shape)


def _margin(g: Circle, shape: tuple[int, ...], aside: float, pad: bool) -> int:
    """Return the bins to add on each side, for filtered views to reach the image's corners, and for tails."""
    corner = aside + g.pixel_size * math.hypot(*shape[-2:]) / 2
    corner *= g.magnification / math.sqrt(1 - min(corner / g.orbit.radius, MAX_CORNER_SHARE) ** 2)
    tail = MAX_RADIUS_REACHES * g.bins / 2 if pad else 0
    reach = max(corner / g.detector_pixel, tail)
    return max(1, math.ceil(reach + 2 * abs(g.axis_offset_bins) - g.bins / 2))


def _tails(profile: Tensor, distances: Tensor, margin: int) -> Tensor:
    """Return factors `(batch, rows, padded bins)` that continue the edge columns, or 0 if those see air."""
    measured = distances[margin:-margin]
    radius = sample_radius(profile, measured)[..., None]
    left = torch.arange(len(distances), device=profile.device) < len(distances) // 2
    edge = torch.where(left, measured[0], measured[-1])
    shaded = shaded_edges(profile)
    inside = torch.where(left, shaded[..., :1], shaded[..., 1:])
    tiny = torch.finfo(profile.dtype).eps
    squares = (radius**2 - distances**2) / (radius**2 - edge**2).clamp_min(tiny)
    return squares.clamp(tiny, 1).sqrt() * (inside & (squares > 0))


def _ramp(like: Tensor) -> Tensor:
    """Return the spectrum of the band-limited ramp for such lines, sampled in space to have no offset."""
    size = 2 ** math.ceil(math.log2(2 * like.shape[-1]))
    n = torch.arange(size).to(like)
    n = torch.minimum(n, size - n)
    return torch.fft.rfft(torch.where(n == 0, 0.25, -(n % 2) / (math.pi * n.clamp_min(1)) ** 2))


def _convolve(lines: Tensor, spectrum: Tensor) -> Tensor:
    size = 2 * (len(spectrum) - 1)
    return torch.fft.irfft(torch.fft.rfft(lines, size) * spectrum, size)[..., : lines.shape[-1]]
