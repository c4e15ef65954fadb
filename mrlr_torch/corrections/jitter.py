"""A stage that jitters shifts each view a little, by chance.

The centre of mass gives each view's position across the axis, and the sums of its rows give its position
along the axis. The part of those positions that is smooth in time is the sample's own motion. The rest is
jitter only if it is white noise, and if undoing it makes each view's detail match its neighbours in angle.
The geometry's detector is then moved to match, so no view is interpolated.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from mrlr_torch.corrections.base import Correction, doubtful
from mrlr_torch.corrections.centroids import bands_of, centres_of_mass, heights, slid
from mrlr_torch.corrections.effects import effect_of_shifts
from mrlr_torch.corrections.gauss_newton import ViewModel, gauss_newton
from mrlr_torch.corrections.regression import Estimate, by_halves, view_by_view
from mrlr_torch.corrections.significance import CLEAR, VISIBLE, significant, spread
from mrlr_torch.corrections.static_image import CoarseViews, StaticFit
from mrlr_torch.corrections.whiteness import is_white, white_part
from mrlr_torch.scan.views import Views

SMALLEST_SCAN = 24
"""Jitter is not looked for in a scan with fewer views or fewer bins than this."""

SHORTEST_PROFILE = 16
"""Jitter along the axis is not looked for on a detector with fewer rows than this."""

BLUR_BINS = 1.2
"""Views are compared after a Gaussian of this many bins, which leaves no aliasing."""

WIDEST_GAP = 8
"""A view whose neighbours in angle are this many times as far apart as usual is not compared with them."""

MOSTLY_WITH_ANGLE = 1 / 2
"""Shifts that correlate by more than this between neighbours in angle are no jitter."""

EDGE_IN_SAMPLE = 0.1
"""A sample whose projection has this share of its peak at the detector's edge has no known centre of mass."""

MOST_BINS = 256
"""The views of such a wide sample are matched with a static image, at up to about this many bins."""

OVER_RELAXATION = 1.5
"""The static image takes up a part of each shift, so a step is this many times the shift that is left."""

_UNITS = ("bins", "rows")


@dataclass(frozen=True, eq=False)
class Jitter(Correction, name="jitter"):
    """The correction of a stage that shifts each view by chance.

    Attributes:
        shifts: How many bins and rows further on than it should each view shows the sample, `(views, 2)`.
    """

    needs_circle = True

    shifts: NDArray

    @classmethod
    def estimate(cls, views: Views, force: bool = False) -> Correction | None:
        seen = np.flatnonzero(views.seen)
        if min(len(seen), views.bins) < SMALLEST_SCAN:
            return None
        measured = views.take(seen)
        shifts = np.zeros((len(views), 2))
        proven = []
        doubted = []
        effect = 0.0
        for axis, profiles in enumerate(bands_of(measured)):
            finding = _find(measured, profiles, along_axis=axis == 1, force=force)
            if finding is None:
                continue
            size = f"{finding.size:.2g} {_UNITS[axis]}"
            if finding.proven:
                shifts[seen, axis] = finding.shifts
                proven.append(size)
            else:
                doubted.append(size)
                effect = max(effect, effect_of_shifts(views, finding.size))
        doubt = ""
        if doubted:
            doubt = f"the views may jitter by about {' and '.join(doubted)}, or parts of the sample do"
        if not proven:
            return doubtful(doubt, effect)
        note = f"aligned the views, which jitter by about {' and '.join(proven)}"
        return cls(note, shifts, doubt=doubt, effect=effect)

    def applied_to(self, views: Views) -> Views:
        if not self.shifts.any():
            return views
        return replace(views, geometry=views.geometry.shifted(*-self.shifts.T))


class _Finding(NamedTuple):
    """Jitter in one direction: the views' `shifts`, their typical `size`, and whether it is `proven`."""

    shifts: NDArray
    size: float
    proven: bool


def _find(views: Views, profiles: NDArray, along_axis: bool, force: bool) -> _Finding | None:
    """Return the jitter that profiles `(views, bands, length)` show along their length, if there is any."""
    if profiles.shape[-1] < SHORTEST_PROFILE:
        return None
    neighbours = _Neighbours(views, profiles)
    if not (force or neighbours.show_whole_views_shifted()):
        return None
    if along_axis:
        positions = heights(profiles)
        white, offset = white_part(positions, views.times, None)
    else:
        positions = _positions_across(views, profiles)
        white, offset = white_part(positions, views.times, views.angles)
    size = float(spread(white))
    if force:
        return _Finding(white + offset, size, proven=True)
    if not (size > VISIBLE and is_white(white)) or neighbours.share_most_of(white):
        return None
    if _blurs_the_mean(neighbours.profiles, white):
        return None
    better, best = neighbours.confirm(white, positions - white)
    return _Finding(white + offset, size, proven=best) if better else None


def _blurs_the_mean(profiles: NDArray, shifts: NDArray) -> bool:
    """Return whether undoing the shifts clearly blurs what all views have in common, such as a tube's wall.

    Undoing a real jitter sharpens it. Shifts that only chase the sample's moving parts do not.
    """

    def likeness_to_others(lines: NDArray) -> NDArray:
        edges = np.diff(lines, 2)
        return (edges * (edges.sum(0) - edges)).sum((1, 2))

    losses = likeness_to_others(profiles) - likeness_to_others(slid(profiles, -shifts))
    return bool(losses.mean() > CLEAR * losses.std() / len(losses) ** 0.5)


