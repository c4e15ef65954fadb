"""Interpolate the open beam to the time of each view."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.significance import FEWEST, HARMLESS
from mrlr_torch.errors import listing
from mrlr_torch.numerics.blocks import Sliceable, blocks

BLANK = 0.5
"""A flat with under this share of the beam that the brighter ones show was taken without it."""


@dataclass(frozen=True, eq=False)
class Flats:
    """It holds images `(n, rows, bins)` and the number of views before each, and interpolates the beam."""

    images: NDArray
    places: NDArray
    note: str | None = None

    def at(self, first: int, count: int) -> NDArray:
        """Return the open beam at the times of these views."""
        if len(self.images) == 1:
            return self.images[0]
        views = first + 0.5 + np.arange(count)
        shares = np.stack([np.interp(views, self.places, one) for one in np.eye(len(self.images))], 1)
        return np.tensordot(shares.astype(np.float32), self.images, 1)


def mean_image(images: Sliceable) -> NDArray:
    """Return the mean of `(n, rows, bins)`."""
    total = sum(images[index].sum(0, dtype=np.float64) for index in blocks(images.shape))
    return np.asarray(total / images.shape[0], dtype=np.float32)


def estimate_flats(
    flats: Sliceable, places: NDArray | None, dark: NDArray | None, views: Sliceable, correct: bool
) -> Flats:
    """Return their mean. With `correct`, blank ones are left out, and those of other times are kept apart."""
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
    return Flats(images, times, "; ".join(notes))


def _guess_places(levels: NDArray, lit: NDArray, views: Sliceable, floor: float) -> NDArray:
    """Put half of the flats after the scan, if the halves differ in level as the first and last views do."""
    after = np.arange(len(levels)) >= len(levels) / 2
    count = views.shape[0]
    halves = levels[lit & ~after], levels[lit & after]
    if not all(map(len, halves)) or abs(np.diff([h.mean() for h in halves])) < 3 * max(map(np.std, halves)):
        return np.zeros(len(levels))
    some = max(1, min(count // FEWEST, 2 * FEWEST))
    ends = [
        np.mean([np.nanpercentile(views[n : n + 1,], 90) - floor for n in numbers])
        for numbers in (range(some), range(count - some, count))
    ]
    change = halves[1].mean() / halves[0].mean() - 1
    return after * count * (abs(ends[1] / ends[0] - 1 - change) < abs(change) / 2)
