"""Tell which stripes the mean of the views proves.

A part of the sample that is concentric with the axis survives the mean, and looks like stripes. But its
projection is symmetric about the axis, is never negative, and trails off towards the axis. Stripes do none
of this. Here `means` is the mean view of each sector of angles, `(sectors, rows, bins)`, and `axis` is the
column of the centre of rotation.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from mrlr_torch.corrections.axis import mirrored, on_both_sides
from mrlr_torch.corrections.cylinders import projections
from mrlr_torch.corrections.significance import SHADED, significant, significant_power, spread
from mrlr_torch.numerics import TINY


class Band(NamedTuple):
    """A band-pass filter along the detector's rows, which is the difference of two Gaussians.

    Attributes:
        narrow, wide: The standard deviations of the Gaussians, in bins.
        leak: After the filter, a symmetric pattern looks lopsided by this share of its size.
        aliasing: Up to this much is added to `leak` if the two sides have their pixels at different
            distances from the axis.
    """

    narrow: float
    wide: float
    leak: float
    aliasing: float


BANDS = Band(narrow=0.8, wide=2.5, leak=0.05, aliasing=0.15), Band(narrow=0.1, wide=0.8, leak=0.2, aliasing=1)
"""The axis's two sides are compared in a coarse band, which layers leak little into, and in a fine one."""

MIN_PIXELS = 4
"""Fewer pixels than this prove nothing, whether in air or on one side of the axis."""

AXIS_ERRORS_BINS = np.arange(-6, 7) / 10
"""The errors of the centre of rotation that are tried as another cause of a lopsided pattern."""

WALL_MARGIN_BINS = 8
"""A band is compared with a tube's wall on its own columns and on this many more on each side."""

WALL_SHIFTS_BINS = np.arange(-6, 7) / 4
"""The distances from each edge of a band at which the face of a tube's wall is tried."""


def proved_size(means: NDArray, axis: float) -> float:
    """Return the standard deviation of the offsets that the sectors' mean views prove, or else 0."""
    sizes = [_in_air(means), *(_lopsided(means, axis, *band) for band in BANDS)]
    proved = [size for size in sizes if size]
    return float(np.median(proved)) if proved else 0.0


def possible_size(means: NDArray, axis: float, peak: float, striped: bool) -> float:
    """Return the largest standard deviation of offsets all over the detector that the mean view allows.

    Such offsets would roughen the air too, and would differ between the two sides of the axis. But if the
    detector is known to be `striped`, that part has been removed, and all detail that is left may be stripes.
    """
    mean = means.mean(0)
    detail = np.diff(mean, 2) / 6**0.5
    if striped:
        return float(spread(detail))
    in_air = minimum_filter1d(mean < SHADED * peak, 3)[:, 1:-1]
    lopsided = np.diff(mean - mirrored(mean, axis), 2) / 12**0.5
    both_sides = on_both_sides(mean.shape[1], axis)[1:-1]
    witnesses = detail, detail[in_air], lopsided[:, both_sides]
    return min(float(spread(values)) for values in witnesses if values.size >= MIN_PIXELS)


def variance_of_mean(sectors: NDArray) -> NDArray:
    """Return the variance of the mean over the sectors, which comes from the sample as well as from noise."""
    return uniform_filter1d(sectors.var(0, ddof=1) / len(sectors), 3, mode="mirror").clip(min=0)


def _lopsided(means: NDArray, axis: float, narrow: float, wide: float, leak: float, aliasing: float) -> float:
    """Return the standard deviation of the offsets that asymmetry about the axis proves in a `Band`, or 0.

    An axis that is off by a fraction of a bin makes a pattern lopsided too, so that is allowed for.
    """
    blurred = partial(gaussian_filter1d, mode="nearest")
    bins = np.arange(means.shape[-1])
    band = blurred(means, narrow) - blurred(means, wide)
    mean = means.mean(0)
    side = (bins > axis + 0.5) & (bins < min(2 * axis, bins[-1]) - wide)
    if side.sum() < MIN_PIXELS:
        return 0.0

    def odd(values: NDArray, about: float) -> NDArray:
        lines = values.reshape(-1, len(bins))
        return (lines - mirrored(lines, about)).reshape(values.shape)[..., side]

    powers = {about: np.mean(odd(band.mean(0), about) ** 2) for about in axis + AXIS_ERRORS_BINS}
    best = min(powers, key=powers.__getitem__)
    axis = best if powers[best] < powers[axis] / 2 else axis
    sectors = odd(band, axis)
    detail = uniform_filter1d((mean - blurred(mean, wide)) ** 2, 5)
    detail += detail[:, np.round(2 * axis - bins).astype(int).clip(0, bins[-1])]
    leak += aliasing * abs(np.sin(2 * np.pi * axis))
    chance = variance_of_mean(sectors) + leak**2 * detail[:, side].clip(min=0)
    independent = side.sum() / (1 + narrow) * len(mean) ** 0.5
    if not _stands_out(sectors.mean(0), chance, independent):
        return 0.0
    pulse = 1.0 * (bins == len(bins) // 2)
    gain = 2**0.5 * np.linalg.norm(blurred(pulse, narrow) - blurred(pulse, wide))
    return float(spread(sectors.mean(0)) / gain)


def _in_air(means: NDArray) -> float:
    """Return the standard deviation of the offsets that air proves, or 0.

    Dips under 0 prove stripes. Air is where the mean view is about as near to 0 as those dips are deep.
    """
    mean = means.mean(0)
    sharp = np.diff(means, 2) / 6**0.5
    dips = np.minimum(-mean, median_filter(mean, (1, 5), mode="mirror") - mean)
    proved = dips > significant() * variance_of_mean(means) ** 0.5
    if not proved.any():
        return 0.0
    air = minimum_filter1d(np.abs(mean) < significant() * np.median(-mean[proved]), 3)[:, 1:-1]
    detail = sharp.mean(0)[air]
    if len(detail) < MIN_PIXELS or not _stands_out(detail, variance_of_mean(sharp)[air], len(detail) / 2):
        return 0.0
    return float(spread(detail))


def _stands_out(values: NDArray, variances: NDArray, count: float) -> bool:
    """Return whether values, `count` of them independent, are too large for noise. Outliers are clipped."""
    squares = (values**2 / (variances + TINY)).clip(max=significant() ** 2)
    return bool(squares.mean() > significant_power(count))


def is_no_wall(mean: NDArray, noise: float, first: int, last: int, axis: float) -> bool:
    """Return whether offsets on columns `first` to `last` fit a row clearly better than a tube's wall."""
    near = np.arange(max(0, first - WALL_MARGIN_BINS), min(len(mean), last + WALL_MARGIN_BINS + 1))
    smooth = np.vander(near - first, 3)
    values = mean[near]

    def misfit(shapes: NDArray) -> float:
        design = np.hstack([smooth, shapes.T])
        return float(np.sum((values - design @ np.linalg.lstsq(design, values, rcond=None)[0]) ** 2))

    borders = np.r_[near, near[-1] + 1] - 0.5 - axis

    def cylinders_near(edge: float) -> NDArray:
        return projections(np.abs(edge - axis + WALL_SHIFTS_BINS) + 1e-3, borders)

    walls = product(cylinders_near(first - 0.5), cylinders_near(last + 0.5))
    as_wall = min(misfit(np.stack(faces)) for faces in walls)
    as_band = misfit(1.0 * (near == np.arange(first, last + 1)[:, None]))
    freedom = len(near) - last + first - 4
    return as_wall - as_band > significant() ** 2 * max(noise**2, as_band / max(freedom, 1))
