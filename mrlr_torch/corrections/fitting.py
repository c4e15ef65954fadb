"""Fit named parameters of a scanner's geometry, so that one static image explains the views best."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.gauss_newton import LINEAR_RANGE, gauss_newton
from mrlr_torch.corrections.regression import Estimate, robust_least_squares, robust_pulls
from mrlr_torch.corrections.static_image import CoarseViews, GeometryModel
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.poses import projected_points
from mrlr_torch.numerics import TINY
from mrlr_torch.scan.views import Views

LEVELS = {2: (24, 64, 192, 512), 3: (16, 32, 64)}
"""The views are binned to about this many bins in turn, for a 2D image and for a volume."""

MOST_VIEWS = {2: 360, 3: 60}
"""The fit of a 2D image or of a volume takes at most this many views."""

COMPARISON_LEVELS = 2
"""Rival geometries are compared after this many of the `LEVELS`."""

PROBE_BINS = 0.1
"""A derivative is taken over a change that moves the sample's projection by this many bins."""

TRIAL_CHANGE = 0.1
"""Each parameter is changed by this much, in its own unit, to learn how far it moves the projection."""

STEP_LENGTHS = (1, 2)
"""The line search tries these multiples of a step."""

TOLERATED_RISE = 0.004
"""A step that raises the misfit by more than this share is not taken, and ends the fit at its level."""

SECTORS = 16
"""Standard errors come from the scatter between this many sectors of the views' directions."""

RESPONSE_BINS = 0.3
"""The fit's response to an error is measured on one that moves the projection by this many bins."""

Build = Callable[[Mapping[str, float]], Geometry]
"""A function from the values of named parameters to the geometry of all the views."""


@dataclass(frozen=True, eq=False)
class GeometryFit:
    """The result of `fit_geometry`.

    Attributes:
        values: The parameters. One that the views do not prove to differ has exactly its stated value.
        doubts: By how much each parameter had to differ from its stated value to be taken.
        misfit: The share of the views that no static image explains in the fitted geometry.
        model: The model with these values, on the finest views that were fitted.
    """

    values: dict[str, float]
    doubts: dict[str, float]
    misfit: float
    model: "_ScannerModel"

    @cached_property
    def estimates(self) -> dict[str, Estimate[float]]:
        """The parameters with their standard errors, which cost a further step of the fit for each."""
        return {
            name: Estimate(value, float(error), SECTORS - 1)
            for (name, value), error in zip(self.values.items(), self.model.standard_errors(), strict=True)
        }


def fit_geometry(
    views: Views,
    build: Build,
    stated_values: Mapping[str, float],
    start: Mapping[str, float] | None = None,
    levels: slice = slice(None),
) -> GeometryFit:
    """Fit the parameters of a geometry, from coarse views to fine ones.

    Args:
        views: The views of a sample that keeps nearly still.
        build: The geometry as a function of the parameters. Their units should make a change of
            `TRIAL_CHANGE` a small one, as bins, degrees and per cent do.
        stated_values: The parameters to fit, each with a value that it keeps unless the views prove another.
        start: Values to begin with. A parameter that has none begins at its stated value.
        levels: Which of the `LEVELS` to go through.
    """
    names = list(stated_values)
    stated = np.array([stated_values[name] for name in names], float)
    values = np.array([(start or {}).get(name, stated_values[name]) for name in names], float)
    ndim = len(views.geometry.image_shape)

    def named(numbers: NDArray) -> dict[str, float]:
        return dict(zip(names, numbers.tolist(), strict=True))

    def geometry_of(numbers: NDArray) -> Geometry:
        return build(named(numbers))

    for bins in LEVELS[ndim][levels]:
        coarse = CoarseViews.of(views, geometry_of(values), bins, MOST_VIEWS[ndim])
        model = _ScannerModel(values, coarse, geometry_of, stated)
        if names:
            estimate, model = gauss_newton(model)
            values = estimate.value
        if coarse.factor == 1:
            break

    doubts = model.selection.margins * model.units if names else np.zeros(0)
    values = np.where(np.abs(values - stated) > doubts, values, stated)
    misfit = model.views.share(model.residual)
    return GeometryFit(named(values), named(doubts), misfit, replace(model, values=values))


def best_of(views: Views, builds: Sequence[Build], start: Mapping[str, float], margin: float) -> int:
    """Return the index of the geometry that fits the views best.

    Args:
        views: The views to explain.
        builds: The rival geometries. The first is the usual one.
        start: The stated values of any parameters that are fitted in each geometry before it is judged.
        margin: The first geometry stands unless another leaves under this share of its misfit.
    """
    fits = [fit_geometry(views, build, start, levels=slice(COMPARISON_LEVELS)) for build in builds]
    misfits = np.array([fit.misfit for fit in fits])
    return int(misfits.argmin()) if misfits.min() < margin * misfits[0] else 0


