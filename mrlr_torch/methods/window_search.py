"""Choose the length of the windows, by predicting views that were held out.

Long windows blur what happens within them, and short ones cost time and lean on the prior. So the choice is
the longest that no shorter one beats. The shortest are reconstructed, and means of their frames stand for the
longer ones, so that all are solved equally well.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.truncation import find_extent, with_margin
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.angles import usual_step
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.line_search import walk
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.trials import Trials
from mrlr_torch.methods.validation import PairedTest, Score, split
from mrlr_torch.methods.weight_search import STEP, open_weights, weights_at
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.frames import Frames
from mrlr_torch.solvers import solve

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
"""The best trial of each length goes on to at most this many iterations."""

HALVING = torch.tensor([-0.5, 0.5]) * math.log(2, STEP)
"""The steps of the weights that keep the prior's pull in space and in time, on frames half as long."""

MARGIN = 0.01
"""Windows of half the length take twice the time, so they have to lower the error by at least this share."""

ROUNDING_OCTAVES = 0.01
"""A length that misses a power of two of another by less than this many octaves counts as that power."""


def choose_window(scan: FramedViews, usable: NDArray, progress: bool = False) -> tuple[int, list[PairedTest]]:
    """Return the number of views in a window, and the verdicts that chose it.

    Args:
        scan: The scan, in any frames.
        usable: The numbers of the views over which the window slides.
        progress: Show progress bars.
    """
    g = _coarse_geometry(scan)
    spare = max(0, len(usable) - MOST_RAYS // math.prod(g.sinogram_shape[2:])) // 2
    usable = usable[spare : len(usable) - spare]
    pauses = list(scan.timing.cuts(usable, SHORTEST)) if scan.timing else []
    stretches = [stretch for stretch in np.split(usable, pauses) if len(stretch)]
    lengths = _lengths(scan.views.angles[usable], int(np.median(list(map(len, stretches)))))
    lengths = [n for n in lengths if len(usable) / n * math.prod(g.image_shape) <= MOST_PIXELS] or lengths[:1]
    if len(lengths) == 1:
        return lengths[0], []

    counts = {length: _counts(stretches, length) for length in lengths}
    powers = -HALVING
    images = torch.zeros(1, *g.image_shape)
    for views_a_frame in counts.values():  # each length starts from the one before
        frames = Frames(usable, np.ones(len(usable)), views_a_frame)
        coarse = replace(scan, frames=frames).read(g.take(frames.padded()[0]))
        middles = views_a_frame.cumsum() - views_a_frame / 2
        start = images[(len(images) * middles / len(usable)).astype(int)]
        parts = split(coarse, "auto")
        if not parts or not coarse.data.any():
            return lengths[0], []
        budget = FIRST_TRIALS if len(images) == 1 else LATER_TRIALS
        powers, images = _solved(ProblemSetup(coarse, start), powers + HALVING, budget, progress)

    assert parts
    held = replace(parts[1], ramp=False)
    scores = {
        length: held.score(f"{length} views", _pooled(images, np.searchsorted(own.cumsum(), middles)))
        for length, own in counts.items()
    }
    return _longest_unbeaten(_with_equal_views(scores))


def _with_equal_views(scores: dict[int, Score]) -> dict[int, Score]:
    """Return the scores with each view's errors relative to their geometric mean over all lengths.

    Otherwise the few views that every length predicts badly would hide what the others show.
    """
    typical = (torch.stack([score.by_view for score in scores.values()]) + TINY).log().mean(0).exp()
    relative = {length: score.by_view / typical / len(typical) for length, score in scores.items()}
    return {
        length: Score(scores[length].name, float(squares.sum().sqrt()), squares)
        for length, squares in relative.items()
    }


def _longest_unbeaten(scores: dict[int, Score]) -> tuple[int, list[PairedTest]]:
    """Return the first of these lengths that the best does not beat, and the verdicts up to it."""
    best = min(scores, key=lambda length: scores[length].error)
    verdicts = []
    for length, score in scores.items():
        if length == best:
            break
        verdicts.append(PairedTest.of("the window", scores[best], score, MARGIN, needs_proof=True))
        if not verdicts[-1].won:
            return length, verdicts
    if not verdicts:  # the longest is the best, so show how near the next one came
        longest, shorter, *_ = scores.values()
        verdicts.append(PairedTest.of("the window", shorter, longest, MARGIN, needs_proof=True))
    return best, verdicts


def _coarse_geometry(scan: FramedViews) -> Geometry:
    """Return the geometry of the trials: binned, and with a margin if the sample is wider than the image."""
    g = scan.views.geometry
    if extent := find_extent(scan.views):
        g = with_margin(g, extent)
    return coarsened(g, max(1, round(max(g.image_shape) / SIDES[len(g.image_shape)])))


def _lengths(angles: NDArray, longest: int) -> list[int]:
    """Return lengths that halve, the longest first. If the views turn slowly, a half turn is among them."""
    longest = min(longest, max(len(angles) // FEWEST_FRAMES, 1))
    step = usual_step(angles)
    half_turn = np.pi / step if step else 0
    first: float = longest
    if half_turn >= SHORTEST:
        first = half_turn * 2.0 ** math.floor(math.log2(longest / half_turn) + ROUNDING_OCTAVES)
    count = max(1, int(math.log2(max(first, 1) / SHORTEST) + 1 + ROUNDING_OCTAVES))
    return [max(1, min(round(first / 2**halvings), longest)) for halvings in range(count)]


def _counts(stretches: list[NDArray], length: int) -> NDArray:
    """Return the lengths of even frames that are about this long, and leave no view over."""
    ends = (np.linspace(0, len(each), max(1, round(len(each) / length)) + 1).round() for each in stretches)
    return np.concatenate([np.diff(each) for each in ends]).astype(int)


def _solved(setup: ProblemSetup, first: Tensor, budget: int, progress: bool) -> tuple[Tensor, Tensor]:
    """Return where the best weights lie, and their frames from all but the held-out views."""
    method = with_defaults(Method(name="tv"), setup.scan)
    journal = Journal()
    trials = Trials(setup, method, "window", journal, progress)
    units = open_weights(method, setup.scan.sequence_shape)
    ways = list(torch.eye(2).flip(0))
    steps, _ = walk(lambda at: trials(weights_at(first + at, units, trials)), ways, budget, trials.is_better)
    best = first + steps
    problem = setup.with_prior(trials.problem, replace(method, **weights_at(best, units, trials)))
    return best, solve(problem, start=journal.held("window"), iterations=ITERATIONS).image


def _pooled(frames: Tensor, windows: NDArray) -> Tensor:
    """Return the frames, each replaced by the mean of all that lie in the same longer window."""
    _, groups, sizes = torch.from_numpy(windows).unique(return_inverse=True, return_counts=True)
    sums = frames.new_zeros(len(sizes), *frames.shape[1:]).index_add_(0, groups, frames)
    return (sums / sizes.view(-1, *[1] * (frames.ndim - 1)))[groups]
