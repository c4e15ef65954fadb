"""The discrete cosine transform in time."""

import math

import torch
from torch import Tensor

from mrlr_torch.numerics import at_least_single, full_precision
from mrlr_torch.operators.base import Operator


class CosineSlices(Operator):
    """The orthonormal DCT-II of each pixel's course in time, with the frequencies and the rows swapped.

    It maps `(..., T, H, W)` to `(..., H, T, W)`, and `(..., T, D, H, W)` to `(..., H, D, T, W)`. The rows of
    a patch then stand where `Patches` expects frames, so each frequency's patch is a matrix of its own.
    """

    unitary = True

    def __init__(self, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = ndim

    def forward(self, x: Tensor) -> Tensor:
        x = at_least_single(x)
        return self._in_time(x, adjoint=False).transpose(-self.ndim - 1, -2).contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        return self._in_time(at_least_single(y).transpose(-self.ndim - 1, -2), adjoint=True)

    def _in_time(self, x: Tensor, adjoint: bool) -> Tensor:
        frames = x.shape[-self.ndim - 1]
        numbers = torch.arange(frames, dtype=torch.float64, device=x.device)
        cosines = torch.cos(math.pi / frames * numbers[:, None] * (numbers + 0.5))
        basis = (cosines / torch.linalg.vector_norm(cosines, dim=1, keepdim=True)).to(x.dtype)
        with full_precision(x.device):
            return ((basis.T if adjoint else basis) @ x.flatten(-self.ndim)).reshape(x.shape)
