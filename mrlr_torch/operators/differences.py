"""Take forward differences in space and time, with nothing beyond the borders unless time is periodic."""

import math

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics.scratch import new_empty
from mrlr_torch.operators.base import OpaqueOperator
from mrlr_torch.operators.custom import recipe, traceable


def _differences(x: Tensor, axes: range, adjoint: bool, stack: int) -> Tensor:
    """Return the differences along each of `axes`, on a new axis `stack`. The last along an axis is 0."""
    if adjoint:
        out = new_empty(x.select(stack, 0)).zero_()
        for part, axis in zip(x.unbind(stack), axes, strict=True):
            n = part.shape[axis] - 1
            out.narrow(axis, 1, n).add_(part.narrow(axis, 0, n))
            out.narrow(axis, 0, n).sub_(part.narrow(axis, 0, n))
        return out
    out = new_empty(x, (*x.shape[: stack + 1], len(axes), *x.shape[stack + 1 :]))
    for part, axis in zip(out.unbind(stack), axes, strict=True):
        n = x.shape[axis] - 1
        torch.sub(x.narrow(axis, 1, n), x.narrow(axis, 0, n), out=part.narrow(axis, 0, n))
        part.narrow(axis, n, 1).zero_()
    return out


@traceable
class Gradient(OpaqueOperator):
    """Forward differences in space: `(..., T, *space)` to `(..., ndim, T, *space)`.

    The differences are between neighbouring pixels, and are not divided by the pixel's size. The last
    difference along each axis is 0.

    Args:
        ndim: The number of spatial axes: 2 for images, and 3 for volumes.
    """

    periodic = False

    def __init__(self, ndim: int = 2) -> None:
        super().__init__()
        self.ndim = ndim

    def axes(self) -> range:
        return range(-self.ndim, 0)

    def recipe(self) -> tuple[str | None, list[Tensor]]:
        return recipe(self, self.ndim, len(self.axes()), self.periodic), []

    @classmethod
    def from_recipe(cls, ndim: int, components: int, periodic: bool) -> "Gradient":
        operator = cls(ndim)
        operator.periodic = periodic
        return operator

    @staticmethod
    def output_shape(
        shape: tuple[int, ...], adjoint: bool, ndim: int, components: int, periodic: bool
    ) -> tuple[int, ...]:
        batch = shape[: -ndim - 1]
        sequence = shape[-ndim - 1 :]
        return (*batch[:-1], *sequence) if adjoint else (*batch, components, *sequence)

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        if x.ndim <= self.ndim + adjoint:
            raise InputError(f"differences need frames, but shape {tuple(x.shape)} has too few axes")
        return _differences(x, self.axes(), adjoint, -self.ndim - 2)

    def norm(self, like: Tensor | None = None) -> float:
        shape = (self.example() if like is None else like).shape
        return math.hypot(*(2 * math.sin(math.pi / 2 * (1 - 1 / shape[axis])) for axis in self.axes()))


@traceable
class TimeDifference(Gradient):
    """Forward differences between frames: `(..., T, *space)` to `(..., 1, T, *space)`.

    Args:
        ndim: The number of spatial axes: 2 for images, and 3 for volumes.
        periodic: Whether the first frame follows the last. Otherwise the last difference is 0.
    """

    def __init__(self, ndim: int = 2, *, periodic: bool = False) -> None:
        super().__init__(ndim)
        self.periodic = periodic

    def axes(self) -> range:
        return range(-self.ndim - 1, -self.ndim)

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        out = super().compute(x, adjoint)
        time = -self.ndim - 1
        if self.periodic and adjoint:
            last = x.select(time, -1).squeeze(time)
            out.select(time, 0).add_(last)
            out.select(time, -1).sub_(last)
        elif self.periodic:
            out.select(time, -1).copy_((x.select(time, 0) - x.select(time, -1)).unsqueeze(time))
        return out

    def norm(self, like: Tensor | None = None) -> float:
        if not self.periodic:
            return super().norm(like)
        frames = (self.example() if like is None else like).shape[-self.ndim - 1]
        return 2 * math.sin(math.pi * (frames // 2) / frames)
