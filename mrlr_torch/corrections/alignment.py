"""Fit a shift to each view, for `--calibrate shifts`.

A gantry that wobbles, or a stage that shuttles, gives the same views as a sample that moves as a whole. So
this fit is made only when the user asks for it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from mrlr_torch.corrections.base import Correction
from mrlr_torch.corrections.centring import central_views
from mrlr_torch.corrections.centroids import bands_of, heights
from mrlr_torch.corrections.gauss_newton import LINEAR_RANGE, gauss_newton
from mrlr_torch.corrections.jitter import SHORTEST_PROFILE, SMALLEST_SCAN, Jitter
from mrlr_torch.corrections.regression import Estimate, view_by_view
from mrlr_torch.corrections.significance import FEWEST, VISIBLE
from mrlr_torch.corrections.speed import LEAST_TURN_RAD
from mrlr_torch.corrections.static_image import CoarseViews, GeometryModel
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.angles import turned
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Views

LEVELS = (24, 64, 256)
"""The views are binned to about this many bins in turn."""

INNER_ITERATIONS = 8
"""A step takes at most this many iterations of conjugate gradients, each of which fits a static image."""

INNER_TOLERANCE = 0.05
"""Those iterations end when they leave this share of the gradient. The next step finds the rest."""

DAMPING = 0.005
"""A pattern of shifts is not followed if an image can mimic all but this share of its effect."""


FREE_SHIFTS_LEAVE = 0.8
"""A free shift for each view is taken only if it leaves under this share of the misfit. Any shifts can chase
the parts of a sample that move, and gain a little."""

HIGHEST_HARMONIC = 8
"""A wobble that repeats with the angle is looked for up to this many swings in a turn."""


def fit_view_shifts(views: Views) -> Correction:
    """Return the shifts that align the views with one static image. Shifts that blur no edge are left."""
    seen = np.flatnonzero(views.seen)
    if min(len(seen), views.bins) < SMALLEST_SCAN:
        raise InputError(f"--calibrate shifts takes at least {SMALLEST_SCAN} views of as many bins")
    measured = views.take(seen)
    shifts = np.zeros((len(views), 2))
    shifts[seen, 0] = _across(central_views(measured))
    if len(views.rows) >= SHORTEST_PROFILE:
        along = heights(bands_of(measured)[1])
        shifts[seen, 1] = along - along.mean()
    sizes = np.sqrt(np.mean(shifts[seen] ** 2, 0))
    shifts *= sizes > VISIBLE
    found = [
        f"{size:.2g} {unit}" for size, unit in zip(sizes, ("bins", "rows"), strict=True) if size > VISIBLE
    ]
    if not found:
        return Jitter("the views prove no shifts", shifts)
    return Jitter(
        f"aligned the views, which were shifted by {' and '.join(found)} (root mean square)", shifts
    )


def _across(views: Views) -> NDArray:
    """Return how many bins further on than it should each view of a 2D scan shows the sample."""

    def geometry_of(shifts: NDArray) -> Geometry:
        return views.geometry.shifted(-shifts)

    shifts = np.zeros(len(views))
    for bins in LEVELS:
        coarse = CoarseViews.of(views, views.geometry, bins, len(views))
        start = _AlignmentModel(shifts, coarse, geometry_of)
        fitted = _without_translation(gauss_newton(start).estimate.value, views.angles)
        periodic = _periodic_part(fitted, views.angles)
        misfits = [replace(start, values=each).residual.norm() for each in (fitted, periodic)]
        shifts = fitted if misfits[0] < FREE_SHIFTS_LEAVE * misfits[1] else periodic
        if coarse.factor == 1:
            break
    return shifts


def _without_translation(shifts: NDArray, angles: NDArray) -> NDArray:
    """Return the shifts less their sinusoid in the angle, which would only move the image."""
    design = np.column_stack([np.cos(angles), np.sin(angles), np.ones_like(angles)])
    factors = np.linalg.lstsq(design, shifts, rcond=None)[0]
    return shifts - design[:, :2] @ factors[:2]


def _periodic_part(shifts: NDArray, angles: NDArray) -> NDArray:
    """Return the part of the shifts that is proved to repeat with the angle, as no sample's motion does.

    That takes directions that are seen again. Each harmonic has to stand out from the rest of the shifts.
    """
    if np.abs(np.diff(turned(angles))).sum() < LEAST_TURN_RAD:
        return np.zeros_like(shifts)
    phases = angles[:, None] * np.arange(2, 1 + min(HIGHEST_HARMONIC, len(angles) // FEWEST))
    design = np.column_stack([np.ones_like(angles), np.cos(phases), np.sin(phases)])
    inverse = np.linalg.pinv(design)
    factors = inverse @ shifts
    freedom = len(shifts) - len(factors)
    scatter = np.linalg.norm(shifts - design @ factors) / freedom**0.5
    margins = Estimate(factors, scatter * np.linalg.norm(inverse, axis=1), freedom).margin(len(factors))
    return design @ (factors * (np.abs(factors) > margins))


@dataclass(frozen=True, eq=False)
class _AlignmentModel(GeometryModel):
    """A shift in bins for each view. The image takes up most of a smooth one, so a step allows for that."""

    most_steps = 5
    longest_step = LINEAR_RANGE
    tolerance = 0.05

    @property
    def units(self) -> NDArray:
        return np.full(len(self.values), self.coarse.factor)

    @cached_property
    def slopes(self) -> Tensor:
        """The derivative of each view by its own shift, unfiltered. No other shift changes that view."""
        return -torch.gradient(self.views.projector(self.static.images), dim=-1)[0]

    @cached_property
    def step(self) -> Estimate[NDArray]:
        filtered = self.views.filtered(self.slopes)

        def by_view(residual: Tensor) -> NDArray:
            return (filtered * residual).sum((0, 1, 3)).double().numpy()

        information = by_view(filtered) + TINY

        def normal_map(shifts: NDArray) -> NDArray:
            change = self.slopes * torch.from_numpy(shifts).float()[:, None]
            return by_view(self.unmimicked(change)) + DAMPING * information * shifts

        shape = (len(self.values),) * 2
        step, _ = cg(
            LinearOperator(shape, normal_map, dtype=float),
            by_view(self.residual) - DAMPING * information * self.values / self.units,
            rtol=INNER_TOLERANCE,
            maxiter=INNER_ITERATIONS,
            M=LinearOperator(shape, lambda gradient: gradient / information, dtype=float),
        )
        return Estimate(step, view_by_view(self.residual, filtered).standard_error)
