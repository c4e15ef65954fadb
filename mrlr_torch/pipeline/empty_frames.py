"""Mark the frames that have no measured view, as at the end of a scan that was stopped early."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.outliers import MissingViews
from mrlr_torch.errors import listing
from mrlr_torch.pipeline.state import AnyScan, with_note
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.views import Views

log = logging.getLogger(__name__)


MARKED = "empty frames"
"""The name of the note that lists the frames of a result which have no view."""


def with_unwritten_masked(views: Views, tallies: NDArray) -> Views:
    """Return the views with those masked that are 0 throughout, up to the end of a file made in advance.

    `tallies` is as in `FramedViews`. A simulated view may be 0 too, but then so is the air in the others.
    """
    written = np.flatnonzero(tallies[:, :2].any(1))
    if not len(written) or tallies[written[-1], 0] == 0:
        return views
    unwritten = views.seen & (np.arange(len(views)) > written[-1])
    if not unwritten.any():
        return views
    log.warning(
        "the last %d views are 0 throughout, as if never written, so they are masked", unwritten.sum()
    )
    views = replace(views, seen=views.seen & ~unwritten)
    return MissingViews.in_time(views).applied_to(views)


def with_empty_frames_marked(scan: AnyScan) -> AnyScan:
    """Warn of the frames of an X-ray scan that have no view, and list them in its notes, if not done yet."""
    if not isinstance(scan, Scan | FramedViews):
        return scan
    measured = scan.measured_views().any(1).numpy()
    empty = np.flatnonzero(~measured)
    if not len(empty):
        return scan
    which = "frame {} has" if len(empty) == 1 else "frames {} have"
    note = f"{which.format(listing(empty, most=len(empty)))} no measured views (of 0-{len(measured) - 1})"
    if dict(scan.notes).get(MARKED) == note:
        return scan
    mend = "do not measure there" if measured[-1] else "if the scan was stopped early, --views A:B ends it"
    log.warning("%s, so what the result shows there is not data; %s", note, mend)
    return with_note(scan, MARKED, note)
