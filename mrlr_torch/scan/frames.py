"""The table that sorts a scan's views into frames."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, listing
from mrlr_torch.limits import require_within

log = logging.getLogger(__name__)

ROUNDING = 1e-4
"""A view's share in a frame is dropped if it is below this, since it comes from rounding the view's phase."""


@dataclass(frozen=True, eq=False)
class Frames:
    """A table of the views in each frame. Frames may differ in length, and a view may be in several.

    Attributes:
        numbers: The views of the first frame, then those of the second, and so on.
        shares: For each entry of `numbers`, a factor on that view's weights in that frame.
        counts: How many views each frame has.
        periodic: Whether the frames are the phases of a cycle.
        instants: Whether each frame was taken at one instant, as far as is known.
    """

    numbers: NDArray
    shares: NDArray
    counts: NDArray
    periodic: bool = False
    instants: bool = False

    @staticmethod
    def in_turn(counts: Sequence[int]) -> "Frames":
        """Return frames of these lengths that follow one another."""
        total = sum(counts)
        instants = len(counts) > 1 and min(counts) == max(counts)
        return Frames(np.arange(total), np.ones(total), np.array(counts), instants=instants)

    @staticmethod
    def windows(numbers: NDArray, size: int, stride: int, cuts: Iterable[int] = ()) -> "Frames":
        """Return windows that slide over a scan's views.

        Args:
            numbers: The views, in the order of acquisition.
            size: The number of views in a window.
            stride: The number of views from the start of one window to that of the next.
            cuts: Places in `numbers` that no window may span, and at which the windows begin anew.
        """
        if size > len(numbers):
            raise InputError(f"a window of {size} views is longer than the scan, which has {len(numbers)}")
        ends = pairwise([0, *cuts, len(numbers)])
        stride = min(stride, len(numbers))
        starts = np.concatenate([np.arange(first, last - size + 1, stride) for first, last in ends])
        require_within(
            "views", len(starts) * size, "frames that share a view each count it, so give a longer --stride"
        )
        require_within("frames", len(starts), "give a longer --stride")
        table = numbers[starts[:, None] + np.arange(size)]
        return Frames(table.flatten(), np.ones(table.size), np.full(len(table), size))

    @staticmethod
    def of_table(table: NDArray) -> "Frames":
        """Return the frames that have the views in each row of a table. -1 fills up a short row."""
        listed = table >= 0
        return Frames(table[listed], np.ones(listed.sum()), listed.sum(1))

    def has_the_views_of(self, other: "Frames") -> bool:
        """Return whether each frame has the same views as the `other` table's frame."""
        return np.array_equal(self.counts, other.counts) and np.array_equal(self.numbers, other.numbers)

    @staticmethod
    def phases(numbers: NDArray, phase: NDArray, count: int) -> "Frames":
        """Return a frame for each phase t / count. A view has linear shares in the two nearest frames.

        Args:
            numbers: The views.
            phase: The place of each of those views in the cycle, in [0, 1).
            count: The number of frames.
        """
        require_within("phases", count, "give fewer with --phases")
        before, beyond = np.divmod(phase.astype(float) * count, 1)
        frames = (before.astype(int)[:, None] + [0, 1]) % count
        shares = np.stack([1 - beyond, beyond], 1)
        shares[shares < ROUNDING] = 0
        shares /= shares.sum(1, keepdims=True)
        views = np.nonzero(shares)[0]
        frames = frames[shares > 0]
        shares = shares[shares > 0]
        counts = np.bincount(frames, minlength=count)
        order = np.argsort(frames, kind="stable")
        if not counts.all():
            empty = listing(np.flatnonzero(counts == 0))
            raise InputError(f"of {count} phases, no view lies near frame {empty}; give fewer with --phases")
        return Frames(numbers[views[order]], shares[order], counts, periodic=True)

    def padded(self, frames: Sequence[int] | None = None) -> tuple[NDArray, NDArray]:
        """Return the numbers and the shares as `(T, views)`, which is how a projector takes them.

        A short frame repeats its own views, with share 0.
        """
        chosen = slice(None) if frames is None else list(frames)
        starts = (self.counts.cumsum() - self.counts)[chosen, None]
        counts = self.counts[chosen, None]
        steps = np.arange(self.counts.max())
        places = starts + steps % counts
        return self.numbers[places], self.shares[places] * (steps < counts)

    def means(self, values: NDArray) -> NDArray:
        """Return each frame's weighted mean, `(T,)`, of `values` that are listed by view."""
        numbers, shares = self.padded()
        shares = shares.astype(np.float64)  # a clock may show millions of seconds
        return np.asarray((values[numbers] * shares).sum(1) / shares.sum(1).clip(min=ROUNDING))

    def warn_of_unused(self, views: int, stride: int) -> None:
        """Warn if these windows, cut with this `stride`, leave some of the scan's `views` unused."""
        if unused := views - len(np.unique(self.numbers)):
            log.warning(
                "%d of the %d views are left over by windows of %d with stride %d, and are not used",
                *(unused, views, self.counts[0], stride),
            )

    def without_copies(self, angles: NDArray, compare: Callable[[NDArray, NDArray], NDArray]) -> "Frames":
        """Return the table with one number for a view that two neighbouring frames both store.

        Windows that were cut before a file was written come without their table. A copy has the angle and
        the values of its original. `compare` tells which pairs of views have the same values.
        """
        numbers = self.numbers.copy()
        for earlier, later in pairwise(np.split(numbers, self.counts.cumsum()[:-1])):
            _, old, new = np.intersect1d(angles[earlier], angles[later], return_indices=True)
            if len(new):
                same = compare(earlier[old], later[new])
                later[new[same]] = earlier[old[same]]
        return replace(self, numbers=numbers)
