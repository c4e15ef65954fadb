"""Find the penalties whose dual variable lags behind their weight.

At a minimiser, each term w g(K x) with a true norm g equals ⟨y, K x⟩, where y is its dual. Under a large
weight the dual has far to grow, and does so in steps that hardly move anything. The iterates then seem to
have converged, and only the gap between those two numbers shows that they have not.
"""

import torch
from torch import Tensor

from mrlr_torch.numerics.scratch import out_like
from mrlr_torch.priors.norms import Norm
from mrlr_torch.solvers.misfit import Misfit, sample_weights
from mrlr_torch.solvers.problem import Problem, State

LARGEST_GAP = 0.1
"""A dual lags if its gap is over this share of the objective. Usual weights end at a few percent."""


@torch.no_grad()
def lagging(problem: Problem, state: State, largest_gap: float = LARGEST_GAP) -> Tensor:
    """Return whether each term's dual lags, as `(terms, *batch)`. The call does not wait for the device.

    A function that is no true norm has no gap, and counts in the objective as a quadratic one would.
    """
    keep = len(problem.batch)
    values = []
    gaps = []
    for term, dual in zip(problem.terms, state.duals, strict=True):
        z = term.operator(state.estimate)
        if isinstance(term.norm, Misfit):
            z = torch.sub(z, term.norm.data, out=out_like(z))
        product = _products(dual, z, keep)
        if type(term.norm).ascend is Norm.ascend:
            values.append(_values(term.norm, z, term.weight, keep))
            gaps.append(values[-1] - product)
        else:
            values.append(product.abs() / 2)
            gaps.append(torch.zeros_like(product))
        del z
    return torch.stack(gaps) > largest_gap * torch.stack(values).sum(0)


def _products(a: Tensor, b: Tensor, keep: int) -> Tensor:
    """Return the real inner products over all but the first `keep` axes, with no copy of either tensor."""
    of_rows = torch.einsum("...i,...i->...", a.conj(), b).real
    return of_rows.reshape(*a.shape[:keep], -1).sum(-1)


def _values(norm: Norm, z: Tensor, weight: Tensor, keep: int) -> Tensor:
    """Return weight · g(z) for each sample of the first `keep` axes."""
    if not keep:
        return norm(z, weight)
    samples = zip(z, sample_weights(norm, weight, len(z)), strict=True)
    return torch.stack([_values(norm, *sample, keep - 1) for sample in samples])
