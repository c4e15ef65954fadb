"""Zingers are stray photons and faults of the read-out, which make a spike in a single view.

Matter stays, so what makes a spike in one view makes one in the next too, however far it has moved.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.counts import fill_masked
from mrlr_torch.corrections.filters import median, top_hat
from mrlr_torch.corrections.outliers import ECHO, FAINTEST, WIDEST_SPIKE
from mrlr_torch.corrections.significance import CLEAR, FEWEST, significant
from mrlr_torch.errors import listing
from mrlr_torch.scan.views import MOST_GATHERED, Block, Views

SPIKE = 4.0
"""A zinger is this many times as tall as 95% of the bumps on rays that are as dark, which is about 10 σ."""


@dataclass(frozen=True, eq=False)
class Zingers(Correction, name="zingers"):
    """Stray photons and faults of the read-out make `spikes` in one view. Each is a view, row and column."""

    needs_circle = True

    spikes: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        if min(len(views), views.bins) < FEWEST:
            return None
        spikes = np.zeros((0, 3), np.intp)
        doubted = 0
        for sign in (-1, 1):  # bright ones are the usual kind, and make their neighbours look dark
            lone, proved = _lone_spikes(cls("", spikes).applied_to(views) if len(spikes) else views, sign)
            if proved or force:
                spikes = np.r_[spikes, lone]
                spikes = spikes[np.argsort(spikes[:, 0], kind="stable")]
            else:
                doubted += len(lone)
        doubt = f"{doubted} spike(s) may be zingers, or small things that move fast" if doubted else ""
        note = f"masked {len(spikes)} zinger(s), in view(s) {listing(np.unique(spikes[:, 0]))}"
        return cls(note, spikes, doubt=doubt) if len(spikes) else doubtful(doubt)

    def apply(self, block: Block) -> None:
        for place in np.flatnonzero(np.isin(block.numbers, self.spikes[:, 0])):
            first, last = np.searchsorted(self.spikes[:, 0], block.numbers[place] + np.arange(2))
            rows, columns = (self.spikes[first:last, 1:] - [block.rows.start, 0]).T
            inside = (rows >= 0) & (rows < len(block.rows))
            block.weights[place, rows[inside], columns[inside]] = 0
            fill_masked(block.values[place : place + 1], block.weights[place : place + 1] > 0)


def _bumps(values: NDArray, sign: int, axis: int) -> NDArray:
    """Return the top-hat transform: how far each value stands out from all that is wider than a spike."""
    return top_hat(values, WIDEST_SPIKE + 1, sign, axis)


def _usual_bumps(views: Views, sign: int) -> tuple[NDArray, NDArray]:
    """Return the bump that each pixel has in every view, and a curve from a ray's level to its noise.

    The curve gives the height that 95% of the other bumps stay under. It rises in the shadow.
    """
    numbers = views.sample()
    stripes = []
    some = []
    step = 1 + len(numbers) * len(views.rows) * views.bins // MOST_GATHERED
    for band in views.bands(numbers):
        heights = _bumps(band.values, sign, 2)
        stripes.append(median(heights))
        both = np.stack([band.values - sign * heights, heights - stripes[-1]])
        some.append(both.reshape(2, -1)[:, ::step].copy())
    levels, heights = np.concatenate(some, 1)
    classes = np.array_split(np.argsort(levels), np.clip(len(levels) // 500, 1, 16))
    return np.concatenate(stripes), np.transpose(
        [(levels[n].mean(), np.percentile(heights[n], 95)) for n in classes]
    )


def _lone_spikes(views: Views, sign: int) -> tuple[NDArray, bool]:
    """Return the spikes that the neighbouring views lack, as `(spikes, 3)`, and whether they are proved."""
    stripes, curve = _usual_bumps(views, sign)
    numbers = np.arange(len(views))
    least = FAINTEST * views.peak
    in_time = np.abs(numbers - 1), len(views) - 1 - np.abs(len(views) - 2 - numbers)
    neighbours = [(others, views.turn(others)) for others in (*in_time, *views.nearest_in_angle())]

    tall = len(views.rows) > 2 * WIDEST_SPIKE
    lowest_limit = max(SPIKE * curve[1].min(), least)

    def heights_of(values: NDArray) -> NDArray:
        heights = _bumps(values, sign, 2) - stripes
        return np.minimum(heights, _bumps(values, sign, 1)) if tall else heights

    def spikes_in(block: Block) -> Iterator[tuple]:
        """Yield each one's view, row, column and height, the level beneath it, and the limit that it passes.

        Few values stand out along their row, so only their columns are looked along.
        """
        across = _bumps(block.values, sign, 2)
        at = np.unravel_index(np.flatnonzero(across > lowest_limit + stripes), across.shape)
        places, rows, columns = at
        heights = across[at] - stripes[rows, columns]
        if tall and len(places):
            lines, which = np.unique(places * views.bins + columns, return_inverse=True)
            upright = block.values[lines // views.bins, :, lines % views.bins]
            heights = np.minimum(heights, _bumps(upright[None], sign, 2)[0, which, rows])
        beneath = block.values[at] - sign * across[at]
        limits = np.maximum(SPIKE * np.interp(beneath, *curve), least)
        chosen = (heights > limits) & (block.weights[at] > 0)
        facts = block.numbers[places], rows, columns, heights, beneath, limits
        return zip(*(fact[chosen] for fact in facts), strict=True)

    @lru_cache(len(neighbours) + 1)
    def look(view: int) -> tuple[NDArray, NDArray]:
        values = views.read([view]).values
        return values[0], heights_of(values)[0]

    @cache
    def air(view: int) -> float:
        return min(np.percentile(look(view)[0], 5), 0)

    def echoes(view: int, turn: float, row: int, column: int, height: float, beneath: float) -> bool:
        reach = WIDEST_SPIKE + round(min(turn, 2) * views.bins / 2)  # as far as a point can travel
        window = slice(max(0, row - 1), row + 2), slice(max(0, column - reach), column + reach + 1)
        values, heights = look(view)
        near = reach <= 2 * WIDEST_SPIKE and (sign * (values[window] - beneath)).max() > height / 2
        return near or heights[window].max() > ECHO * height

    def is_negative(view: int, row: int, column: int, height: float, beneath: float, limit: float) -> bool:
        value = look(view)[0][row, column]
        return value < -limit and value < air(view) - limit

    def is_lone(view: int, *spike: Any) -> bool:
        heard = (echoes(others[view], turns[view], *spike[:-1]) for others, turns in neighbours)
        return is_negative(view, *spike) or sum(heard) < 2

    found = [spike for block in views.blocks() for spike in spikes_in(block)]
    # Details can add up to a low spike by chance, so at least one has to be clearly taller.
    certain = any(is_lone(*spike) for spike in found if spike[3] > CLEAR * spike[-1])
    if not (lone := [spike for spike in found if certain and is_lone(*spike)]):
        return np.zeros((0, 3), np.intp), False
    places = np.array([spike[:3] for spike in lone], np.intp)
    sizes = np.array([spike[3] for spike in lone])
    if any(is_negative(*spike) for spike in lone):
        return places, True
    edges = views.each(lambda block: block.values[..., [0, -1]].mean(1), views.sample()).mean(0)
    if sign > 0 and edges.max() > least:
        return places, False  # the sample is wider than the detector, so its matter can come and go

    def masses(block: Block) -> NDArray:
        """Return the mass of each view's bumps that are at all like those spikes, and that of all of it."""
        heights = heights_of(block.values)
        alike = np.where(heights > ECHO * np.median(sizes), heights, 0)
        return np.stack([alike.sum((1, 2)), sign * block.values.sum((1, 2), float)], 1)

    return places, _come_and_go(places, sizes, *views.each(masses).T)


