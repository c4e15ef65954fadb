"""Work out once for a solve what its iterations have in common, which can take longer than their kernels."""

from collections.abc import Callable

from torch import Tensor

from mrlr_torch.operators.base import Operator
from mrlr_torch.priors.base import Term
from mrlr_torch.solvers.fused import FusedLowRank, FusedVariation, Numbers, fused
from mrlr_torch.solvers.sharing import by_warp

Kernel = FusedVariation | FusedLowRank


class Binding:
    """The terms of a problem, with the kernel and the step sizes of each, which are cached on first use.

    The choice of a kernel depends on what needs a gradient. So a binding serves just one iteration, unless
    nothing in the solve needs one.

    Attributes:
        runs: The penalties in their order, grouped by any warp that they share.
    """

    def __init__(self, terms: list[Term], batched: bool) -> None:
        self.terms = terms
        self.runs: list[tuple[Operator | None, list[Term]]] = by_warp(terms[1:])
        self._batched = batched
        self._for_steps: dict[int, Kernel | None] = {}
        self._for_values: dict[int, Kernel | None] = {}
        self._steps: Tensor | None = None
        self._numbers: list[Numbers] = []
        self._lengthened: tuple[Tensor, Tensor] | None = None

    def kernel(
        self, number: int, term: Term, x: Tensor, dual: Tensor, *others: Tensor | float
    ) -> Kernel | None:
        """Return the fused kernel for the step of the term of this number, or None if none serves it.

        `term` is that term as `runs` has it, without any shared warp.
        """
        if number not in self._for_steps:
            self._for_steps[number] = None if self._batched else fused(term, x, dual, *others)
        return self._for_steps[number]

    def value(self, number: int, x: Tensor, dual: Tensor | None) -> Tensor:
        """Return the value of the term of this number. Its dual shows whether a kernel can serve it."""
        term = self.terms[number]
        if number not in self._for_values:
            self._for_values[number] = None if self._batched or dual is None else fused(term, x, dual)
        kernel = self._for_values[number]
        return kernel.value(x) if kernel else term.norm(term.operator(x), term.weight)

    def lengthened(self, steps: Tensor, lengthen: Callable[[Tensor], Tensor]) -> Tensor:
        """Return `lengthen(steps)`, which is called anew only when a solver has tuned its steps."""
        if self._lengthened is None or self._lengthened[0] is not steps:
            self._lengthened = steps, lengthen(steps)
        return self._lengthened[1]

    def numbers(self, steps: Tensor, relaxation: float | Tensor) -> list[Numbers]:
        """Return each term's step sizes. They are unpacked anew only when a solver has tuned its steps."""
        if steps is not self._steps:
            tau, *sigmas = steps.unbind()
            share = relaxation if isinstance(relaxation, Tensor) else tau.new_full((), relaxation)
            self._numbers = [Numbers(sigma, tau, share) for sigma in sigmas]
            self._steps = steps
        return self._numbers
