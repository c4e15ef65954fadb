"""The views of a scan follow one another, and are read a block at a time."""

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

FEWEST_SAMPLED = 16
"""A sample has at least this many views, so that a median over them ignores an odd one."""

MOST_GATHERED = 1 << 22
"""An estimate takes at most this many values into memory at once, whatever memory there is. That keeps it the
same in a run in pieces as in a whole one."""

Fetch = Callable[[NDArray, range], tuple[NDArray, NDArray]]
"""It returns new arrays with the values and the weights of these views, on these rows."""


@dataclass(frozen=True, eq=False)
class Block:
    """A block has some rows of some views, in memory.

    Attributes:
        values: Line integrals, `(views, rows, bins)`. Those of weight 0 are interpolated.
        weights: Factors on the squared residuals, of the same shape.
        numbers, rows: Which views and rows of the `source` these are.
    """

    values: NDArray
    weights: NDArray
    numbers: NDArray
    rows: range
    source: "Views"


@dataclass(frozen=True, eq=False)
class Views:
    """It has each view once, in the order of acquisition. Whether they lie in memory or a file does not show.

    Attributes:
        geometry: It has one frame, with all the views.
        times: When each was taken, counted in views.
        seen: Which of them have any ray that counts.
        phase: The place of each in the cycle of a periodic motion, if that is known.
    """

    fetch: Fetch
    geometry: Geometry
    times: NDArray
    seen: NDArray
    phase: NDArray | None = None

    @staticmethod
    def of(values: NDArray, weights: NDArray, geometry: Geometry) -> "Views":
        """Return the views in two arrays `(views, rows, bins)`."""
        fetch = partial(from_arrays, values, weights)
        return Views(fetch, geometry, np.arange(len(values)), np.asarray(weights.any((1, 2))))

    def __len__(self) -> int:
        return self.geometry.views

    @property
    def rows(self) -> range:
        return range(self.geometry.rows or 1)

    @property
    def bins(self) -> int:
        return self.geometry.bins

    @property
    def angles(self) -> NDArray:
        """They grow in the sense in which the bins count."""
        return self.geometry.angles_rad[0] * (-1 if self.geometry.orbit.mirrored else 1)

    @property
    def axis(self) -> float:
        """The rotation axis faces this column."""
        return self.geometry.orbit.column

    @property
    def focus(self) -> float | None:
        """A point source is this many bins from the detector. A parallel beam has none."""
        return self.geometry.orbit.focus

    @cached_property
    def peak(self) -> float:
        """The sample's shadow typically rises this far within a view, or above 0. It is the data's scale."""
        low, high = self.each(lambda b: np.percentile(b.values, [2, 98], axis=(1, 2)).T, self.sample()).T
        return float(np.median(np.maximum(high, high - low)))

    def read(self, numbers: Any = None, rows: range | None = None) -> Block:
        """Return a copy of these views on these rows. The default is all of either."""
        numbers = np.asarray(range(len(self)) if numbers is None else numbers)
        rows = rows or self.rows
        return Block(*self.fetch(numbers, rows), numbers, rows, self)

    def blocks(self, numbers: Any = None, rows: range | None = None) -> Iterator[Block]:
        """Yield the same, a few views at a time."""
        numbers = np.arange(len(self)) if numbers is None else numbers
        rows = rows or self.rows
        for run in runs(range(len(numbers)), per_block(len(rows) * self.bins)):
            yield self.read(numbers[as_slice(run)], rows)

    def bands(self, numbers: NDArray) -> Iterator[Block]:
        """Yield these views, a few rows at a time."""
        return (self.read(numbers, rows) for rows in runs(self.rows, per_block(len(numbers) * self.bins)))

    def each(self, measure: Callable[[Block], NDArray], numbers: Any = None, rows: Any = None) -> NDArray:
        """Return what `measure` gives for each view of a block, for all of these views."""
        return np.concatenate([np.array(measure(block)) for block in self.blocks(numbers, rows)])

    def mean(self, numbers: NDArray, rows: range) -> NDArray:
        """Return the mean of these views on these rows."""
        sums = (block.values.sum(0, dtype=np.float64) for block in self.blocks(numbers, rows))
        return np.asarray(sum(sums)) / len(numbers)

    def sample(self, among: NDArray | None = None) -> NDArray:
        """Return the numbers of evenly spaced views that have about `SAMPLE` values."""
        numbers = np.arange(len(self)) if among is None else np.flatnonzero(among)
        size = len(numbers) * len(self.rows) * self.bins
        return numbers[:: max(1, min(size // SAMPLE, len(numbers) // FEWEST_SAMPLED))]

    def gather(self, numbers: NDArray) -> tuple[NDArray, NDArray]:
        """Return the values of these views on as many rows as `MOST_GATHERED` allows, and those rows."""
        count = np.clip(MOST_GATHERED // (len(numbers) * self.bins), 1, len(self.rows))
        rows = np.linspace(0, self.rows[-1], count).round().astype(int)
        rows = rows if count > 2 else (2 * np.arange(count) + 1) * len(self.rows) // (2 * count)
        return self.each(lambda block: block.values[:, rows], numbers), rows

    def are_equal(self, ones: NDArray, others: NDArray) -> NDArray:
        """Return which of these pairs of views have the same values."""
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
        """Return, for each view, the other seen views that come before and after it on the circle."""
        order = np.argsort(self.angles % (2 * np.pi), kind="stable")
        seen = self.seen[order]
        ring = order[seen]
        rank = np.empty(len(order), int)
        rank[order] = np.cumsum(seen) - seen
        return ring[rank - 1], ring[(rank + self.seen) % len(ring)]

    def turn(self, others: NDArray) -> NDArray:
        """Return the angle between each view and another, from 0 to π."""
        return np.abs((self.angles[others] - self.angles + np.pi) % (2 * np.pi) - np.pi)


def from_arrays(values: NDArray, weights: NDArray, numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
    """With its arrays bound, this is a `Fetch`."""
    return values[numbers, as_slice(rows)], weights[numbers, as_slice(rows)]


def _renumbered(fetch: Fetch, chosen: NDArray, numbers: NDArray, rows: range) -> tuple[NDArray, NDArray]:
    return fetch(chosen[numbers], rows)
