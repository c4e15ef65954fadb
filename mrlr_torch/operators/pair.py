"""Make an operator of another library's forward and adjoint functions."""

import copy
import logging
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.numerics import as_complex, eager, square_norm
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.operators.base import OpaqueOperator, keep_constant, require_trailing

log = logging.getLogger(__name__)

MISMATCH = 0.25
"""The share by which <x, Aᴴ A x> may differ from |A x|².

An adjoint that only interpolates differently is off by less, even on white noise.
"""


class Pair(OpaqueOperator):
    """A linear map that is given as two functions. Gradients come from the adjoint, so NumPy's will do too.

    Parameters that the functions use are learned, if they need a gradient when the pair is made or belong to
    functions that are modules. Autograd then follows the functions themselves.

    Args:
        forward: A function that maps one sequence, without batch axes, to its data.
        adjoint: A function that maps such data back to a sequence, by the adjoint of `forward`.
        shape: The shape of a sequence, `(T, H, W)` or `(T, D, H, W)`.
        dtype: The type of the sequences that the functions take and give.
        device: The device of those sequences.
        nonnegative: Whether the images cannot be negative.

    Raises:
        InputError: The second function is not the adjoint of the first.

    >>> A = Pair(lambda x: x.cumsum(-1), lambda y: y.flip(-1).cumsum(-1).flip(-1), (1, 1, 3))
    >>> A(torch.ones(1, 1, 3))
    tensor([[[1., 2., 3.]]])
    """

    real_entries = False
    like: Tensor
    _follows = (True, True)
    """Whether autograd can follow each of the two functions to the parameters."""

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
        *,
        nonnegative: bool = False,
    ) -> None:
        super().__init__()
        if len(shape) not in (3, 4):
            raise InputError(f"the shape must be (T, H, W) or (T, D, H, W), not {tuple(shape)}")
        self.there = forward
        self.back = adjoint
        self.ndim = len(shape) - 1
        self.nonnegative = nonnegative
        self.register_buffer("like", torch.zeros((), dtype=dtype, device=device), persistent=False)
        with torch.no_grad():
            x = seeded_noise(self.like.expand([require_count("each size", n) for n in shape]))
            y = torch.as_tensor(forward(x))
            self._shapes = (tuple(x.shape), tuple(y.shape))
            self.complex_data = y.is_complex()
            _require_adjoint(x, y, torch.as_tensor(adjoint(y)))
        self._adopt_parameters(x, y.detach())

    @torch.enable_grad()
    def _adopt_parameters(self, x: Tensor, y: Tensor) -> None:
        """Hold the tensors in which the functions have a gradient, as a module holds its parameters."""
        outputs = [torch.as_tensor(self.there(x.detach())), torch.as_tensor(self.back(y))]
        forwards, backwards = map(_leaves, outputs)
        held = set(self.parameters())
        adopted = [leaf for leaf in dict.fromkeys(forwards + backwards) if leaf not in held]
        for number, leaf in enumerate(adopted):
            keep_constant(self, f"learned_{number}", leaf)
        wanted = {each for each in (*self.parameters(), *self.buffers()) if each.requires_grad}
        self._follows = (not wanted or bool(forwards), not wanted or bool(backwards))
        if not all(self._follows):
            log.warning(
                "the two functions of a Pair do not both have a gradient in its parameters, "
                "so those are not learned correctly; compute both in torch, or freeze the parameters"
            )

    def __deepcopy__(self, memo: dict) -> "Pair":
        """Copy the pair. A plain function cannot be copied, so the parameters that it uses stay shared."""
        twin = memo[id(self)] = object.__new__(type(self))
        state = dict(vars(self))
        if isinstance(self.there, FunctionType) or isinstance(self.back, FunctionType):
            vars(twin)["_parameters"] = dict(state.pop("_parameters"))
            vars(twin)["_buffers"] = state.pop("_buffers") | {"like": self.like.clone()}
        vars(twin).update(copy.deepcopy(state, memo))
        return twin

    def _warn_of_parameters(self) -> None:
        """Stay silent, since a pair's parameters do get their gradient."""

    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._shapes

    def example(self) -> Tensor:
        return self.like.new_zeros(self._shapes[0])

    def _map(self, x: Tensor, adjoint: bool) -> Tensor:
        require_trailing("the data" if adjoint else "the image sequence", x, self._shapes[int(adjoint)])
        takes_complex = self.complex_data if adjoint else self.like.is_complex()
        if x.is_complex() and not takes_complex:
            return self._map(x.real, adjoint) + 1j * self._map(x.imag, adjoint)
        x = as_complex(x) if takes_complex else x
        learns = any(each.requires_grad for each in (*self.parameters(), *self.buffers()))
        if learns and self._follows[int(adjoint)] and torch.is_grad_enabled():
            return self._through_function(x, adjoint)
        return super()._map(x, adjoint)

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        with torch.no_grad():
            return self._through_function(x, adjoint)

    @eager
    def _through_function(self, x: Tensor, adjoint: bool) -> Tensor:
        source = self._shapes[int(adjoint)]
        function = self.back if adjoint else self.there
        own_dtype = (
            torch.promote_types(self.like.dtype, torch.complex64) if x.is_complex() else self.like.real.dtype
        )
        out = torch.stack([torch.as_tensor(function(each)) for each in x.to(own_dtype).reshape(-1, *source)])
        out = out if not adjoint or self.like.is_complex() else out.real
        out = out.to(as_complex(x.new_empty(0)).dtype if out.is_complex() else x.real.dtype)
        return out.view(*x.shape[: -len(source)], *self._shapes[int(not adjoint)])


def _leaves(output: Tensor) -> list[Tensor]:
    """Return the tensors that a backward pass from `output` would give a gradient."""
    found = []
    seen = set()
    nodes: list[Any] = [output.grad_fn]
    while nodes:
        node = nodes.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if hasattr(node, "variable"):
            found.append(node.variable)
        nodes += [earlier for earlier, _ in node.next_functions]
    return found


def _require_adjoint(x: Tensor, y: Tensor, back: Tensor) -> None:
    """Refuse a wrong adjoint. With y = A x and `back` = Aᴴ y, <x, back> has to be |y|²."""
    if back.shape != x.shape:
        raise InputError(
            f"the adjoint returns shape {tuple(back.shape)}, but the images have {tuple(x.shape)}"
        )
    product = (x.conj() * back).sum()
    ratio = (product if x.is_complex() else product.real) / square_norm(y)
    if not abs(ratio - 1) < MISMATCH:
        raise InputError(
            f"the second function is not the adjoint of the first: <x, Aᴴ A x> is {ratio.item():.3g} times "
            "|A x|²; is it an inverse, or scaled differently?"
        )
