"""Find the centre of rotation, which is the detector's column that the rotation axis faces.

Opposite views mirror each other about that column, and still do so roughly if the sample moves.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import solve_banded
from scipy.ndimage import gaussian_filter1d

from mrlr_torch.corrections.counts import air_level
from mrlr_torch.corrections.significance import CLEAR, FEWEST, significant
from mrlr_torch.errors import InputError
from mrlr_torch.geometry.angles import gaps_after
from mrlr_torch.numerics import TINY

PRECISE = 0.5
"""A centre of rotation that is off by fewer bins than this does not show in the image."""

MATCH = 0.3
"""Opposite views resemble one another if they differ by less than this share of their variance."""

NO_MATCH = 0.8
"""A column about which opposite views differ by over this share of their variance is no match at all."""

FEWEST_DIRECTIONS = 4
"""The search needs views from at least this many directions."""

WIDEST_GAP_RAD = np.deg2rad(25)
"""The views on either side of a gap are trusted to bridge it up to this angle."""

SHORT_SCAN_SLACK_RAD = WIDEST_GAP_RAD / 4
"""A fan's views may span this much less than half a turn plus the fan."""

ENCODER_RAD = np.deg2rad(0.05)
"""The angles of several turns may differ by this much where they are meant to repeat."""

ENCODER_SHARE = 1 / 20
"""Angles that are meant to repeat also differ by under this share of the usual gap between directions."""

SMOOTHED_RAD = np.deg2rad(3)
"""The view in a given direction is interpolated from the views within about this range of angles."""

LEAST_OVERLAP = 0.05
"""A view and the mirror image of its opposite have to overlap on this share of the detector."""

VARIANCE_FLOOR = 1e-5
"""This share of the largest variance is added to every mismatch, as air that matches air proves nothing."""

VARIANCE_FLOOR_IF_FEW = 1e-3
"""`VARIANCE_FLOOR` for a few pairs of views, which may match by chance in a narrow overlap."""

SECTORS = 6
"""The directions are split into this many sectors, each of which gives a column of its own."""

ONE_SIDED = 0.8
"""Directions with a greater mean resultant length than this span less than about 65°."""

NEAR = 0.1
"""A sector's column is looked for within this share of the detector from the common column."""

LEVERAGE = 4
"""The mean of a sinusoid through the sectors' columns may be off by this many times the largest residual."""

MASS_BLOCKS = 12
"""The centres of mass are averaged in this many blocks of angles, as neighbouring views have like errors."""

TRUNCATED = 0.03
"""A sample is wider than the detector if an edge column is above air by this share of the views' range."""

EDGE_COLUMNS = [0, 1, 2, -3, -2, -1]
"""The columns that see air if the sample fits the detector."""


def find_axis(sinogram: NDArray, angles_rad: NDArray, focus: float | None = None) -> float:
    """Return the column of a `(views, bins)` sinogram that the rotation axis faces.

    Opposite views mirror each other about that column. A full turn has many such pairs; a half
    turn has one, where its two ends meet. Only their overlap is compared, so the object may be
    wider than the detector. Shorter scans fall back on the path of the centre of mass.

    Args:
        sinogram: Line integrals, `(views, bins)`.
        angles_rad: The angle of each view.
        focus: For a fan beam, the distance from source to detector in bins. It needs at least a short scan.
    """
    angles, views, directions = _prepare(sinogram, angles_rad, focus, (sinogram.shape[1] - 1) / 2)
    if directions is None:
        return _centre_of_mass_axis(views, angles, covered=2 * np.pi - gaps_after(angles).max())
    return _mirror_column(*_opposite_views(directions, views, angles), few=_are_one_sided(directions))[0]


class CentreOfRotation(NamedTuple):
    """The column that the rotation axis faces, and how well the views tell it.

    Attributes:
        column: The column, counted from 0.
        uncertainty: By how many bins the column may be off, if the sample kept still or moved steadily.
        doubt: By how many bins it may be off if the sample's motion is not taken for granted.
        mismatch: What is left between opposite views, as a share of their variance.
    """

    column: float
    uncertainty: float
    doubt: float
    mismatch: float


