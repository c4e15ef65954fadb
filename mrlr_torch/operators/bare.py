"""Apply an operator without the layers that serve autograd, the compiler and bad input.

Those layers take longer than the launch of a small kernel. A solve without gradients needs none of them,
since the shapes were checked when its problem was posed.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeGuard

import torch
from torch import Tensor

from mrlr_torch.operators.base import Diagonal, Identity, OpaqueOperator, Operator, factors
from mrlr_torch.operators.projection import Projector
from mrlr_torch.operators.wavelet import Wavelet

Map = Callable[[Tensor], Tensor]


class _Bare(Operator):
    """The maps of an operator's factors, in the order in which each direction takes them."""

    def __init__(self, forwards: list[Map], adjoints: list[Map]) -> None:
        super().__init__()
        self.forwards = forwards
        self.adjoints = adjoints

    def forward(self, x: Tensor) -> Tensor:
        for apply in self.forwards:
            x = apply(x)
        return x

    __call__ = forward

    def adjoint(self, y: Tensor) -> Tensor:
        for apply in self.adjoints:
            y = apply(y)
        return y


def bare(operator: Operator) -> Operator:
    """Return the operator without its layers, for real inputs of the right shape that need no gradient.

    An operator with a hook, or with a factor that needs the layers, is returned as it is.
    """
    if any(part._forward_hooks or part._forward_pre_hooks for part in operator.modules()):
        return operator
    forwards: list[Map] = []
    adjoints: list[Map] = []
    for factor in factors(operator):
        if type(factor) is Diagonal and not factor.factor.is_complex():
            forwards.insert(0, partial(torch.mul, factor.factor))
            adjoints.append(forwards[0])
        elif _is_our_kernel(factor):
            forwards.insert(0, partial(factor.compute, adjoint=False))
            adjoints.append(partial(factor.compute, adjoint=True))
        elif type(factor) is not Identity:
            return operator
    return _Bare(forwards, adjoints)


def _is_our_kernel(operator: Operator) -> TypeGuard[OpaqueOperator]:
    """Tell whether `compute` is all that the operator does. A user's subclass may do more in `forward`."""
    return isinstance(operator, Projector | Wavelet) and type(operator).__module__.startswith("mrlr_torch.")
