"""Find the rotation axis. Arrays are NumPy's."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import gaussian_filter1d

from mrlr_torch.corrections.counts import air_level
from mrlr_torch.corrections.significance import significant
from mrlr_torch.errors import InputError
from mrlr_torch.geometry.angles import gaps_after

PRECISE = 0.5
"""An axis that is off by fewer bins than this does not show in the image."""

MATCH = 0.3
"""Opposite views resemble one another if they differ by less than this share of their variance."""

_WIDEST_GAP = np.deg2rad(25)  # that the views on either side are trusted to bridge
_ENCODER = np.deg2rad(0.05)  # by which the angles of several turns differ where they are meant to repeat
_LEAST_OVERLAP = 0.05  # of the detector, between a view and the mirror image of its opposite
_SECTORS = 6  # of directions, each of which gets a column of its own
_ONE_SIDED = 0.8  # the mean resultant length of directions that span less than about 65°
_NEAR = 0.1  # of the detector: how far from the common column that of a sector is looked for
_LEVERAGE = 4  # how far a misfit of the sectors' columns to a sinusoid can move its mean
_EDGES = [0, 1, 2, -3, -2, -1]  # columns


def find_axis(sinogram: NDArray, angles_rad: NDArray, focus: float | None = None) -> float:
    """Return the column of a `(views, bins)` sinogram that the rotation axis faces.

    Opposite views mirror each other about that column. A full turn has many such pairs; a half
    turn has one, where its two ends meet. Only their overlap is compared, so the object may be
    wider than the detector. Shorter scans fall back on the path of the centre of mass.

    Args:
        focus: For a fan beam, the distance from source to detector in bins. It needs at least a short scan.
    """
    angles, views, directions = _prepare(sinogram, angles_rad, focus, (sinogram.shape[1] - 1) / 2)
    if directions is None:
        return _centre_of_mass_axis(views, angles, covered=2 * np.pi - gaps_after(angles).max())
    return _mirror_column(*_opposite_views(directions, views, angles), few=_are_one_sided(directions))[0]


class Estimate(NamedTuple):
    """The axis faces `column`, give or take `uncertainty`.

    Attributes:
        doubt: The uncertainty if it is not taken for granted that the sample kept still.
        mismatch: What is left between opposite views, as a share of their variance.
    """

    column: float
    uncertainty: float
    doubt: float
    mismatch: float


def measure_axis(sinogram: NDArray, angles_rad: NDArray, focus: float | None = None) -> Estimate:
    """Return the column of `find_axis` for views in the order of acquisition, with its uncertainty.

    A misplaced axis shifts opposite views alike in every direction. Motion shifts them by its component
    across the rays, and views that are too sparse by chance. So each sector of directions gets a column
    of its own. Half a turn has only one pair, and there the centre of mass gives a second opinion.
    """
    column = find_axis(sinogram, angles_rad, focus)
    angles, views, directions = _prepare(sinogram, angles_rad, focus, column)
    if focus is not None:  # the centre of mass needs parallel views; in a short scan they go by angle
        order = np.roll(np.arange(len(angles)), -1 - gaps_after(angles).argmax())
        sinogram = views[order]
        angles_rad = np.unwrap(angles[order])
    if directions is None:
        return Estimate(column, 0.0, sum(_doubt_from_mass(sinogram, angles_rad, column)), 0.0)
    front, back = _opposite_views(directions, views, angles)
    one_sided = _are_one_sided(directions)
    column, mismatch = _mirror_column(front, back, few=one_sided)
    if one_sided:
        ends = np.argsort(gaps_after(angles))[-1] + np.array([0, 1 - len(angles)])
        inner = _opposite_views(directions, np.delete(views, ends, 0), np.delete(angles, ends))
        by_mass = _doubt_from_mass(sinogram, angles_rad, column)
        uncertainty = max(abs(_column_near(*inner, column) - column) / 2, _play(front, back, column))
        if np.isfinite(by_mass[0]):  # it is a second opinion, as far as it is sure itself
            uncertainty = max(uncertainty, by_mass[0] - by_mass[1])
        return Estimate(column, uncertainty, max(uncertainty, sum(by_mass)), mismatch)
    sectors = np.array_split(np.arange(len(directions)), _SECTORS)
    columns = np.array([_column_near(front[sector], back[sector], column) for sector in sectors])
    scatter = float(np.sort(np.abs(columns - column))[-2])  # one direction may show nothing to match
    if np.isfinite(columns).all():
        middles = np.array([directions[sector].mean() for sector in sectors])
        steady = np.stack([np.ones(_SECTORS), np.cos(middles), np.sin(middles)], 1)
        factors = np.linalg.lstsq(steady, columns, rcond=None)[0]
        if (left := _LEVERAGE * float(np.abs(steady @ factors - columns).max())) < scatter / 2:
            return Estimate(float(factors[0]), left, scatter / 2, mismatch)  # the sample moved steadily
    return Estimate(column, scatter, scatter, mismatch)


def mismatch_of_opposites(sinogram: NDArray, angles_rad: NDArray, focus: float | None, axis: float) -> float:
    """Return the share of their variance by which opposite rays differ, about the best column near `axis`."""
    angles, views, directions = _prepare(sinogram, angles_rad, focus, axis)
    if directions is None or _are_one_sided(directions):
        raise InputError("too few views are opposite one another")
    front, back = _opposite_views(directions, views, angles)
    column = _mirror_column(front, back, axis)[0]
    both = on_both_sides(front.shape[1], column)
    return float(np.var((front - mirrored(back, column))[:, both]) / (2 * np.var(front[:, both]))) + 1e-12


def mirrored(lines: NDArray, column: float) -> NDArray:
    """Mirror `(lines, bins)` about a column. The values from places off the detector mean nothing."""
    from scipy.interpolate import CubicSpline  # it takes a while to import

    bins = np.arange(lines.shape[1])
    return CubicSpline(bins, lines, axis=1)(2 * column - bins)


def _prepare(
    sinogram: NDArray, angles_rad: NDArray, focus: float | None, axis: float
) -> tuple[NDArray, NDArray, NDArray | None]:
    """Return distinct angles, a parallel view at each, and any directions that are seen from both sides."""
    angles, views = _around_the_circle(sinogram, angles_rad)
    if len(angles) < 4 or views.shape[1] < 8 or np.ptp(views, axis=1).max() == 0:
        raise InputError("there is too little in the scan to find the axis from")
    if focus is not None:
        gaps = gaps_after(angles)
        views = _rebin_fan(views, angles, focus, axis)
        if gaps.max() > max(
            _WIDEST_GAP, 1.5 * np.median(gaps)
        ):  # near the gap, parallel views are incomplete
            slant = np.arctan(views.shape[1] / 2 / focus)
            beyond = (
                np.abs(_turn_between(angles[[gaps.argmax()]] + gaps.max() / 2, angles)[0]) - gaps.max() / 2
            )
            if 2 * np.pi - gaps.max() - 2 * slant < np.pi - _WIDEST_GAP / 4:
                raise InputError(
                    "the axis of a fan or cone beam needs a full turn, or half of one plus the fan"
                )
            angles = angles[beyond >= slant]
            views = views[beyond >= slant]
    directions, reach = _opposed_directions(angles)
    return angles, views, None if 2 * reach > _WIDEST_GAP else directions


def _are_one_sided(directions: NDArray) -> bool:
    return len(directions) < _SECTORS or bool(np.abs(np.exp(2j * directions).mean()) > _ONE_SIDED)


def on_both_sides(bins: int, axis: float) -> NDArray:
    """Return which columns have their mirror image about the axis on the detector."""
    return np.abs(np.arange(bins) - axis) <= min(axis, bins - 1 - axis)


def _opposite_views(directions: NDArray, views: NDArray, angles: NDArray) -> tuple[NDArray, NDArray]:
    return _views_at(directions, views, angles), _views_at(directions + np.pi, views, angles)


def _column_near(front: NDArray, back: NDArray, column: float) -> float:
    """Return the column near the guess about which views match. It is infinite if none does."""
    try:
        return _mirror_column(front, back, column)[0]
    except InputError:
        return np.inf


def _play(front: NDArray, back: NDArray, column: float) -> float:
    """Return how far the misfit of one pair of opposite views lets their column be off.

    That is infinite if noise alone might match as well somewhere.
    """
    both = on_both_sides(front.shape[1], column)
    one = front.mean(0)[both]
    other = mirrored(back.mean(0)[None], column)[0, both]
    misfit = np.var(one - other) + 1e-30
    count = both.sum() / (2 * np.pi**0.5 * _blur(len(both)))
    if count * np.log(np.var(one + other) / misfit + 1e-30) < significant(len(both)) ** 2:
        return np.inf
    slope = np.mean(np.diff(one) * np.diff(other))  # the square, without that of the noise
    return float((misfit / (count * slope)) ** 0.5) if slope > 0 else np.inf


def _blur(bins: int) -> float:
    """Return the width of the Gaussian that views are smoothed by before they are matched."""
    return max(1, bins / 400)


def _doubt_from_mass(sinogram: NDArray, angles: NDArray, column: float) -> tuple[float, float]:
    """Return how far from `column` a steadily moving centre of mass puts the axis, and give or take what."""
    if _is_truncated(sinogram) or len(angles) < 4 * _SECTORS:
        return np.inf, 0.0
    times = np.linspace(-1, 1, len(angles))
    waves = np.stack([np.cos(angles), np.sin(angles)], 1)
    table = np.column_stack([np.ones_like(times), waves, waves * times[:, None], _centres(sinogram)])
    # Errors in neighbouring views are alike, so they count in blocks.
    table = np.stack([table[block].mean(0) for block in np.array_split(np.argsort(angles), 2 * _SECTORS)])
    inverse = np.linalg.pinv(table[:, :-1])
    factors = inverse @ table[:, -1]
    scatter = np.linalg.norm(table[:, :-1] @ factors - table[:, -1]) / (len(table) - len(factors)) ** 0.5
    return float(abs(factors[0] - column)), float(2 * scatter * np.linalg.norm(inverse[0]))


def _around_the_circle(sinogram: NDArray, angles_rad: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct angles in [0, 2π), sorted, and the mean view at each."""
    ticks = 36_000
    distinct, group = np.unique(np.round(angles_rad / (2 * np.pi) * ticks) % ticks, return_inverse=True)
    angles = distinct * (2 * np.pi / ticks)
    gaps = np.roll(gaps_after(angles), 1)
    if (again := gaps < min(_ENCODER, np.average(gaps, weights=gaps**0.5) / 20)).any():
        turn = (np.cumsum(~again) - 1) % np.sum(~again)
        middles = np.bincount(turn, np.cos(angles)) + 1j * np.bincount(turn, np.sin(angles))
        angles, rank = np.unique(np.angle(middles) % (2 * np.pi), return_inverse=True)
        group = rank[turn[group]]
    views = np.zeros((len(angles), sinogram.shape[1]))
    np.add.at(views, group, sinogram)
    return angles, views / np.bincount(group)[:, None]


