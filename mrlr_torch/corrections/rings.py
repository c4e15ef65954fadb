"""Find broad offsets of the detector's pixels from the ring artefacts that they make.

In the mean view, broad stripes look like the sample, but in an image they are rings across it. The offsets
are those whose rings best explain the gentle gradients of a coarse static image. Edges do not count, so a
real tube stays. Two halves of the image are fitted apart, and only what they agree on is kept.

The image is a filtered back-projection, since it has to be linear in the offsets.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter, maximum_filter, uniform_filter1d

from mrlr_torch.corrections.axis import mirrored, on_both_sides
from mrlr_torch.corrections.counts import bin_pixels
from mrlr_torch.geometry import FanBeam, Geometry, ParallelBeam
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.blocks import per_block, runs
from mrlr_torch.scan.views import Views
from mrlr_torch.solvers.cylinder import shaded_edges
from mrlr_torch.solvers.fbp import fbp

SIDE = 192
"""The coarse image is made from at most this many bins."""

VIEWS = 200
"""The coarse image is made from at most this many views."""

SLOWEST = 5
"""Offsets with fewer half periods across the detector cannot be told from cupping or a radial gradient."""

FASTEST = 0.8
"""Offsets are fitted up to this share of the coarse detector's Nyquist frequency."""

BLUR = 0.7
"""A blur of this many pixels hides the ripples that sampling leaves beside sharp edges."""

LEEWAY = 2.5
"""Offsets may have this many times their expected power. Any more is taken to be the sample's.

Offsets are as often lopsided as symmetric about the axis, so their lopsided part tells what to expect. The
factor allows for chance, and for the fine offsets being measured without the broad ones."""

ALL_ROUND = 0.1
"""Angles cover a turn evenly if their mean resultant length is below this.

Only then is the sample's mean view symmetric, so that any lopsided part is the detector's."""

WEDGES = 24
"""The image is cut into this many wedges, which belong to its two halves in turn."""

ROUNDS = 3
"""The fit is reweighted this many times."""

NEIGHBOURS = 21
"""Spectra are averaged over this many frequencies."""

RIDGE = 0.02
"""The diagonal of the fit's normal matrix is raised by this share, which damps the fit."""

WAVES_AT_ONCE = 8
"""The rings of this many cosines are reconstructed together. All at once would take too much memory."""

EDGE = 1
"""A gradient of this many times the median one is an edge, whose pixels get a quarter of the weight."""

CIRCULAR_EDGE = 2.0
"""`EDGE` for the mean radial gradient along an arc about the axis, which shows a faint tube."""


def finest_period(bins: int) -> float:
    """Return the period in bins below which `broad_offsets` leaves the offsets alone."""
    return 2 * math.ceil(bins / SIDE) / FASTEST


