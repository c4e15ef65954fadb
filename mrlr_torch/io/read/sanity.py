"""Refuse sinograms that are not what they are taken for. An option overrides each refusal.

The refusals look at a sample of detector rows, as `(lines, bins)`.
"""

import logging

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.stack import ProjectionStack
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.blocks import evenly

log = logging.getLogger(__name__)

_FEWEST_ALONG_AN_AXIS = 8
"""The fewest views, rows or bins from which a check draws a conclusion."""

_EDGE_DIVISOR = 50
"""The outer fiftieth of the bins, on either side, is taken to lie beside the sample."""

_EDGE_OVER_MEAN = 1.02
"""The least ratio of the edge to the mean, for values that look like intensities."""

_EDGE_OVER_BRIGHTEST = 0.7
"""The least ratio of the edge to the 99th percentile, for values that look like intensities."""

_LEAST_OPEN_BEAM_COUNTS = 50
"""Intensities with an edge above this are taken for raw counts."""

_LARGEST_LINE_INTEGRAL = 1000
"""Values of which 99% exceed this are taken for raw counts, whatever their edge."""

_TRANSMISSION_TOLERANCE = 0.1
"""Intensities with an edge this near to 1 are taken for transmission."""

_TRANSPOSED_VARIATION = 0.2
"""The least standard deviation of the views' totals in a transposed sinogram, as a share of their mean."""

_TRANSPOSED_RATIO = 5
"""How many times more the views' totals vary than the bins' do, at least, in a transposed sinogram."""

_SAMPLED_VIEWS = 8
"""The number of views that are read whole to see which way the rotation axis runs."""

_SIDEWAYS_RATIO = 4
"""How many times more the rows' sums change than the columns' do, at least, if the axis is horizontal.

A cone's perspective and a sample's slow motion cause less.
"""

_SIDEWAYS_RATIO_IF_HELD = 1.5
"""That ratio for a sample that is held from the side. Unaligned views jitter along the axis too."""

_HOLDER_SHARE = 0.05
"""The least that a holder adds to the image's edge, as a share of the largest change among the columns."""

_CLEAR_SHARE = 0.2
"""The most by which edges that the sample does not reach differ, as a share of what the holder adds."""

_DARKEST_SHARE = 1e-3
"""The share of a view's brightest pixel to which darker ones are raised, so that all have a logarithm."""

_LARGEST_DETECTOR = 2**28
"""The most pixels in a view that is read whole. No detector has more, and more might not fit in memory."""


def require_line_integrals(sample: NDArray) -> None:
    """Refuse counts or transmission that are taken for line integrals.

    Line integrals may have any scale, but they fall to 0 beside the object, where intensities are highest.
    """
    profile = np.median(sample, axis=0)
    edge = max(1, len(profile) // _EDGE_DIVISOR)
    outside = max(np.median(profile[:edge]), np.median(profile[-edge:]))
    low, high = np.percentile(sample, [1, 99])
    bright_edge = outside > _EDGE_OVER_MEAN * sample.mean() and outside > _EDGE_OVER_BRIGHTEST * high
    intensities = low >= 0 and len(profile) >= _FEWEST_ALONG_AN_AXIS and bright_edge
    if (intensities and outside > _LEAST_OPEN_BEAM_COUNTS) or low > _LARGEST_LINE_INTEGRAL:
        guess = "raw counts"
        mend = "give --flats and --darks, or --values counts"
    elif intensities and abs(outside - 1) < _TRANSMISSION_TOLERANCE:
        guess = "transmission"
        mend = "give --values transmission"
    else:
        return
    raise InputError(
        f"the values, {sample.min():.4g} to {sample.max():.4g} with {outside:.4g} at the edge, "
        f"look like {guess} and not line integrals; {mend} (or --values line-integrals if they are)"
    )


def require_views_first(rows: NDArray) -> None:
    """Refuse a transposed sinogram. All views see the same total attenuation, whereas the bins do not."""
    of_views = np.std(rows.mean(1))
    of_bins = np.std(rows.mean(0))
    views_differ = of_views > _TRANSPOSED_VARIATION * abs(rows.mean())
    if min(rows.shape) >= _FEWEST_ALONG_AN_AXIS and views_differ and of_views > _TRANSPOSED_RATIO * of_bins:
        raise InputError(
            "every bin has the same total and the views do not; is the sinogram transposed? "
            "Name its axes with --order bins,views (or views,bins if it is not)"
        )


def warn_of_sideways(stack: ProjectionStack, intensities: bool) -> None:
    """Warn if the rotation axis seems to be horizontal in the stored images.

    As the sample turns, the sum along each line across the axis stays the same, and the other sums change.
    Less of that is asked of a sample that enters the images from one side alone, as a needle does.
    `intensities` says that the values need a logarithm first.
    """
    views = stack.length("views")
    rows, bins = stack.detector_shape
    if min(views, rows, bins) < _FEWEST_ALONG_AN_AXIS or rows * bins > _LARGEST_DETECTOR:
        return
    sums = []
    for n in evenly(views, _SAMPLED_VIEWS):
        view = np.nan_to_num(stack.read(0, slice(n, n + 1), slice(None))[0], posinf=0, neginf=0)
        if intensities:
            view = np.log(view.clip(min=_DARKEST_SHARE * np.abs(view).max() + TINY))
        sums.append(np.r_[view.mean(1) - view.mean(), view.mean(0) - view.mean()])
    row_sums, column_sums = np.split(np.array(sums), [rows], 1)
    is_held = all(map(_enters_from_the_side, row_sums, column_sums))
    ratio = (_SIDEWAYS_RATIO_IF_HELD if is_held else _SIDEWAYS_RATIO) * max(1, (rows / bins) ** 0.5)
    if row_sums.std(0).mean() > ratio * column_sums.std(0).mean():
        log.warning(
            "the rows' sums change from view to view more than the columns', so the axis seems to "
            "be horizontal; if so, give --axis-direction horizontal, or --order views,bins,rows"
        )


def _enters_from_the_side(row_means: NDArray, column_means: NDArray) -> bool:
    """Tell whether the sample crosses the left or the right edge of a view, and none of the other three."""
    top, bottom = _ends(row_means)
    background = (top + bottom) / 2
    clear, held = sorted(abs(end - background) for end in _ends(column_means))
    unevenness = max(clear, abs(top - bottom))
    return bool(held > _HOLDER_SHARE * np.ptp(column_means) and unevenness < _CLEAR_SHARE * held)


def _ends(profile: NDArray) -> tuple[float, float]:
    """Return the mean of a profile at either end."""
    edge = max(1, len(profile) // _EDGE_DIVISOR)
    return float(profile[:edge].mean()), float(profile[-edge:].mean())