def measure_axis(sinogram: NDArray, angles_rad: NDArray, focus: float | None = None) -> CentreOfRotation:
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
        return CentreOfRotation(column, 0.0, sum(_doubt_from_mass(sinogram, angles_rad, column)), 0.0)
    front, back = _opposite_views(directions, views, angles)
    one_sided = _are_one_sided(directions)
    column, mismatch = _mirror_column(front, back, few=one_sided)
    if one_sided:
        ends = np.argsort(gaps_after(angles))[-1] + np.array([0, 1 - len(angles)])
        inner = _opposite_views(directions, np.delete(views, ends, 0), np.delete(angles, ends))
        without_ends = abs(_column_near(*inner, column) - column) / 2
        uncertainty = max(without_ends, _error_of_one_pair(front, back, column))
        disagreement, leeway = _doubt_from_mass(sinogram, angles_rad, column)
        if np.isfinite(disagreement):  # the centre of mass is a second opinion, as far as it is sure itself
            uncertainty = max(uncertainty, disagreement - leeway)
        return CentreOfRotation(column, uncertainty, max(uncertainty, disagreement + leeway), mismatch)
    sectors = np.array_split(np.arange(len(directions)), SECTORS)
    columns = np.array([_column_near(front[sector], back[sector], column) for sector in sectors])
    scatter = float(np.sort(np.abs(columns - column))[-2])  # one direction may show nothing to match
    if np.isfinite(columns).all():
        middles = np.array([directions[sector].mean() for sector in sectors])
        steady = np.stack([np.ones(SECTORS), np.cos(middles), np.sin(middles)], 1)
        factors = np.linalg.lstsq(steady, columns, rcond=None)[0]
        uncertainty = LEVERAGE * float(np.abs(steady @ factors - columns).max())
        if uncertainty < scatter / 2:  # the sample moved steadily
            return CentreOfRotation(float(factors[0]), uncertainty, scatter / 2, mismatch)
    return CentreOfRotation(column, scatter, scatter, mismatch)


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
    """Mirror `(lines, bins)` about a column. The values from places off the detector mean nothing.

    The interpolation is that of SciPy's `CubicSpline`, whose import would slow a small run noticeably.
    """
    lines = np.asarray(lines, float)
    bins = lines.shape[1]
    bends = _second_derivatives(lines)
    places = 2 * column - np.arange(bins)
    left = np.floor(places).astype(int).clip(0, bins - 2)

    def part_of(knots: NDArray, shares: NDArray) -> NDArray:
        return shares * lines[:, knots] + (shares**3 - shares) / 6 * bends[:, knots]

    return part_of(left, left + 1 - places) + part_of(left + 1, places - left)


def _second_derivatives(lines: NDArray) -> NDArray:
    """Return the second derivative in each bin of the not-a-knot cubic splines through `(lines, bins)`."""
    differences = np.diff(lines, 2)
    inner_bins = differences.shape[1]
    if inner_bins < 2:  # a line or a parabola
        return np.zeros_like(lines) + differences.sum(1, keepdims=True)
    diagonals = np.outer([1 / 6, 4 / 6, 1 / 6], np.ones(inner_bins))
    # The first three bins share one cubic, whose second difference is exact. So do the last three.
    diagonals[1, [0, -1]] = 1
    diagonals[0, 1] = diagonals[2, -2] = 0
    inner = solve_banded((1, 1), diagonals, differences.T).T
    return np.pad(inner, ((0, 0), (1, 1)), "reflect", reflect_type="odd")


