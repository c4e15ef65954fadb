"""Find zingers: stray photons and faults of the read-out, which make a spike in a single view.

A detail of the sample that makes a spike in one view makes one in the next too, however far it has moved.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.counts import fill_masked
from mrlr_torch.corrections.effects import effect_of_spikes
from mrlr_torch.corrections.filters import median, top_hat
from mrlr_torch.corrections.outliers import FAINTEST, WIDEST_SPIKE
from mrlr_torch.corrections.significance import FEWEST, significant
from mrlr_torch.errors import listing
from mrlr_torch.scan.views import MOST_GATHERED, Block, Views

SPIKE = 4.0
"""A zinger is this many times as tall as the usual bump on rays that are as dark, which is about 10 σ."""

USUAL_BUMP_PERCENTILE = 95
"""The usual bump is this percentile of the bumps' heights."""

RAYS_A_CLASS = 500
"""The usual bump is measured in classes of rays that are about as dark, each with this many rays or more."""

MAX_CLASSES = 16
"""The rays are sorted into at most this many classes by their line integrals."""

CERTAIN_HEIGHT = 2.0
"""Details can add up to a low spike by chance, so one spike must be this many times as tall as its limit."""

ECHO = 0.3
"""A real detail shows in the neighbouring views too, with at least this share of its height."""

MIN_ECHOES = 2
"""A real detail shows in at least this many of a view's four neighbours, two in time and two in angle."""

ALIKE_HEIGHT = 0.3
"""A bump counts as being like the spikes if it has more than this share of their median height."""

AIR_PERCENTILE = 5
"""This percentile of a view's line integrals stands for air."""

MIN_TRANSIENT_SHARE = 0.5
"""Spikes are zingers only if more than this share of their mass comes and goes with them."""


class _Spike(NamedTuple):
    """One pixel that stands out in one view.

    Attributes:
        height: How far the pixel stands out, as a line integral.
        beneath: The line integral that the pixel would have without the spike.
        limit: The height from which a bump on such a ray counts as a spike.
    """

    view: int
    row: int
    column: int
    height: float
    beneath: float
    limit: float


@dataclass(frozen=True, eq=False)
class Zingers(Correction, name="zingers"):
    """Spikes in single views, from stray photons and faults of the read-out, which are masked out.

    Attributes:
        spikes: `(n, 3)`, the view, row and column of each masked pixel, sorted by view.
    """

    needs_circle = True

    spikes: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        if min(len(views), views.bins) < FEWEST:
            return None
        spikes = np.zeros((0, 3), np.intp)
        doubted: list[float] = []
        for sign in (-1, 1):  # bright ones are the usual kind, and make their neighbours look dark
            mended = cls("", spikes).applied_to(views) if len(spikes) else views
            lone, heights, proved = _lone_spikes(mended, sign)
            if proved or force:
                spikes = np.r_[spikes, lone]
                spikes = spikes[np.argsort(spikes[:, 0], kind="stable")]
            else:
                doubted += heights.tolist()
        doubt = f"{len(doubted)} spike(s) may be zingers, or small things that move fast" if doubted else ""
        effect = effect_of_spikes(views, np.array(doubted)) if doubted else 0.0
        note = f"masked {len(spikes)} zinger(s), in view(s) {listing(np.unique(spikes[:, 0]))}"
        return cls(note, spikes, doubt=doubt, effect=effect) if len(spikes) else doubtful(doubt, effect)

    def apply(self, block: Block) -> None:
        for place in np.flatnonzero(np.isin(block.numbers, self.spikes[:, 0])):
            first, last = np.searchsorted(self.spikes[:, 0], block.numbers[place] + np.arange(2))
            rows, columns = (self.spikes[first:last, 1:] - [block.rows.start, 0]).T
            inside = (rows >= 0) & (rows < len(block.rows))
            block.weights[place, rows[inside], columns[inside]] = 0
            fill_masked(block.values[place : place + 1], block.weights[place : place + 1] > 0)


def _bumps(values: NDArray, sign: int, axis: int) -> NDArray:
    """Return the top-hat transform: how far each value stands out from all that is wider than a spike.

    Here and below, a `sign` of 1 looks for dark spikes, and -1 for bright ones.
    """
    return top_hat(values, WIDEST_SPIKE + 1, sign, axis)