def _come_and_go(places: NDArray, sizes: NDArray, bumps: NDArray, totals: NDArray) -> bool:
    """Return whether the spikes add to the mass of their views, which matter would keep from view to view.

    A bead keeps the mass of a view's `bumps`. A foil that is seen edge on keeps only the view's `totals`.
    """
    from scipy.spatial import KDTree  # it takes a while to import

    tree = KDTree(places * [WIDEST_SPIKE, 1, 1])
    first, second = tree.query_pairs(WIDEST_SPIKE - 1, output_type="ndarray").T
    chance = 2 * (sizes @ sizes + 2 * sizes[first] @ sizes[second])  # a spike may have several pixels
    own = np.bincount(places[:, 0], sizes, len(bumps))
    steps = own - np.roll(own, 1)

    def share(masses: NDArray) -> tuple[float, float]:
        """Return how much of the spikes' mass comes and goes with them, and how far that may be off."""
        changes = masses - np.roll(masses, 1)
        found = steps @ changes / chance
        scatter = np.std(np.delete(changes - found * steps, 0))
        return found, significant() * scatter * np.linalg.norm(steps) / chance

    of_bumps, play = share(bumps)
    of_totals, total_play = share(totals)
    return of_bumps > max(0.5, play) and (of_totals > 0.5 or of_totals + total_play > 1)
