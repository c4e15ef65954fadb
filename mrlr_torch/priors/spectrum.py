"""Singular values of many tall matrices `(N, m, n)`, and functions of them, by way of Gram matrices.

That is far faster than an SVD of tall matrices. Gram matrices are in float64: in float32 they would
lose the singular values below 3e-4 of the largest, and `eigh` on CUDA can fail on float32 input of low
rank.
"""

import torch
from torch import Tensor

from mrlr_torch.numerics import is_native
from mrlr_torch.numerics.scratch import new_empty

MOST_COLUMNS = 96
"""Beyond this many, BLAS and LAPACK beat the CPU kernel."""


def spectrum(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """σ `(N, n)` in float64, and V `(N, n, n)` in the matrices' dtype, with Aᴴ A = V σ² Vᴴ."""
    double = matrices.to(torch.promote_types(matrices.dtype, torch.float64))
    # `eigh` refuses NaN, which must reach the solver's divergence check through the product with A.
    values, vectors = torch.linalg.eigh((double.mH @ double).nan_to_num(0, 0, 0))
    return values.clamp_min(0).sqrt(), vectors.to(matrices.dtype)


def clipped_share(values: Tensor, threshold: Tensor) -> Tensor:
    """min(t / σ, 1), and 0 for t = 0."""
    return threshold / torch.maximum(values, threshold).clamp_min(1e-300)


def split(matrices: Tensor, threshold: Tensor, excess: bool) -> Tensor:
    """The matrices with what their singular values have above `threshold` `(N, 1)`, or else below it."""
    if not _suits_kernel(matrices):
        values, vectors = spectrum(matrices)
        share = clipped_share(values, threshold)
        function = (vectors * (1 - share if excess else share).to(vectors.dtype).unsqueeze(1)) @ vectors.mH
        if matrices.stride(1) < matrices.stride(2):  # keep the memory order
            return torch.bmm(function.mT, matrices.mT, out=new_empty(matrices.mT)).mT
        return torch.bmm(matrices, function, out=new_empty(matrices))
    from mrlr_torch.kernels.cpu import spectral

    real = _as_real(matrices)
    out = new_empty(real) if real.is_contiguous() else new_empty(real.mT).mT
    spectral.threshold(real.numpy(), threshold.detach().flatten().contiguous().numpy(), excess, out.numpy())
    if not matrices.is_complex():
        return out
    return torch.view_as_complex(out.mT[:, : matrices.shape[2]].unflatten(2, (-1, 2))).mT


def total(matrices: Tensor) -> Tensor:
    """The sum of each matrix's singular values, in float64."""
    if not _suits_kernel(matrices):
        return spectrum(matrices)[0].sum(1)
    from mrlr_torch.kernels.cpu import spectral

    real = _as_real(matrices)
    values = real.new_empty(len(real), real.shape[2], dtype=torch.float64)
    spectral.singular_values(real.numpy(), values.numpy())
    return values.mean(1) * matrices.shape[2]


def _suits_kernel(matrices: Tensor) -> bool:
    return is_native(matrices) and matrices.shape[2] * (1 + matrices.is_complex()) <= MOST_COLUMNS


def _as_real(matrices: Tensor) -> Tensor:
    """Real matrices, contiguous or transposed. A complex A becomes (A, iA), with each value twice."""
    if matrices.is_complex():
        return torch.view_as_real(torch.cat([matrices.mT, 1j * matrices.mT], 1).contiguous()).flatten(2).mT
    return matrices if matrices.mT.is_contiguous() else matrices.contiguous()
