"""Project an object as particles, each view at its own time, differentiably in where they are.

Lengths are in half-widths of the image, and the detector is scaled to the rotation axis.
"""

from typing import Any

import torch
from torch import Tensor

from mrlr_torch.geometry import FanBeam, Geometry
from mrlr_torch.methods.motion.deformation import interpolation


def centres(count: int, like: Tensor) -> Tensor:
    """The centres of `count` equal cells of [-1, 1]."""
    return (torch.arange(count).to(like) + 0.5) * 2 / count - 1


class _Deposit(torch.autograd.Function):
    """Share each mass between the two cells nearest to its place, in each row."""

    @staticmethod
    def forward(ctx: Any, places: Tensor, masses: Tensor, cells: int) -> Tensor:
        places = places.clamp(0, cells - 1.001)
        index, part = places.long(), places.frac()
        ctx.save_for_backward(index, part, masses)
        whole, upper = (m.new_zeros(len(m), cells).scatter_add_(1, index, m) for m in (masses, masses * part))
        return whole - upper + upper.roll(1, 1)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, None]:
        index, part, masses = ctx.saved_tensors
        slope = (grad.roll(-1, 1) - grad).gather(1, index)
        return slope * masses, torch.addcmul(grad.gather(1, index), slope, part), None


class Camera:
    """Sees a grid of `count`² particles through a detector that is blurred to their spacing."""

    BLUR = 0.6
    """In spacings. Less would show the grid as moiré."""

    def __init__(self, geometry: Geometry, count: int, like: Tensor) -> None:
        self.spacing, self.axis = 2 / count, centres(count, like)
        self.values, self.slopes = interpolation(self.axis)
        radius = max(geometry.image_shape) * geometry.pixel_size / 2
        self.closeness = self.beside = 0.0
        if isinstance(geometry, FanBeam):
            self.closeness, self.beside = radius / geometry.source_origin, geometry.source_offset / radius
        pitch = geometry.detector_pixel / radius
        bins = (
            torch.arange(geometry.bins).to(like) - (geometry.bins - 1) / 2 - geometry.axis_offset_bins
        ) * pitch
        self.bins = (bins - self.beside) / geometry.magnification
        self.pitch = pitch / geometry.magnification
        self.cells = torch.arange(-2.5, 2.5, self.spacing / 2).to(like)

    def blur(self, sources: Tensor, targets: Tensor, extra: float = 0.0) -> Tensor:
        """A Gaussian blur from values at `sources` to values at `targets`, with `extra` variance."""
        variance = max(self.BLUR * self.spacing, self.pitch) ** 2 + extra
        distance = (sources[:, None] - targets) ** 2 / (2 * variance)
        return (-distance).softmax(0).where(distance < 12, 0)  # the tails would be slow denormals

    def cast(self, density: Tensor, chosen: Tensor, nodes: Tensor, basis: Tensor, angles: Tensor) -> Tensor:
        """`(views, cells)`: the line integrals of the `chosen` particles, moved by `basis @ nodes`.

        A particle keeps its density, so its mass follows the area around it.
        """
        values, slopes = self.values, self.slopes
        fields = torch.stack(
            [a @ nodes @ b.T for a, b in ((values, values), (slopes, values), (values, slopes))], 1
        )
        fields = fields.flatten(-2).index_select(-1, chosen)
        a, b, c, d = (basis @ fields[:, 1:].flatten(1)).view(len(basis), 4, -1).unbind(1)
        masses = ((1 + a) * (1 + d) - b * c).relu() * (density.flatten()[chosen] * 2 * self.spacing)

        rest = torch.cartesian_prod(self.axis, self.axis)[chosen].T
        paths = torch.cat([rest[None], fields[:, 0]]).flatten(0, 1)
        basis = torch.cat([torch.ones_like(basis[:, :1]), basis], 1)
        cos, sin = angles.cos()[:, None] * basis, angles.sin()[:, None] * basis
        across = torch.stack([-sin, cos], 2).flatten(1) @ paths
        if self.closeness:
            zoom = 1 / (1 - self.closeness * (torch.stack([cos, sin], 2).flatten(1) @ paths))
            across, masses = (across - self.beside) * zoom, masses * zoom
        deposit = _Deposit.apply((across - self.cells[0]) * (2 / self.spacing), masses, len(self.cells))
        return deposit * (1 + (self.cells * self.closeness) ** 2).sqrt()
