"""Decide where a scan's centre of rotation is put, and widen the image if it lies far off centre."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from mrlr_torch.corrections.axis import MATCH, PRECISE, CentreOfRotation, find_axis, measure_axis
from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.beam_intensity import Drift
from mrlr_torch.corrections.centroids import slid
from mrlr_torch.corrections.coarse import widest
from mrlr_torch.corrections.effects import SLIGHT, effect_of_axis
from mrlr_torch.corrections.jitter import Jitter
from mrlr_torch.corrections.outliers import BadPixels, LostViews
from mrlr_torch.corrections.significance import CLEAR, significant
from mrlr_torch.corrections.truncation import find_extent
from mrlr_torch.corrections.zingers import Zingers
from mrlr_torch.errors import InputError
from mrlr_torch.geometry.angles import gaps_after
from mrlr_torch.geometry.slabs import central_plane
from mrlr_torch.scan.views import Views
from mrlr_torch.solvers.redundancy import OFF_CENTRE

log = logging.getLogger(__name__)

ROWS = 8
"""The centre of rotation is looked for in the mean of this many rows about the source's plane."""

BLUR = 0.03
"""Views that do not match are averaged over this share of a turn, which spans a breath."""

CLOSE_MATCH = 0.05
"""Opposite views that differ by less than this share of their variance are nearly the same."""

NEAR_CENTRE_BINS = 1
"""An uncertain centre of rotation this near the detector's centre is not taken, however well views match."""

USUAL_ERROR = 0.5
"""The uncertainty is the largest of several disagreements. The true error is about this share of it."""

WHOLE_TURN_GAP_RAD = np.pi / 2
"""Views go all round if no gap between their directions is as wide as this."""


@dataclass(frozen=True, eq=False)
class Regridding(Correction):
    """A correction that changes the geometry, and leaves the views' values as they are.

    Attributes:
        changes: The new values of the geometry's fields, by name.
    """

    changes: dict

    def applied_to(self, views: Views) -> Views:
        g = views.geometry
        changes = dict(self.changes)
        if "axis_offset_bins" in changes:
            g = g.with_axis(changes.pop("axis_offset_bins"))
        return replace(views, geometry=replace(g, **changes))


