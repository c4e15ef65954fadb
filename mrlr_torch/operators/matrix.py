"""Make an operator of a user's own matrix."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import as_complex, at_least_single, full_precision
from mrlr_torch.numerics.checks import require_finite
from mrlr_torch.operators.base import OpaqueOperator, Operator, keep_constant, require_trailing


class Matrix(Operator):
    """A dense or sparse matrix, from torch, NumPy or SciPy, that acts on row-major flattened images.

    Args:
        matrix: `(M, N)`, or a dense `(T, M, N)` with a matrix for each frame. A dense one may be trained.
        shape: `(T, H, W)` or `(T, D, H, W)`. If N is the size of a frame, frames are mapped one by one
            to `(..., T, M)`. If it is the size of the whole sequence, the result is `(..., M)`.

    >>> Matrix(torch.ones(5, 12), shape=(2, 3, 4))(torch.ones(2, 3, 4)).shape
    torch.Size([2, 5])
    """

    entries: Tensor

    def __init__(self, matrix: Any, shape: Sequence[int]) -> None:
        super().__init__()
        matrix = _as_tensor(matrix)
        self.shape = tuple(shape)
        self.ndim = len(shape) - 1
        self.sparse = matrix.is_sparse
        if self.sparse and matrix.requires_grad:
            raise InputError("a sparse matrix cannot be learned; detach it, or give a dense one")
        stacks = [()] if self.sparse else [(), self.shape[:1]]
        if len(shape) < 3 or matrix.ndim < 2 or matrix.shape[:-2] not in stacks:
            raise InputError(
                f"a matrix of shape {tuple(matrix.shape)} cannot act on sequences of shape {self.shape}; "
                "give (M, N), or a dense (T, M, N), and (T, H, W)"
            )
        self.rows, columns = matrix.shape[-2:]
        self.inner = self.shape[1:] if columns == math.prod(shape[1:]) or matrix.ndim == 3 else self.shape
        if columns != math.prod(self.inner):
            raise InputError(
                f"the matrix has {columns} columns, but a frame has {math.prod(shape[1:])} pixels "
                f"and the sequence {math.prod(shape)}"
            )
        keep_constant(self, "entries", matrix.values().detach() if self.sparse else matrix)
        require_finite("the matrix", self.entries)
        if self.sparse:
            self.real = _Sparse(matrix, self.entries.real)
            self.imaginary = _Sparse(matrix, self.entries.imag) if matrix.is_complex() else None
            self.entries = self.entries.new_empty(0)  # kept only to tell the device and the dtype

    def example(self) -> Tensor:
        return at_least_single(self.entries.new_zeros(self.shape))

    def forward(self, x: Tensor) -> Tensor:
        require_trailing("the image sequence", x, self.shape)
        return self._multiply(x.flatten(-len(self.inner)), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        require_trailing("the data", y, (*self.shape[: -len(self.inner)], self.rows))
        return self._multiply(y, adjoint=True).unflatten(-1, self.inner)

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        if self.sparse:
            out = self.real.adjoint(x) if adjoint else self.real(x)
            if self.imaginary is None:
                return out
            return out - 1j * self.imaginary.adjoint(x) if adjoint else out + 1j * self.imaginary(x)
        x = as_complex(x) if self.entries.is_complex() else at_least_single(x)
        matrix = self.entries.to(x.dtype)
        with full_precision(x.device):
            return torch.einsum("...mn,...n->...m", matrix.mH if adjoint else matrix, x)


def _as_tensor(matrix: Any) -> Tensor:
    """Return a dense tensor, or a coalesced sparse one."""
    if hasattr(matrix, "tocoo"):
        coo = matrix.tocoo()
        places = torch.stack([torch.tensor(coo.row), torch.tensor(coo.col)])
        matrix = torch.sparse_coo_tensor(places, torch.tensor(coo.data), coo.shape, check_invariants=True)
    matrix = torch.as_tensor(matrix)
    return matrix if matrix.layout == torch.strided else matrix.to_sparse_coo().coalesce()


class _Sparse(OpaqueOperator):
    """A real sparse matrix that acts on the last axis. It has the `values` in the places of `pattern`."""

    def __init__(self, pattern: Tensor, values: Tensor) -> None:
        super().__init__()
        rows, columns = pattern.indices()
        self.plain = _Rows(rows, columns, values, pattern.shape[0])
        self.transposed = _Rows(columns, rows, values, pattern.shape[1])

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        return (self.transposed if adjoint else self.plain)(x)


class _Rows(nn.Module):
    """A matrix as compressed rows in plain tensors, which can be copied, pickled and put on any device."""

    starts: Tensor
    columns: Tensor
    values: Tensor

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, count: int) -> None:
        super().__init__()
        rows, order = rows.sort(stable=True)
        self.register_buffer("starts", torch.searchsorted(rows, torch.arange(count, device=rows.device)))
        self.register_buffer("columns", columns[order])
        self.register_buffer("values", values[order])

    def forward(self, x: Tensor) -> Tensor:
        lines = x.reshape(-1, x.shape[-1]).T.contiguous()
        values = self.values.to(x.dtype)
        out = embedding_bag(self.columns, lines, self.starts, mode="sum", per_sample_weights=values)
        return out.T.reshape(*x.shape[:-1], len(self.starts))
