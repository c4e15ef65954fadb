"""The regulariser of the deformation field.

A view says nothing of motion along its rays, so much is left to this penalty. It asks for a deformation that
is smooth in time, of low rank, and piecewise near-rigid in space.

The steady modes are those without roughness: motion at a constant velocity, a logged signal and the jumps.
They may tear where there is air, so that bodies can travel apart. The other modes are the oscillation. It is
asked to be shared even across air, which is what places a lone body along the rays.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv3d, conv_transpose2d, conv_transpose3d, pad

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.kernels.stencils import Taps
from mrlr_torch.methods.motion.deformation import Lattice
from mrlr_torch.numerics import full_precision, is_native, is_on_gpu
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.priors.spectrum import eigenvectors

STEADY_BENDING_WEIGHT = 0.003
"""The weight of the steady modes' bending. Like all weights here, it is from sweeps on simulated scenes."""

OSCILLATION_BENDING_WEIGHT = 0.009
"""The weight of the other modes' bending. Bending is the size of the second derivatives in space."""

STRAIN_WEIGHT = 0.025
"""The weight of the strain of all modes."""

SMALL_BEND = 0.02
"""The penalty on bending is quadratic below this size and linear above it, which lets bodies slip."""

SMALL_STRAIN = 0.01
"""The penalty on strain is quadratic below this size."""

SMALL_PATTERN = 1e-3
"""The penalty on the rank is quadratic in singular values below this size, in half-widths."""

AIR_STIFFNESS = 0.15
"""The stiffness of empty space. The object adds up to 1 to it, which it reaches at half its top density."""

DOUBLING_ROUGHNESS = 500.0
"""The roughness at which a mode is twice as stiff in space as a steady one: about one period a scan."""


class TemporalWeights(NamedTuple):
    """The weights of the penalties on the deformation field's acceleration and rank.

    Singular values that are larger than `knee`, in half-widths, cost little more.
    """

    acceleration: float
    rank: float
    knee: float


FIRST_WEIGHTS = TemporalWeights(3e-4, 0.06, 0.05)
"""The weights at the first level. Their penalty is nearly convex, so that the right motion is found first."""

LATER_WEIGHTS = TemporalWeights(4e-5, 0.2, 0.007)
"""The weights at later levels, which let the singular values found grow to full size, and admit no more."""


def stiffness(roughness: Tensor) -> Tensor:
    """Return the factor on each mode's bending, which grows with the mode's roughness in time."""
    return 1 + roughness / DOUBLING_ROUGHNESS


