"""Total variation's share of an iteration by one CPU kernel. The formulas are those of `steps`."""

from typing import TYPE_CHECKING, NamedTuple

from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.numerics import is_native, is_tracked
from mrlr_torch.numerics.scratch import new_empty
from mrlr_torch.operators.base import Operator, factors
from mrlr_torch.operators.differences import Gradient, TimeDifference
from mrlr_torch.priors.base import Term
from mrlr_torch.priors.norms import GroupNorm, L1Norm

if TYPE_CHECKING:  # Numba takes a while to import
    from mrlr_torch.kernels.cpu.variation import Variation


class FusedVariation(NamedTuple):
    """A term that is total variation, in space or in time, of what the `inner` operators make of x."""

    term: Term
    differences: Gradient
    inner: list[Operator]

    @staticmethod
    def of(term: Term, x: Tensor, dual: Tensor, *others: Tensor | float) -> "FusedVariation | None":
        """None unless the kernel serves this term, and no gradient is needed of any of these values."""
        outer, *inner = factors(term.operator)
        if type(outer) not in (Gradient, TimeDifference) or type(term.norm) not in (L1Norm, GroupNorm):
            return None
        assert isinstance(outer, Gradient)
        constants = (value for operator in inner for value in (*operator.parameters(), *operator.buffers()))
        one_sequence = dual.ndim == outer.ndim + 2 and outer.ndim in (2, 3)
        suits = one_sequence and is_native(dual) and not dual.is_complex() and term.weight.ndim == 0
        tracked = is_tracked(x, dual, term.weight, *others, *constants)
        return FusedVariation(term, outer, inner) if suits and not tracked else None

    def value(self, x: Tensor) -> Tensor:
        from mrlr_torch.kernels.cpu import variation

        return self.term.weight * variation.total(*self._laid_out(self._input(x)))

    def step(
        self, x: Tensor, dual: Tensor, moved: Tensor, sigma: float, tau: float, relaxation: float
    ) -> float:
        """Update `dual` and `moved` in place, and return the squared length of the dual's move."""
        from mrlr_torch.kernels.cpu import variation

        images = self._input(x)
        pull = new_empty(images).zero_() if self.inner else moved
        numbers = sigma, float(self.term.weight), relaxation, -tau
        move = variation.ascend(*self._laid_out(images), dual.numpy(), pull.numpy(), *numbers)
        del images
        if self.inner:
            for operator in self.inner:
                pull = operator.adjoint(pull)
            moved += pull
        return relaxation**2 * move

    def _input(self, x: Tensor) -> Tensor:
        for operator in reversed(self.inner):
            x = operator(x)
        return x.detach().contiguous()

    def _laid_out(self, images: Tensor) -> tuple["Variation", NDArray]:
        from mrlr_torch.kernels.cpu.variation import Variation

        ndim, isotropic = self.differences.ndim, isinstance(self.term.norm, GroupNorm)
        frames, *space = images.shape[-ndim - 1 :]
        if isinstance(self.differences, TimeDifference):
            kind = Variation(1, 1, False, self.differences.periodic)
            return kind, images.view(1, frames, -1, space[-1]).numpy()
        return Variation(4 - ndim, ndim, isotropic, False), images.view(frames, -1, *space[-2:]).numpy()
