"""A scan's views in the order of their acquisition, each once, as the corrections need them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray

from mrlr_torch.geometry import DivergentBeam, Geometry
from mrlr_torch.scan import Scan
from mrlr_torch.scan.base import MEDIAN_DEVIATION

SAMPLE = 1 << 20
"""Values that are enough for a statistic of the whole scan."""


@dataclass(frozen=True, eq=False)
class Views:
    """Corrections change `values` and `valid` in place.

    Attributes:
        values: Line integrals, `(views, rows, bins)`. Invalid ones are interpolated.
        valid: Which of them were measured.
        angles: In radians.
        axis: The column that the rotation axis faces.
        focus: The distance from a point source to the detector, in bins; None for a parallel beam.
        whole_peak: The `peak` of all rows, if these are only some.
    """

    values: NDArray
    valid: NDArray[np.bool_]
    angles: NDArray
    axis: float
    focus: float | None = None
    whole_peak: float | None = None

    @cached_property
    def peak(self) -> float:
        """How far the sample's shadow typically rises within a view, or above 0: the scale of the data."""
        if self.whole_peak is not None:
            return self.whole_peak
        views = sample(self.values)
        low, high = np.percentile(views.reshape(len(views), -1), [2, 98], axis=1)
        return float(np.median(np.maximum(high, high - low)))

    @property
    def seen(self) -> NDArray[np.bool_]:
        """Which views have any valid ray."""
        return np.asarray(self.valid.any((1, 2)))

    def nearest_in_angle(self) -> tuple[NDArray, NDArray]:
        """For each view, the other seen views that come before and after it on the circle."""
        turns = self.angles % (2 * np.pi)
        order = np.argsort(turns, kind="stable")
        seen = self.seen[order]
        ring, rank = order[seen], np.empty(len(order), int)
        rank[order] = np.cumsum(seen) - seen
        return ring[rank - 1], ring[(rank + self.seen) % len(ring)]

    def turn(self, others: NDArray) -> NDArray:
        """The angle between each view and another, from 0 to π."""
        return np.abs((self.angles[others] - self.angles + np.pi) % (2 * np.pi) - np.pi)


def sample(values: NDArray) -> NDArray:
    """Evenly spaced entries along the first axis, with about `SAMPLE` values in all but no fewer than 16."""
    return values[:: max(1, min(values.size // SAMPLE, len(values) // 16))]


def spread(values: NDArray, axis: int | None = None) -> NDArray:
    """The standard deviation of values about 0, from their median, so that outliers do not count."""
    return np.median(np.abs(values), axis) / MEDIAN_DEVIATION


def focus_of(g: Geometry) -> float | None:
    """As in `Views`."""
    return (g.source_origin + g.origin_detector) / g.detector_pixel if isinstance(g, DivergentBeam) else None


def views_of(scan: Scan) -> tuple[Views, NDArray]:
    """A copy of the scan's views, and for each of its `(T, views)` places the number of the view there."""
    g = scan.geometry
    _, first, places = np.unique(scan.view_numbers().numpy(), return_index=True, return_inverse=True)
    places, shape = places.reshape(g.angles_rad.shape), (-1, g.rows or 1, g.bins)
    values = scan.sinogram.numpy(force=True).reshape(shape)[first]
    valid = np.full(values.shape, scan.ray_weights is None)
    if scan.ray_weights is not None:
        for numbers, weights in zip(places, scan.ray_weights, strict=True):
            for number, measured in zip(numbers, (weights > 0).numpy(force=True), strict=True):
                valid[number] |= measured
    axis = (g.bins - 1) / 2 + g.axis_offset_bins
    return Views(values, valid, g.angles_rad.ravel()[first], axis, focus_of(g)), places


def with_views(scan: Scan, views: Views, places: NDArray) -> Scan:
    """The inverse of `views_of`. Rays that are not valid get weight 0."""

    def placed(values: NDArray) -> torch.Tensor:
        return torch.from_numpy(values[places]).to(scan.sinogram).view(scan.sinogram.shape)

    weights = scan.ray_weights
    if not views.valid.all():
        weights = placed(views.valid) * (1 if weights is None else weights)
    return replace(scan, sinogram=placed(views.values), ray_weights=weights)
