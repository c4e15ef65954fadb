"""A stage that jitters shifts each view a little by chance.

The centre of mass tells each view's place across the axis, and the rows' sums tell it along the axis. What is
smooth in time there is the sample's own motion. The rest is jitter only if it is white, and if the detail of
each view then fits its neighbours in angle best. The detector is moved to match, and no view is interpolated.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.centroids import bands_of, centres_of_mass, heights, slid
from mrlr_torch.corrections.significance import FEWEST, SHADED, VISIBLE, significant, spread
from mrlr_torch.corrections.static_image import Still
from mrlr_torch.corrections.whiteness import is_white, white_part
from mrlr_torch.scan.views import Views

BLUR = 1.2
"""Views are compared after a Gaussian of this many bins, which leaves no aliasing."""

SIDE = 256
"""A wide sample's views are matched with a still image at up to this many bins."""

ROUNDS = 6
"""The still image is fitted and the views are matched with it this many times."""

BOLDNESS = 1.5
"""The image takes up a part of each shift, so a step is this many times what it leaves."""


@dataclass(frozen=True, eq=False)
class Jitter(Correction, name="jitter"):
    """Each view shows the sample further on than it should, by one of the `shifts`, in bins and rows."""

    needs_circle = True

    shifts: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        seen = np.flatnonzero(views.seen)
        if min(len(seen), views.bins) < 3 * FEWEST:
            return None
        shifts = np.zeros((len(views), 2))
        some = views.take(seen)
        found = list[str]()
        doubted = list[str]()
        for axis, lines in enumerate(bands_of(some)):
            if lines.shape[-1] < 2 * FEWEST or not (force or (witness := _Neighbours(some, lines)).shake()):
                continue
            places = heights(lines) if axis else _places_across(some, lines)
            white, offset = white_part(places, some.times, None if axis else some.angles)
            if not (force or (spread(white) > VISIBLE and is_white(white) and not witness.share_most(white))):
                continue
            better, best = (True, True) if force else witness.confirm(white, places - white)
            shifts[seen, axis] = (white + offset) * best
            (found if best else doubted).extend([f"{spread(white):.2g} {('bins', 'rows')[axis]}"] * better)
        note = f"aligned the views, which jitter by about {' and '.join(found)}"
        doubt = f"the views may jitter by about {' and '.join(doubted)}, or parts of the sample do" * bool(
            doubted
        )
        return cls(note, shifts, doubt=doubt) if found else doubtful(doubt)

    def applied_to(self, views: Views) -> Views:
        return replace(views, geometry=views.geometry.shifted(*-self.shifts.T))


class _Neighbours:
    """It compares `(views, bands, places)` with what the views on either side in angle predict."""

    def __init__(self, views: Views, lines: NDArray) -> None:
        self.others = views.nearest_in_angle()
        self.lines = gaussian_filter1d(lines, BLUR, mode="nearest")
        before, after = (views.turn(other) + 1e-9 for other in self.others)
        self.share = (before / (before + after))[:, None, None]
        gaps = before + after
        self.close = gaps < FEWEST * max(np.median(gaps), 2 * np.pi / len(gaps))

    def _misfits(self, lines: NDArray) -> tuple[NDArray, NDArray]:
        """Return what the neighbours leave of each view, and the view's slope."""
        before, after = (lines[other] for other in self.others)
        expected = before + self.share * (after - before)
        return (lines - expected)[self.close], np.gradient(lines + expected, axis=-1)[self.close] / 2

    def shake(self) -> bool:
        """Return whether the two halves of each view are displaced from its neighbours alike."""
        left, slopes = self._misfits(gaussian_filter1d(self.lines, BLUR, order=1, mode="nearest"))
        sizes = (slopes**2).sum((0, 1)).cumsum()
        first = sizes < sizes[-1] / 2
        one, other = (
            (left * slopes * half).sum((1, 2)) / ((slopes**2 * half).sum((1, 2)) + 1e-30)
            for half in (first, ~first)
        )
        common = spread(one + other)
        apart = spread(one - other)
        return bool(common > max(2 * VISIBLE, apart * np.exp(significant() * (2 / len(one)) ** 0.5)))

    def share_most(self, shifts: NDArray) -> bool:
        """Return whether these go mostly with the angle, as they do when parts leave the view."""
        shifts = shifts - shifts.mean()
        return bool(
            shifts @ shifts[self.others[1]]
            > max(1 / 2, significant() / len(shifts) ** 0.5) * (shifts @ shifts)
        )

    def confirm(self, shifts: NDArray, motion: NDArray) -> tuple[bool, bool]:
        """Return whether the detail fits these shifts better than none, and than half or twice them.

        The `motion` is undone too if that helps, as it does when the whole sample moves.
        """

        def misfits(places: NDArray) -> NDArray:
            return np.abs(np.diff(self._misfits(slid(self.lines, -places))[0])).sum((1, 2))

        rest = min(0 * motion, motion, key=lambda rest: misfits(shifts + rest).sum())
        once, *others = (misfits(factor * shifts + rest) for factor in (1, 0, 2, 0.5))
        gains = np.stack(others) - once
        clear = gains.mean(1) > significant() * gains.std(1) / len(once) ** 0.5
        return bool(clear[0]), bool(clear[:2].all() and gains[2].mean() > 0)


def _places_across(views: Views, lines: NDArray) -> NDArray:
    """Return how far each view lies from the axis, up to what the sample's own place adds."""
    mean = lines.mean(1)
    if np.percentile(mean[:, [0, -1]], 90, 0).max() < 2 * SHADED * views.peak:
        return centres_of_mass(mean) - views.axis
    still = Still.of(views, views.geometry, SIDE, len(views), len(lines[0]))
    places = np.zeros(len(views))
    images = None
    for _ in range(ROUNDS):
        aligned = (
            torch.from_numpy(slid(still.data[:, 0].transpose(0, 1).numpy(), -places))
            .float()
            .transpose(0, 1)[:, None]
        )
        images, left = still.fit(aligned, images)
        slopes = still.filtered(torch.gradient(still.projector(images), dim=-1)[0])
        places -= (
            BOLDNESS
            * ((left * slopes).sum((0, 1, 3)) / slopes.square().sum((0, 1, 3)).clamp_min(1e-30)).numpy()
        )
    return places * still.factor
