"""Find the singular values of many tall matrices `(N, m, n)`, and functions of them, by Gram matrices.

For tall matrices this beats an SVD by far. Gram matrices are in float64: in float32 they would
lose the singular values below 3e-4 of the largest, and `eigh` on CUDA can fail on float32 input of low
rank. On a GPU a Jacobi kernel takes the place of `eigh`, which waits for the device.
"""

from bisect import bisect_left

import torch
from torch import Tensor

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import is_native, is_on_gpu
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.numerics.scratch import new_empty

MOST_COLUMNS = 96
"""Beyond this many columns, BLAS and LAPACK beat the CPU kernel."""

JACOBI_SIZES = (32, 64)
"""The numbers of columns for which the GPU kernel is compiled. More would not fit its registers."""

CHUNK_ENTRIES = 1 << 24
"""Matrices go in chunks of this many entries, which bounds their copies in float64 and still fills a GPU."""

EIGH_MATRICES = 1024
"""One call of `eigh` gets at most this many matrices. On CUDA it has failed at 32,000."""

EIGH_BYTES = 280_000
"""On CUDA, `eigh` takes a workspace of this many bytes for each matrix."""

LEAST_SINGULAR_VALUE = 1e-300
"""A floor under singular values in float64, so that a threshold of 0 does not make 0 / 0."""


