"""Allow for a sample that is wider than the detector or the grid, or taller than the volume.

If the model leaves out a part of the sample, that part piles up in a bright rim. So the grid gets a margin,
which is cut off afterwards. What lies beyond the margin is reconstructed on a coarse grid first, and its
projection is subtracted from the data.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor
from torch.nn.functional import grid_sample

from mrlr_torch.corrections.coarse import (
    Coarse,
    coarse_image,
    pooled,
    reach_in_height,
    thinned,
    widest,
)
from mrlr_torch.corrections.significance import FEWEST, SHADED, spread
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import ROUNDING_PIXELS
from mrlr_torch.geometry.orbit import Orbit
from mrlr_torch.geometry.slabs import crosses_slices, ray_heights
from mrlr_torch.numerics import TINY
from mrlr_torch.operators import Diagonal, Gradient, Projector
from mrlr_torch.priors import TV, GroupNorm, Penalty
from mrlr_torch.scan import Scan
from mrlr_torch.scan.views import Views
from mrlr_torch.solvers.cylinder import far_projection, sample_radius

LEAST_SHADED = 0.005
"""The sample reaches into a set of rays if it has attenuated more than this share of them."""

ABOVE_NOISE = 3
"""A ray counts as attenuated only if its line integral is over this many standard deviations of the noise."""

OUTERMOST = 0.98
"""The detector's edge is made of the rays that pass beyond this share of its reach from the axis."""

GRAZING = 0.85
"""An edge column counts as beside the grid once it is this far out on the grid's projection. Further in,
the sample may well lie in the grid's corners."""

ALLOWANCE = 1.15
"""The image reaches this many radii of the sample, which only resembles a cylinder."""

SUPPORT = 1.05
"""The coarse fit keeps within this many radii of the sample. Pixels in few views would gather the misfit."""

GROWTH = 1.6
"""The margin makes the grid at most this much larger, so that the run takes less than twice as long."""

COARSE_SIDE = (32, 128)
"""The coarse grid is half as many pixels across as the image, within these bounds."""

STATIC_ITERATIONS = 200
"""The static image gets this many iterations, since the level inside the field of view settles slowly."""

MOVING_ITERATIONS = 50
"""Each frame needs only this many iterations from the static image, since all frames have the same level."""

SPACE_TV = 3e-3
"""The coarse fit has this weight on total variation, in units of the sample's mean attenuation."""

TIME_TV = 6e-3
"""The coarse fit has this weight on differences in time, in units of the sample's mean attenuation."""

UNSEEN_TV = 0.2
"""Outside the field of view `SPACE_TV` gets this factor. Flatness inside it is what settles the level."""


@dataclass(frozen=True)
class Extent:
    """A box about the image's centre that holds as much of the sample as the rays meet.

    Attributes:
        halves: Half of the box's side along each axis of the image, in the scan's unit of length.
        radius: The sample's radius, as a cylinder.
    """

    halves: tuple[float, ...]
    radius: float

    def describe(self, pixel: float) -> str:
        """Return the box's sides in words, counted in pixels of this size."""
        return f"within about {' × '.join(f'{2 * half / pixel:.0f}' for half in self.halves)} pixels"


def find_extent(views: Views) -> Extent | None:
    """Return how far the sample reaches, if it attenuates rays that pass beside or over the grid."""
    g = views.geometry
    if g.bins < FEWEST:
        return None
    values, rows = views.gather(views.sample())
    some = g.take(views.sample())
    noise = spread(np.diff(values, 2)) / 6**0.5
    shaded = uniform_filter(values, (1, 1, 2), mode="nearest") > max(SHADED * views.peak, ABOVE_NOISE * noise)
    halves = np.array(g.image_shape) * g.pixel_size / 2
    distances = g.ray_distances()
    profile = torch.from_numpy(values.mean(0)[values.mean((0, 2)).argmax()]).double()
    radius = float(np.abs(distances[shaded.any((0, 1))]).max(initial=0))

    axis_from_centre = np.abs([g.orbit.centre.imag, g.orbit.centre.real])
    wide = _is_shaded(shaded, _beside(some, g.orbit)[:, None])
    if wide:
        if shaded[..., np.abs(distances) > OUTERMOST * np.abs(distances).max()].mean() > LEAST_SHADED:
            radius = float(sample_radius(profile, torch.from_numpy(distances)))
        halves[-2:] = np.maximum(halves[-2:], np.minimum(ALLOWANCE * radius + axis_from_centre, widest(g)))
    crossing = crosses_slices(g)
    reach = radius + abs(g.orbit.centre)
    tall = crossing and _is_shaded(shaded, _over(some, reach, rows)[..., None])
    if tall or (wide and crossing):
        halves[0] = max(halves[0], reach_in_height(g, min(reach, widest(g))))
    return Extent(tuple(halves.tolist()), radius) if wide or tall else None


