"""Choose the length of the windows, by predicting views that were held out.

Long windows blur what happens within them, and short ones cost time and lean on the prior. So the choice is
the longest that no shorter one beats.
"""

import logging
import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.evidence import significant
from mrlr_torch.corrections.truncation import find_extent, with_margin
from mrlr_torch.geometry.angles import turned
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.subject import Subject
from mrlr_torch.methods.trials import Trials
from mrlr_torch.methods.weight_search import INDIFFERENCE, open_weights, walk, weights_at
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.frames import Frames

log = logging.getLogger(__name__)

SHORTEST = 4
"""A frame has at least this many views, so that some remain when others are held out."""

SIDES = {2: 64, 3: 32}
"""The trials bin an image or a volume until it has about this many pixels across."""

MOST_PIXELS, MOST_RAYS = 1 << 23, 1 << 22
"""No trial has more pixels in all its frames, or more rays. Of a longer scan it takes the middle."""

TRIALS = 3
"""Each length gets this many trials of its weight in time."""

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
    errors, power = {}, torch.zeros(2)
    for length in lengths:
        ends = [
            np.linspace(0, len(each), max(1, round(len(each) / length)) + 1).round() for each in stretches
        ]
        counts = np.array([stop - start for each in ends for start, stop in pairwise(each)], int)
        framed = replace(scan, frames=Frames(usable, np.ones(len(usable)), counts))
        errors[length], power = _errors(framed.read(g.take(framed.frames.padded()[0])), power, progress)
        log.debug(
            "windows of %d views predict the held-out ones within %.5g", length, errors[length].mean() ** 0.5
        )
    best = min(errors.values(), key=np.mean)
    return next(length for length in lengths if not _is_beaten(errors[length], best, len(lengths)))


def _lengths(angles: NDArray, longest: int) -> list[int]:
    """Return lengths that halve, the longest first. If the views turn slowly, a half turn is among them."""
    step = np.median(np.abs(np.diff(turned(angles)))) if len(angles) > 1 else 0
    half_turn = np.pi / step if step else 0
    first = (
        half_turn * 2.0 ** math.floor(math.log2(longest / half_turn) + 0.01)
        if half_turn >= SHORTEST
        else longest
    )
    first = first / 2 if first > 0.75 * len(angles) else first  # one frame would show no motion
    lengths = [
        min(round(first / 2**n), longest)
        for n in range(max(1, int(math.log2(max(first, 1) / SHORTEST) + 1.01)))
    ]
    return [max(length, 1) for length in lengths]


def _errors(scan: Scan, first: Tensor, progress: bool) -> tuple[NDArray, Tensor]:
    """Return the squared error of each held-out view with the best weights, and where those lie."""
    method, journal = with_defaults(Method(name="tv"), scan), Journal()
    trials, units = (
        Trials(Subject(scan), method, "window", journal, progress),
        open_weights(method, scan.sequence_shape),
    )
    if not isinstance(trials.held, Scan) or trials.noise_level == 0:
        return np.zeros(2), first
    in_time = [torch.tensor([0.0, 1.0])]
    best = (
        first
        + walk(lambda at: trials(weights_at(first + at, units, trials)), in_time, TRIALS, INDIFFERENCE)[0]
    )
    held, image = trials.held, journal.held("window").x
    residual = held.weigh(trials.predict(image) - held.data).flatten(0, 1)[held.distinct_views()]
    return residual.flatten(1).square().sum(1).double().numpy(), best


def _is_beaten(errors: NDArray, best: NDArray, tests: int) -> bool:
    """It is a paired test, since both have predicted the same views."""
    excess = errors - best
    doubt = significant(tests, len(excess) - 1) * excess.std(ddof=1) / len(excess) ** 0.5
    return bool(excess.mean() > max(doubt, 2 * WORTHWHILE * best.mean()))
