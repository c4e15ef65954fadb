"""Give each view its own flat field, where the beam's pattern changes from one image to the next.

The flat fields show in which ways the beam changes: their principal components, here called patterns
(Van Nieuwenhove et al., Optics Express 23, 2015). A view's open beam is the mean flat field times

    exp(Σ weight · pattern).

The weights are those of the view's own flat field if it has one. Otherwise they are fitted to the view.
"""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.corrections import counts
from mrlr_torch.corrections.flats import Flats
from mrlr_torch.corrections.pattern_fit import PatternFit, products
from mrlr_torch.corrections.significance import FEWEST, HARMLESS, significant
from mrlr_torch.geometry.binning import block_means
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.blocks import Sliceable, evenly
from mrlr_torch.scan.views import SAMPLE

log = logging.getLogger(__name__)

MOST_FLATS = 100
"""The patterns are found in at most this many flat fields."""

MOST_PATTERNS = 6
"""At most this many patterns are followed. A beam that moves in two directions needs five to second order."""

ABOVE_NOISE = 2.0
"""A pattern has this many times the largest variance that noise gives any principal component."""

SAMPLED_VIEWS = 32
"""The fit is designed on this many views, which also show whether the patterns are in the views at all."""

MOST_PIXELS = 1 << 14
"""Weights are fitted to images that are binned to at most this many pixels."""

MANY_FLATS = 64
"""Nobody takes this many flat fields, and exactly as many views, by coincidence."""


@dataclass(frozen=True, eq=False)
class BeamPatterns:
    """The ways in which the open beam departs from the flat fields' mean, and how much in each view.

    Attributes:
        patterns: `(k, rows, bins)`, changes of the beam's logarithm.
        note: What is corrected, for the log.
        weights: `(views, k)`, if each view has its own flat field.
        filters: Otherwise, a view's weights are the products of its binned logarithm with these.
        first: The number of the first of the views within their series.
    """

    patterns: NDArray
    note: str
    weights: NDArray | None = None
    filters: NDArray | None = None
    first: int = 0

    def removed_from(self, transmission: NDArray, alive: NDArray, first: int) -> NDArray:
        """Return the transmission `(views, rows, bins)`, from view `first` on, without the patterns."""
        if self.weights is None:
            assert self.filters is not None
            weights = products(_binned(_logarithm(transmission, alive)), self.filters)
        else:
            weights = self.weights[first - self.first :][: len(transmission)]
        return transmission * np.exp(-np.tensordot(weights.astype(np.float32), self.patterns, 1))


@dataclass(frozen=True, eq=False)
class _Images:
    """Stored images, which are read one at a time as the logarithm of their ratio to the open beam."""

    stored: Sliceable
    dark: NDArray | None
    flats: Flats

    def __getitem__(self, number: int) -> NDArray:
        image = self.stored[number : number + 1,]
        return _logarithm(*counts.normalise(image, self.flats.at(number, 1), self.dark))[0]

    def binned(self, numbers: Iterable[int]) -> NDArray:
        """Return some of the images, binned for a fit."""
        return np.concatenate([_binned(self[number][None]) for number in numbers])