def _is_shaded(shaded: np.ndarray, rays: np.ndarray) -> bool:
    """Return whether enough of the marked `rays` are `shaded` to show that the sample reaches into them."""
    chosen = shaded[np.broadcast_to(rays, shaded.shape)]
    return bool(chosen.sum() > max(2, LEAST_SHADED * chosen.size))


def _beside(g: Geometry, orbit: Orbit) -> np.ndarray:
    """Mark the `(views, bins)` whose rays miss the grid, and the edge columns where they nearly do."""
    distances = orbit.distances(np.arange(g.bins)) * (-1) ** orbit.mirrored
    height, width = g.image_shape[-2:]
    normals = g.angles_rad.T - np.arcsin((distances / orbit.radius).clip(-1, 1))
    grid_reach = g.pixel_size / 2 * (width * np.abs(np.cos(normals)) + height * np.abs(np.sin(normals)))
    from_centre = np.abs(distances + (orbit.centre / np.exp(1j * normals)).real)
    out = from_centre / (grid_reach + g.pixel_size + orbit.pitch)
    edges = np.isin(np.arange(g.bins), (0, g.bins - 1))
    return (out >= 1) | (edges & (out >= GRAZING * min(1, out.max())))


def _over(g: Geometry, radius: float, rows: np.ndarray) -> np.ndarray:
    """Mark the `(views, rows)` that miss the volume, and the edge rows if they leave it by a face."""
    low, high = ray_heights(g, radius, rows)[:, 0]
    half = g.image_shape[0] * g.pixel_size / 2
    edges = np.isin(rows, (0, (g.rows or 1) - 1)) & (not g.orbit.leaning)
    return (np.maximum(low, -high) > half + g.pixel_size) | (edges & (np.maximum(high, -low) > half))


def with_margin(g: Geometry, extent: Extent) -> Geometry:
    """Return the geometry with its grid enlarged to hold as much of the extent as `GROWTH` allows.

    The grid keeps its centre and the size of its pixels.
    """
    shape = np.array(g.image_shape)
    wanted = np.ceil(np.array(extent.halves) / g.pixel_size - shape / 2 - ROUNDING_PIXELS).clip(min=0)
    shares = np.linspace(0, (GROWTH - 1) / 2, 100)[::-1, None]
    margins = np.minimum(wanted, np.ceil(shares * shape))
    room_to_source = np.floor(widest(g) / g.pixel_size - shape[-2:] / 2).clip(min=0)
    margins[:, -2:] = np.minimum(margins[:, -2:], room_to_source)
    sizes = (shape + 2 * margins).astype(int)
    fitting = sizes[np.prod(sizes / shape, 1) <= GROWTH]
    return replace(g, image_shape=tuple(fitting[0].tolist()))


