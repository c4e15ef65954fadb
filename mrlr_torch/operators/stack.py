"""Give each sample of a batch an operator of its own."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError
from mrlr_torch.operators.base import Operator


class Stack(Operator):
    """A batch of B operators, one for each sample: `(..., B, T, *space)` to `(..., B, *data)`.

    Projectors with the same kind of beam take one launch between them, and so do `CartesianMRI` objects. A
    solver scales each sample by its own operator's norm.

    Args:
        operators: One for each sample. They have to know their shapes, and to agree in them.

    >>> from mrlr_torch import ParallelBeam, Projector
    >>> beams = [ParallelBeam(angles_rad=[[a, 1.0]], bins=6, image_shape=(4, 4)) for a in (0.0, 0.5, 2.0)]
    >>> Stack([Projector(beam) for beam in beams])(torch.ones(3, 1, 4, 4)).shape
    torch.Size([3, 1, 2, 6])
    """

    def __init__(self, operators: Sequence[Operator]) -> None:
        super().__init__()
        if not operators or not all(isinstance(each, Operator) for each in operators):
            raise InputError("a stack takes a list of one operator or more, such as Projectors")
        shapes = {each.shapes() for each in operators}
        if len(shapes) > 1:
            raise InputError(f"operators with other shapes cannot be stacked: {sorted(shapes)}")
        self.parts = nn.ModuleList(operators)
        self._shapes = shapes.pop()
        first = operators[0]
        self.ndim = first.ndim
        self.nonnegative = all(each.nonnegative for each in operators)
        alike = all(type(each) is type(first) for each in operators)
        self.fused = first.fused_with(operators[1:]) if alike else None

    def samples(self) -> list[Operator]:
        return list(self.parts)  # type: ignore[arg-type]

    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._shapes

    def example(self) -> Tensor:
        return self.samples()[0].example()

    def forward(self, x: Tensor) -> Tensor:
        return self._each(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each(y, adjoint=True)

    def _each(self, x: Tensor, adjoint: bool) -> Tensor:
        source = self._shapes[int(adjoint)]
        count = len(self.parts)
        axis = -len(source) - 1
        target_axis = -len(self._shapes[int(not adjoint)]) - 1
        if x.shape == source and not adjoint:  # one sample stands for all
            x = x.expand(count, *source)
        if x.shape[axis:] != (count, *source):
            raise InputError(f"a stack of {count} operators takes {(count, *source)}, not {tuple(x.shape)}")
        if self.fused is not None:
            frames = x.flatten(axis, axis + 1)
            made = self.fused.adjoint(frames) if adjoint else self.fused(frames)
            return made.unflatten(target_axis + 1, (count, -1))
        pairs = zip(self.samples(), x.unbind(axis), strict=True)
        return torch.stack([A.adjoint(each) if adjoint else A(each) for A, each in pairs], target_axis)

    def norm(self, like: Tensor | None = None) -> float:
        return max(each.norm(like) for each in self.samples())

    def whitening(self) -> Tensor | None:
        offered = [each.whitening() for each in self.samples()]
        gains = [own for own in offered if own is not None]
        if len(gains) < len(self.parts):
            return None
        return torch.stack(gains).view(len(gains), *[1] * (len(self._shapes[1]) - 1), -1)