def find_patterns(
    stored: Sliceable, flats: Flats, dark: NDArray | None, views: Sliceable
) -> BeamPatterns | None:
    """Return the patterns that both the flat fields and the views show, or None if the beam is steady.

    Args:
        stored: The stored flat fields, `(n, rows, bins)`.
        flats: Their mean, or their means at different times.
        dark: The dark field, if there is one.
        views: The scan's counts, `(views, rows, bins)`.
    """
    usable = np.setdiff1d(np.arange(stored.shape[0]), flats.blank)
    if len(usable) < FEWEST or stored.shape[2] < FEWEST:
        return None
    mean = Flats(flats.images.mean(0, keepdims=True), np.zeros(1))
    of_flats = _Images(stored, dark, mean)
    patterns = _principal_components(of_flats, usable[evenly(len(usable), MOST_FLATS)])
    if not len(patterns):
        return None
    of_views = _Images(views, dark, flats)
    sampled = of_views.binned(evenly(views.shape[0], SAMPLED_VIEWS))
    fit = PatternFit.of(_binned(patterns), sampled)
    if len(usable) == stored.shape[0] == views.shape[0] and len(flats.images) == 1:
        own = of_flats.binned(usable).reshape(len(usable), -1)
        own = own @ np.linalg.pinv(_binned(patterns).reshape(len(patterns), -1))
        first_views = of_views.binned(usable[:MANY_FLATS])
        if _belong_together(own, products(first_views, fit.filters)):
            return BeamPatterns(patterns, "divided each view by its own flat field", weights=own)
        if not fit.is_proof:
            log.warning(
                "there are as many flats as views, and they differ, but the views do not follow them, so "
                "the flats are averaged; if each view has its own, divide them and give --values transmission"
            )
    elif fit.is_suspicious and not fit.is_proof:
        log.warning(
            "the beam's pattern changes by %.1f%% between the flats, and seems to in the views, but too few "
            "pixels tell how; expect rings and streaks, or read more --rows",
            100 * np.sqrt(np.mean(patterns**2) * len(patterns)),
        )
    if not fit.is_proof:
        return None
    note = f"fitted each view's flat field, as the beam moves in {len(patterns)} pattern(s)"
    return BeamPatterns(patterns, note, filters=fit.cautious_filters)


def _binned(images: NDArray) -> NDArray:
    """Return `(n, rows, bins)` images binned to at most about `MOST_PIXELS`."""
    _, rows, bins = images.shape
    factor = math.ceil(math.sqrt(rows * bins / MOST_PIXELS))
    return block_means(torch.from_numpy(images), factor).double().numpy()


def _logarithm(transmission: NDArray, alive: NDArray) -> NDArray:
    """Return the logarithm of `(views, rows, bins)`, interpolated where there is none."""
    attenuation, positive = counts.minus_log(np.where(alive, transmission, 0))
    counts.fill_masked(attenuation, positive)
    return -attenuation


def _principal_components(flats: _Images, numbers: NDArray) -> NDArray:
    """Return the patterns `(k, rows, bins)` that stand out from the noise, each at its usual size."""
    _, rows, bins = flats.stored.shape
    step = 1 + len(numbers) * rows * bins // SAMPLE
    sampled = np.array([flats[number].ravel()[::step] for number in numbers], float)
    brightness = np.nan_to_num(flats.flats.images[0] - (0 if flats.dark is None else flats.dark), posinf=0)
    sampled *= np.sqrt(brightness.ravel()[::step].clip(min=0))  # photon noise is then alike in all pixels
    mixtures, sizes, _ = np.linalg.svd(sampled, full_matrices=False)
    aspect = min(sampled.shape) / max(sampled.shape)
    of_noise = np.median(sizes) ** 2 * (1 + aspect**0.5) ** 2 / (1 - aspect / 3)  # Marchenko and Pastur
    count = min(int((sizes**2 > ABOVE_NOISE * of_noise).sum()), MOST_PATTERNS)
    patterns = np.zeros((count, rows, bins), np.float32)
    if count:
        for number, shares in zip(numbers, mixtures[:, :count], strict=True):
            patterns += (shares[:, None, None] / len(numbers) ** 0.5).astype(np.float32) * flats[number]
    return patterns[np.sqrt(np.mean(patterns**2, (1, 2))) > HARMLESS / 2]


def _belong_together(own: NDArray, shown: NDArray) -> bool:
    """Return whether each view was taken in the beam of the flat field with its number.

    Only weights that jump from one image to the next can tell, as the sample mimics any that vary smoothly.

    Args:
        own: The weights of the flat fields, `(views, k)`.
        shown: The weights that are fitted to the first views.
    """
    jumps = np.diff(own[: len(shown)], 2, 0)
    shown_jumps = np.diff(shown, 2, 0)
    squares = (jumps**2).sum(0) + TINY
    slopes = (jumps * shown_jumps).sum(0) / squares
    margins = significant(len(slopes)) * (shown_jumps - slopes * jumps).std(0) * (2 / squares) ** 0.5
    telling = jumps.var(0) > own.var(0)
    if (telling & (slopes < np.minimum(1 / 2, 1 - margins))).any():
        return False
    return len(own) >= MANY_FLATS or bool((telling & (slopes > margins)).any())