def _rebin_fan(views: NDArray, angles: NDArray, focus: float, axis: float) -> NDArray:
    """Shift each column in angle, so that the rays of a view are parallel."""
    slants = np.arctan((np.arange(views.shape[1]) - axis) / focus)
    columns = zip(slants, views.T, strict=True)
    return np.stack(
        [np.interp(angles + slant, angles, column, period=2 * np.pi) for slant, column in columns], 1
    )


def _turn_between(directions: NDArray, angles: NDArray) -> NDArray:
    """Return the turn from each angle to each direction, as `(directions, angles)` in [-π, π)."""
    return (angles - directions[:, None] + np.pi) % (2 * np.pi) - np.pi


def _nearest(directions: NDArray, angles: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """Return the numbers of the sorted angles that are nearest to each direction, and the turns to them."""
    steps = np.arange(min(2 * count, len(angles))) - count
    around = (np.searchsorted(angles, directions % (2 * np.pi))[:, None] + steps) % len(angles)
    around.sort()
    turns = _turn_between(directions, angles[around])
    order = np.argsort(np.abs(turns), kind="stable")[:, :count]
    return np.take_along_axis(around, order, 1), np.take_along_axis(turns, order, 1)


def _opposed_directions(angles: NDArray) -> tuple[NDArray, float]:
    """Return the directions that are best seen from both sides, and how far from a view the best one is."""
    directions = np.linspace(0, np.pi, 720, endpoint=False)
    front, back = (np.abs(_nearest(directions + turn, angles, 1)[1][:, 0]) for turn in (0, np.pi))
    reach = np.maximum(front, back)
    return directions[reach <= max(reach.min(), np.median(np.diff(angles)) / 2) + 1e-6], reach.min()


def _views_at(directions: NDArray, views: NDArray, angles: NDArray) -> NDArray:
    """Return the views in these directions, from lines fitted to the nearest ones, which lessens noise."""
    count = np.clip(round(np.deg2rad(3) / np.median(np.diff(angles))), 2, 32)
    nearest, turns = _nearest(directions, angles, count)
    middle = turns.mean(1, keepdims=True)
    weights = (1 - middle * (turns - middle) / turns.var(1, keepdims=True)) / turns.shape[1]  # the line at 0
    fitted = sum(weight[:, None] * views[index] for weight, index in zip(weights.T, nearest.T, strict=True))
    return gaussian_filter1d(fitted, _blur(views.shape[1]), axis=1, mode="nearest")


def _mirror_column(
    front: NDArray, back: NDArray, near: float | None = None, few: bool = False
) -> tuple[float, float]:
    """Return the column c at which `front[:, j]` best matches `back[:, 2c - j]`, and the relative mismatch.

    Only many pairs of views can vouch for the narrow overlap of an offset scan, as a `few` match by chance.
    """
    bins = front.shape[1]

    def overlap_sum(values: NDArray, partners: NDArray | None = None) -> NDArray:
        """Sum for every 2c over the columns j that have a partner, perhaps times that partner."""
        size = next_fast_len(2 * bins - 1)
        partners = np.ones(bins) if partners is None else partners
        return irfft(rfft(values, size) * rfft(partners, size), size)[..., : 2 * bins - 1]

    count = overlap_sum(np.ones(bins)).round()
    squares = overlap_sum((front**2 + back**2).sum(0))
    mismatch = squares - 2 * overlap_sum(front, back).sum(0)
    variance = squares - (overlap_sum(front + back) ** 2).sum(0) / (2 * count)
    doubt = (1e-3 if few else 1e-5) * variance.max()  # air matches air, which proves nothing
    cost = np.where(count >= max(4, _LEAST_OVERLAP * bins), (mismatch + doubt) / (variance + doubt), np.inf)
    if near is not None:
        cost[np.abs(np.arange(len(cost)) / 2 - near) > _NEAR * bins] = np.inf
    best = int(cost.argmin())
    if cost[best] > 0.8:
        raise InputError("the axis was not found, as no column makes opposite views match")
    before, at, after = (mismatch / count)[best - 1 : best + 2]
    between = np.clip((before - after) / (2 * max(before - 2 * at + after, 1e-30)), -1, 1)
    return float(best + between) / 2, float(cost[best])


def _centre_of_mass_axis(views: NDArray, angles: NDArray, covered: float) -> float:
    """In parallel views of a whole object, the centre of mass follows a sinusoid about the axis."""
    if covered < np.pi / 2 or _is_truncated(views):
        raise InputError(f"the axis cannot be found from only {np.rad2deg(covered):.0f}° of this object")
    sinusoid = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    return float(np.linalg.lstsq(sinusoid, _centres(views), rcond=None)[0][0])


def _is_truncated(views: NDArray) -> bool:
    edges = views[:, _EDGES]
    return bool(edges.mean(0).max() - air_level(views) > 0.03 * (views.max() - edges.mean()))


def _centres(views: NDArray) -> NDArray:
    """Return the centre of mass of each view."""
    mass = views - views[:, _EDGES].mean()
    return mass @ np.arange(views.shape[1]) / mass.sum(1)