def broad_offsets(views: Views, white: float) -> NDArray:
    """Return the broad offsets of the detector's pixels, `(rows, bins)`.

    Args:
        views: Views from which the fine offsets have been removed.
        white: The standard deviation of those fine offsets.
    """
    rows = len(views.rows)
    bins = views.bins
    factor = math.ceil(bins / SIDE)
    seen = np.flatnonzero(views.seen)
    groups = np.array_split(seen[np.argsort(views.angles[seen] % (2 * np.pi))], min(len(seen), VIEWS))
    means = (views.mean(group, views.rows).astype(np.float32) for group in groups)
    lines = np.stack([bin_pixels(mean, np.ones_like(mean), (min(factor, rows), factor))[0] for mean in means])
    angles = np.array([np.angle(np.exp(1j * views.angles[group]).mean()) for group in groups])
    axis = (views.axis + 0.5) / factor - 0.5
    focus = None if views.focus is None else views.focus / factor
    g = _geometry(angles, lines.shape[2], axis, focus)

    orders = np.arange(SLOWEST, round(FASTEST * g.bins))
    waves = torch.from_numpy(idct(np.eye(g.bins, dtype=lines.dtype), norm="ortho")[orders])
    places = np.arange(g.image_shape[0]) - (g.image_shape[0] - 1) / 2
    inside = np.hypot(places, places[:, None]) < np.abs(g.ray_distances()).max() - 1
    half = (np.arctan2(places, places[:, None]) * WEDGES // (2 * np.pi) % 2 == 0)[inside]
    stripes = waves[:, None, None].expand(-1, *g.sinogram_shape).split(WAVES_AT_ONCE)
    rings = np.concatenate([_gradients(fbp(g, some, pad=False))[..., inside] for some in stripes])
    truncated = bool(shaded_edges(torch.from_numpy(lines.mean(0))).any())
    fits = []
    for sinogram in lines.transpose(1, 0, 2):
        image = fbp(g, torch.from_numpy(sinogram)[None, None], pad=truncated)
        fits.append(_fit(_gradients(image)[0][..., inside], rings, inside, half))
    factors = np.array(fits)

    whole_turn = np.abs(np.exp(1j * angles).mean()) < ALL_ROUND
    profiles = lines.mean(0) if whole_turn else factors @ waves.numpy()
    power = _lopsided_power(profiles, g.orbit.column)[:, orders]
    expected = np.maximum(power, white**2 / (factor * min(factor, rows)))
    factors *= np.minimum(1, LEEWAY * expected / (factors**2 + TINY))
    fine = (np.arange(bins) + 0.5) / (factor * g.bins)
    offsets = factors @ np.cos(np.pi * orders[:, None] * fine) * math.sqrt(2 / g.bins)
    return offsets[np.minimum(np.arange(rows) // factor, len(offsets) - 1)]


def lopsided_offsets(views: Views, white: float) -> NDArray:
    """Return the part of the mean view that is not symmetric about the axis, `(rows, bins)`.

    If each quarter of the scan goes all round, neither a sample nor its motion can leave such a part.
    Otherwise the result is 0. The arguments are those of `broad_offsets`.
    """
    quarters = np.array_split(np.flatnonzero(views.seen), 4)
    offsets = np.zeros((len(views.rows), views.bins))
    if max(np.abs(np.exp(1j * views.angles[numbers]).mean()) for numbers in quarters) > ALL_ROUND:
        return offsets
    both_sides = on_both_sides(views.bins, views.axis)
    for rows in runs(views.rows, per_block(len(quarters) * views.bins)):
        means = (gaussian_filter(views.mean(numbers, rows), (0, 1), mode="nearest") for numbers in quarters)
        odd = dct([(mean - mirrored(mean, views.axis)) / 2 * both_sides for mean in means], norm="ortho")
        noise = _smoothed(odd.var(0, ddof=1) / len(quarters))
        power = _smoothed(odd.mean(0) ** 2) + TINY
        gains = np.minimum(power - noise, LEEWAY * white**2).clip(min=0) / power
        offsets[rows] = idct(gains * odd.mean(0), norm="ortho")
    return offsets


def _lopsided_power(profiles: NDArray, axis: float) -> NDArray:
    """Return twice the power spectrum of the profiles' lopsided part. Layers about the axis have none."""
    both_sides = on_both_sides(profiles.shape[1], axis)
    odd = (profiles - mirrored(profiles, axis)) / 2 * both_sides
    return 2 * _smoothed(dct(odd, norm="ortho") ** 2) / max(both_sides.mean(), 1e-3)


def _smoothed(power: NDArray) -> NDArray:
    return uniform_filter1d(power, NEIGHBOURS, mode="mirror").clip(min=0)


def _geometry(angles: NDArray, bins: int, axis: float, focus: float | None) -> Geometry:
    """Return the 2D geometry of one row, with the detector through the axis, and lengths in bins."""
    side = 2 * math.ceil(max(axis, bins - 1 - axis))
    grid: dict = {"angles_rad": angles, "bins": bins, "axis_offset_bins": axis - (bins - 1) / 2}
    if focus is None:
        return ParallelBeam(**grid, image_shape=(side, side))
    return FanBeam(**grid, image_shape=(min(side, int(focus)),) * 2, source_origin=focus, origin_detector=0)


def _gradients(images: torch.Tensor) -> NDArray:
    """Return the gradients `(n, 2, H, W)` of the images `(n, 1, H, W)`."""
    smooth = gaussian_filter(images.numpy()[:, 0], (0, BLUR, BLUR))
    return np.stack([np.diff(smooth, axis=axis, append=0) for axis in (1, 2)], 1).astype(np.float32)


def _fit(gradients: NDArray, rings: NDArray, inside: NDArray, half: NDArray) -> NDArray:
    """Return the factors on the rings that explain an image's gradients, by reweighted least squares.

    Args:
        gradients: Those of the image, `(2, pixels)`.
        rings: Those of the rings that each cosine across the detector makes, `(waves, 2, pixels)`.
        inside: Which pixels of the grid these are, `(H, W)`.
        half: Which of them make up the first half of the image, `(pixels,)`.
    """
    factors = np.zeros(len(rings), np.float32)
    for _ in range(ROUNDS):
        weights = _smoothness(gradients - np.tensordot(factors, rings, 1), inside)
        halves = []
        for part in (half, ~half):
            basis = rings[..., part].reshape(len(rings), -1)
            weighted = (rings[..., part] * weights[part]).reshape(len(rings), -1)
            normal = (weighted @ basis.T).astype(np.float64)
            normal += RIDGE * np.diag(normal.diagonal()) + TINY * np.eye(len(rings))
            halves.append(np.linalg.solve(normal, weighted @ gradients[:, part].ravel()))
        mean = (halves[0] + halves[1]) / 2
        noise = (halves[0] - halves[1]) / 2
        power = _smoothed(mean**2)
        noise_power = _smoothed(noise**2)
        factors = (mean * (1 - noise_power / (power + TINY)).clip(min=0)).astype(np.float32)
    before = np.median(np.hypot(*gradients))
    after = np.median(np.hypot(*(gradients - np.tensordot(factors, rings, 1))))
    return factors if after < before else np.zeros_like(factors)


def _smoothness(gradients: NDArray, inside: NDArray) -> NDArray:
    """Return weights that vanish beside an edge, even one that shows only in the mean along its arc."""
    lengths = np.zeros(inside.shape, np.float32)
    lengths[inside] = np.hypot(*gradients)
    edges = maximum_filter(lengths, 3)[inside]

    places = np.argwhere(inside).T - (len(inside) - 1) / 2 + 0.25  # differences lie between pixels
    radii = np.hypot(*places)
    arcs = (2 * (places[0] > 0) + (places[1] > 0)) * len(inside) + radii.astype(int)
    outwards = np.bincount(arcs, (gradients * places).sum(0) / radii**0.5) / np.bincount(arcs).clip(min=1)
    circles = maximum_filter(np.abs(outwards), 3)[arcs]  # times √radius, as rings fade outwards

    def falloff(sizes: NDArray, scale: float) -> NDArray:
        return (1 + (sizes / (scale * np.median(sizes) + TINY)) ** 2) ** -2

    return (falloff(edges, EDGE) * falloff(circles, CIRCULAR_EDGE)).astype(np.float32)
