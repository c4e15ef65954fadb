"""Finding the rotation axis. Arrays are NumPy's."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from mrlr_torch.corrections.counts import air_level
from mrlr_torch.errors import InputError

_WIDEST_GAP = np.deg2rad(25)  # that the views on either side are trusted to bridge
_LEAST_OVERLAP = 0.05  # of the detector, between a view and the mirror image of its opposite


def find_axis(sinogram: NDArray, angles_rad: NDArray, focus: float | None = None) -> float:
    """The column of a `(views, bins)` sinogram that the rotation axis faces.

    Opposite views mirror each other about that column. A full turn has many such pairs; a half
    turn has one, where its two ends meet. Only their overlap is compared, so the object may be
    wider than the detector. Shorter scans fall back on the path of the centre of mass.

    Args:
        focus: For a fan beam, the distance from source to detector in bins. It needs a full turn.
    """
    angles, views = _around_the_circle(sinogram, angles_rad)
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    if len(angles) < 4 or views.shape[1] < 8 or np.ptp(views, axis=1).max() == 0:
        raise InputError("there is too little in the scan to find the axis from")
    if focus is not None:
        if gaps.max() > max(_WIDEST_GAP, 1.5 * np.median(gaps)):
            raise InputError("the axis of a fan or cone beam can only be found from a full turn")
        views = _rebin_fan(views, angles, focus)
    directions, reach = _opposed_directions(angles)
    if 2 * reach > _WIDEST_GAP:
        return _centre_of_mass_axis(views, angles, covered=2 * np.pi - gaps.max())
    front, back = (_views_at(directions + turn, views, angles) for turn in (0, np.pi))
    return _mirror_column(front, back)


def _around_the_circle(sinogram: NDArray, angles_rad: NDArray) -> tuple[NDArray, NDArray]:
    """The distinct angles in [0, 2π), sorted, and the mean view at each."""
    ticks = 36_000
    distinct, group = np.unique(np.round(angles_rad / (2 * np.pi) * ticks) % ticks, return_inverse=True)
    views = np.zeros((len(distinct), sinogram.shape[1]))
    np.add.at(views, group, sinogram)
    return distinct * (2 * np.pi / ticks), views / np.bincount(group)[:, None]


def _rebin_fan(views: NDArray, angles: NDArray, focus: float) -> NDArray:
    """Shift each column in angle, so that the rays of a view are parallel."""
    slants = np.arctan((np.arange(views.shape[1]) - (views.shape[1] - 1) / 2) / focus)
    columns = zip(slants, views.T, strict=True)
    return np.stack(
        [np.interp(angles + slant, angles, column, period=2 * np.pi) for slant, column in columns], 1
    )


def _turn_between(directions: NDArray, angles: NDArray) -> NDArray:
    """`(directions, angles)`, in [-π, π)."""
    return (angles - directions[:, None] + np.pi) % (2 * np.pi) - np.pi


def _opposed_directions(angles: NDArray) -> tuple[NDArray, float]:
    """The directions that are best seen from both sides, and how far from a view the best one is."""
    directions = np.linspace(0, np.pi, 720, endpoint=False)
    front, back = (np.abs(_turn_between(directions + turn, angles)).min(1) for turn in (0, np.pi))
    reach = np.maximum(front, back)
    return directions[reach <= max(reach.min(), np.median(np.diff(angles)) / 2) + 1e-6], reach.min()


def _views_at(directions: NDArray, views: NDArray, angles: NDArray) -> NDArray:
    """The views in these directions, from straight lines fitted to the nearest ones, with less noise."""
    count = np.clip(round(np.deg2rad(3) / np.median(np.diff(angles))), 2, 32)
    fitted = []
    for turns in _turn_between(directions, angles):
        nearest = np.argsort(np.abs(turns))[:count]
        fitted.append(np.linalg.pinv(np.vander(turns[nearest], 2))[1] @ views[nearest])
    return gaussian_filter1d(np.array(fitted), max(1, views.shape[1] / 400), axis=1, mode="nearest")


def _mirror_column(front: NDArray, back: NDArray) -> float:
    """The column c for which `front[:, j]` best matches `back[:, 2c - j]`, relative to their variance."""
    bins = front.shape[1]

    def overlap_sum(values: NDArray) -> NDArray:  # for every 2c, over the columns j that have a partner
        return fftconvolve(values, np.ones((1, bins)), axes=1)

    count = overlap_sum(np.ones((1, bins)))[0]
    squares = overlap_sum(front**2 + back**2).sum(0)
    mismatch = squares - 2 * fftconvolve(front, back, axes=1).sum(0)
    variance = squares - (overlap_sum(front + back) ** 2).sum(0) / (2 * count)
    doubt = 1e-3 * variance.max()  # air matches air, which proves nothing
    cost = np.where(count >= max(4, _LEAST_OVERLAP * bins), (mismatch + doubt) / (variance + doubt), np.inf)
    best = int(cost.argmin())
    if cost[best] > 0.8:
        raise InputError("the axis was not found, as no column makes opposite views match")
    before, at, after = (mismatch / count)[best - 1 : best + 2]
    return float(best + np.clip((before - after) / (2 * max(before - 2 * at + after, 1e-30)), -1, 1)) / 2


def _centre_of_mass_axis(views: NDArray, angles: NDArray, covered: float) -> float:
    """In parallel views of a whole object, the centre of mass follows a sinusoid about the axis."""
    edges = views[:, [0, 1, 2, -3, -2, -1]]
    mass = views - edges.mean()
    truncated = edges.mean(0).max() - air_level(views) > 0.03 * mass.max()
    if covered < np.pi / 2 or truncated:
        raise InputError(f"the axis cannot be found from only {np.rad2deg(covered):.0f}° of this object")
    centres = mass @ np.arange(views.shape[1]) / mass.sum(1)
    sinusoid = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    return float(np.linalg.lstsq(sinusoid, centres, rcond=None)[0][0])