def _prepare(
    sinogram: NDArray, angles_rad: NDArray, focus: float | None, axis: float
) -> tuple[NDArray, NDArray, NDArray | None]:
    """Return distinct angles, a parallel view at each, and any directions that are seen from both sides."""
    angles, views = _around_the_circle(sinogram, angles_rad)
    if len(angles) < FEWEST_DIRECTIONS or views.shape[1] < FEWEST or np.ptp(views, axis=1).max() == 0:
        raise InputError("there is too little in the scan to find the axis from")
    if focus is not None:
        gaps = gaps_after(angles)
        views = _rebin_fan(views, angles, focus, axis)
        is_short_scan = gaps.max() > max(WIDEST_GAP_RAD, 1.5 * np.median(gaps))
        if is_short_scan:  # near the gap, parallel views are incomplete
            slant = np.arctan(views.shape[1] / 2 / focus)
            mid_gap = angles[[gaps.argmax()]] + gaps.max() / 2
            from_gap = np.abs(_turn_between(mid_gap, angles)[0]) - gaps.max() / 2
            if 2 * np.pi - gaps.max() - 2 * slant < np.pi - SHORT_SCAN_SLACK_RAD:
                raise InputError(
                    "the axis of a fan or cone beam needs a full turn, or half of one plus the fan"
                )
            angles = angles[from_gap >= slant]
            views = views[from_gap >= slant]
    directions, reach = _opposed_directions(angles)
    return angles, views, None if 2 * reach > WIDEST_GAP_RAD else directions


def _are_one_sided(directions: NDArray) -> bool:
    """Return whether these directions are too few, or too alike, to be split into sectors."""
    return len(directions) < SECTORS or bool(np.abs(np.exp(2j * directions).mean()) > ONE_SIDED)


def on_both_sides(bins: int, axis: float) -> NDArray:
    """Return which columns have their mirror image about the axis on the detector."""
    return np.abs(np.arange(bins) - axis) <= min(axis, bins - 1 - axis)


def _opposite_views(directions: NDArray, views: NDArray, angles: NDArray) -> tuple[NDArray, NDArray]:
    return _views_at(directions, views, angles), _views_at(directions + np.pi, views, angles)


def _column_near(front: NDArray, back: NDArray, column: float) -> float:
    """Return the column near the given one about which opposite views match, or infinity if none does."""
    try:
        return _mirror_column(front, back, column)[0]
    except InputError:
        return np.inf


def _error_of_one_pair(front: NDArray, back: NDArray, column: float) -> float:
    """Return the standard error of the column that one pair of opposite views gives, from their misfit.

    The error is infinite if noise alone might match as well about some column.
    """
    both = on_both_sides(front.shape[1], column)
    one = front.mean(0)[both]
    other = mirrored(back.mean(0)[None], column)[0, both]
    misfit = np.var(one - other) + TINY
    count = both.sum() / (2 * np.pi**0.5 * _blur(len(both)))
    if count * np.log(np.var(one + other) / misfit + TINY) < significant(len(both)) ** 2:
        return np.inf
    slope = np.mean(np.diff(one) * np.diff(other))  # the square, without that of the noise
    return float((misfit / (count * slope)) ** 0.5) if slope > 0 else np.inf


def _blur(bins: int) -> float:
    """Return the width in bins of the Gaussian that views are smoothed by before they are matched."""
    return max(1, bins / 400)


def _doubt_from_mass(sinogram: NDArray, angles: NDArray, column: float) -> tuple[float, float]:
    """Fit the path of a centre of mass that moves steadily, which gives a centre of rotation of its own.

    Returns:
        The distance of that centre from `column` in bins, and `CLEAR` times its standard error. The distance
        is infinite if the centre of mass cannot be followed.
    """
    if _is_truncated(sinogram) or len(angles) < 2 * MASS_BLOCKS:
        return np.inf, 0.0
    times = np.linspace(-1, 1, len(angles))
    waves = np.stack([np.cos(angles), np.sin(angles)], 1)
    table = np.column_stack([np.ones_like(times), waves, waves * times[:, None], _centres(sinogram)])
    table = np.stack([table[block].mean(0) for block in np.array_split(np.argsort(angles), MASS_BLOCKS)])
    inverse = np.linalg.pinv(table[:, :-1])
    factors = inverse @ table[:, -1]
    scatter = np.linalg.norm(table[:, :-1] @ factors - table[:, -1]) / (len(table) - len(factors)) ** 0.5
    return float(abs(factors[0] - column)), float(CLEAR * scatter * np.linalg.norm(inverse[0]))


