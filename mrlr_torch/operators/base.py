"""Define the operator interface, its algebra, and autograd for operators that torch cannot see into."""

import logging
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import at_least_single, eager, full_precision, is_tracked
from mrlr_torch.numerics.lanczos import largest_eigenvalue, seeded_noise
from mrlr_torch.operators.custom import linear

log = logging.getLogger(__name__)

NORM_TOLERANCE = 1e-5
"""The search for an operator's norm ends when an iteration adds less than this share to its square."""


class Operator(nn.Module):
    """A linear map `A(x)` with its adjoint `A.H(y)`. Operators combine as `A @ B`, `A + B` and `2 * A`.

    To make an operator, subclass this class and define `forward` and `adjoint`. Leading axes are a batch.

    Attributes:
        ndim: The number of spatial axes of the input, which is `(..., T, *space)`.
        nonnegative: Whether the input is a quantity that cannot be negative, such as attenuation.
        unitary: Whether the adjoint is the inverse.
    """

    ndim: int = 2
    nonnegative: bool = False
    unitary: bool = False

    if TYPE_CHECKING:

        def __call__(self, x: Tensor) -> Tensor: ...

    def forward(self, x: Tensor) -> Tensor:
        """Return A x.

        Args:
            x: Image sequences, `(..., T, *space)`.
        """
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᴴ y, where Aᴴ is the conjugate transpose of A.

        Args:
            y: Data, shaped as the output of `forward`.
        """
        raise NotImplementedError

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return _Adjoint(self)

    def example(self) -> Tensor:
        """Return an input without batch axes, if the operator knows its shape."""
        raise InputError(f"{type(self).__name__} takes inputs of any size; pass one to norm()")

    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the shapes of one sequence and of its data, if the operator knows them."""
        with torch.no_grad():
            x = self.example()
            return tuple(x.shape), tuple(self(x).shape)

    def samples(self) -> list["Operator"]:
        """Return the operator of each sample of a `Stack`. Any other operator is a list of itself alone."""
        return [self]

    def fused_with(self, others: Sequence[Self]) -> "Operator | None":
        """Join this operator with others of its class, so that one call serves them all.

        Args:
            others: Operators with the same shapes as this one.

        Returns:
            An operator on the frames of this one followed by those of the others, or None if they cannot be
            joined.
        """
        return None

    def norm(self, like: Tensor | None = None) -> float:
        """Return the operator's norm, which is its largest singular value.

        Args:
            like: A tensor with the shape, dtype and device of an input. None takes `example()`.
        """
        if self.unitary:
            return 1.0
        start = seeded_noise(self.example() if like is None else like)
        return float(largest_eigenvalue(lambda x: self.adjoint(self(x)), start, NORM_TOLERANCE) ** 0.5)

    def bound(self, like: Tensor) -> float:
        """Return an upper bound of `norm`, which is all that step sizes need.

        Args:
            like: A tensor with the shape, dtype and device of an input.
        """
        return self.norm(like)

    def whitening(self) -> Tensor | None:
        """Return gains on the `rfft` of the output's last axis that flatten the spectrum of `A Aᴴ`, or None.

        The gains are a preconditioner, and only speed the solver up. Any positive gains lead to the same
        minimiser.
        """
        return None

    def compact(self, data: Tensor) -> tuple["Operator", Tensor]:
        """Return a cheaper operator and data that have the same least-squares term, up to a constant.

        Args:
            data: The measurements, shaped as the operator's output.
        """
        return self, data

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Let `.to(dtype)` set the precision of complex constants, where torch would make them real."""

        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            probe = fn(tensor.real.new_empty(0))
            return tensor.to(probe.device, torch.promote_types(probe.dtype, torch.complex64))

        return super()._apply(convert, recurse)

    def after(self, inner: "Operator") -> "Operator":
        """Return `self @ inner`, in a way that `torch.compile` can follow."""
        return _Product(self, inner)

    def __matmul__(self, inner: "Operator") -> "Operator":
        return self.after(inner) if isinstance(inner, Operator) else NotImplemented

    def __mul__(self, factor: complex | Tensor) -> "Operator":
        return Diagonal(factor) @ self

    __rmul__ = __mul__

    def __add__(self, other: "Operator") -> "Operator":
        return _Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __neg__(self) -> "Operator":
        return -1.0 * self

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other


class OpaqueOperator(Operator):
    """An operator that is computed outside autograd, by a kernel or in place.

    To make one, subclass this class and define `compute`, which gets plain float32 or float64 tensors.
    Gradients of any order, `torch.func`, complex input and autocast are taken care of. Parameters that
    `compute` uses get no gradient, of which a warning tells.

    Attributes:
        real_entries: Whether the operator's matrix is real, so that real and imaginary parts are mapped as a
            batch of two. If it is False, `compute` also gets complex tensors as they are.
    """

    real_entries = True
    _has_warned = False

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        """Apply the map or its adjoint, and return a new tensor.

        Args:
            x: The input of that direction, with any batch axes in front. It must not be changed.
            adjoint: Whether to apply the adjoint.
        """
        raise NotImplementedError

    def recipe(self) -> tuple[str | None, list[Tensor]]:
        """Return the text and the tensors from which a compiled graph makes this operator again.

        If the text is None, the operator runs between two graphs.
        """
        return None, []

    def forward(self, x: Tensor) -> Tensor:
        self._warn_of_parameters()
        return self._map(at_least_single(x), False)

    def adjoint(self, y: Tensor) -> Tensor:
        self._warn_of_parameters()
        return self._map(at_least_single(y), True)

    def _warn_of_parameters(self) -> None:
        """Warn once if a gradient is wanted in parameters, which autograd cannot follow into `compute`."""
        if torch.compiler.is_compiling() or self._has_warned or not (self._parameters or self._modules):
            return
        if is_tracked(*self.parameters()):
            self._has_warned = True
            log.warning(
                "the parameters of %s get no gradient, since it computes outside autograd; "
                "subclass Operator to learn them, or freeze them",
                type(self).__name__,
            )

    def _map(self, x: Tensor, adjoint: bool) -> Tensor:
        if not is_tracked(x):
            return self.untracked(x, adjoint)
        if torch.compiler.is_compiling():
            text, constants = self.recipe()
            if text is not None:
                return linear(x, constants, text, adjoint)
        return self._eagerly(x, adjoint)

    @eager
    def _eagerly(self, x: Tensor, adjoint: bool) -> Tensor:
        return _Linear.apply(x, self, adjoint) if is_tracked(x) else self.untracked(x, adjoint)

    @eager
    def untracked(self, x: Tensor, adjoint: bool) -> Tensor:
        """Apply `compute` to any real or complex tensor, without a gradient."""
        if hasattr(self.compute, "is_precise"):
            return self._computed(x, adjoint)
        with full_precision(x.device):
            return self._computed(x, adjoint)

    def _computed(self, x: Tensor, adjoint: bool) -> Tensor:
        if x.requires_grad or x.is_conj() or x.is_neg():
            x = x.detach().resolve_conj().resolve_neg()
        if x.is_complex() and self.real_entries:
            return torch.complex(*self.compute(torch.stack([x.real, x.imag]), adjoint))
        return self.compute(x, adjoint).detach()  # not a view, so that callers may change it in place


class _Linear(torch.autograd.Function):
    """Autograd's view of an opaque operator. Its backward is the other direction, so it saves no tensors."""

    @staticmethod
    def forward(x: Tensor, operator: OpaqueOperator, adjoint: bool) -> Tensor:
        return operator.untracked(x, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        _, ctx.operator, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        return _Linear.apply(grad, ctx.operator, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Linear.apply(tangent, ctx.operator, ctx.adjoint)

    @staticmethod
    def vmap(_: Any, dims: tuple, x: Tensor, operator: OpaqueOperator, adjoint: bool) -> tuple[Tensor, int]:
        return _Linear.apply(x.movedim(dims[0], 0), operator, adjoint), 0


def require_trailing(name: str, x: Tensor, shape: tuple[int, ...]) -> None:
    """Refuse a tensor that is not a batch of the given shape."""
    if x.shape[-len(shape) :] != shape:
        swapped = len(shape) > 1 and x.shape[-len(shape) :] == (*shape[:-2], shape[-1], shape[-2])
        hint = "; is it transposed?" if swapped else ""
        raise InputError(f"{name} has shape {tuple(x.shape)}, but it must end in {shape}{hint}")


def keep_constant(module: nn.Module, name: str, value: Any) -> None:
    """Store a number or tensor so that `.to()` moves it, and a parameter so that it is trained."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    elif isinstance(value, Tensor):
        module.register_buffer(name, value)
    else:
        dtype = torch.complex128 if isinstance(value, complex) else torch.float64
        module.register_buffer(name, torch.tensor(value, dtype=dtype))


class Identity(Operator):
    """The identity, which returns its input unchanged."""

    unitary = True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y


class Diagonal(Operator):
    """Multiplication, element by element.

    Args:
        factor: A number, or a tensor that broadcasts to the input. An `nn.Parameter` is trained.
    """

    factor: Tensor

    def __init__(self, factor: complex | Tensor) -> None:
        super().__init__()
        keep_constant(self, "factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor.conj() * y

    def norm(self, like: Tensor | None = None) -> float:
        return float(self.factor.detach().abs().max())


class _Adjoint(Operator):
    """The adjoint of an operator, as `A.H` gives it."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.operator = operator
        self.ndim = operator.ndim
        self.unitary = operator.unitary

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def example(self) -> Tensor:
        return self.operator(self.operator.example())


class _Product(Operator):
    """The product `outer @ inner`, which applies `inner` first."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer = outer
        self.inner = inner
        self.ndim = outer.ndim if isinstance(inner, Diagonal | Identity) else inner.ndim
        self.nonnegative = inner.nonnegative
        self.unitary = outer.unitary and inner.unitary

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def example(self) -> Tensor:
        return self.inner.example()

    def bound(self, like: Tensor) -> float:
        return self.outer.bound(self.inner(like)) * self.inner.bound(like)

    def whitening(self) -> Tensor | None:
        return (self.inner if isinstance(self.outer, Diagonal) else self.outer).whitening()


def factors(operator: Operator) -> list[Operator]:
    """Return the factors of a product of operators, the outermost first. Any other operator is one factor."""
    if isinstance(operator, _Product):
        return [*factors(operator.outer), *factors(operator.inner)]
    return [operator]


class _Sum(Operator):
    """The sum of two operators with the same shapes."""

    def __init__(self, first: Operator, second: Operator) -> None:
        super().__init__()
        self.first = first
        self.second = second
        self.ndim = first.ndim
        self.nonnegative = first.nonnegative

    def forward(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(y) + self.second.adjoint(y)

    def example(self) -> Tensor:
        return self.first.example()

    def bound(self, like: Tensor) -> float:
        return self.first.bound(like) + self.second.bound(like)
