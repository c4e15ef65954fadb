"""Find how much of some fixed patterns each view shows, whatever the sample.

The fit is by least squares on the differences between nearby pixels. Each difference counts by how little the
sample changes it, so air counts most, then the sample's smooth parts, and its edges hardly at all.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter

from mrlr_torch.corrections.significance import CLEAR, significant
from mrlr_torch.numerics import TINY

LAGS = (1, 2, 4, 8)
"""Pixels this far apart are compared. Broad patterns need the long lags to stand out from the noise."""

REFITS = 4
"""The sample's share of each difference is measured this many times, with more of the patterns taken out."""

SMOOTHING = 3
"""That share is averaged over this many pixels each way, so that no pixel gets a huge weight by chance."""

LEAST_NOISE = 1e-4
"""No logarithm is taken to be more exact than this, even in a simulation without noise."""

STRIPS = 12
"""A weight's standard error comes from the scatter between this many strips of the detector."""


@dataclass(frozen=True, eq=False)
class PatternFit:
    """A linear fit of patterns to views.

    Attributes:
        filters: `(k, rows, bins)`. The weights of the patterns in a view are its products with these.
        sizes: `(k,)`, the root mean square of each weight over the views.
        errors: `(k,)`, how large the sample and the noise alone would make those.
    """

    filters: NDArray
    sizes: NDArray
    errors: NDArray

    @staticmethod
    def of(patterns: NDArray, views: NDArray) -> "PatternFit":
        """Fit `patterns`, `(k, rows, bins)`, to the logarithms of some `views`, `(n, rows, bins)`."""
        rest = views
        for _ in range(REFITS):
            weighted = _weighted_differences(patterns, rest)
            pulls = np.zeros_like(patterns)
            for (ahead, behind), differences in weighted:
                pulls[ahead] += differences
                pulls[behind] -= differences
            inverse = np.linalg.pinv(products(pulls, patterns))
            filters = np.tensordot(inverse, pulls, 1)
            weights = products(views, filters)
            rest = views - np.tensordot(weights, patterns, 1)

        by_strip = np.zeros((STRIPS, len(views), len(patterns)))
        for (ahead, behind), differences in weighted:
            left = rest[ahead] - rest[behind]
            for strip, bins in enumerate(np.array_split(np.arange(left.shape[2]), STRIPS)):
                by_strip[strip] += products(left[..., bins], differences[..., bins])
        variances = ((by_strip @ inverse.T) ** 2).sum(0)
        return PatternFit(filters, np.sqrt(np.mean(weights**2, 0)), np.sqrt(variances.mean(0)))

    @property
    def is_proof(self) -> bool:
        """Whether any pattern is larger in the views than the sample could make it."""
        return bool((self.sizes > significant(len(self.sizes), STRIPS - 1) * self.errors).any())

    @property
    def is_suspicious(self) -> bool:
        """Whether any pattern is clearly larger than its error, if not beyond doubt."""
        return bool((self.sizes > CLEAR * self.errors).any())

    @property
    def cautious_filters(self) -> NDArray:
        """The `filters`, each shrunk by the share of its weights' variance that is only error."""
        shares = (1 - (self.errors / (self.sizes + TINY)) ** 2).clip(min=0)
        return self.filters * shares[:, None, None]


def products(images: NDArray, others: NDArray) -> NDArray:
    """Return the inner product of each of `images`, `(n, rows, bins)`, with each of the `others`."""
    return np.tensordot(images, others, ((1, 2), (1, 2)))


def _weighted_differences(patterns: NDArray, rest: NDArray) -> list[tuple[tuple, NDArray]]:
    """Return the patterns' differences at each lag, over the mean square of those of the `rest` of the views.

    Each comes with the pair of indices whose pixels it compares.
    """
    _, rows, bins = patterns.shape
    pairs: list[tuple] = [(np.s_[:, lag:], np.s_[:, :-lag]) for lag in LAGS if lag < rows]
    pairs += [(np.s_[:, :, lag:], np.s_[:, :, :-lag]) for lag in LAGS if lag < bins]
    weighted = []
    for ahead, behind in pairs:
        squares = uniform_filter(np.mean((rest[ahead] - rest[behind]) ** 2, 0), SMOOTHING)
        weighted.append(((ahead, behind), (patterns[ahead] - patterns[behind]) / (squares + LEAST_NOISE**2)))
    return weighted
