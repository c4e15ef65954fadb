"""The Gauss-Newton fit of parameters to the views of a static image.

A `ViewModel` predicts views from some values of its parameters. It gives the residual, the slopes of the
prediction, and the step that a regression of the one on the other suggests. `gauss_newton` takes such steps,
and returns the parameters with their standard errors.

A parameter of the scanner's geometry needs no model of its own: `fitting.fit_geometry` takes any function
from named numbers to a geometry. The other models are those of the stage's speed (`speed`), of a shift for
each view (`jitter` and `alignment`), and of a reference scan's pose (`registration`).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.regression import Estimate

LINEAR_RANGE = 2.0
"""Views are taken to be linear in a change that moves the sample by up to this many bins or pixels."""


@dataclass(frozen=True, eq=False)
class ViewModel(ABC):
    """A prediction of views, at one set of values of its parameters.

    A subclass is a frozen dataclass whose properties are cached, so each is computed at most once for these
    values, and only if it is needed. Slopes and steps count each parameter in its own `units`.

    Attributes:
        values: The parameters, `(parameters,)`.
        most_steps: The fit takes at most this many steps.
        longest_step: A step that changes any parameter by more than this many units is shortened.
        tolerance: A step that changes every parameter by fewer units than this is the last.
    """

    most_steps: ClassVar[int]
    longest_step: ClassVar[float] = math.inf
    tolerance: ClassVar[float] = 0.0

    values: NDArray

    @property
    def units(self) -> NDArray:
        """The change of each parameter that counts as 1, such as the change that moves the views by a bin."""
        return np.ones(len(self.values))

    @property
    @abstractmethod
    def residual(self) -> Tensor:
        """The measured views less the predicted ones, filtered and weighted as they count in the misfit."""

    @property
    @abstractmethod
    def slopes(self) -> Tensor:
        """The derivatives of the prediction by the parameters, filtered and weighted like the residual."""

    @property
    @abstractmethod
    def step(self) -> Estimate[NDArray]:
        """The change of the parameters that explains the residual, by a function from `regression`."""

    def moved(self, step: NDArray) -> Self:
        """Return the model with its parameters changed by `step` units."""
        return replace(self, values=self.values + step * self.units)

    def line_search(self, step: NDArray) -> Self | None:
        """Return the model to go on from, or None if the step does harm. By default it is taken as it is."""
        return self.moved(step)

    def is_last(self, step: NDArray) -> bool:
        """Return whether the fit ends with this step."""
        return bool(np.abs(step).max() < self.tolerance)

    def central_differences(self, predict: Callable[[NDArray], Tensor], probe: float) -> Tensor:
        """Return the change of `predict(values)` for one unit of each parameter, `(parameters, ...)`.

        Each parameter in turn is moved by `probe` units either way.
        """
        nudges = np.diag(probe * self.units)
        differences = [predict(self.values + nudge) - predict(self.values - nudge) for nudge in nudges]
        return torch.stack(differences) / (2 * probe)


SomeModel = TypeVar("SomeModel", bound=ViewModel)


class Fit(NamedTuple, Generic[SomeModel]):
    """The result of `gauss_newton`.

    Attributes:
        estimate: The fitted parameters and their standard errors, on the scale of the model's `values`.
        model: The model before the last step, whose residual and slopes gave those errors.
    """

    estimate: Estimate[NDArray]
    model: SomeModel


def gauss_newton(start: SomeModel) -> Fit[SomeModel]:
    """Fit a model's parameters, beginning with the values that `start` has."""
    reached = start
    for _ in range(start.most_steps):
        model = reached
        step = model.step.value
        step = step / max(1, np.abs(step).max() / model.longest_step)
        if model.is_last(step):
            reached = model.moved(step)
            break
        further = model.line_search(step)
        if further is None:
            break
        reached = further
    standard_errors = model.step.standard_error * model.units
    return Fit(Estimate(reached.values, standard_errors, model.step.freedom), model)