def spectrum(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return σ `(N, n)` in float64 and in no order, and V `(N, n, n)` in A's dtype, with Aᴴ A = V σ² Vᴴ."""
    values, vectors = zip(*map(_decompose, matrices.split(_chunk_length(matrices))), strict=True)
    return torch.cat(values), torch.cat(vectors)


def workspace(count: int, rows: int, columns: int, dtype: torch.dtype) -> int:
    """Return the most bytes that `split` or `total` holds on a GPU, besides the matrices and the result."""
    count = min(count, max(1, CHUNK_ENTRIES // (rows * columns)))
    squares = 4  # the Gram matrix, its eigenvectors, and two steps to the function of it
    entries = min(count * columns * rows, CHUNK_ENTRIES) + count * squares * columns**2
    return entries * _double(dtype).itemsize + min(count, EIGH_MATRICES) * EIGH_BYTES


def clipped_share(values: Tensor, threshold: Tensor) -> Tensor:
    """Return the share min(t / σ, 1) of each singular value that lies below t. It is 0 for t = 0."""
    return threshold / torch.maximum(values, threshold).clamp_min(LEAST_SINGULAR_VALUE)


def split(matrices: Tensor, threshold: Tensor, excess: bool) -> Tensor:
    """Return the matrices with just a part of each singular value.

    With `excess` it is the part above `threshold` `(N, 1)`, and otherwise the part below.
    """
    if not _suits_kernel(matrices):
        return _split_by_products(matrices, threshold, excess)
    from mrlr_torch.kernels.cpu import spectral

    real = _as_real(matrices)
    out = new_empty(real) if real.is_contiguous() else new_empty(real.mT).mT
    spectral.threshold(real.numpy(), threshold.detach().flatten().contiguous().numpy(), excess, out.numpy())
    if not matrices.is_complex():
        return out
    return torch.view_as_complex(out.mT[:, : matrices.shape[2]].unflatten(2, (-1, 2))).mT


def total(matrices: Tensor) -> Tensor:
    """Return the sum of each matrix's singular values, in float64."""
    if not _suits_kernel(matrices):
        return torch.cat([_decompose(part)[0].sum(1) for part in matrices.split(_chunk_length(matrices))])
    from mrlr_torch.kernels.cpu import spectral

    real = _as_real(matrices)
    values = real.new_empty(len(real), real.shape[2], dtype=torch.float64)
    spectral.singular_values(real.numpy(), values.numpy())
    return values.mean(1) * matrices.shape[2]


def _split_by_products(matrices: Tensor, threshold: Tensor, excess: bool) -> Tensor:
    flipped = matrices.stride(1) < matrices.stride(2)
    count = _chunk_length(matrices)
    out = new_empty(matrices.mT).mT if flipped else new_empty(matrices)  # keep the memory order
    chunks = (x.split(count) for x in (matrices, threshold, out))
    for part, limit, target in zip(*chunks, strict=True):
        values, vectors = _decompose(part, limit.flatten() if part.real.dtype == torch.float32 else None)
        share = clipped_share(values, limit)
        function = (vectors * (1 - share if excess else share).to(vectors.dtype).unsqueeze(1)) @ vectors.mH
        if flipped:
            torch.bmm(function.mT, part.mT, out=target.mT)
        else:
            torch.bmm(part, function, out=target)
    return out


def eigenvectors(grams: Tensor, thresholds: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and eigenvectors of `(N, n, n)` in float64, in no order and without waiting.

    A caller that needs only float32's precision gives the `thresholds` that it will apply to the values'
    roots. The GPU then rotates in float32 wherever that resolves the threshold.
    """
    if size := jacobi_size(grams):
        return gpu.eigen.decompose(grams, size, None if thresholds is None else thresholds.contiguous())
    # `eigh` refuses NaN, which must reach the solver's divergence check through the product with A.
    return torch.linalg.eigh(grams.nan_to_num(0, 0, 0))


def _decompose(matrices: Tensor, thresholds: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the `spectrum` of one chunk. A matrix that is larger than a chunk goes some rows at a time."""
    grams = None
    for rows in matrices.split(max(1, CHUNK_ENTRIES // (len(matrices) * matrices.shape[2])), 1):
        double = rows.to(_double(matrices.dtype))
        grams = double.mH @ double if grams is None else grams.baddbmm_(double.mH, double)
        del double
    assert grams is not None
    values, vectors = eigenvectors(grams, thresholds)
    return values.clamp_min(0).sqrt(), vectors.to(matrices.dtype)


def _chunk_length(matrices: Tensor) -> int:
    """Return how many of these matrices go in one chunk."""
    count = max(1, CHUNK_ENTRIES // (matrices.shape[1] * matrices.shape[2]))
    return count if jacobi_size(matrices) else min(count, EIGH_MATRICES)


def _double(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def jacobi_size(matrices: Tensor) -> int | None:
    """Return the entry of `JACOBI_SIZES` for these matrices, or None without a working GPU kernel."""
    columns = matrices.shape[2]
    if columns > JACOBI_SIZES[-1] or not is_on_gpu(matrices):
        return None
    size = JACOBI_SIZES[bisect_left(JACOBI_SIZES, columns)]
    return size if CHECK.passes(matrices.device, _double(matrices.dtype), size, instead="eigh") else None


def _trial(device: torch.device, dtype: torch.dtype, size: int) -> list[tuple[Tensor, Tensor]]:
    """Try Gram matrices of half rank. Repeated eigenvalues would show threads that disagree on a rotation.

    The errors of float32 are scaled down to the limit for float64.
    """
    a = seeded_noise(torch.empty(3, size // 2, size - 1, dtype=dtype))
    grams = a.mH @ a
    pairs = []
    identity = torch.eye(size - 1, dtype=dtype).expand_as(grams)
    for thresholds, strictness in (
        (None, 1),
        (torch.tensor([1.0, 0.0, 9.0]).to(device, torch.float64) * size, 1e-7),
    ):
        values, vectors = (part.cpu() for part in gpu.eigen.decompose(grams.to(device), size, thresholds))
        found = (vectors * values.unsqueeze(1)) @ vectors.mH, vectors.mH @ vectors
        pairs += [
            (right.lerp(own, strictness), right) for own, right in zip(found, (grams, identity), strict=True)
        ]
    return pairs


CHECK = SelfCheck("the Triton eigensolver", _trial, 1e-12)


def _suits_kernel(matrices: Tensor) -> bool:
    real_columns = matrices.shape[2] * (2 if matrices.is_complex() else 1)
    return is_native(matrices) and real_columns <= MOST_COLUMNS


def _as_real(matrices: Tensor) -> Tensor:
    """Return real matrices, contiguous or transposed. A complex A becomes (A, iA), with each value twice."""
    if matrices.is_complex():
        return torch.view_as_real(torch.cat([matrices.mT, 1j * matrices.mT], 1).contiguous()).flatten(2).mT
    return matrices if matrices.mT.is_contiguous() else matrices.contiguous()
