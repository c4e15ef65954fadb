"""Penalise paths that are not plausible.

A view says nothing of motion along its rays, so much is left to this penalty. It asks for paths that are
smooth in time, made of few patterns, and piecewise near-rigid in space. The steady drift may tear where
there is air, so bodies can travel apart. The rest, their oscillation, is asked to be shared even across
air, which is what places a lone body along the rays.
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

DRIFT_BENDING = 0.003
"""The bending of the steady drift has this weight. Like all here, it is from sweeps on simulated scenes."""

OSCILLATION_BENDING = 0.009
"""The bending of the other modes has this weight."""

STRAIN = 0.025
"""The strain of all modes has this weight."""

SMALL_BEND = 0.02
"""The penalty on bending is quadratic below this size and linear above it, which lets bodies slip."""

SMALL_STRAIN = 0.01
"""The penalty on strain is quadratic below this size."""

SMALL_PATTERN = 1e-3
"""The penalty on the rank is quadratic in patterns that are smaller than this."""

AIR = 0.15
"""Empty space has this share of the stiffness of matter."""

ONE_PERIOD = 500.0
"""At this roughness, about a period a scan, a mode is twice as stiff in space as a steady drift."""


class PathWeights(NamedTuple):
    """These weigh the paths' acceleration and their rank. Patterns larger than `knee` cost little more."""

    acceleration: float
    rank: float
    knee: float


FIRST_WEIGHTS = PathWeights(3e-4, 0.06, 0.05)
"""The first level's penalty is nearly convex, so that the first patterns found are the right ones."""

LATER_WEIGHTS = PathWeights(4e-5, 0.2, 0.007)
"""The later levels let those patterns grow to their full size, and admit no more."""


def stiffness(roughness: Tensor) -> Tensor:
    """Return the factor on each mode's bending."""
    return 1 + roughness / ONE_PERIOD


class Plausibility:
    """This is the penalty on a lattice's nodes `(modes, ndim, *counts)`. It is the sum of:

    Σ factor · √(floor + Σ stiffness · (stencil ∗ mode)²), over the inner nodes and three groups
    acceleration · Σ roughness · |pattern|², where a pattern is a mode times the root of the nodes' shares
    rank · knee · Σ log(1 + √(σ² + SMALL_PATTERN²) / knee), over the patterns' singular values σ
    """

    def __init__(self, lattice: Lattice, roughness: Tensor, weights: PathWeights) -> None:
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
        """Take the object's density at the nodes."""
        mass = (2 * density / density.max().clamp_min(1e-12)).clamp_max(1) + AIR
        inner = pad(mass, [-1] * 2 * mass.ndim)
        factors = [DRIFT_BENDING * inner, OSCILLATION_BENDING * (inner + 1), STRAIN * inner]
        self.factors = torch.stack(factors) / inner.numel()
        self.shares = mass / mass.sum()
        last = np.ravel_multi_index([n - 3 for n in self.counts], self.counts)  # corner of a stencil
        self.at_corners = pad(self.factors, [0, 2] * mass.ndim).flatten(1)[:, : last + 1].contiguous()

    def gradient(self, nodes: Tensor) -> Tensor:
        ndim = len(self.counts)
        return self._gradient(
            nodes, is_on_gpu(nodes) and CHECK.passes(nodes.device, nodes.dtype, ndim, "torch")
        )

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
        """Return the matrix from the patterns to the rank's gradient, for their Gram matrix's spectrum."""
        _, rank, knee = self.weights
        sizes = (values.relu() + SMALL_PATTERN**2).sqrt()
        return ((axes * (rank * knee / (sizes * (sizes + knee)))) @ axes.T).float()

    def _in_space(self, nodes: Tensor) -> Tensor:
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
        """The taps, and the numbers of `rank_slopes`."""
        _, rank, knee = self.weights
        taps = [torch.tensor(part, device=self.roughness.device) for part in self._taps]
        return taps, self.roughness.new_tensor([rank * knee, knee, SMALL_PATTERN**2])


def _stencils(ndim: int) -> tuple[Tensor, Tensor]:
    """Return stencils whose squares add up to those of a field's second derivatives, and of its strain."""
    one_sided, central = (
        torch.tensor([[0.0, 1, 0], first, [1, -2, 1]]) for first in ([0, -1, 1], [-0.5, 0, 0.5])
    )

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
    counts = (4, 5, 13)[-ndim:]
    roughness = torch.tensor([0.0, 0.0, 30.0, 800.0], dtype=dtype)
    nodes = SMALL_BEND * seeded_noise(torch.empty(len(roughness), ndim, *counts, dtype=dtype))

    def gradient(device: torch.device, by_triton: bool) -> Tensor:
        penalty = Plausibility(Lattice(counts, device), roughness.to(device), LATER_WEIGHTS)
        penalty.weigh(nodes[0, 0].relu().to(device))
        return penalty._gradient(nodes.to(device), by_triton)

    with full_precision(device):
        return [(gradient(device, True), gradient(torch.device("cpu"), False))]


CHECK = SelfCheck("the Triton kernels for the penalty on the paths", _trial, 1e-5)
