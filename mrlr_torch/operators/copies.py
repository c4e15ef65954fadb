"""Operators that stack shifted copies of a sequence, or mix a stack of sequences into one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.operators.base import Operator


class Shifts(Operator):
    """Circular shifts of each frame, for cycle spinning: `(..., T, *space)` to `(..., n, T, *space)`.

    The n copies are divided by n, so a norm of the result is the mean of the norms of the shifted sequences.

    Args:
        offsets: For each copy, its shift in pixels along each spatial axis. Further numbers are ignored.
        ndim: The number of spatial axes.
    """

    def __init__(self, offsets: Sequence[Sequence[int]], ndim: int = 2) -> None:
        super().__init__()
        self.offsets = [list(offset) for offset in offsets]
        self.ndim = ndim

    def _roll(self, x: Tensor, offset: list[int], sign: int) -> Tensor:
        if len(offset) < self.ndim:
            raise InputError(f"a shift along {len(offset)} axes does not fit {self.ndim}D images")
        return x.roll([sign * n for n in offset[: self.ndim]], list(range(-self.ndim, 0)))

    def forward(self, x: Tensor) -> Tensor:
        x = x / len(self.offsets)
        return torch.stack([self._roll(x, offset, 1) for offset in self.offsets], -self.ndim - 2)

    def adjoint(self, y: Tensor) -> Tensor:
        pairs = zip(y.unbind(-self.ndim - 2), self.offsets, strict=True)
        first, *rest = (self._roll(copy, offset, -1) for copy, offset in pairs)
        return sum(rest, first) / len(self.offsets)

    def norm(self, like: Tensor | None = None) -> float:
        return len(self.offsets) ** -0.5


class Mix(Operator):
    """A linear combination of n stacked sequences: `(..., n, T, *space)` to `(..., T, *space)`."""

    def __init__(self, factors: Sequence[float], ndim: int = 2) -> None:
        super().__init__()
        self.factors = list(factors)
        self.ndim = ndim

    def forward(self, x: Tensor) -> Tensor:
        pairs = zip(self.factors, x.unbind(-self.ndim - 2), strict=True)
        first, *rest = (part if factor == 1 else factor * part for factor, part in pairs if factor)
        return sum(rest, first)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([y if factor == 1 else factor * y for factor in self.factors], -self.ndim - 2)

    def norm(self, like: Tensor | None = None) -> float:
        return math.hypot(*self.factors)
