"""Interpolate the open beam to the time of each view."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.significance import HARMLESS
from mrlr_torch.errors import listing
from mrlr_torch.numerics.blocks import Sliceable, blocks

BLANK = 0.5
"""A flat field was taken without beam if its level is under this share of that of the brighter half."""

LEVEL_CHANGE_DEVIATIONS = 3
"""Two halves of the flat fields differ if their levels are this many standard deviations apart."""

END_PARTS = 8
"""The beam at each end of the scan is measured in the first or last of this many parts of the views."""

MAX_END_VIEWS = 16
"""The beam at each end of the scan is measured in at most this many views."""

OPEN_BEAM_PERCENTILE = 90
"""This percentile of a view's counts stands for the open beam."""


@dataclass(frozen=True, eq=False)
class Flats:
    """Flat fields at known places in a scan, between which the open beam is interpolated.

    Attributes:
        images: The flat fields, `(n, rows, bins)`.
        places: `(n,)`, the number of views that were taken before each flat field.
        note: What was corrected in the flat fields, for the log.
        blank: The numbers of the stored flat fields that were taken without beam, and are left out.
    """

    images: NDArray
    places: NDArray
    note: str | None = None
    blank: tuple[int, ...] = ()

    def at(self, first: int, count: int) -> NDArray:
        """Return the open beam at the times of `count` views, which begin with view `first`."""
        if len(self.images) == 1:
            return self.images[0]
        views = first + 0.5 + np.arange(count)
        shares = np.stack([np.interp(views, self.places, one) for one in np.eye(len(self.images))], 1)
        return np.tensordot(shares.astype(np.float32), self.images, 1)


def mean_image(images: Sliceable) -> NDArray:
    """Return the mean of `(n, rows, bins)` images, which are read a block at a time."""
    total = sum(images[index].sum(0, dtype=np.float64) for index in blocks(images.shape))
    return np.asarray(total / images.shape[0], dtype=np.float32)


def estimate_flats(
    flats: Sliceable, places: NDArray | None, dark: NDArray | None, views: Sliceable, correct: bool
) -> Flats:
    """Return the flat fields by which to divide a scan's counts.

    Args:
        flats: The stored flat fields, `(n, rows, bins)`.
        places: `(n,)`, the number of views before each flat field, or None if the file does not say.
        dark: The dark field, if there is one.
        views: The scan's counts, `(views, rows, bins)`.
        correct: Whether to leave out blank flat fields, and to keep apart those from different times.
            Otherwise the result is the mean of all.
    """
    plain = Flats(mean_image(flats)[None], np.zeros(1))
    if not correct or flats.shape[0] == 1:
        return plain
    floor = 0 if dark is None else np.nanmedian(dark)
    levels = np.concatenate([np.nanmedian(flats[index], (1, 2)) for index in blocks(flats.shape)]) - floor
    lit = levels > BLANK * np.median(levels[levels >= np.median(levels)])
    if not lit.any():
        return plain
    notes = [] if lit.all() else [f"left out the blank flat(s) {listing(np.flatnonzero(~lit))}"]
    if places is None:
        places = _guess_places(levels, lit, views, floor)
    times = np.unique(places[lit])
    beams = np.array([levels[lit & (places == time)].mean() for time in times])
    if np.ptp(beams) > HARMLESS * beams.max():
        notes.append(f"followed the beam between flats, which go from 100% to {beams[-1] / beams[0]:.1%}")
    elif notes:
        places = np.zeros_like(places)
        times = np.zeros(1)
    else:
        return plain

    def mean(chosen: NDArray) -> NDArray:
        total = sum(flats[n : n + 1,][0] for n in np.flatnonzero(chosen))
        return np.asarray(total) / chosen.sum()

    images = np.stack([mean(lit & (places == time)) for time in times]).astype(np.float32)
    return Flats(images, times, "; ".join(notes), tuple(np.flatnonzero(~lit).tolist()))


def _guess_places(levels: NDArray, lit: NDArray, views: Sliceable, floor: float) -> NDArray:
    """Return the number of views before each flat field, for a file that does not say.

    The second half of the flat fields is put after the scan if the halves differ in level as the first and
    the last views do. Otherwise all are put before it. `lit` marks those that were taken with the beam on.
    """
    after = np.arange(len(levels)) >= len(levels) / 2
    count = views.shape[0]
    early = levels[lit & ~after]
    late = levels[lit & after]
    if not len(early) or not len(late):
        return np.zeros(len(levels))
    if abs(late.mean() - early.mean()) < LEVEL_CHANGE_DEVIATIONS * max(early.std(), late.std()):
        return np.zeros(len(levels))

    def beam_in(numbers: range) -> np.floating:
        return np.mean([np.nanpercentile(views[n : n + 1,], OPEN_BEAM_PERCENTILE) - floor for n in numbers])

    end_views = max(1, min(count // END_PARTS, MAX_END_VIEWS))
    change_of_views = beam_in(range(count - end_views, count)) / beam_in(range(end_views)) - 1
    change_of_flats = late.mean() / early.mean() - 1
    agree = abs(change_of_views - change_of_flats) < abs(change_of_flats) / 2
    return after * count * agree
