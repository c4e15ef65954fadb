"""Where a file's rotation axis is put, and the image that it then takes."""

import logging
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.axis import MATCH, Estimate, find_axis, measure_axis
from mrlr_torch.corrections.coarse import widest
from mrlr_torch.corrections.drift import remove_drift
from mrlr_torch.corrections.outliers import mask_lost_views, mask_zingers
from mrlr_torch.corrections.truncation import find_extent
from mrlr_torch.corrections.views import Views, focus_of
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.io.sinogram import Crop
from mrlr_torch.solvers.redundancy import OFF_CENTRE

log = logging.getLogger(__name__)

ROWS = 8
"""About the source's plane. Their mean is searched."""

PRECISE = 0.5
"""Bins. A smaller error of the axis does not show in the image."""

CLEAR = 2.0
"""An axis that nobody asked to have found is moved only by this many times the doubt about it."""

NOTABLE = 1.5
"""Bins. An offset that may be the axis or the sample's motion is worth a warning from here on."""

CLOSE_MATCH = 0.05
"""Opposite views that differ by less than this share of their variance are nearly the same."""


def middle_band(geometry: Geometry) -> slice:
    """A few rows about the source's plane."""
    rows = geometry.rows or 1
    centre = min(max(rows // 2 + round(geometry.axial_offsets[1]), 0), rows - 1)
    return slice(max(0, centre - ROWS // 2), centre + ROWS // 2)


def mean_views(sinogram: NDArray, weights: NDArray, geometry: Geometry) -> Views:
    """The mean of the rows of `(views, rows, bins)`, as views of their own."""
    values, valid = sinogram.mean(1, keepdims=True), weights.max(1, keepdims=True) > 0
    axis = (geometry.bins - 1) / 2 + geometry.axis_offset_bins
    return Views(values, valid, geometry.angles_rad.ravel(), axis, focus_of(geometry))


def place_axis(
    geometry: Geometry,
    views: Views,
    crop: Crop,
    mirrored: bool,
    *,
    expected: bool,
    required: bool,
    careful: bool,
) -> tuple[Geometry, str | None]:
    """The geometry with the axis where the views show it, and a note if it was found.

    Args:
        expected: The scanner does not centre the axis, so the best guess counts. Else it must be clear.
        required: Failing to find it is an error.
        careful: Keep outliers and motion from steering it. Without, the best match is taken as it is.
    """
    centre = (geometry.bins - 1) / 2

    def stored(column: float) -> str:
        return f"{((geometry.bins - 1 - column if mirrored else column) + 0.5) * crop.binning - 0.5:.2f}"

    try:
        found = (
            _measure(views)
            if careful
            else Estimate(find_axis(views.values[:, 0], views.angles, views.focus), 0, 0, 0)
        )
    except InputError as error:
        if required:
            raise InputError(f"{error}; give its column with --axis") from error
        if expected:
            log.warning("%s, so it is taken to face the detector's centre; --axis gives its column", error)
        return geometry, None
    column, offset = found.column, abs(found.column - centre)
    if expected and found.uncertainty > PRECISE:
        column = centre if offset < found.uncertainty < math.inf else column
        log.warning(
            "the rotation axis is uncertain%s, as the sample moves or the views are sparse or noisy; "
            "column %s is used, and --axis gives another",
            f" by {found.uncertainty * crop.binning:.1f} columns" if math.isfinite(found.uncertainty) else "",
            stored(column),
        )
    elif not expected and (offset < max(PRECISE, CLEAR * found.doubt) or found.mismatch > MATCH):
        if offset > max(NOTABLE, found.uncertainty) and found.mismatch < CLOSE_MATCH:
            log.warning(
                "the rotation axis may face column %s, or else the sample has moved. It is left at the "
                "detector's centre; try --axis %s",
                *[stored(column)] * 2,
            )
        return geometry, None
    note = f"found the rotation axis at column {stored(column)}; --axis gives another"
    log.info(note)
    return replace(geometry, axis_offset_bins=column - centre), note if careful else None


def _measure(views: Views) -> Estimate:
    views = replace(views, values=views.values.copy(), valid=views.valid.copy())
    mask_lost_views(views)
    mask_zingers(views)
    remove_drift(views, warn=False)
    return measure_axis(views.values[views.seen, 0], views.angles[views.seen], views.focus)


def widen_field(geometry: Geometry, views: Views) -> tuple[Geometry, str | None]:
    """A full turn about an axis near the detector's edge sees up to twice its width. Show all that."""
    turns = np.sort(views.angles % (2 * np.pi))
    whole_turn = np.diff(turns, append=turns[0] + 2 * np.pi).max() < np.pi / 2
    offset = abs(geometry.axis_offset_bins)
    if not whole_turn or offset < OFF_CENTRE * geometry.bins or find_extent(views, geometry) is None:
        return geometry, None
    reach = (geometry.bins / 2 + offset) * geometry.detector_pixel / geometry.magnification
    side = 2 * math.ceil(min(reach, widest(geometry)) / geometry.pixel_size)
    if side <= max(geometry.image_shape[-2:]):
        return geometry, None
    note = f"widened the image to {side} pixels, which the turn about an off-centre axis covers"
    log.info("%s; --size gives another", note)
    return replace(geometry, image_shape=(*geometry.image_shape[:-2], side, side)), note