class _Neighbours:
    """A comparison of profiles `(views, bands, length)` with what their neighbours in angle predict."""

    def __init__(self, views: Views, profiles: NDArray) -> None:
        self.before, self.after = views.nearest_in_angle()
        self.profiles = gaussian_filter1d(profiles, BLUR_BINS, mode="nearest")
        turn_before = views.turn(self.before) + 1e-9
        gaps = turn_before + (views.turn(self.after) + 1e-9)
        self.weight_after = (turn_before / gaps)[:, None, None]
        self.close = gaps < WIDEST_GAP * max(np.median(gaps), 2 * np.pi / len(gaps))

    def _residuals(self, profiles: NDArray) -> tuple[NDArray, NDArray]:
        """Return each profile less what its neighbours predict, and its derivative along its length."""
        before = profiles[self.before]
        expected = before + self.weight_after * (profiles[self.after] - before)
        return (profiles - expected)[self.close], np.gradient(profiles + expected, axis=-1)[self.close] / 2

    def show_whole_views_shifted(self) -> bool:
        """Return whether the two halves of each view are displaced alike from the view's neighbours."""
        edges = gaussian_filter1d(self.profiles, BLUR_BINS, order=1, mode="nearest")
        residuals, slopes = self._residuals(edges)
        first, second = by_halves(residuals, slopes, (slopes**2).sum((0, 1)))
        by_chance = spread(first - second) * np.exp(significant() * (2 / len(first)) ** 0.5)
        return bool(spread(first + second) > max(2 * VISIBLE, by_chance))

    def share_most_of(self, shifts: NDArray) -> bool:
        """Return whether neighbours in angle have much the same shifts, as when parts leave the view."""
        shifts = shifts - shifts.mean()
        least_correlation = max(MOSTLY_WITH_ANGLE, significant() / len(shifts) ** 0.5)
        return bool(shifts @ shifts[self.after] > least_correlation * (shifts @ shifts))

    def confirm(self, shifts: NDArray, motion: NDArray) -> tuple[bool, bool]:
        """Return whether the detail fits `shifts` better than none, and also better than half or twice them.

        The smooth `motion` is undone too if that helps, as it does when the whole sample moves.
        """

        def misfits(positions: NDArray) -> NDArray:
            residuals, _ = self._residuals(slid(self.profiles, -positions))
            return np.abs(np.diff(residuals)).sum((1, 2))

        undone = min(np.zeros_like(motion), motion, key=lambda each: misfits(shifts + each).sum())
        aligned = misfits(shifts + undone)

        def gains_over(multiple: float) -> NDArray:
            return misfits(multiple * shifts + undone) - aligned

        def are_significant(gains: NDArray) -> bool:
            return bool(gains.mean() > significant() * gains.std() / len(gains) ** 0.5)

        better = are_significant(gains_over(0))
        return better, better and are_significant(gains_over(2)) and bool(gains_over(0.5).mean() > 0)


def _positions_across(views: Views, profiles: NDArray) -> NDArray:
    """Return how many bins from the axis each view shows the sample, up to a sinusoid in the angle."""
    mean = profiles.mean(1)
    at_edges = np.percentile(mean[:, [0, -1]], 90, 0).max()
    if at_edges < EDGE_IN_SAMPLE * views.peak:
        return centres_of_mass(mean) - views.axis
    return fit_shifts(views, bands=profiles.shape[1]).value


def fit_shifts(views: Views, bands: int) -> Estimate[NDArray]:
    """Return how many bins each view is shifted from the projection of a static image.

    Args:
        views: Views that were all measured.
        bands: The rows are averaged in this many bands, each of which gets an image of its own.
    """
    coarse = CoarseViews.of(views, views.geometry, MOST_BINS, len(views), bands)
    shifts, standard_errors, _ = gauss_newton(_ShiftModel(np.zeros(len(views)), coarse)).estimate
    return Estimate(shifts * coarse.factor, standard_errors * coarse.factor)


@dataclass(frozen=True, eq=False)
class _ShiftModel(ViewModel):
    """The views of a static image, with a shift in bins as the parameter of each view.

    Attributes:
        coarse: The views to fit.
        previous_images: The static images of the step before, from which the next ones start.
    """

    most_steps = 6

    coarse: CoarseViews
    previous_images: Tensor | None = None

    @cached_property
    def static(self) -> StaticFit:
        by_view = self.coarse.data.transpose(0, 2).numpy()
        aligned = torch.from_numpy(slid(by_view, -self.values)).float().transpose(0, 2)
        return self.coarse.fit(aligned, self.previous_images)

    @property
    def residual(self) -> Tensor:
        return self.static.residual

    @cached_property
    def slopes(self) -> Tensor:
        """The derivative of each view by its own shift. No other shift changes it, so one tensor has all."""
        projections = self.coarse.projector(self.static.images)
        return -self.coarse.filtered(torch.gradient(projections, dim=-1)[0])

    @cached_property
    def step(self) -> Estimate[NDArray]:
        shifts, standard_errors, _ = view_by_view(self.residual, self.slopes)
        return Estimate(OVER_RELAXATION * shifts, OVER_RELAXATION * standard_errors)

    def moved(self, step: NDArray) -> Self:
        return replace(super().moved(step), previous_images=self.static.images)
