"""Tell what a mean view proves about the detector.

All that is concentric with the axis survives the mean, and looks like stripes. But its shadow is symmetric
about the axis, is never negative, and trails off towards the axis. Stripes are none of these.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, median_filter, minimum_filter1d, uniform_filter1d

from mrlr_torch.corrections.axis import mirrored
from mrlr_torch.corrections.cylinders import shadows
from mrlr_torch.corrections.significance import FEWEST, significant, significant_power, spread


class Band(NamedTuple):
    """A band is the detail between two Gaussians, of the widths `narrow` and `wide` in bins.

    A symmetric pattern looks lopsided in it by `leak` times its size. Up to `aliasing` is added to that
    if the two sides have their pixels at different distances from the axis.
    """

    narrow: float
    wide: float
    leak: float
    aliasing: float


BANDS = Band(narrow=0.8, wide=2.5, leak=0.05, aliasing=0.15), Band(narrow=0.1, wide=0.8, leak=0.2, aliasing=1)
"""The axis's two sides are compared in a coarse band, which layers leak little into, and in a fine one."""


def proved_size(means: NDArray, axis: float) -> float:
    """Return the standard deviation of the offsets that `(sectors, rows, bins)` prove, or else 0."""
    sizes = [_in_air(means), *(_lopsided(means, axis, *band) for band in BANDS)]
    return float(np.median([size for size in sizes if size] or 0))


def variance_of_mean(sectors: NDArray) -> NDArray:
    """Return that of the mean over the first axis, which has the sample's share in it besides the noise."""
    return uniform_filter1d(sectors.var(0, ddof=1) / len(sectors), 3, mode="mirror").clip(min=0)


def _lopsided(means: NDArray, axis: float, narrow: float, wide: float, leak: float, aliasing: float) -> float:
    """An axis that is off by a fraction of a bin makes a pattern lopsided too, so that is allowed for."""
    blurred = partial(gaussian_filter1d, mode="nearest")
    bins = np.arange(means.shape[-1])
    band = blurred(means, narrow) - blurred(means, wide)
    mean = means.mean(0)
    side = (bins > axis + 0.5) & (bins < min(2 * axis, bins[-1]) - wide)
    if side.sum() < FEWEST / 2:
        return 0.0

    def odd(values: NDArray, about: float) -> NDArray:
        lines = values.reshape(-1, len(bins))
        return (lines - mirrored(lines, about)).reshape(values.shape)[..., side]

    powers = {about: np.mean(odd(band.mean(0), about) ** 2) for about in axis + np.arange(-6, 7) / 10}
    best = min(powers, key=powers.__getitem__)
    axis = best if powers[best] < powers[axis] / 2 else axis
    sectors = odd(band, axis)
    detail = uniform_filter1d((mean - blurred(mean, wide)) ** 2, 5)
    detail += detail[:, np.round(2 * axis - bins).astype(int).clip(0, bins[-1])]
    leak += aliasing * abs(np.sin(2 * np.pi * axis))
    chance = variance_of_mean(sectors) + leak**2 * detail[:, side].clip(min=0)
    if not _stands_out(sectors.mean(0), chance, side.sum() / (1 + narrow) * len(mean) ** 0.5):
        return 0.0
    pulse = 1.0 * (bins == len(bins) // 2)
    gain = 2**0.5 * np.linalg.norm(blurred(pulse, narrow) - blurred(pulse, wide))
    return float(spread(sectors.mean(0)) / gain)


def _in_air(means: NDArray) -> float:
    """Dips under 0 prove stripes. Where the level is no higher than those are deep, there is no sample."""
    mean = means.mean(0)
    sharp = np.diff(means, 2) / 6**0.5
    dips = np.minimum(-mean, median_filter(mean, (1, 5), mode="mirror") - mean)
    proved = dips > significant() * variance_of_mean(means) ** 0.5
    if not proved.any():
        return 0.0
    air = minimum_filter1d(np.abs(mean) < significant() * np.median(-mean[proved]), 3)[:, 1:-1]
    detail = sharp.mean(0)[air]
    if len(detail) < FEWEST / 2 or not _stands_out(detail, variance_of_mean(sharp)[air], len(detail) / 2):
        return 0.0
    return float(spread(detail))


def _stands_out(values: NDArray, variances: NDArray, count: float) -> bool:
    """Return whether `count` independent values are too large for noise. No few of them can decide that."""
    squares = (values**2 / (variances + 1e-30)).clip(max=significant() ** 2)
    return bool(squares.mean() > significant_power(count))


def is_no_wall(mean: NDArray, noise: float, first: int, last: int, axis: float) -> bool:
    """Return whether offsets on these columns of a row fit clearly better than the wall of any tube."""
    near = np.arange(max(0, first - FEWEST), min(len(mean), last + FEWEST + 1))
    smooth = np.vander(near - first, 3)
    values = mean[near]

    def misfit(shapes: NDArray) -> float:
        design = np.hstack([smooth, shapes.T])
        return float(np.sum((values - design @ np.linalg.lstsq(design, values, rcond=None)[0]) ** 2))

    steps = np.arange(-6, 7) / 4
    borders = np.r_[near, near[-1] + 1] - 0.5 - axis
    ones, others = (
        shadows(np.abs(edge - axis + steps) + 1e-3, borders) for edge in (first - 0.5, last + 0.5)
    )
    as_wall = min(misfit(np.stack([one, other])) for one in ones for other in others)
    as_band = misfit(1.0 * (near == np.arange(first, last + 1)[:, None]))
    freedom = len(near) - last + first - 4
    return as_wall - as_band > significant() ** 2 * max(noise**2, as_band / max(freedom, 1))