class DeformationRegulariser:
    """The regulariser of a deformation field, given at a lattice's nodes as `(modes, ndim, *counts)`.

    It is the sum of three terms, in space, in time and on the rank:

        Σ factor · √(floor + Σ stiffness · (stencil ∗ mode)²), over the inner nodes and three groups
        acceleration · Σ roughness · |pattern|², over the modes
        rank · knee · Σ log(1 + √(σ² + SMALL_PATTERN²) / knee), over the patterns' singular values σ

    The groups are the steady modes' bending, the other modes' bending, and the strain. A pattern is a mode's
    displacement times the root of each node's share of the mass. Call `weigh` before `gradient`.
    """

    def __init__(self, lattice: Lattice, roughness: Tensor, weights: TemporalWeights) -> None:
        self.roughness = roughness
        self.weights = weights
        self.counts = lattice.counts
        bends, strains = _stencils(len(self.counts))
        self.stencils = torch.cat([bends / lattice.spacing**2, strains / lattice.spacing]).to(roughness)
        steady = (roughness == 0)[:, None]
        stiff = stiffness(roughness)[:, None]
        is_bend = torch.arange(len(self.stencils), device=roughness.device) < len(bends)
        groups = [stiff * steady * is_bend, stiff * ~steady * is_bend, ~is_bend.expand(len(stiff), -1)]
        self.groups = torch.stack(groups)
        self.floors = roughness.new_tensor([SMALL_BEND, SMALL_BEND, SMALL_STRAIN]) ** 2
        self.of_acceleration = (2 * weights.acceleration * roughness).diag()

    def weigh(self, density: Tensor) -> None:
        """Set each node's stiffness and share of the mass, from the object's density at the nodes."""
        mass = (2 * density / density.max().clamp_min(1e-12)).clamp_max(1) + AIR_STIFFNESS
        inner = pad(mass, [-1] * 2 * mass.ndim)
        factors = [
            STEADY_BENDING_WEIGHT * inner,
            OSCILLATION_BENDING_WEIGHT * (inner + 1),
            STRAIN_WEIGHT * inner,
        ]
        self.factors = torch.stack(factors) / inner.numel()
        self.shares = mass / mass.sum()
        last = np.ravel_multi_index([n - 3 for n in self.counts], self.counts)  # the last stencil's corner
        self.at_corners = pad(self.factors, [0, 2] * mass.ndim).flatten(1)[:, : last + 1].contiguous()

    def gradient(self, nodes: Tensor) -> Tensor:
        """Return the penalty's gradient at these displacements, in their shape."""
        ndim = len(self.counts)
        by_triton = is_on_gpu(nodes) and CHECK.passes(nodes.device, nodes.dtype, ndim, "torch")
        return self._gradient(nodes, by_triton)

    def _gradient(self, nodes: Tensor, by_triton: bool) -> Tensor:
        weighted = (nodes * self.shares).flatten(1)
        fields = nodes.flatten(1)
        values, axes = eigenvectors((weighted @ fields.T).double()[None])
        if by_triton:
            taps, numbers = self._for_gpu
            slopes = gpu.regulariser.rank_slopes(values, axes.contiguous(), numbers, self.of_acceleration)
            in_space = gpu.regulariser.bending_gradient(
                fields, taps, self.groups, self.floors, self.at_corners
            )
        else:
            slopes = self._rank_slopes(values[0], axes[0]) + self.of_acceleration
            in_space = self._in_space(nodes).flatten(1)
        return in_space.addmm_(slopes, weighted).view_as(nodes)

    def _rank_slopes(self, values: Tensor, axes: Tensor) -> Tensor:
        """Return the matrix that maps the patterns to the gradient of the penalty on the rank.

        `values` and `axes` are the eigenvalues and eigenvectors of the patterns' Gram matrix.
        """
        _, rank, knee = self.weights
        sizes = (values.relu() + SMALL_PATTERN**2).sqrt()
        return ((axes * (rank * knee / (sizes * (sizes + knee)))) @ axes.T).float()

    def _in_space(self, nodes: Tensor) -> Tensor:
        """Return the gradient of the penalties on bending and strain."""
        if is_native(nodes):
            from mrlr_torch.kernels.cpu.bending import gradient

            others = (each.numpy() for each in (self.groups, self.floors, self.at_corners))
            return torch.from_numpy(gradient(nodes.flatten(1).numpy(), self._taps, *others))
        flat = len(self.counts) == 2
        convolve, transposed = (conv2d, conv_transpose2d) if flat else (conv3d, conv_transpose3d)
        values = convolve(nodes, self.stencils)
        groups = self.groups.flatten(1)
        sizes = torch.addmm(self.floors[:, None], groups, values.flatten(0, 1).flatten(1).square()).sqrt()
        return transposed(
            values * (groups.T @ (self.factors.flatten(1) / sizes)).view_as(values), self.stencils
        )

    @cached_property
    def _taps(self) -> Taps:
        return Taps.of(self.stencils.numpy(force=True), self.counts)

    @cached_property
    def _for_gpu(self) -> tuple[list[Tensor], Tensor]:
        """The stencils' taps, and the constants that `rank_slopes` takes, on the GPU."""
        _, rank, knee = self.weights
        taps = [torch.tensor(part, device=self.roughness.device) for part in self._taps]
        return taps, self.roughness.new_tensor([rank * knee, knee, SMALL_PATTERN**2])


def _stencils(ndim: int) -> tuple[Tensor, Tensor]:
    """Return stencils whose squares add up to those of a field's second derivatives, and of its strain."""
    # Row n is the difference of order n along one axis.
    one_sided = torch.tensor([[0.0, 1, 0], [0, -1, 1], [1, -2, 1]])
    central = torch.tensor([[0.0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])

    def derivative(component: int, *axes: int) -> Tensor:
        stencil = torch.eye(ndim)[component]
        orders = central if len(axes) == 2 else one_sided
        for axis in range(ndim):
            stencil = stencil[..., None] * orders[axes.count(axis)]
        return stencil

    pairs = list(combinations_with_replacement(range(ndim), 2))
    bends = [(1 + (a != b)) ** 0.5 * derivative(c, a, b) for a, b in pairs for c in range(ndim)]
    strains = [(derivative(a, b) + derivative(b, a)) / (2 if a == b else 2**0.5) for a, b in pairs]
    return torch.stack(bends), torch.stack(strains)


def _trial(device: torch.device, dtype: torch.dtype, ndim: int) -> list[tuple[Tensor, Tensor]]:
    """Return the GPU's gradient beside the CPU's, on a small random deformation field."""
    counts = (4, 5, 13)[-ndim:]
    roughness = torch.tensor([0.0, 0.0, 30.0, 800.0], dtype=dtype)
    nodes = SMALL_BEND * seeded_noise(torch.empty(len(roughness), ndim, *counts, dtype=dtype))

    def gradient(device: torch.device, by_triton: bool) -> Tensor:
        penalty = DeformationRegulariser(Lattice(counts, device), roughness.to(device), LATER_WEIGHTS)
        penalty.weigh(nodes[0, 0].relu().to(device))
        return penalty._gradient(nodes.to(device), by_triton)

    with full_precision(device):
        return [(gradient(device, True), gradient(torch.device("cpu"), False))]


CHECK = SelfCheck("the Triton kernels for the deformation field's regulariser", _trial, 1e-5)
