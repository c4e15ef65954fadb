"""Back-project filtered views for `fbp`, by linear interpolation where each voxel's centre falls."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import is_on_gpu, is_tracked
from mrlr_torch.numerics.blocks import per_block
from mrlr_torch.numerics.lanczos import seeded_noise


class BackProjection(NamedTuple):
    """The voxel-driven back-projection of a circular orbit, with FDK's weights for the distance.

    Lengths are in detector bins, as those appear at the rotation axis.

    Attributes:
        axes: The coordinates of the volume's slices above the source's plane, of its rows, and of its
            columns.
        numbers: Four numbers of the orbit: 1 over the source's distance from the axis, the source's offset to
            the side, and the detector's column and row that face the source, counted from the middle.
    """

    axes: list[Tensor]
    numbers: Tensor

    def add(self, views: Tensor, turns: Tensor, volumes: Tensor) -> None:
        """Add the back-projection of filtered views to the volumes, in place.

        Args:
            views: `(N, views, rows, bins)`.
            turns: `(views, 3)`, the cosine and the sine of each view's angle, and the view's weight.
            volumes: `(N, D, H, W)`.
        """
        ndim = 3 if volumes.shape[1] > 1 else 2
        suits_kernel = is_on_gpu(views) and not is_tracked(views)
        if suits_kernel and CHECK.passes(views.device, views.dtype, ndim, instead="torch"):
            self._by_kernel(views, turns, volumes)
        else:
            self._plainly(views, turns, volumes)

    def _by_kernel(self, views: Tensor, turns: Tensor, volumes: Tensor) -> None:
        gpu.backprojection.backproject(views.contiguous(), turns, self.axes, self.numbers, volumes)

    def _plainly(self, views: Tensor, turns: Tensor, volumes: Tensor) -> None:
        """Back-project in torch, a band of rows at a time. All rows would take the room of 12 volumes."""
        z, y, x = self.axes
        closeness, beside, foot, plane = self.numbers
        rows, bins = views.shape[2:]
        most = per_block(len(views) * len(z) * len(x))
        for view, (cos, sin, share) in zip(views.unbind(1), turns, strict=True):
            for first in range(0, len(y), most):
                band = y[first : first + most, None]
                zoom = 1 / (1 + (band * cos - x * sin) * closeness)
                column = (x * cos + band * sin - beside) * zoom + foot
                row = z[:, None, None] * zoom + plane
                grid = torch.stack([column.expand_as(row) * 2 / bins, row * 2 / rows], -1)
                values = grid_sample(view[None], grid.view(1, -1, len(x), 2), align_corners=False)[0]
                values = values.view(len(views), *row.shape)
                volumes[:, :, first : first + most] += values * (share * zoom**2)


def _trial(device: torch.device, dtype: torch.dtype, ndim: int) -> list[tuple[Tensor, Tensor]]:
    views = seeded_noise(torch.empty(2, 3, 5, 8, dtype=dtype))
    shape = (2, 9 if ndim == 3 else 1, 6, 7)
    given = [views, views[0, :, 0, :3].contiguous(), views.new_zeros(shape)]
    axes = [torch.linspace(-3, 4, n).to(dtype) for n in shape[1:]]
    numbers = views.new_tensor([0.02, 0.3, -0.4, 0.6])
    moved = [each.to(device, copy=True) for each in given]
    BackProjection([axis.to(device) for axis in axes], numbers.to(device))._by_kernel(*moved)
    BackProjection(axes, numbers)._plainly(*given)
    return [(moved[-1], given[-1])]


CHECK = SelfCheck("the Triton kernel for fbp", _trial, 1e-4)
