"""Singular values and right singular vectors of many tall matrices, from their Gram matrices.

That is far faster than an SVD of tall matrices. The Gram matrix is formed and decomposed in float64:
in float32 it would lose the singular values below 3e-4 of the largest, and `eigh` on CUDA can fail on
float32 input of low rank.
"""

import torch
from torch import Tensor

from mrlr_torch.numerics import is_native

LOCKSTEP = (4, 96)
"""The fewest matrices, and the most columns, for which the SIMD eigensolver beats LAPACK."""


def spectrum(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """σ `(N, k)` in float64 and V `(N, n, k)` in the matrices' dtype, with Aᴴ A = V σ² Vᴴ and V Vᴴ = I.

    The values come in no order. k is n, or 2n where a complex problem was solved as a real one;
    each value then stands twice, with vectors of length 1/√2.
    """
    count, _, n = matrices.shape
    if not is_native(matrices):
        gram = _gram(matrices)
    elif matrices.is_complex():
        interleaved = torch.view_as_real(matrices.mT.contiguous()).mT.flatten(1, 2).mT
        pairs = _native_gram(interleaved).view(count, n, 2, n, 2)
        gram = torch.complex(
            pairs[:, :, 0, :, 0] + pairs[:, :, 1, :, 1], pairs[:, :, 0, :, 1] - pairs[:, :, 1, :, 0]
        )
    else:
        gram = _native_gram(matrices) if n <= LOCKSTEP[1] else _gram(matrices)

    if is_native(gram) and count >= LOCKSTEP[0] and n * (1 + gram.is_complex()) <= LOCKSTEP[1]:
        values, vectors = _native_eigh(gram, matrices.dtype)
    else:  # `eigh` refuses NaN, which must reach the solver's divergence check through the product with A
        values, vectors = torch.linalg.eigh(gram.nan_to_num(0, 0, 0))
    return values.clamp_min(0).sqrt(), vectors.to(matrices.dtype)


def _gram(matrices: Tensor) -> Tensor:
    wide = matrices.to(torch.promote_types(matrices.dtype, torch.float64))
    return wide.mH @ wide


def _native_gram(matrices: Tensor) -> Tensor:
    from mrlr_torch.kernels import spectral

    count, _, n = matrices.shape
    gram = torch.empty(count, n, n, dtype=torch.float64, device="cpu")
    spectral.gram(matrices.numpy(), gram.numpy())
    return gram


def _native_eigh(gram: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    from mrlr_torch.kernels import spectral

    if gram.is_complex():
        real, imag = gram.real, gram.imag
        values, vectors = _native_eigh(
            torch.cat([torch.cat([real, -imag], 2), torch.cat([imag, real], 2)], 1), dtype
        )
        return values, torch.complex(*vectors.chunk(2, 1)) * 0.5**0.5
    values, rows = gram.new_empty(gram.shape[:2]), torch.empty_like(gram, dtype=dtype.to_real())
    spectral.eigh(gram.numpy(), values.numpy(), rows.numpy())
    return values, rows.mT
