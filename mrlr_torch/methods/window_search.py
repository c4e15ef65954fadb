"""Choose the length of the windows, by predicting views that were held out.

Long windows blur what happens within them, and short ones cost time and lean on the prior. So the choice is
the longest that no shorter one beats. The shortest are reconstructed, and means of their frames stand for the
longer ones, so that all are solved equally well.
"""

import logging
import math
from dataclasses import replace
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.significance import CLEAR
from mrlr_torch.corrections.truncation import find_extent, with_margin
from mrlr_torch.geometry.angles import usual_step
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.subject import Subject
from mrlr_torch.methods.trials import Trials
from mrlr_torch.methods.weight_search import INDIFFERENCE, STEP, open_weights, walk, weights_at
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.frames import Frames
from mrlr_torch.solvers import solve

log = logging.getLogger(__name__)

SHORTEST = 4
"""A frame has at least this many views, so that some remain when others are held out."""

SIDES = {2: 64, 3: 32}
"""The trials bin an image or a volume until it has about this many pixels across."""

MOST_PIXELS = 1 << 23
"""No trial has more pixels than this in all its frames. Of a longer scan it takes the middle."""

MOST_RAYS = 1 << 22
"""No trial has more rays than this."""

FEWEST_FRAMES = 4
"""The longest windows make about this many frames."""

FIRST_TRIALS = 6
"""The first length gets this many trials of its weights."""

LATER_TRIALS = 3
"""Each other length goes on from the one before, and gets only this many trials."""

ITERATIONS = 100
"""The best trial of each length goes on to at most this many."""

HALVING = torch.tensor([-0.5, 0.5]) * math.log(2, STEP)
"""These steps of the search keep the prior's pull in space and in time as it was, on frames half as long."""

WORTHWHILE = 0.01
"""Windows of half the length take twice the time, so they have to lower the error by at least this share."""


def choose_window(scan: FramedViews, usable: NDArray, progress: bool = False) -> int:
    """Return the number of views in a window, which slides over the `usable` ones."""
    g = scan.views.geometry
    g = with_margin(g, extent) if (extent := find_extent(scan.views)) else g
    g = coarsened(g, max(1, round(max(g.image_shape) / SIDES[len(g.image_shape)])))
    spare = max(0, len(usable) - MOST_RAYS // math.prod(g.sinogram_shape[2:])) // 2
    usable = usable[spare : len(usable) - spare]
    stretches = [
        each
        for each in np.split(usable, scan.timing.cuts(usable, SHORTEST) if scan.timing else [])
        if len(each)
    ]
    lengths = _lengths(scan.views.angles[usable], int(np.median(list(map(len, stretches)))))
    lengths = [n for n in lengths if len(usable) / n * math.prod(g.image_shape) <= MOST_PIXELS] or lengths[:1]
    if len(lengths) == 1:
        return lengths[0]
    counts = {length: _counts(stretches, length) for length in lengths}
    power = -HALVING
    images = torch.zeros(1, *g.image_shape)
    for own in counts.values():  # each length starts from the one before
        frames = Frames(usable, np.ones(len(usable)), own)
        coarse = replace(scan, frames=frames).read(g.take(frames.padded()[0]))
        middles = own.cumsum() - own / 2
        subject = Subject(coarse, images[(len(images) * middles / len(usable)).astype(int)])
        if not (split := coarse.hold_out()) or not coarse.data.any():
            return lengths[0]
        power, images = _solved(
            subject, power + HALVING, FIRST_TRIALS if len(images) == 1 else LATER_TRIALS, progress
        )
    errors = {}
    held = cast(tuple[Scan, Scan], split)[1]
    for length, own in counts.items():
        _, groups, sizes = torch.from_numpy(np.searchsorted(own.cumsum(), middles)).unique(True, True, True)
        sums = images.new_zeros(len(sizes), *g.image_shape).index_add_(0, groups, images)
        errors[length] = _errors(held, (sums / sizes.view(-1, *[1] * len(g.image_shape)))[groups])
        log.debug(
            "windows of %d views predict the held-out ones within %.5g", length, errors[length].mean() ** 0.5
        )
    best = min(errors.values(), key=np.mean)
    return next(length for length in lengths if not _is_beaten(errors[length], best))


def _lengths(angles: NDArray, longest: int) -> list[int]:
    """Return lengths that halve, the longest first. If the views turn slowly, a half turn is among them."""
    longest = min(longest, max(len(angles) // FEWEST_FRAMES, 1))
    step = usual_step(angles)
    half_turn = np.pi / step if step else 0
    first = (
        half_turn * 2.0 ** math.floor(math.log2(longest / half_turn) + 0.01)
        if half_turn >= SHORTEST
        else longest
    )
    lengths = [
        min(round(first / 2**n), longest)
        for n in range(max(1, int(math.log2(max(first, 1) / SHORTEST) + 1.01)))
    ]
    return [max(length, 1) for length in lengths]


def _counts(stretches: list[NDArray], length: int) -> NDArray:
    """Return the lengths of even frames that are about this long, and leave no view over."""
    ends = (np.linspace(0, len(each), max(1, round(len(each) / length)) + 1).round() for each in stretches)
    return np.concatenate([np.diff(each) for each in ends]).astype(int)


def _solved(subject: Subject, first: Tensor, budget: int, progress: bool) -> tuple[Tensor, Tensor]:
    """Return where the best weights lie, and their frames from all but the held-out views."""
    method = with_defaults(Method(name="tv"), subject.scan)
    journal = Journal()
    trials = Trials(subject, method, "window", journal, progress)
    units = open_weights(method, subject.scan.sequence_shape)
    ways = list(torch.eye(2).flip(0))
    best = (
        first + walk(lambda at: trials(weights_at(first + at, units, trials)), ways, budget, INDIFFERENCE)[0]
    )
    problem = subject.with_prior(trials.problem, replace(method, **weights_at(best, units, trials)))
    return best, solve(problem, start=journal.held("window"), iterations=ITERATIONS).image


def _errors(held: Scan, images: Tensor) -> NDArray:
    """Return the squared error of each held-out view."""
    residual = held.weigh(held.operator()(images) - held.data).flatten(0, 1)[held.distinct_views()]
    return residual.flatten(1).square().sum(1).double().numpy() + 1e-30


def _is_beaten(errors: NDArray, best: NDArray) -> bool:
    """It is a paired test, since both have predicted the same views."""
    excess = np.log(errors / best)
    return bool(excess.mean() > max(CLEAR * excess.std() / len(excess) ** 0.5, 2 * WORTHWHILE))
