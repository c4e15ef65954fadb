"""Linear regressions of a residual on its slopes, each of which gives an estimate with a standard error.

A slope is the derivative of the predicted views by one parameter. The regressions differ in what they assume
of the rest of the residual: that it is white noise, or that the sample may have moved in some of it.
"""

import math
from typing import Generic, NamedTuple, TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.corrections.significance import FEWEST, significant
from mrlr_torch.numerics import TINY

OUTLYING_RAY = 8
"""A ray whose residual is this many times the median one gets half weight, as something has moved there."""

OUTLYING_REGION = 2.0
"""A region that is this many times as far from the consensus as the median region gets half weight."""

DAMPING = 1e-4
"""A robust regression adds this share of the normal matrix's trace to its diagonal, to keep it regular."""

RUNS_OF_VIEWS = 8
"""A robust regression takes its errors from the scatter between this many runs of consecutive views."""

RUNS_OF_BINS = 4
"""Each run of views is cut into this many runs of bins."""

REWEIGHTINGS = 8
"""The consensus of regions is reweighted this many times, by when it has settled."""

REGIONS_PER_SAMPLE = 2.0
"""Neighbouring regions share their features, so this many count as one independent sample."""

CONSENSUS_INFLATION = 2.0
"""The standard error of a consensus is this many times what independent regions would give."""

Value = TypeVar("Value", bound=float | NDArray)


class Estimate(NamedTuple, Generic[Value]):
    """A fitted number, or an array of them, with its standard error.

    Attributes:
        value: What was fitted.
        standard_error: The standard deviation of `value`, in the same unit and shape.
        freedom: The degrees of freedom with which the standard error was measured.
    """

    value: Value
    standard_error: Value
    freedom: float = math.inf

    def margin(self, tests: int = 1) -> Value:
        """Return the largest error that chance makes in any of so many estimates.

        >>> round(Estimate(5.0, 0.1).margin(), 2)
        0.34
        """
        return cast(Value, significant(tests, self.freedom) * self.standard_error)


def least_squares(residual: Tensor, slopes: Tensor) -> Estimate[NDArray]:
    """Return the factors on `slopes` that explain `residual`, if the rest of it is white noise.

    Each factor has a Gaussian prior of unit variance, so one that the data leave open comes out as 0 ± 1.

    Args:
        residual: The measured less the predicted values, of any shape.
        slopes: `(parameters, *residual.shape)`.
    """
    columns = torch.cat([slopes, residual[None]]).flatten(1).double()
    products = (columns @ columns.T).numpy(force=True)
    normal = products[:-1, :-1]
    variance = products[-1, -1] / residual.numel()
    inverse = np.linalg.inv(normal + (variance + TINY) * np.eye(len(normal)))
    return Estimate(inverse @ products[:-1, -1], np.sqrt(variance * inverse.diagonal()))


def robust_least_squares(residual: NDArray, slopes: NDArray) -> Estimate[NDArray]:
    """Return the factors on `slopes` that explain `residual`, where rays with a large residual count less.

    The standard errors come from the scatter between tiles of the sinogram (a sandwich estimate), so they
    allow for a residual that is correlated within a tile, but not between tiles.

    Args:
        residual: `(views, bins)` or `(views, rows, bins)`.
        slopes: `(parameters, *residual.shape)`.
    """
    factors, pulls = robust_pulls(residual, slopes)
    runs = np.array_split(pulls, RUNS_OF_VIEWS, 1)
    tiles = [tile.sum((1, 2)) for run in runs for tile in np.array_split(run, RUNS_OF_BINS, 2)]
    return Estimate(factors, np.linalg.norm(tiles, axis=0), len(tiles) - 1)


