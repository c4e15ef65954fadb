"""Refuse sinograms that are not what they are taken for. An option overrides each refusal.

The refusals take some detector rows, as `(lines, bins)`.
"""

import logging

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.stack import Stack
from mrlr_torch.numerics.blocks import evenly

log = logging.getLogger(__name__)

_VIEWS = 8  # that are read whole
_SIDEWAYS = 4  # times as much change; a cone's perspective and a sample's slow motion cause less

_LARGEST_DETECTOR = 2**28
"""No detector has more pixels, and a whole view of more might not fit in memory."""


def require_line_integrals(sample: NDArray) -> None:
    """Line integrals have any scale, but fall to 0 beside the object, where intensities are highest."""
    profile = np.median(sample, axis=0)
    edge = max(1, len(profile) // 50)
    outside = max(np.median(profile[:edge]), np.median(profile[-edge:]))
    low, high = np.percentile(sample, [1, 99])
    shadowed = low >= 0 and len(profile) >= 8 and outside > 1.02 * sample.mean() and outside > 0.7 * high
    if (shadowed and outside > 50) or low > 1000:
        guess = "raw counts"
        mend = "give --flats and --darks, or --values counts"
    elif shadowed and abs(outside - 1) < 0.1:
        guess = "transmission"
        mend = "give --values transmission"
    else:
        return
    raise InputError(
        f"the values, {sample.min():.4g} to {sample.max():.4g} with {outside:.4g} at the edge, "
        f"look like {guess} and not line integrals; {mend} (or --values line-integrals if they are)"
    )


def require_views_first(rows: NDArray) -> None:
    """Every view sees the same total attenuation, and the bins do not."""
    of_views, of_bins = (np.std(rows.mean(axis)) for axis in (1, 0))
    if min(rows.shape) >= 8 and of_views > 0.2 * abs(rows.mean()) and of_views > 5 * of_bins:
        raise InputError(
            "every bin has the same total and the views do not; is the sinogram transposed? "
            "Name its axes with --order bins,views (or views,bins if it is not)"
        )


def warn_of_sideways(stack: Stack, intensities: bool) -> None:
    """Warn if the axis seems to be horizontal. Turning keeps only the sums across the axis."""
    views = stack.length("views")
    rows, bins = stack.detector_shape
    if min(views, rows, bins) < _VIEWS or rows * bins > _LARGEST_DETECTOR:
        return
    sums = []
    for n in evenly(views, _VIEWS):
        view = np.nan_to_num(stack.read(0, slice(n, n + 1), slice(None))[0], posinf=0, neginf=0)
        view = np.log(view.clip(min=1e-3 * np.abs(view).max() + 1e-30)) if intensities else view
        sums.append(np.r_[view.mean(1) - view.mean(), view.mean(0) - view.mean()])
    of_rows, of_bins = (part.std(0).mean() for part in np.split(np.array(sums), [rows], 1))
    if of_rows > _SIDEWAYS * max(1, (rows / bins) ** 0.5) * of_bins:
        log.warning(
            "the rows' sums change from view to view and the columns' do not, so the axis seems to "
            "be horizontal; if so, give --axis-direction horizontal, or --order views,bins,rows"
        )