class _Selection(NamedTuple):
    """A `step` for all parameters, and the `margins` by which each has to depart from its stated value."""

    step: Estimate[NDArray]
    margins: NDArray


@dataclass(frozen=True, eq=False)
class _ScannerModel(GeometryModel):
    """Any parameters of a geometry, which keep their `stated` values unless the views prove others."""

    most_steps = 8
    longest_step = LINEAR_RANGE
    tolerance = 0.05

    stated: NDArray

    @cached_property
    def units(self) -> NDArray:
        """The change of each parameter that moves the sample's projection by one bin.

        A parameter that hardly moves the projection is probed by no more than the binning factor.
        """
        trials = self.values + TRIAL_CHANGE * np.eye(len(self.values))
        moves = np.array(
            [_largest_move(self.views.geometry, self.views_at(each).geometry) for each in trials]
        )
        return TRIAL_CHANGE / np.maximum(moves, TRIAL_CHANGE * PROBE_BINS / self.coarse.factor)

    @cached_property
    def slopes(self) -> Tensor:
        def project(values: NDArray) -> Tensor:
            return self.views_at(values).projector(self.static.images)[0]

        return self.unmimicked(self.central_differences(project, PROBE_BINS))

    @cached_property
    def selection(self) -> _Selection:
        """The step by backward elimination.

        The least significant parameter goes back to its stated value, until all the others are significant.
        """
        residual, slopes = self._as_arrays()
        departures = (self.values - self.stated) / self.units
        step = -departures
        errors = np.zeros(len(step))
        margins = np.zeros(len(step))
        free = np.ones(len(step), bool)
        while free.any():
            found = robust_least_squares(residual + np.tensordot(departures * ~free, slopes, 1), slopes[free])
            errors[free] = found.standard_error
            margins[free] = found.margin(tests=free.sum())
            clarity = np.abs(departures[free] + found.value) / (margins[free] + TINY)
            if clarity.min() > 1:
                step[free] = found.value
                break
            free[np.flatnonzero(free)[clarity.argmin()]] = False
        return _Selection(Estimate(step, errors, found.freedom), margins)

    @property
    def step(self) -> Estimate[NDArray]:
        return self.selection.step

    def line_search(self, step: NDArray) -> Self | None:
        best = min((self.moved(length * step) for length in STEP_LENGTHS), key=lambda trial: trial.misfit)
        return None if best.misfit > (1 + TOLERATED_RISE) * self.misfit else best

    @cached_property
    def misfit(self) -> float:
        """The norm of the residual. It is infinite if no scanner could have these values."""
        try:
            return float(self.residual.norm())
        except InputError:
            return math.inf

    def standard_errors(self) -> NDArray:
        """Return the standard error of each of the model's values, if all parameters are free.

        The errors of a step are too small for that, in three ways that this allows for:

        - The image ties the residuals of views from like or opposite directions together. So the scatter is
          taken between sectors of directions.
        - The image's noise inflates the slopes, so that a step finds only a part of an error. That response
          is measured, and divided by.
        - The values may stop short of the best ones. That distance is added in quadrature.
        """
        if not len(self.values):
            return np.zeros(0)
        step, pulls = robust_pulls(*self._as_arrays())
        by_direction = np.argsort(self.views.geometry.angles_rad[0] % np.pi)
        by_sector = [pulls[:, sector].sum((1, 2)) for sector in np.array_split(by_direction, SECTORS)]
        nudged = [self.moved(nudge) for nudge in RESPONSE_BINS * np.eye(len(step))]
        steps_back = [robust_pulls(*model._as_arrays())[0] for model in nudged]
        response = np.column_stack([step - each for each in steps_back]) / RESPONSE_BINS

        shown = response.any(0)  # a parameter that changes no view could have any value
        errors = np.full(len(step), np.inf)
        parts = np.column_stack([*by_sector, step])[shown]
        errors[shown] = np.linalg.norm(np.linalg.solve(response[np.ix_(shown, shown)], parts), axis=1)
        return errors * self.units

    def _as_arrays(self) -> tuple[NDArray, NDArray]:
        """Return the residual and the slopes as the robust regression takes them."""
        return self.residual[0, 0].double().numpy(), self.slopes[:, 0].double().numpy()


def _largest_move(before: Geometry, after: Geometry) -> float:
    """Return by how many bins or rows the projection of the grid's inner half differs in two geometries."""
    halves = np.array((0, *before.image_shape)[-3:][::-1]) * before.pixel_size / 4
    corners = (np.indices((2, 2, 2)).reshape(3, -1).T * 2 - 1) * halves

    def projected(g: Geometry) -> NDArray:
        return np.array(projected_points(g.all_poses()[0, :, None], corners, before.parallel, before.curved))

    return float(np.abs(projected(after) - projected(before)).max())