def robust_pulls(residual: NDArray, slopes: NDArray) -> tuple[NDArray, NDArray]:
    """Return the factors of `robust_least_squares`, and how far each column of each view pulls on them.

    The pulls are `(parameters, views, bins)`. Their sums over independent sets of rays scatter as the sets'
    contributions to the factors' error do.
    """
    count = len(slopes)
    weighted = slopes * _cauchy_weights(residual, OUTLYING_RAY * np.median(np.abs(residual)))
    normal = weighted.reshape(count, -1) @ slopes.reshape(count, -1).T
    inverse = np.linalg.pinv(normal + DAMPING * np.trace(normal) * np.eye(count))
    factors = inverse @ (weighted.reshape(count, -1) @ residual.ravel())
    scores = weighted * (residual - np.tensordot(factors, slopes, 1))
    by_column = scores.reshape(count, len(residual), -1, residual.shape[-1]).sum(2)
    return factors, np.tensordot(inverse, by_column, 1)


def view_by_view(residual: Tensor, slope: Tensor) -> Estimate[NDArray]:
    """Return one factor for each view, which explains that view's residual by that view's slope.

    A view has too few rays to measure its own error. So the rays of all views together give the variance of
    the residual, and its correlation between nearby bins.

    Args:
        residual: `(bands, 1, views, bins)`.
        slope: The derivative of each view by its own parameter, of the same shape.
    """
    rays = (0, 1, 3)
    information = slope.square().sum(rays).clamp_min(TINY)
    factors = (residual * slope).sum(rays) / information
    noise_spectrum = torch.fft.fft(residual - factors[:, None] * slope, norm="ortho").abs().square()
    slope_spectrum = torch.fft.fft(slope, norm="ortho").abs().square()
    variance = (noise_spectrum.mean(2, True) * slope_spectrum).sum(rays)
    return Estimate(factors.numpy(), (variance.sqrt() / information).numpy())


def by_halves(residual: NDArray, slope: NDArray, information: NDArray) -> tuple[NDArray, NDArray]:
    """Return the factor on each view's slope that explains the first half of its bins, and the second half.

    Both halves agree on the shift of a view that is misplaced as a whole. They do not if parts move.

    Args:
        residual: `(views, rows, bins)`.
        slope: The derivative of each view by its own parameter, of the same shape.
        information: How much each bin tells, as `(bins,)` or `(views, 1, bins)`. Each half gets half of it.
    """
    running = information.cumsum(-1)
    first_half = running < running[..., -1:] / 2

    def factors(half: NDArray) -> NDArray:
        return (residual * slope * half).sum((1, 2)) / ((slope**2 * half).sum((1, 2)) + TINY)

    return factors(first_half), factors(~first_half)


def consensus(values: NDArray, weights: NDArray) -> Estimate[float]:
    """Return the weighted mean of the values that regions of an image give, in which outliers count less.

    Args:
        values: What each region gives for one parameter, `(regions,)`.
        weights: One over the variance of each value, up to a common factor.
    """
    if len(values) < FEWEST:
        return Estimate(0.0, math.inf, 2)
    mean = _weighted_median(values, weights)
    for _ in range(REWEIGHTINGS):
        deviations = (values - mean) * weights**0.5
        usual = _weighted_median(np.abs(deviations), weights)
        trusted = weights * _cauchy_weights(deviations, OUTLYING_REGION * usual)
        mean = trusted @ values / trusted.sum()
    samples = trusted.sum() ** 2 / (trusted @ trusted) / REGIONS_PER_SAMPLE
    standard_error = CONSENSUS_INFLATION * np.linalg.norm(trusted * (values - mean)) / trusted.sum()
    return Estimate(float(mean), float(standard_error), max(float(samples) - 1, 2))


def _cauchy_weights(deviations: NDArray, scale: float) -> NDArray:
    """Return weights that are 1 for no deviation, and a half for one of this `scale`."""
    return 1 / (1 + (deviations / (scale + TINY)) ** 2)


def _weighted_median(values: NDArray, weights: NDArray) -> float:
    order = np.argsort(values)
    return values[order[np.searchsorted(weights[order].cumsum(), weights.sum() / 2)]]
