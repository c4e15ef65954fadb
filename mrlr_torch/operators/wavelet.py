"""Make the orthogonal wavelet transform of each frame."""

import logging
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_choice, require_count
from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import is_native, is_on_gpu
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.numerics.precision import full_precision, precise
from mrlr_torch.numerics.scratch import new_empty
from mrlr_torch.operators.base import OpaqueOperator
from mrlr_torch.operators.custom import recipe, traceable

log = logging.getLogger(__name__)

Region = tuple[slice, ...]

MOST_TAPS = 12**3
"""The most neighbours that the GPU kernel reads for one value. Longer filters are cheaper axis by axis."""

FILTER_TOLERANCE = 1e-6
"""Filters whose squared length is further from 1 than this get a warning."""


def subbands(shape: tuple[int, ...], levels: int) -> list[list[Region]]:
    """Return where `Wavelet` puts each subband: a list for each level, finest first, then the approximation.

    Within a 2D level the order is PyWavelets' `ad`, `da`, `dd`: detail along the last axis, along the
    first, along both. In 3D it runs from `aad` to `ddd`.
    """
    bands = []
    for _ in range(levels):
        halves = [(slice(0, -(-n // 2)), slice(-(-n // 2), n)) for n in shape]
        bands.append(list(product(*halves))[1:])
        shape = tuple(low.stop for low, _ in halves)
    return [*bands, [tuple(slice(0, n) for n in shape)]]


@traceable
class Wavelet(OpaqueOperator):
    """The periodised wavelet transform of each frame, with the subbands laid out as one image of its size.

    Where 2^levels divides the sizes it equals PyWavelets'
    `coeffs_to_array(wavedecn(x, wavelet, "periodization"))`. Along an odd size the last sample joins the
    approximation as it is, so the transform is unitary for every size.

    Args:
        wavelet: The name of an orthogonal wavelet of PyWavelets: haar, dbN, symN or coifN.
        levels: How many times the approximation is halved.
        ndim: The number of spatial axes: 2 for images, and 3 for volumes.

    >>> x = torch.rand(3, 37, 50)
    >>> W = Wavelet("db3", levels=2)
    >>> torch.allclose(W.H(W(x)), x, atol=1e-5)
    True
    """

    unitary = True
    bits: Tensor

    def __init__(self, wavelet: str = "db3", levels: int = 2, ndim: int = 2) -> None:
        import pywt

        super().__init__()
        family = pywt.Wavelet(require_choice("wavelet", wavelet, pywt.wavelist(kind="discrete")))
        if not family.orthogonal:
            raise InputError(f"the wavelet {wavelet!r} is not orthogonal; choose haar, dbN, symN or coifN")
        if abs(np.dot(family.rec_lo, family.rec_lo) - 1) > FILTER_TOLERANCE:
            log.warning("the filters of %s are only roughly orthogonal, so results are approximate", wavelet)
        self.name = wavelet
        self.levels = require_count("levels", levels)
        self.ndim = ndim
        self.filters = np.array(family.filter_bank)
        # The filters' bits are kept as integers, which `.to()` moves to a device but never rounds.
        self.register_buffer("bits", torch.tensor(self.filters).view(torch.int64), persistent=False)

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}"

    def recipe(self) -> tuple[str | None, list[Tensor]]:
        return recipe(self, self.name, self.levels, self.ndim), []

    @classmethod
    def from_recipe(cls, *arguments: Any) -> "Wavelet":
        return cls(*arguments)

    @staticmethod
    def output_shape(shape: tuple[int, ...], *_: Any) -> tuple[int, ...]:
        return shape

    @precise
    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        if x.ndim < self.ndim:
            raise InputError(f"a {self.ndim}D wavelet transform cannot take shape {tuple(x.shape)}")
        if self.ndim in (2, 3):
            short = self.filters.shape[1] ** self.ndim <= MOST_TAPS
            if short and is_on_gpu(x) and CHECK.passes(x.device, x.dtype, self.ndim, instead="ptwt"):
                return self._with_triton(x, adjoint)
            if is_native(x):
                return self._with_kernel(x, adjoint)
        with full_precision(x.device):
            return self._with_ptwt(x, adjoint)

    def _with_kernel(self, x: Tensor, inverse: bool) -> Tensor:
        from mrlr_torch.kernels.cpu.wavelet import transform

        volumes = x.reshape(-1, *(1, *x.shape[-self.ndim :])[-3:]).contiguous()
        out = new_empty(volumes)
        transform(volumes.numpy(), out.numpy(), self.filters[2:], self.levels, inverse)
        return out.view(x.shape)

    def _with_triton(self, x: Tensor, inverse: bool) -> Tensor:
        return gpu.wavelet.transform(x.contiguous(), self.ndim, self.filters[2:], self.levels, inverse)

    def _with_ptwt(self, x: Tensor, inverse: bool) -> Tensor:
        from ptwt.constants import WaveletTensorTuple

        bank = WaveletTensorTuple(*self.bits.view(torch.float64).to(x).unbind())
        out = x.clone()
        for level in sorted(range(self.levels), reverse=inverse):
            box = out
            for axis in range(-self.ndim, 0):
                box = box.narrow(axis, 0, -(-x.shape[axis] >> level))
            for axis in range(-self.ndim, 0):
                lines = box.movedim(axis, -1)
                if lines.shape[-1] > 1:
                    step = _synthesise if inverse else _analyse
                    lines.copy_(step(lines.reshape(-1, lines.shape[-1]), bank).view(lines.shape))
        return out


def _trial(device: torch.device, dtype: torch.dtype, ndim: int) -> list[tuple[Tensor, Tensor]]:
    W = Wavelet(ndim=ndim)
    x = seeded_noise(torch.empty(3, 18, 37, dtype=dtype))
    return [
        (W._with_triton(x.to(device), inverse), W._with_ptwt(x.double(), inverse))
        for inverse in (False, True)
    ]


CHECK = SelfCheck("the Triton wavelet transform", _trial, 1e-5)


def _wrap(lines: Tensor, before: int, after: int) -> Tensor:
    """Extend periodically. ptwt's own periodic mode is redundant, and its inverse is not its adjoint."""
    n = lines.shape[1]
    return lines.index_select(1, torch.arange(-before, n + after, device=lines.device).remainder(n))


def _analyse(lines: Tensor, bank: Any) -> Tensor:
    import ptwt

    pairs = lines.shape[1] // 2
    lag = len(bank.dec_lo) // 2 - 1
    even, odd_one = lines.split_with_sizes([2 * pairs, lines.shape[1] % 2], 1)
    low, high = ptwt.wavedec(_wrap(even, lag, lag), bank, mode="zero", level=1)
    return torch.cat([low.narrow(1, lag, pairs), odd_one, high.narrow(1, lag, pairs)], 1)


def _synthesise(lines: Tensor, bank: Any) -> Tensor:
    import ptwt

    pairs = lines.shape[1] // 2
    lag = len(bank.dec_lo) // 2 - 1
    low, odd_one, high = lines.split_with_sizes([pairs, lines.shape[1] % 2, pairs], 1)
    even = ptwt.waverec([_wrap(low, lag, 0), _wrap(high, lag, 0)], bank)
    return torch.cat([even.roll(-lag, 1), odd_one], 1)
