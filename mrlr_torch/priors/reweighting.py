"""Weigh the singular values of each patch by those of a first image, so that the large ones shrink less.

With the first image's matrix U Σ Vᴴ, a patch's matrix X counts as |X W|_* with W = V ε (Σ + ε)⁻¹ Vᴴ. That is
convex in X, and at the first image it is the sum of σ ε / (σ + ε). Since W is just a linear operator in front
of the nuclear norm, the kernels for low rank serve it as they are.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.numerics import TINY, at_least_single, full_precision, is_tracked, real_like
from mrlr_torch.numerics.checks import require_finite
from mrlr_torch.numerics.scratch import new_empty
from mrlr_torch.operators.base import Operator, factors
from mrlr_torch.operators.patches import Patches
from mrlr_torch.priors.base import Prior, Term
from mrlr_torch.priors.norms import NuclearNorm, SliceNuclearNorm
from mrlr_torch.priors.spectrum import spectrum

FIRST_SHARE = 0.1
"""The first image is made with this share of the weight, since none of its singular values is spared."""


class Reweighted(Prior):
    r"""A low-rank prior whose singular values are reweighted once by $\varepsilon / (\sigma + \varepsilon)$.

    $$w \sum_k \lVert X_k V_k \, \varepsilon (\Sigma_k + \varepsilon)^{-1} V_k^H \rVert_\ast$$

    $X_k$ is the matrix of patch $k$, and $U_k \Sigma_k V_k^H$ is that of a first image. Courses in time that
    are strong in the first image then cost little, and all others as much as before. The prior is convex.

    Args:
        prior: A prior with a nuclear norm, such as `MRLR` or `LLR`. Its other terms stay as they are.
        first: The first image, `(..., T, *space)`, which counts as a constant. With None, `reconstruct` and
            `run` make it by a first solve, with a tenth of the weight and no reweighting.
        epsilon: $\varepsilon$, as a multiple of the weight.

    >>> import mrlr_torch as mrlr
    >>> x = torch.rand(6, 16, 16)
    >>> bool(Reweighted(mrlr.LLR(0.1), x)(x) < mrlr.LLR(0.1)(x))
    True
    """

    first: Tensor | None

    def __init__(self, prior: Prior, first: Tensor | None = None, *, epsilon: float = 10.0) -> None:
        super().__init__()
        if not isinstance(prior, Prior) or not any(isinstance(part, NuclearNorm) for part in prior.modules()):
            raise InputError(f"only a low-rank prior can be reweighted, not {type(prior).__name__}")
        if first is not None:
            first = at_least_single(torch.as_tensor(first).detach())
            require_finite("the first image", first)
        self.prior = prior
        self.epsilon = require_number("epsilon", epsilon, above=0)
        self.register_buffer("first", first, persistent=False)

    def terms(self) -> list[Term]:
        terms = []
        for term in self.prior.terms():
            if isinstance(term.norm, NuclearNorm):
                if isinstance(term.norm, SliceNuclearNorm):
                    raise InputError("the tensor nuclear norm has no courses in time to reweight")
                if len(term.mix) > 1:
                    raise InputError("the low-rank part of a split image cannot be reweighted")
                term = term._replace(operator=_Awaiting(self.epsilon).after(term.operator))
            terms.append(term if self.first is None else reweighted(term, self.first))
        return terms


def awaits_first_image(term: Term) -> bool:
    """Tell whether a term is to be reweighted by an image that has yet to be made."""
    return isinstance(factors(term.operator)[0], _Awaiting)


def reweighted(term: Term, first: Tensor) -> Term:
    """Return a term reweighted by this image if it awaits one, and any other term as it is."""
    awaiting, *others = factors(term.operator)
    if not isinstance(awaiting, _Awaiting):
        return term
    assert isinstance(term.norm, NuclearNorm)
    transform = others.pop()
    for outer in reversed(others):
        transform = outer.after(transform)
    with torch.no_grad():
        values = transform(first)
    tilings = []
    matrices = []
    for patches, weight in term.norm.tile(values, real_like(term.weight, values)):
        tilings.append(patches)
        matrices.append(_weights_in_time(patches(values), awaiting.epsilon * weight))
    return term._replace(operator=_PatchwiseProduct(tilings, matrices).after(transform))


def _weights_in_time(first: Tensor, epsilon: Tensor) -> Tensor:
    """Return W for each of the matrices `(..., pixels, frames)`. `epsilon` broadcasts to their batch."""
    *batch, _, frames = first.shape
    values, vectors = spectrum(first.flatten(0, -3).resolve_conj())
    values = real_like(values, first).reshape(*batch, frames)
    vectors = vectors.to(first.dtype).reshape(*batch, frames, frames)
    epsilon = epsilon.unsqueeze(-1) + TINY
    with full_precision(first.device):
        return (vectors * (epsilon / (values + epsilon)).unsqueeze(-2)) @ vectors.mH


class _Awaiting(Operator):
    """The place of the weights in a term, until there is a first image."""

    def __init__(self, epsilon: float) -> None:
        super().__init__()
        self.epsilon = epsilon

    def forward(self, x: Tensor) -> Tensor:
        return FIRST_SHARE * x

    def adjoint(self, y: Tensor) -> Tensor:
        return FIRST_SHARE * y

    def norm(self, like: Tensor | None = None) -> float:
        return FIRST_SHARE


class _PatchwiseProduct(Operator):
    """The product of each patch's matrix with a Hermitian matrix of its own, whose norm is at most 1."""

    def __init__(self, tilings: Sequence[Patches], matrices: Sequence[Tensor]) -> None:
        super().__init__()
        self.tilings = list(tilings)
        for number, matrix in enumerate(matrices):
            self.register_buffer(f"matrices_{number}", matrix, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        shape = self.tilings[0].shape
        if x.shape[-len(shape) :] != shape:
            raise InputError(
                f"the first image has shape {shape}, which the images do not; leave it out, and it is made"
            )
        pairs = list(zip(self.tilings, self.buffers(), strict=True))
        with full_precision(x.device):
            # Transposed, the matrices lie in memory as `Patches` makes them.
            products = [(matrix.to(x.dtype).mT @ patches(x).mT).mT for patches, matrix in pairs]
        if is_tracked(*products):
            first, *rest = map(Patches.adjoint, self.tilings, products)
            return sum(rest, first)
        out = new_empty(x, (*products[0].shape[:-3], *shape))
        for patches, product in zip(self.tilings, products, strict=True):
            patches.paste(product, out)
        return out

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def bound(self, like: Tensor) -> float:
        return 1.0
