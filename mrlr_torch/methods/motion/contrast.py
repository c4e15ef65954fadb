"""A gain on the object's attenuation that changes along each path, as in an electrode or a wetting sample."""

import torch
from torch import Tensor

from mrlr_torch.methods.motion.grids import ControlGrids
from mrlr_torch.methods.motion.regulariser import stiffness

EDGE_WEIGHT = 0.01
"""The weight on the total variation of the gain's logarithm, which lets one layer fade beside another."""

SMALL_SLOPE = 0.05
"""The gain's total variation is quadratic below this change of its logarithm over half the image."""

ACCELERATION_WEIGHT = 2e-5
"""The weight on the mean squared second derivative in time."""


class ContrastFit:
    """The logarithm of the gain, with the deformation field's modes in time and its control grids in space.

    Args:
        shape: The shape of the scan's images.
        side: The pixels along the longest side at this level.
        roughness: That of each temporal mode.
        start: `(modes, *nodes)`, the logarithm to go on from, at this level's nodes.
    """

    def __init__(self, shape: tuple[int, ...], side: int, roughness: Tensor, start: Tensor) -> None:
        self.grids = ControlGrids(shape, side, len(roughness), start.device)
        self.start = start
        self.roughness = roughness.view(-1, *[1] * len(shape))
        self.stiffness = stiffness(self.roughness)
        self.softness = self.stiffness**-0.5

    def nodes(self) -> Tensor:
        """Return each mode's logarithm at the lattice's nodes."""
        return torch.addcmul(self.start, self.softness, self.grids.at_nodes().view_as(self.start))

    def gradient(self, nodes: Tensor, of_misfit: Tensor) -> Tensor:
        """Return the objective's gradient in the control points, given the misfit's in the `nodes`."""
        nodes = nodes.detach().requires_grad_()
        [of_penalty] = torch.autograd.grad(self._penalty(nodes), nodes)
        return self.grids.adjoint((of_misfit + of_penalty) * self.softness)

    def _penalty(self, nodes: Tensor) -> Tensor:
        axes = range(1, nodes.ndim)
        inner = slice(None), *[slice(-1)] * len(axes)
        slopes = [(nodes.roll(-1, axis) - nodes)[inner] / self.grids.lattice.spacing for axis in axes]
        squares = (self.stiffness * torch.stack(slopes).square()).sum((0, 1))
        in_space = (squares + SMALL_SLOPE**2).sqrt().mean()
        in_time = (self.roughness * nodes.square()).sum(0).mean()
        return EDGE_WEIGHT * in_space + ACCELERATION_WEIGHT * in_time