def central_views(views: Views) -> Views:
    """Return the mean of the rows nearest to the source's plane, as the views of a 2D scan in memory."""
    plane = min(max(len(views.rows) // 2 + round(views.geometry.axial_offsets[1]), 0), views.rows[-1])
    rows = views.rows[max(0, plane - ROWS // 2) : plane + ROWS // 2]
    both = views.each(lambda block: np.stack([block.values.mean(1), block.weights.max(1)], 1), rows=rows)
    return Views.of(both[:, :1], both[:, 1:], central_plane(views.geometry))


def place_axis(
    views: Views,
    stored: Callable[[float], float],
    binning: int,
    *,
    expected: bool,
    required: bool,
    careful: bool,
) -> Regridding | None:
    """Return the move of the centre of rotation that the views show, or None to leave it mid-detector.

    Args:
        views: The views, whose geometry has the axis facing the detector's centre.
        stored: A function from a column of these views to that of the file, which the user counts in.
        binning: How many of the file's columns make one bin.
        expected: Whether the scanner is known not to centre the axis, so that the best guess counts.
            Otherwise an offset has to be clear.
        required: Whether it is an error to find no centre of rotation.
        careful: Whether to keep outliers and motion from steering the search. Otherwise the best match is
            taken as it is.
    """
    centre = (views.bins - 1) / 2
    try:
        middle = central_views(views)
        found = _measure(middle, careful)
    except InputError as error:
        if required:
            raise InputError(f"{error}; give its column with --axis") from error
        if expected:
            log.warning("%s, so it is taken to face the detector's centre; --axis gives its column", error)
        return None
    column = found.column
    offset = abs(found.column - centre)
    if expected and CLEAR * found.uncertainty > PRECISE:
        by_chance = offset < significant() * found.uncertainty
        unproved = by_chance and (found.mismatch > CLOSE_MATCH or offset < NEAR_CENTRE_BINS)
        column = centre if unproved else column
        log.log(
            _level(effect_of_axis(middle, USUAL_ERROR * found.uncertainty)),
            "the rotation axis is uncertain%s, as the sample moves or the views are sparse or noisy; "
            "column %.2f is used, and --axis gives another",
            f" by {found.uncertainty * binning:.1f} columns" if math.isfinite(found.uncertainty) else "",
            stored(column),
        )
        if unproved:
            return None
    elif not expected and (offset < max(PRECISE, CLEAR * found.doubt) or found.mismatch > MATCH):
        matches_well = offset > max(PRECISE, found.uncertainty) and found.mismatch < CLOSE_MATCH
        beyond_chance = offset > max(NEAR_CENTRE_BINS, significant() * found.uncertainty)
        if matches_well or beyond_chance:
            log.log(
                _level(effect_of_axis(middle, offset)),
                "the rotation axis may face column %.2f, or else the sample has moved. It is left at the "
                "detector's centre; try --axis %.2f",
                stored(column),
                stored(column),
            )
        return None
    note = f"found the rotation axis at column {stored(column):.2f}; --axis gives another"
    log.info(note)
    return Regridding(note if careful else "", {"axis_offset_bins": column - centre})


def _level(effect: float) -> int:
    """Return the level at which to log a doubt with this effect on the image."""
    return logging.INFO if effect < SLIGHT else logging.WARNING


def _measure(views: Views, careful: bool) -> CentreOfRotation:
    """Return the centre of rotation of a 2D scan. If `careful`, its other flaws are corrected first."""
    if not careful:
        column = find_axis(views.read().values[:, 0], views.angles, views.focus)
        return CentreOfRotation(column, uncertainty=0, doubt=0, mismatch=0)
    for kind in LostViews, BadPixels, Zingers, Drift:
        if flaw := kind.estimate(views):
            views = flaw.applied_to(views).held()
    lines = views.read().values[views.seen, 0]
    angles = views.angles[views.seen]
    jitter = Jitter.estimate(views)
    if isinstance(jitter, Jitter):
        shifts = jitter.shifts[views.seen, 0]
        lines = slid(lines, shifts.mean() - shifts)
    if not _is_whole_turn(angles):
        return measure_axis(lines, angles, views.focus)
    with suppress(InputError):
        found = measure_axis(lines, angles, views.focus)
        if found.mismatch < MATCH:
            return found
    order = np.argsort(angles % (2 * np.pi))  # noise or a breath may hide the match in a narrow overlap
    lines[order] = gaussian_filter1d(lines[order], BLUR * len(order), 0, mode="wrap")
    return measure_axis(lines, angles, views.focus)


def _is_whole_turn(angles: NDArray) -> bool:
    return bool(gaps_after(np.sort(angles % (2 * np.pi))).max() < WHOLE_TURN_GAP_RAD)


def widen_field(views: Views) -> Regridding | None:
    """Return a wider grid for a sample that an offset scan covers, or None if the grid can stay.

    A full turn about an axis near the detector's edge sees up to twice the detector's width.
    """
    g = views.geometry
    offset = abs(views.geometry.axis_offset_bins)
    if (
        not (g.orbit.steady and _is_whole_turn(views.angles))
        or abs(g.orbit.centre) > g.pixel_size
        or offset < OFF_CENTRE * g.bins
        or not find_extent(central_views(views))
    ):
        return None
    reach = (g.bins / 2 + offset) * g.orbit.pitch
    side = 2 * math.ceil(min(reach, widest(g)) / g.pixel_size)
    if side <= max(g.image_shape[-2:]):
        return None
    note = f"widened the image to {side} pixels, which the turn about an off-centre axis covers"
    log.info("%s; --size gives another", note)
    return Regridding(note, {"image_shape": (*g.image_shape[:-2], side, side)})