def _around_the_circle(sinogram: NDArray, angles_rad: NDArray) -> tuple[NDArray, NDArray]:
    """Return the distinct angles in [0, 2π), sorted, and the mean view at each."""
    ticks = 36_000
    distinct, group = np.unique(np.round(angles_rad / (2 * np.pi) * ticks) % ticks, return_inverse=True)
    angles = distinct * (2 * np.pi / ticks)
    gaps = np.roll(gaps_after(angles), 1)
    usual_gap = np.average(gaps, weights=gaps**0.5)
    repeats = gaps < min(ENCODER_RAD, ENCODER_SHARE * usual_gap)
    if repeats.any():
        cluster = (np.cumsum(~repeats) - 1) % np.sum(~repeats)
        middles = np.bincount(cluster, np.cos(angles)) + 1j * np.bincount(cluster, np.sin(angles))
        angles, rank = np.unique(np.angle(middles) % (2 * np.pi), return_inverse=True)
        group = rank[cluster[group]]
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
    count = np.clip(round(SMOOTHED_RAD / np.median(np.diff(angles))), 2, 32)
    nearest, turns = _nearest(directions, angles, count)
    middle = turns.mean(1, keepdims=True)
    weights = (1 - middle * (turns - middle) / turns.var(1, keepdims=True)) / turns.shape[1]  # the line at 0
    fitted = sum(weight[:, None] * views[index] for weight, index in zip(weights.T, nearest.T, strict=True))
    return gaussian_filter1d(fitted, _blur(views.shape[1]), axis=1, mode="nearest")


def _mirror_column(
    front: NDArray, back: NDArray, near: float | None = None, few: bool = False
) -> tuple[float, float]:
    """Return the column c at which `front[:, j]` best matches `back[:, 2c - j]`, and the relative mismatch.

    Args:
        front: Views `(pairs, bins)`.
        back: The views opposite to them.
        near: If this column is given, only those near it are tried.
        few: Whether the pairs are too few to vouch for the narrow overlap of an offset scan.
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
    floor = (VARIANCE_FLOOR_IF_FEW if few else VARIANCE_FLOOR) * variance.max()
    cost = np.where(count >= max(4, LEAST_OVERLAP * bins), (mismatch + floor) / (variance + floor), np.inf)
    if near is not None:
        cost[np.abs(np.arange(len(cost)) / 2 - near) > NEAR * bins] = np.inf
    best = int(cost.argmin())
    if cost[best] > NO_MATCH:
        raise InputError("the axis was not found, as no column makes opposite views match")
    before, at, after = (mismatch / count)[best - 1 : best + 2]
    between = np.clip((before - after) / (2 * max(before - 2 * at + after, TINY)), -1, 1)
    return float(best + between) / 2, float(cost[best])


def _centre_of_mass_axis(views: NDArray, angles: NDArray, covered: float) -> float:
    """Return the column about which the centre of mass swings, in parallel views over `covered` radians."""
    if covered < np.pi / 2 or _is_truncated(views):
        raise InputError(f"the axis cannot be found from only {np.rad2deg(covered):.0f}° of this object")
    sinusoid = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1)
    return float(np.linalg.lstsq(sinusoid, _centres(views), rcond=None)[0][0])


def _is_truncated(views: NDArray) -> bool:
    edges = views[:, EDGE_COLUMNS]
    return bool(edges.mean(0).max() - air_level(views) > TRUNCATED * (views.max() - edges.mean()))


def _centres(views: NDArray) -> NDArray:
    """Return the centre of mass of each view, above the level of the air at its edges."""
    mass = views - views[:, EDGE_COLUMNS].mean()
    return mass @ np.arange(views.shape[1]) / mass.sum(1)
