"""The data term, as a norm of the predicted data."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from mrlr_torch.numerics import along_batch, is_on_gpu, square_norm
from mrlr_torch.priors.base import Term
from mrlr_torch.priors.norms import Norm

MOST_PRODUCTS = 2**31
"""A GPU makes this many multiplications in about the time that the launches of an FFT take, 0.1 ms."""

Filter = Callable[[Tensor], Tensor]


class Misfit(Norm):
    """The least-squares misfit, weight / 2 · |z - data|².

    Args:
        data: The measurements, scaled as the data term's operator is.
        gains: The operator's whitening, if any: factors on the dual step at each frequency of the `rfft` of
            the last axis.
    """

    def __init__(self, data: Tensor, gains: Tensor | None) -> None:
        super().__init__()
        self.data = data.view_as(data)
        self.gains = gains

    def forward(self, z: Tensor, weight: Tensor) -> Tensor:
        return weight / 2 * square_norm(z - self.data)

    def filter(self, z: Tensor, response: Tensor) -> Tensor:
        if self.gains is None:
            return response * z
        return torch.fft.irfft(response * torch.fft.rfft(z), z.shape[-1])

    def whiten(self, z: Tensor, power: float) -> Tensor:
        return z if self.gains is None else self.filter(z, self.gains**power)

    def response(self, step: Tensor, weight: Tensor) -> Tensor:
        """Return the share of the way to the weighted residual that a dual step goes, at each frequency."""
        step = step if self.gains is None else step * self.gains
        return step / (weight + step)

    def ascend(self, dual: Tensor, z: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return dual + self.filter(weight * (z - self.data) - dual, self.response(step, weight))


class BoundMisfit(Misfit):
    """A `Misfit` within one solve in which nothing needs a gradient. It works each of its filters out once.

    On a GPU, a small filter is a product with a matrix, which takes one launch in place of several. A filter
    only scales the steps, so the precision of that product has no effect on the minimiser.
    """

    def __init__(self, misfit: Misfit) -> None:
        super().__init__(misfit.data, misfit.gains)
        bins = self.data.shape[-1]
        products = max(self.data.numel(), bins**2) * bins
        self._by_matrix = self.gains is not None and is_on_gpu(self.data) and products <= MOST_PRODUCTS
        self._whitening: dict[float, Filter] = {}
        self._stepping: tuple[Tensor, Filter] | None = None

    def whiten(self, z: Tensor, power: float) -> Tensor:
        if self.gains is None:
            return z
        if power not in self._whitening:
            self._whitening[power] = self._filter_with(self.gains**power)
        return self._whitening[power](z)

    def ascend(self, dual: Tensor, z: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        if self._stepping is None or self._stepping[0] is not step:
            self._stepping = step, self._filter_with(self.response(step, weight))
        return self._stepping[1]((z - self.data).mul_(weight).sub_(dual)).add_(dual)

    def _filter_with(self, response: Tensor) -> Filter:
        if not self._by_matrix or response.ndim > 1:  # each sample of a batch has a filter of its own
            return partial(self.filter, response=response)
        identity = torch.eye(self.data.shape[-1], dtype=self.data.dtype, device=self.data.device)
        matrix = self.filter(identity, response)
        return lambda z: torch.matmul(z, matrix, out=z.new_empty(z.shape))  # with `out`, autocast keeps off


class NormMisfit(Misfit):
    """The misfit weight · unit² · g((z - data) / unit). The `norm` g sees the residual in data units."""

    def __init__(self, data: Tensor, norm: Norm, unit: Tensor) -> None:
        super().__init__(data, None)
        self.norm = norm
        self.unit = unit

    def forward(self, z: Tensor, weight: Tensor) -> Tensor:
        return self.norm((z - self.data) / self.unit, self.unit**2 * weight)

    def ascend(self, dual: Tensor, z: Tensor, step: Tensor, weight: Tensor) -> Tensor:
        return self.unit * ascended(self.norm, dual / self.unit, (z - self.data) / self.unit, step, weight)


def ascended(norm: Norm, dual: Tensor, z: Tensor, step: Tensor, weight: Tensor) -> Tensor:
    """Return `norm.ascend` for a step that is a scalar, or has a number for each sample of a batch.

    Our own norms take all steps at once. A user's `ascend` is promised a scalar, and gets one sample a time.
    """
    if not step.ndim:
        return norm.ascend(dual, z, step, weight)
    if type(norm).ascend.__module__.startswith("mrlr_torch."):
        return norm.ascend(dual, z, along_batch(step, dual), weight)
    if step.numel() == 1:
        return norm.ascend(dual, z, step.reshape(()), weight)
    weights = sample_weights(norm, weight, len(step))
    return torch.stack([ascended(norm, *sample) for sample in zip(dual, z, step, weights, strict=True)])


def sample_weights(norm: Norm, weight: Tensor, count: int) -> Tensor | list[Tensor]:
    """Return the weight of each of the `count` samples on the first axis of a batch."""
    return weight.expand(count, *weight.shape[1:]) if weight.ndim > norm.ndim + 1 else [weight] * count


def dual_size(term: Term, dual: Tensor, keep: int) -> Tensor:
    """Return a dual's squared length in the metric of its step, for each of the first `keep` axes."""
    return square_norm(term.norm.whiten(dual, -0.5) if isinstance(term.norm, Misfit) else dual, keep)
