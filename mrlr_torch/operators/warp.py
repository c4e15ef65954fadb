"""Resample frames along a deformation field."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import at_least_single, eager
from mrlr_torch.numerics.scratch import out_like
from mrlr_torch.operators.base import OpaqueOperator, keep_constant, require_trailing
from mrlr_torch.operators.sampling import deposit, sample


class Warp(OpaqueOperator):
    """A warp, which samples each frame at `pixel + displacement` by linear interpolation, with 0 outside.

    With the `motion` of a reconstruction, it aligns the frames: every point of the object stays put.

    Args:
        displacement: The deformation field, `(T, ndim, *space)`, in pixels along each spatial axis. Gradients
            flow to it, but not through the damping.
        size: The size of the input frames in pixels, if it is not `space`. The two grids share their centre.
        balanced: Damp the output's pixels whose sampling points crowd together in some frame, by a factor
            that is the same in all frames. Without that, a few crowded pixels set the norm and slow a solver
            down.

    >>> right = torch.tensor([0.0, 1.0]).view(1, 2, 1, 1).expand(1, 2, 1, 4)
    >>> Warp(right)(torch.tensor([[[1.0, 2.0, 3.0, 4.0]]]))
    tensor([[[2., 3., 4., 0.]]])
    """

    grid: Tensor
    field: Tensor
    damping: Tensor | None

    def __init__(
        self, displacement: Tensor, size: Sequence[int] | None = None, balanced: bool = False
    ) -> None:
        super().__init__()
        if displacement.ndim not in (4, 5) or displacement.shape[1] != displacement.ndim - 2:
            raise InputError(
                f"a displacement must be (T, 2, H, W) or (T, 3, D, H, W), not {tuple(displacement.shape)}"
            )
        frames, self.ndim, *space = displacement.shape
        self.shape = (frames, *(size or space))
        self.aligned = (frames, *space)
        if displacement.requires_grad or isinstance(displacement, torch.nn.Parameter):
            keep_constant(self, "field", displacement)
        self.register_buffer("grid", self._places(displacement.detach()).movedim(1, -1))
        self.register_buffer("damping", None)
        if balanced:
            self.damping = self(self._crowding()).detach().amax(0).clamp_min(1).reciprocal()

    @property
    def _has_gradient(self) -> bool:
        return hasattr(self, "field")

    def _places(self, displacement: Tensor) -> Tensor:
        moves = at_least_single(displacement).unbind(1)
        space = self.aligned[1:]
        pixels = torch.meshgrid([torch.arange(n).to(moves[0]) - (n - 1) / 2 for n in space], indexing="ij")
        places = [
            2 * (pixel + move) / n for pixel, move, n in zip(pixels, moves, self.shape[1:], strict=True)
        ]
        return torch.stack(places[::-1], 1)

    def forward(self, x: Tensor) -> Tensor:
        return self._through_field(x, adjoint=False) if self._has_gradient else super().forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._through_field(y, adjoint=True) if self._has_gradient else super().adjoint(y)

    @eager
    def _through_field(self, x: Tensor, adjoint: bool) -> Tensor:
        """Resample along the field as it is now, so that an optimiser may change the field in place."""
        if x.is_complex():
            return torch.complex(*self._through_field(torch.stack([x.real, x.imag]), adjoint))
        x = at_least_single(x)
        return self._resample(x, self._places(self.field).to(x), adjoint)

    def _crowding(self) -> Tensor:
        """Return how much each input pixel is sampled in all, which is the column sums of the matrix."""
        return self.adjoint(self.example().new_ones(self.aligned))

    def example(self) -> Tensor:
        return at_least_single(self.grid.new_zeros(self.shape))

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        return self._resample(x, self.grid.to(x.dtype).movedim(-1, 1), adjoint)

    def _resample(self, x: Tensor, places: Tensor, adjoint: bool) -> Tensor:
        source, target = (self.aligned, self.shape) if adjoint else (self.shape, self.aligned)
        require_trailing("the image sequence", x, source)
        frames = x.reshape(-1, *source).transpose(0, 1)
        damping = x.new_ones(()) if self.damping is None else self.damping.to(x.dtype)
        if adjoint:
            out = deposit(torch.mul(frames, damping, out=out_like(frames)), places, target[1:])
        else:
            out = sample(frames, places).mul_(damping)
        return out.transpose(0, 1).reshape(*x.shape[: -len(source)], *target)

    def bound(self, like: Tensor) -> float:
        """Return an upper bound of the norm, by Schur's test.

        Each row of the matrix sums to at most 1, so the largest column sum bounds the norm's square.
        """
        return float(self._crowding().detach().max().sqrt())
