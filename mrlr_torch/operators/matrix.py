"""A user's own matrix as an operator."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import at_least_single, full_precision
from mrlr_torch.operators.base import OpaqueOperator, Operator, keep_constant, require_trailing
from mrlr_torch.scan import require_finite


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
        if hasattr(matrix, "tocoo"):
            coo = matrix.tocoo()
            places = torch.stack([torch.tensor(coo.row), torch.tensor(coo.col)])
            matrix = torch.sparse_coo_tensor(places, torch.tensor(coo.data), coo.shape, check_invariants=True)
        matrix = torch.as_tensor(matrix)
        self.shape, self.ndim = tuple(shape), len(shape) - 1
        sparse = matrix.layout != torch.strided
        if (
            len(shape) < 3
            or matrix.ndim < 2
            or matrix.shape[:-2] not in ((), () if sparse else self.shape[:1])
        ):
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
        self.parts = torch.nn.ModuleList()
        if sparse:
            coo = matrix.to_sparse_coo().coalesce()
            matrix = coo.values()
            parts = [matrix.real, matrix.imag] if matrix.is_complex() else [matrix]
            self.parts.extend(_Sparse(coo.indices(), part, (self.rows, columns)) for part in parts)
        require_finite("the matrix", matrix)
        keep_constant(self, "entries", matrix[:0].clone() if sparse else matrix)

    def example(self) -> Tensor:
        return at_least_single(self.entries.new_zeros(self.shape))

    def forward(self, x: Tensor) -> Tensor:
        require_trailing("the image sequence", x, self.shape)
        return self._multiply(x.flatten(-len(self.inner)), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        require_trailing("the data", y, (*self.shape[: -len(self.inner)], self.rows))
        return self._multiply(y, adjoint=True).unflatten(-1, self.inner)

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        if self.parts:
            real, *imaginary = (part.H(x) if adjoint else part(x) for part in self.parts.children())  # type: ignore[operator]
            return real + (-1j if adjoint else 1j) * imaginary[0] if imaginary else real
        x = at_least_single(x)
        x = x.to(x.dtype.to_complex()) if self.entries.is_complex() else x
        matrix = self.entries.to(x.dtype)
        with full_precision(x.device):
            return torch.einsum("...mn,...n->...m", matrix.mH if adjoint else matrix, x)


class _Sparse(OpaqueOperator):
    """A real sparse matrix on the last axis. It keeps plain tensors, which can be copied and pickled."""

    def __init__(self, places: Tensor, values: Tensor, size: tuple[int, int]) -> None:
        super().__init__()
        self.size = size
        for name, (rows, columns), count in zip("ab", (places, places.flip(0)), size, strict=True):
            order = rows.argsort(stable=True)
            starts = torch.searchsorted(rows[order], torch.arange(count + 1, device=rows.device))
            for part, tensor in enumerate((starts, columns[order], values.detach()[order])):
                self.register_buffer(f"{name}{part}", tensor)

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        starts, columns, values = (self.get_buffer(f"{'ab'[adjoint]}{part}") for part in range(3))
        lines = x.reshape(-1, x.shape[-1]).T.contiguous()
        out = torch.nn.functional.embedding_bag(  # a CSR product, on every device
            columns,
            lines,
            starts,
            mode="sum",
            per_sample_weights=values.to(x.dtype),
            include_last_offset=True,
        )
        return out.T.reshape(*x.shape[:-1], self.size[adjoint])
