"""Resampling along a given motion."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import at_least_single
from mrlr_torch.operators.base import OpaqueOperator, require_trailing
from mrlr_torch.operators.sampling import deposit, sample


class Warp(OpaqueOperator):
    """Sample each frame at `pixel + displacement`, by linear interpolation, with zeros outside.

    With the `motion` of a reconstruction, it aligns the frames: every point of the object stays put.

    Args:
        displacement: `(T, ndim, *space)`, in pixels along each spatial axis. It is a constant.
        size: Of the frames, if it is not `space`. The two grids share their centre.
        balanced: Damp the paths that crowd together in some frame, by a factor that is the same in all
            frames. Without it, a few crowded pixels set the norm and slow a solver down.

    >>> right = torch.tensor([0.0, 1.0]).view(1, 2, 1, 1).expand(1, 2, 1, 4)
    >>> Warp(right)(torch.tensor([[[1.0, 2.0, 3.0, 4.0]]]))
    tensor([[[2., 3., 4., 0.]]])
    """

    grid: Tensor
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
        self.shape, self.aligned = (frames, *(size or space)), (frames, *space)
        moves = at_least_single(displacement.detach()).unbind(1)
        pixels = torch.meshgrid([torch.arange(n).to(moves[0]) - (n - 1) / 2 for n in space], indexing="ij")
        places = [
            2 * (pixel + move) / n for pixel, move, n in zip(pixels, moves, self.shape[1:], strict=True)
        ]
        self.register_buffer("grid", torch.stack(places[::-1], 1).movedim(1, -1))
        self.register_buffer("damping", None)
        if balanced:
            self.damping = self(self._crowding()).amax(0).clamp_min(1).reciprocal()

    def _crowding(self) -> Tensor:
        """The column sums."""
        return self.adjoint(self.example().new_ones(self.aligned))

    def example(self) -> Tensor:
        return at_least_single(self.grid.new_zeros(self.shape))

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        source, target = (self.aligned, self.shape) if adjoint else (self.shape, self.aligned)
        require_trailing("the image sequence", x, source)
        frames, places = x.reshape(-1, *source).transpose(0, 1), self.grid.to(x.dtype).movedim(-1, 1)
        damping = 1 if self.damping is None else self.damping.to(x.dtype)
        out = (
            deposit(frames * damping, places, target[1:]) if adjoint else sample(frames, places).mul_(damping)
        )
        return out.transpose(0, 1).reshape(*x.shape[: -len(source)], *target)

    def bound(self, like: Tensor) -> float:
        """Schur's test: each row sums to at most 1, so the largest column sum bounds the square."""
        return float(self._crowding().max().sqrt())