def without_outside(scan: Scan, extent: Extent, backend: str) -> tuple[Scan, Tensor | None]:
    """Return the scan less the projection of all that lies beyond its grid, and any images to start from."""
    g = scan.geometry
    halves = [n * g.pixel_size / 2 for n in g.image_shape]
    beyond = [needed > half + 1e-6 * half for needed, half in zip(extent.halves, halves, strict=True)]
    if not any(beyond) and extent.radius <= np.abs(g.ray_distances()).max():
        return scan, None
    profile = scan.sinogram.mean((0, 1))
    far = far_projection(profile, torch.from_numpy(g.ray_distances()).to(profile))
    scan = replace(scan, sinogram=scan.sinogram - far[..., None])
    side = int(np.clip(max(g.image_shape) // 2, *COARSE_SIDE))
    coarse = Coarse.of(scan, max(*extent.halves[-2:], *halves[-2:]), side)
    small = coarse.scan
    levelled = replace(small, sinogram=small.sinogram - _levels(small, small.sinogram))
    images = _fit(levelled, extent.radius, backend)
    outside, start = _split(coarse, images, g, backend)
    outside += _levels(small, small.sinogram - small.operator(backend)(images))
    return replace(scan, sinogram=scan.sinogram - outside), start


def _levels(scan: Scan, sinogram: Tensor) -> Tensor:
    """Return how far the mean of each view is from that of its frame.

    A part outside the grid that changes during a frame moves that mean. The margin would take up the
    difference, and darken the image.
    """
    weights = torch.ones_like(sinogram) if scan.ray_weights is None else scan.ray_weights
    detector = tuple(range(2, sinogram.ndim))
    sums, counts = (values.sum(detector, True) for values in (weights * sinogram, weights))
    return (counts > 0) * (sums / counts - sums.sum(1, True) / counts.sum(1, True)).nan_to_num()


def _split(coarse: Coarse, images: Tensor, g: Geometry, backend: str) -> tuple[Tensor, Tensor]:
    """Return the projection of what coarse images have outside the grid `g`, and what they have on it.

    Coarse pixels would straddle the grid's border, so those near it are resampled before they are cut.
    """
    pixel = coarse.scan.pixel_size
    distances = zip(_coordinates(coarse.scan.geometry, images), g.image_shape, strict=True)
    near = torch.stack([place.abs() < n * g.pixel_size / 2 + pixel for place, n in distances]).all(0)
    distant = coarse.unbinned(coarse.scan.operator(backend)(images * ~near), g)

    border = math.ceil(2 * pixel / g.pixel_size)
    room = max(0, int(min(border, widest(g) / g.pixel_size - max(g.image_shape[-2:]) / 2)))
    borders = [border] * (len(g.image_shape) - 2) + [room] * 2
    around = replace(g, image_shape=tuple(n + 2 * b for n, b in zip(g.image_shape, borders, strict=True)))
    places = zip(_coordinates(around, images), images.shape[1:], strict=True)
    grid = torch.stack([2 * place / (n * pixel) for place, n in places][::-1], -1)
    fine = grid_sample((images * near)[None], grid[None], padding_mode="border", align_corners=False)[0]
    own = fine[:, *(slice(b, b + n) for n, b in zip(g.image_shape, borders, strict=True))]
    start = own.clone()
    own.zero_()
    return distant + Projector(around, backend)(fine), start


def _coordinates(g: Geometry, like: Tensor) -> list[Tensor]:
    """Return the coordinate of every pixel's centre along each axis of the image."""
    axes = [(torch.arange(n).to(like) - (n - 1) / 2) * g.pixel_size for n in g.image_shape]
    return list(torch.meshgrid(axes, indexing="ij"))


def _fit(scan: Scan, radius: float, backend: str) -> Tensor:
    """Return a coarse image of each frame. They start from a static image, which starts from a cylinder."""
    g = scan.geometry
    all_views = pooled(scan, 2 * scan.geometry.bins)
    down, right = _coordinates(g, scan.sinogram)[-2:]
    distance = torch.hypot(down + g.orbit.centre.imag, right - g.orbit.centre.real)
    cylinder = (distance < radius).to(distance)[None]
    chord = all_views.operator(backend)(cylinder).mean()
    density = float(all_views.sinogram.mean().abs() / chord.clamp_min(TINY))
    seen = float(np.abs(g.ray_distances()).max())
    emphasis = torch.where(distance < seen, 1, UNSEEN_TV).to(distance)
    support = (distance < max(seen, SUPPORT * radius) + g.pixel_size).to(distance)

    def solve(part: Scan, start: Tensor, time_weight: float, iterations: int) -> Tensor:
        in_space = Penalty(GroupNorm(), Diagonal(emphasis) @ Gradient(), SPACE_TV * density)
        prior = in_space + TV(0, time_weight * density, periodic=part.periodic)
        return coarse_image(part, backend, iterations, prior=prior, start=start, support=support)

    static = solve(all_views, density * cylinder, 0, STATIC_ITERATIONS)
    if g.frames == 1:
        return static
    return solve(thinned(scan, 2 * g.bins), static.expand(g.sequence_shape), TIME_TV, MOVING_ITERATIONS)
