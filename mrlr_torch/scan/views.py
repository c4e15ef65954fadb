"""The views of an X-ray scan, in the order of acquisition, which are read a block at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.geometry import Geometry
from mrlr_torch.numerics.blocks import as_slice, per_block, runs

SAMPLE = 1 << 20
"""This many values are enough for a statistic of the whole scan."""

PEAK_PERCENTILES = (2, 98)
"""These percentiles of a view stand for its low and its high line integral in `Views.peak`."""

FEWEST_SAMPLED = 16
"""`Views.sample` picks at least this many views, so that a median over them ignores an odd one."""

MOST_GATHERED = 1 << 22
"""An estimate takes at most this many values into memory at once.

The limit ignores how much memory is free, so that a run in pieces makes the same estimate as a whole one.
"""

Fetch = Callable[[NDArray, range], tuple[NDArray, NDArray]]
"""A function from view numbers and rows to new arrays of their values and weights, `(views, rows, bins)`."""


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of some views, in memory.

    Attributes:
        values: Line integrals, `(views, rows, bins)`. Values of weight 0 are interpolated.
        weights: Factors on the squared residuals, of the same shape.
        numbers: The numbers of the block's views in the `source`.
        rows: The block's rows in the `source`.
        source: The views from which the block was read.
    """

    values: NDArray
    weights: NDArray
    numbers: NDArray
    rows: range
    source: "Views"


