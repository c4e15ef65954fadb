"""Resampling along a given motion."""

import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.numerics import at_least_single
from mrlr_torch.operators.base import OpaqueOperator, require_trailing


class Warp(OpaqueOperator):
    """Sample each frame at `pixel + displacement`, by linear interpolation, with zeros outside.

    With the `motion` of a reconstruction, it aligns the frames: every point of the object stays put.

    Args:
        displacement: `(T, ndim, *space)`, in pixels along each spatial axis. It is a constant.
        balanced: Damp the paths that crowd together in some frame, by a factor that is the same in all
            frames. Without it, a few crowded pixels set the norm and slow a solver down.

    >>> right = torch.tensor([0.0, 1.0]).view(1, 2, 1, 1).expand(1, 2, 1, 4)
    >>> Warp(right)(torch.tensor([[[1.0, 2.0, 3.0, 4.0]]]))
    tensor([[[2., 3., 4., 0.]]])
    """

    grid: Tensor
    damping: Tensor | None

    def __init__(self, displacement: Tensor, balanced: bool = False) -> None:
        super().__init__()
        if displacement.ndim not in (4, 5) or displacement.shape[1] != displacement.ndim - 2:
            raise InputError(
                f"a displacement must be (T, 2, H, W) or (T, 3, D, H, W), not {tuple(displacement.shape)}"
            )
        frames, self.ndim, *space = displacement.shape
        self.shape, moves = (frames, *space), at_least_single(displacement.detach()).unbind(1)
        pixels = torch.meshgrid([torch.arange(n).to(moves[0]) for n in space], indexing="ij")
        places = [
            (2 * (pixel + move) + 1) / n - 1 for pixel, move, n in zip(pixels, moves, space, strict=True)
        ]
        self.register_buffer("grid", torch.stack(places[::-1], -1))
        self.register_buffer("damping", None)
        if balanced:
            self.damping = self(self._crowding()).amax(0).clamp_min(1).reciprocal()

    def _crowding(self) -> Tensor:
        """The column sums."""
        return self.adjoint(torch.ones_like(self.example()))

    def example(self) -> Tensor:
        return at_least_single(self.grid.new_zeros(self.shape))

    def compute(self, x: Tensor, adjoint: bool) -> Tensor:
        require_trailing("the image sequence", x, self.shape)
        frames, grid = x.reshape(-1, *self.shape).transpose(0, 1), self.grid.to(x.dtype)
        if adjoint:  # the sampler's derivative in its input is its transpose
            transpose = getattr(torch.ops.aten, f"grid_sampler_{self.ndim}d_backward")
            frames = frames if self.damping is None else frames * self.damping.to(x.dtype)
            out, _ = transpose(frames, frames, grid, 0, 0, False, [True, False])
        else:
            out = torch.nn.functional.grid_sample(frames, grid, align_corners=False)
            out = out if self.damping is None else out.mul_(self.damping)
        return out.transpose(0, 1).reshape(x.shape)

    def bound(self, like: Tensor) -> float:
        """Schur's test: each row sums to at most 1, so the largest column sum bounds the square."""
        return float(self._crowding().max().sqrt())
