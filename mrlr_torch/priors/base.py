"""The prior as a sum of weighted terms, which is all that a solver sees of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.numerics import at_least_single, eager, real_like
from mrlr_torch.numerics.checks import require_finite
from mrlr_torch.operators.base import Identity, Operator, keep_constant
from mrlr_torch.priors.norms import Norm

Weight = float | Sequence[float] | Tensor | Literal["auto"]


class Term(NamedTuple):
    """One term of a functional: weight · norm(operator(u)), where u = mix[0] · x + mix[1] · s₁ + ...

    x is the image, and s₁, s₂, ... are further unknowns of its shape, over which the sum is minimised too.
    """

    norm: Norm
    operator: Operator
    weight: Tensor
    mix: tuple[float, ...] = (1.0,)


class Prior(nn.Module):
    """A regulariser of image sequences. Calling a prior gives its value.

    Priors combine as `P + Q`, `2 * P` and `P @ operator`. To make one, give `Penalty` a norm, an operator and
    a weight.
    """

    if TYPE_CHECKING:

        def __call__(self, x: Tensor) -> Tensor: ...

    def terms(self) -> list[Term]:
        """Return the weighted norms whose sum is the prior."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Return the prior's value, summed over the batch.

        Args:
            x: Image sequences, `(..., T, *space)`.
        """
        x = at_least_single(x)
        terms = self.terms()
        if any(len(term.mix) > 1 for term in terms):
            raise InputError("the value of this prior is itself a minimum; read it from Result.history")
        return sum((t.norm(t.operator(x), real_like(t.weight, x)) for t in terms), x.real.new_zeros(()))

    def prox(self, x: Tensor, step: float | Tensor = 1.0) -> Tensor:
        """Return the proximal map, argmin ½|u - x|² + step · prior(u), exactly.

        Args:
            x: Image sequences, `(..., T, *space)`.
            step: A factor on the prior, at least 0.

        Raises:
            InputError: The prior is not a single term with a unitary operator, so there is no closed form.
        """
        x = at_least_single(x)
        terms = self.terms()
        if len(terms) != 1 or not terms[0].operator.unitary:
            raise InputError(
                "this prior's proximal map has no closed form; "
                "reconstruct(Identity(), x, step * prior) computes it by iteration"
            )
        norm, operator, weight, _ = terms[0]
        z = operator(x)
        dual = norm.ascend(torch.zeros_like(z), z, x.real.new_ones(()), real_like(weight, x) * step)
        return x - operator.adjoint(dual)

    def over(self, ndim: int, device: torch.device | None = None) -> Self:
        """Return a copy of this prior for images with `ndim` spatial axes. The copy shares its parameters.

        `reconstruct` calls this method, so you need it only to use a prior on volumes by itself.

        Args:
            ndim: 2 for images, and 3 for volumes.
            device: Where the copy's constants go. None leaves them where they are.
        """

        def adapt(module: nn.Module | None) -> nn.Module | None:
            if not isinstance(module, Prior | Norm | Operator | nn.ModuleList):
                return module
            twin = object.__new__(type(module))  # the compiler cannot follow `copy.copy`
            for name, value in vars(module).items():
                object.__setattr__(twin, name, value)
            twin._modules = {name: adapt(child) for name, child in module._modules.items()}
            twin._buffers = {name: b if b is None else b.to(device) for name, b in module._buffers.items()}
            if isinstance(twin, Norm | Operator):
                twin.ndim = ndim
            return twin

        return adapt(self)  # type: ignore[return-value]

    def __add__(self, other: "Prior") -> "Prior":
        return Sum(self, other) if isinstance(other, Prior) else NotImplemented

    def __radd__(self, other: int) -> "Prior":
        return self if other == 0 else NotImplemented  # for the built-in sum

    def __mul__(self, factor: float) -> "Prior":
        return Sum(self, factor=require_number("the factor on a prior", factor, least=0))

    __rmul__ = __mul__

    def __matmul__(self, operator: Operator) -> "Prior":
        return _Composed(self, operator) if isinstance(operator, Operator) else NotImplemented


class Penalty(Prior):
    """A prior of one term, weight · norm(operator(x)).

    Args:
        norm: The convex function, such as `L1Norm()`.
        operator: The linear map of the images that the norm sees. None is the identity.
        weight: A number of at least 0, or as many numbers as the norm takes. A tensor with two axes or more
            is a map, which weighs each pixel or patch by itself. An `nn.Parameter` is trained, and is read as
            at least 0. "auto" leaves the weight to `run`.
    """

    weight: Tensor
    automatic = False

    def __init__(self, norm: Norm, operator: Operator | None, weight: Weight) -> None:
        super().__init__()
        if not isinstance(norm, Norm) or not isinstance(operator, Operator | None):
            kinds = f"{type(norm).__name__} and {type(operator).__name__}"
            raise InputError(f"a Penalty takes a Norm and then an Operator or None, not {kinds}")
        self.norm = norm
        self.operator = Identity() if operator is None else operator
        if isinstance(weight, str) and weight == "auto":
            self.automatic = True
            weight = 1.0
        if isinstance(weight, np.ndarray):
            weight = torch.tensor(weight)
        _require_weight(weight, type(self).__name__, norm.weights)
        keep_constant(self, "weight", weight)

    def terms(self) -> list[Term]:
        if self.automatic:
            raise InputError("only mrlr.run chooses a weight that is 'auto'; here it has to be a number")
        weight = self.weight.clamp_min(0)
        return [Term(self.norm, self.operator, weight.squeeze() if weight.numel() == 1 else weight)]


@eager
def _require_weight(weight: Weight, owner: str, count: int) -> None:
    if isinstance(weight, Tensor) and weight.ndim > 1:
        if weight.is_complex():
            raise InputError("a map of weights must be real")
        require_finite("the map of weights", weight.detach())
        require_number("each weight of a map", weight.min().item(), least=0)
        return
    values = weight.detach().tolist() if isinstance(weight, Tensor) else weight
    numbers = values if isinstance(values, list | tuple) else [values]
    if len(numbers) not in (1, count):
        allowed = f"1 or {count}" if count > 1 else "1"
        raise InputError(f"{owner} takes {allowed} weights, not {len(numbers)}")
    for number in numbers:
        require_number("the weight", number, least=0)


class Sum(Prior):
    """A sum of priors, times a `factor`. Each prior keeps its further unknowns to itself."""

    def __init__(self, *priors: Prior, factor: float = 1.0) -> None:
        super().__init__()
        self.parts = nn.ModuleList(priors)
        self.factor = factor

    def terms(self) -> list[Term]:
        terms: list[Term] = []
        for part in self.parts:
            assert isinstance(part, Prior)
            taken = (0.0,) * max([0] + [len(term.mix) - 1 for term in terms])
            for term in part.terms():
                image, *own = term.mix
                mix = (image, *taken, *own) if own else term.mix
                terms.append(term._replace(weight=self.factor * term.weight, mix=mix))
        return terms


class Split(Prior):
    """The infimal convolution of two penalties: the least of first(x - s) + second(s) over s."""

    def __init__(self, first: Penalty, second: Penalty) -> None:
        super().__init__()
        self.first = first
        self.second = second

    def terms(self) -> list[Term]:
        (first,) = self.first.terms()
        (second,) = self.second.terms()
        return [first._replace(mix=(1.0, -1.0)), second._replace(mix=(0.0, 1.0))]


class _Composed(Prior):
    """A prior of a linear map of the images, prior(operator(x)), as `prior @ operator` gives it."""

    def __init__(self, prior: Prior, operator: Operator) -> None:
        super().__init__()
        self.prior = prior
        self.operator = operator

    def terms(self) -> list[Term]:
        return [term._replace(operator=term.operator.after(self.operator)) for term in self.prior.terms()]