@dataclass(frozen=True, eq=False)
class Views:
    """Each view of an X-ray scan once, in the order of acquisition, whether in memory or in a file.

    Attributes:
        fetch: The function that reads the values and weights of some views on some rows.
        geometry: The geometry of all the views, as one frame.
        times: `(views,)`, when each view was taken, counted in views.
        seen: `(views,)`, whether each view has any ray with a weight above 0.
        phase: `(views,)`, the place of each view in the cycle of a periodic motion, if that is known.
    """

    fetch: Fetch
    geometry: Geometry
    times: NDArray
    seen: NDArray
    phase: NDArray | None = None

    @staticmethod
    def of(values: NDArray, weights: NDArray, geometry: Geometry) -> "Views":
        """Return views that are held in memory.

        Args:
            values: Line integrals, `(views, rows, bins)`.
            weights: Factors on the squared residuals, of the same shape.
            geometry: The geometry of all the views, as one frame.
        """
        fetch = partial(from_arrays, values, weights)
        return Views(fetch, geometry, np.arange(len(values)), np.asarray(weights.any((1, 2))))

    def __len__(self) -> int:
        return self.geometry.views

    @property
    def rows(self) -> range:
        """The detector's rows. A 2D scan has one."""
        return range(self.geometry.rows or 1)

    @property
    def bins(self) -> int:
        """The number of the detector's columns."""
        return self.geometry.bins

    @property
    def angles(self) -> NDArray:
        """The views' angles in radians, negated if the bins count against the sense of rotation."""
        return self.geometry.angles_rad[0] * (-1 if self.geometry.orbit.mirrored else 1)

    @property
    def axis(self) -> float:
        """The centre of rotation: the column of the detector that the rotation axis faces."""
        return self.geometry.orbit.column

    @property
    def focus(self) -> float | None:
        """The distance from the source to the detector, in bins, or None in a parallel beam."""
        return self.geometry.orbit.focus

    @cached_property
    def peak(self) -> float:
        """The scale of the data: the height of the sample's projection in the median view.

        The height counts from 0, or from the view's low line integral if that is negative.
        """

        def ends(block: Block) -> NDArray:
            return np.percentile(block.values, PEAK_PERCENTILES, axis=(1, 2)).T

        low, high = self.each(ends, self.sample()).T
        return float(np.median(np.maximum(high, high - low)))

    def read(self, numbers: Any = None, rows: range | None = None) -> Block:
        """Return a copy of some views on some rows.

        Args:
            numbers: The views' numbers. The default is all views.
            rows: The detector's rows. The default is all rows.
        """
        numbers = np.asarray(range(len(self)) if numbers is None else numbers)
        rows = rows or self.rows
        return Block(*self.fetch(numbers, rows), numbers, rows, self)

    def blocks(self, numbers: Any = None, rows: range | None = None) -> Iterator[Block]:
        """Yield what `read` returns for these views and rows, a few views at a time."""
        numbers = np.arange(len(self)) if numbers is None else numbers
        rows = rows or self.rows
        for run in runs(range(len(numbers)), per_block(len(rows) * self.bins)):
            yield self.read(numbers[as_slice(run)], rows)

    def bands(self, numbers: NDArray) -> Iterator[Block]:
        """Yield these views, a few rows at a time."""
        return (self.read(numbers, rows) for rows in runs(self.rows, per_block(len(numbers) * self.bins)))

    def each(
        self, measure: Callable[[Block], NDArray], numbers: Any = None, rows: range | None = None
    ) -> NDArray:
        """Measure each view, a block at a time, and return the results along the first axis.

        Args:
            measure: A function from a block to an array with one entry for each of the block's views.
            numbers: The views' numbers. The default is all views.
            rows: The detector's rows. The default is all rows.
        """
        return np.concatenate([np.array(measure(block)) for block in self.blocks(numbers, rows)])

    def mean(self, numbers: NDArray, rows: range) -> NDArray:
        """Return the mean of these views on these rows, `(rows, bins)`."""
        sums = (block.values.sum(0, dtype=np.float64) for block in self.blocks(numbers, rows))
        return np.asarray(sum(sums)) / len(numbers)

    def sample(self, among: NDArray | None = None) -> NDArray:
        """Return the numbers of evenly spaced views that have about `SAMPLE` values in all.

        Args:
            among: `(views,)`, a mask of the views to choose from. The default is all views.
        """
        numbers = np.arange(len(self)) if among is None else np.flatnonzero(among)
        size = len(numbers) * len(self.rows) * self.bins
        return numbers[:: max(1, min(size // SAMPLE, len(numbers) // FEWEST_SAMPLED))]

    def gather(self, numbers: NDArray) -> tuple[NDArray, NDArray]:
        """Return the values of these views on as many rows as `MOST_GATHERED` allows, and those rows."""
        count = np.clip(MOST_GATHERED // (len(numbers) * self.bins), 1, len(self.rows))
        if count > 2:
            rows = np.linspace(0, self.rows[-1], count).round().astype(int)
        else:  # the middle of the detector, or of each half
            rows = (2 * np.arange(count) + 1) * len(self.rows) // (2 * count)
        return self.each(lambda block: block.values[:, rows], numbers), rows

    def are_equal(self, ones: NDArray, others: NDArray) -> NDArray:
        """Return whether each view in `ones` has the same values as its partner in `others`."""
        pairs = zip(self.blocks(ones), self.blocks(others), strict=True)
        return np.concatenate([(one.values == other.values).all((1, 2)) for one, other in pairs])

    def take(self, numbers: NDArray) -> "Views":
        """Return these views alone, with their times."""
        phase = None if self.phase is None else self.phase[numbers]
        fetch = partial(_renumbered, self.fetch, numbers)
        return Views(fetch, self.geometry.take(numbers), self.times[numbers], self.seen[numbers], phase)

    def held(self) -> "Views":
        """Return the same views in memory."""
        return replace(self, fetch=partial(from_arrays, *self.fetch(np.arange(len(self)), self.rows)))

    def nearest_in_angle(self) -> tuple[NDArray, NDArray]:
        """Return, for each view, the numbers of the two seen views before and after it on the circle."""
        order = np.argsort(self.angles % (2 * np.pi), kind="stable")
        seen = self.seen[order]
        ring = order[seen]
        rank = np.empty(len(order), int)
        rank[order] = np.cumsum(seen) - seen
        return ring[rank - 1], ring[(rank + self.seen) % len(ring)]

    def turn(self, others: NDArray) -> NDArray:
        """Return the angle, from 0 to π, between each view and the view that `others` lists for it."""
        return np.abs((self.angles[others] - self.angles + np.pi) % (2 * np.pi) - np.pi)


def from_arrays(values: NDArray, weights: NDArray, numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
    """Return some views and rows of two arrays. With the arrays bound, this function is a `Fetch`."""
    return values[numbers, as_slice(rows)], weights[numbers, as_slice(rows)]


def _renumbered(fetch: Fetch, chosen: NDArray, numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
    return fetch(chosen[numbers], rows)
