"""Find the operators' norms that a network's steps are relative to, as seldom as possible."""

from collections.abc import Callable
from itertools import cycle
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from mrlr_torch.numerics import eager, real_like
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.numerics.modules import is_learned
from mrlr_torch.operators import Diagonal, Operator, Projector
from mrlr_torch.operators.base import factors, require_trailing
from mrlr_torch.priors.base import Term
from mrlr_torch.scan.base import MEDIAN_DEVIATION
from mrlr_torch.solvers.misfit import Misfit
from mrlr_torch.solvers.problem import bound_of, for_each_sample, require_norm, whitened_bound


class Scales(NamedTuple):
    """The scales of a data term. For a `Stack`, each tensor has an entry for each sample.

    Attributes:
        like: One image sequence, without storage of its own.
        data_shape: The shape of that sequence's data.
        norm: The operator's norm.
        gains: The operator's whitening, if it has one.
        bound: An upper bound of the operator's norm, once it is divided by `norm`, weighted and whitened.
    """

    like: Tensor
    data_shape: tuple[int, ...]
    norm: Tensor
    gains: Tensor | None
    bound: Tensor

    def to(self, convert: Callable[[Tensor], Tensor]) -> "Scales":
        """Return the scales with their real tensors moved or cast by `convert`."""
        gains = None if self.gains is None else convert(self.gains)
        return self._replace(norm=convert(self.norm), gains=gains, bound=convert(self.bound))


_known: WeakKeyDictionary[object, tuple[float, float]] = WeakKeyDictionary()
"""The norm and the bound of each geometry or other constant operator that is still in use."""


@eager
@torch.no_grad()
def scales_of(operator: Operator, data: Tensor, ray_weights: Tensor | None = None) -> Scales:
    """Return the scales of an operator for data of this shape. No sample's depend on the other samples."""
    samples = operator.samples()
    first = samples[0]
    if isinstance(first, Projector):  # it knows its shapes without a projection
        like = data.new_zeros(()).expand(first.shapes()[0])
        shape = first.shapes()[1]
    else:
        images = operator.adjoint(data)
        like = images.new_zeros(()).expand(images.shape[-operator.ndim - 1 :])
        shape = tuple(first(like).shape)
    require_trailing("the data", data, shape if operator is first else (len(samples), *shape))
    one = data.new_zeros((), dtype=torch.promote_types(data.dtype, like.dtype)).expand(shape)
    gains = None if one.is_complex() else operator.whitening()
    plain = [_unweighted_scales(each, like, one, gains is not None) for each in samples]
    norm, bound = (for_each_sample(list(values), like, one.ndim) for values in zip(*plain, strict=True))
    if ray_weights is not None:
        found = []
        whitened = gains is not None
        for weights, A, (own_norm, own_bound) in zip(
            ray_weights.expand(data.shape).reshape(-1, *shape), cycle(samples), cycle(plain)
        ):
            commute = not whitened or weights.equal(weights[..., :1].expand(shape))  # with a row's filter
            if commute:
                found.append(own_bound * float(weights.max()) ** 0.5)
            else:
                found.append(_bound(weights.sqrt() / own_norm, A, one))
        batch = data.shape[: -one.ndim]
        bound = norm.new_tensor([each or 1.0 for each in found]).view(*batch, *[1] * one.ndim)
    return Scales(like, shape, norm, gains, bound)


def _unweighted_scales(operator: Operator, like: Tensor, data: Tensor, whitened: bool) -> tuple[float, float]:
    """Return the norm and the bound without ray weights."""
    key = operator.geometry if type(operator) is Projector else operator
    fixed_shape = isinstance(operator, Projector) or type(operator).example is not Operator.example
    if key not in _known or is_learned(operator) or not fixed_shape:
        norm = require_norm(operator, like)
        bound = _bound(like.real.new_full((), 1 / norm), operator, data) if whitened else 1.0
        _known[key] = norm, bound
    return _known[key]


def _bound(factor: Tensor, operator: Operator, data: Tensor) -> float:
    gains = operator.whitening()
    assert gains is not None
    return whitened_bound(
        Diagonal(factor) @ operator, Misfit(data, real_like(gains, data)), seeded_noise(data)
    )


def typical_value(data: Tensor, ray_weights: Tensor | None, scales: Scales) -> Tensor:
    """Return about the mean magnitude of each image, which its data show without a reconstruction."""
    axes = tuple(range(-len(scales.data_shape), 0))
    weights = (
        data.real.new_ones(()).expand(data.shape) if ray_weights is None else ray_weights.expand(data.shape)
    )
    tiny = torch.finfo(weights.dtype).tiny ** 0.5
    square = (weights * (data / scales.norm).abs().square()).sum(axes) / (weights.mean(axes) + tiny)
    return (square / scales.like.numel() + tiny).sqrt()


@eager
@torch.no_grad()
def noise_level(data: Tensor, ray_weights: Tensor | None, scales: Scales) -> Tensor:
    """Return for each sample the standard deviation of its data's noise, divided by its operator's norm.

    The noise is read from the second differences of the measured values, of which zeros are none.
    """
    shape = scales.data_shape
    measured = data != 0 if ray_weights is None else (data != 0) & (ray_weights != 0)
    samples = (data / scales.norm).reshape(-1, *shape)
    medians = data.real.new_zeros(len(samples))
    for number, (values, is_measured) in enumerate(zip(samples, measured.reshape(-1, *shape), strict=True)):
        if is_measured.sum() > 2:
            differences = values[is_measured].diff(n=2)
            parts = torch.view_as_real(differences) if differences.is_complex() else differences
            medians[number] = parts.abs().median()
    return medians.view(data.shape[: -len(shape)]) / MEDIAN_DEVIATION / 6**0.5


@eager
def penalty_bound(term: Term, like: Tensor) -> Tensor:
    """Return `bound_of` a term as it is now, with the gradient of the largest entry of each `Diagonal`."""
    bound = like.real.new_full((), bound_of(term, like))
    for part in factors(term.operator):
        if isinstance(part, Diagonal):
            floor = torch.finfo(bound.dtype).tiny ** 0.25
            largest = real_like(part.factor.abs().max(), like).clamp_min(floor)
            bound = bound * largest / largest.detach()
    return bound