def _usual_bumps(views: Views, sign: int) -> tuple[NDArray, NDArray]:
    """Return the bump that each pixel has in every view, and a curve from a ray's level to its noise.

    The curve is `(2, points)`: line integrals, and the height of the usual bump on such rays without the
    pixel's own. The curve rises behind the sample, where there are fewer counts.
    """
    numbers = views.sample()
    stripes = []
    sampled = []
    step = 1 + len(numbers) * len(views.rows) * views.bins // MOST_GATHERED
    for band in views.bands(numbers):
        heights = _bumps(band.values, sign, 2)
        stripes.append(median(heights))
        levels_and_heights = np.stack([band.values - sign * heights, heights - stripes[-1]])
        sampled.append(levels_and_heights.reshape(2, -1)[:, ::step].copy())
    levels, heights = np.concatenate(sampled, 1)
    classes = np.array_split(np.argsort(levels), np.clip(len(levels) // RAYS_A_CLASS, 1, MAX_CLASSES))
    points = [(levels[rays].mean(), np.percentile(heights[rays], USUAL_BUMP_PERCENTILE)) for rays in classes]
    return np.concatenate(stripes), np.transpose(points)


def _lone_spikes(views: Views, sign: int) -> tuple[NDArray, NDArray, bool]:
    """Return the spikes `(spikes, 3)` that neighbouring views lack, their heights, and if they are proved."""
    stripes, curve = _usual_bumps(views, sign)
    numbers = np.arange(len(views))
    least = FAINTEST * views.peak
    earlier = np.abs(numbers - 1)  # mirrored at the ends of the scan
    later = len(views) - 1 - np.abs(len(views) - 2 - numbers)
    neighbours = [(others, views.turn(others)) for others in (earlier, later, *views.nearest_in_angle())]

    tall = len(views.rows) > 2 * WIDEST_SPIKE
    lowest_limit = max(SPIKE * curve[1].min(), least)

    def heights_of(values: NDArray) -> NDArray:
        heights = _bumps(values, sign, 2) - stripes
        return np.minimum(heights, _bumps(values, sign, 1)) if tall else heights

    def spikes_in(block: Block) -> Iterator[_Spike]:
        """Yield a block's spikes. Few values stand out along their row, so only their columns are tested."""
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
        fields = block.numbers[places], rows, columns, heights, beneath, limits
        return map(_Spike, *(field[chosen] for field in fields))

    @lru_cache(len(neighbours) + 1)
    def values_and_heights(view: int) -> tuple[NDArray, NDArray]:
        values = views.read([view]).values
        return values[0], heights_of(values)[0]

    @cache
    def air(view: int) -> float:
        return min(np.percentile(values_and_heights(view)[0], AIR_PERCENTILE), 0)

    def has_echo(spike: _Spike, view: int, turn: float) -> bool:
        """Return whether a `view` that is `turn` radians from the spike's own shows the spike too."""
        reach = WIDEST_SPIKE + round(min(turn, 2) * views.bins / 2)  # as far as a point can travel
        rows = slice(max(0, spike.row - 1), spike.row + 2)
        columns = slice(max(0, spike.column - reach), spike.column + reach + 1)
        values, heights = values_and_heights(view)
        hardly_turned = reach <= 2 * WIDEST_SPIKE
        if hardly_turned and (sign * (values[rows, columns] - spike.beneath)).max() > spike.height / 2:
            return True
        return heights[rows, columns].max() > ECHO * spike.height

    def is_brighter_than_air(spike: _Spike) -> bool:
        value = values_and_heights(spike.view)[0][spike.row, spike.column]
        return value < -spike.limit and value < air(spike.view) - spike.limit

    def is_lone(spike: _Spike) -> bool:
        echoes = (has_echo(spike, others[spike.view], turns[spike.view]) for others, turns in neighbours)
        return is_brighter_than_air(spike) or sum(echoes) < MIN_ECHOES

    found = [spike for block in views.blocks() for spike in spikes_in(block)]
    if not any(is_lone(spike) for spike in found if spike.height > CERTAIN_HEIGHT * spike.limit):
        return np.zeros((0, 3), np.intp), np.zeros(0), False
    lone = [spike for spike in found if is_lone(spike)]
    places = np.array([(spike.view, spike.row, spike.column) for spike in lone], np.intp)
    sizes = np.array([spike.height for spike in lone])
    if any(map(is_brighter_than_air, lone)):
        return places, sizes, True
    edges = views.each(lambda block: block.values[..., [0, -1]].mean(1), views.sample()).mean(0)
    if sign > 0 and edges.max() > least:
        return places, sizes, False  # the sample is wider than the detector, so its parts can come and go

    def masses(block: Block) -> NDArray:
        """Return `(views, 2)`: the sum of each view's bumps that are like the spikes, and its total."""
        heights = heights_of(block.values)
        alike = np.where(heights > ALIKE_HEIGHT * np.median(sizes), heights, 0)
        return np.stack([alike.sum((1, 2)), sign * block.values.sum((1, 2), float)], 1)

    return places, sizes, _come_and_go(places, sizes, *views.each(masses).T)


def _come_and_go(places: NDArray, sizes: NDArray, bumps: NDArray, totals: NDArray) -> bool:
    """Return whether the spikes add to the mass of their views, which an object would keep from view to view.

    A bead keeps the mass of a view's `bumps`. A foil that is seen edge on keeps only the view's `totals`.
    Both have one value a view. `places` and `sizes` are the spikes' pixels and heights.
    """
    from scipy.spatial import KDTree  # it takes a while to import

    tree = KDTree(places * [WIDEST_SPIKE, 1, 1])  # the factor keeps different views apart
    first, second = tree.query_pairs(WIDEST_SPIKE - 1, output_type="ndarray").T  # pixels of the same spike
    power_if_transient = 2 * (sizes @ sizes + 2 * sizes[first] @ sizes[second])
    mass_of_spikes = np.bincount(places[:, 0], sizes, len(bumps))
    steps = mass_of_spikes - np.roll(mass_of_spikes, 1)

    def transient_share(masses: NDArray) -> tuple[float, float]:
        """Return the share of the spikes' mass that comes and goes with them, and that share's margin."""
        changes = masses - np.roll(masses, 1)
        share = steps @ changes / power_if_transient
        scatter = np.std(np.delete(changes - share * steps, 0))
        return share, significant() * scatter * np.linalg.norm(steps) / power_if_transient

    of_bumps, margin_of_bumps = transient_share(bumps)
    of_totals, margin_of_totals = transient_share(totals)
    totals_agree = of_totals > MIN_TRANSIENT_SHARE or of_totals + margin_of_totals > 1
    return of_bumps > max(MIN_TRANSIENT_SHARE, margin_of_bumps) and totals_agree
