"""What makes paths plausible.

A view says nothing of motion along its rays, so much is left to this penalty. It asks for paths that are
smooth in time, made of few patterns, and piecewise near-rigid in space. The steady drift may tear where
there is air, so bodies can travel apart. The rest, their oscillation, is asked to be shared even across
air, which is what places a lone body along the rays.
"""

from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv3d, pad

from mrlr_torch.methods.motion.paths import Lattice
from mrlr_torch.priors.spectrum import eigenvectors

DRIFT_BENDING, OSCILLATION_BENDING, STRAIN = 0.003, 0.009, 0.025
"""Weights against `fit.MISFIT`, from sweeps on simulated scenes, as are the others here."""

SMALL_BEND, SMALL_STRAIN = 0.02, 0.01
"""Below these the penalties are quadratic, and above them linear, which lets bodies slip."""

SMALL_PATTERN = 1e-3
"""The same for the rank's penalty."""

AIR = 0.15
"""How stiff empty space is, compared with matter."""

ONE_PERIOD = 500.0
"""The roughness at which a mode is twice as stiff in space as a steady drift: about a period a scan."""


class PathWeights(NamedTuple):
    """Weights on the paths' acceleration and on their rank. Patterns larger than `knee` cost little more."""

    acceleration: float
    rank: float
    knee: float


FIRST_WEIGHTS = PathWeights(3e-4, 0.06, 0.05)
"""Nearly convex, so that the first patterns found are the right ones."""

LATER_WEIGHTS = PathWeights(4e-5, 0.2, 0.007)
"""These let those patterns grow to their full size, and admit no more."""


def stiffness(roughness: Tensor) -> Tensor:
    """A factor on each mode's bending."""
    return 1 + roughness / ONE_PERIOD


class Plausibility:
    """The penalty on a lattice's nodes `(modes, ndim, *counts)`."""

    def __init__(self, lattice: Lattice, roughness: Tensor, weights: PathWeights) -> None:
        self.roughness, self.weights, self.ndim = roughness, weights, len(lattice.counts)
        bends, strains = _stencils(self.ndim)
        self.stencils = torch.cat([bends / lattice.spacing**2, strains / lattice.spacing]).to(roughness)
        steady, stiff = (roughness == 0)[:, None], stiffness(roughness)[:, None]
        is_bend = torch.arange(len(self.stencils), device=roughness.device) < len(bends)
        groups = [stiff * steady * is_bend, stiff * ~steady * is_bend, ~is_bend.expand(len(stiff), -1)]
        self.groups = torch.stack(groups).flatten(1)
        self.floors = roughness.new_tensor([[SMALL_BEND], [SMALL_BEND], [SMALL_STRAIN]]) ** 2

    def weigh(self, density: Tensor) -> None:
        """Take the object's density at the nodes."""
        mass = (2 * density / density.max().clamp_min(1e-12)).clamp_max(1) + AIR
        inner = pad(mass, [-1] * 2 * self.ndim).flatten()
        factors = [DRIFT_BENDING * inner, OSCILLATION_BENDING * (inner + 1), STRAIN * inner]
        self.factors, self.shares = torch.stack(factors) / len(inner), (mass / mass.sum()).sqrt()

    def __call__(self, nodes: Tensor) -> Tensor:
        squares = (
            (conv2d if self.ndim == 2 else conv3d)(nodes, self.stencils).flatten(0, 1).flatten(1).square()
        )
        in_space = (self.factors * torch.addmm(self.floors, self.groups, squares).sqrt()).sum()
        patterns = (nodes * self.shares).flatten(1)
        gram, (acceleration, rank, knee) = patterns @ patterns.T, self.weights
        axes = eigenvectors(gram.detach().double()[None])[1][0]  # an eigenvalue's gradient holds them fixed
        sizes = ((gram.double() @ axes * axes).sum(0).relu() + SMALL_PATTERN**2).sqrt().float()
        return (
            in_space
            + acceleration * gram.diagonal() @ self.roughness
            + rank * knee * (sizes / knee).log1p().sum()
        )


def _stencils(ndim: int) -> tuple[Tensor, Tensor]:
    """Convolutions whose squares add up to those of a field's second derivatives, and of its strain."""
    one_sided, central = (
        torch.tensor([[0.0, 1, 0], first, [1, -2, 1]]) for first in ([0, -1, 1], [-0.5, 0, 0.5])
    )

    def derivative(component: int, *axes: int) -> Tensor:
        stencil, orders = torch.eye(ndim)[component], central if len(axes) == 2 else one_sided
        for axis in range(ndim):
            stencil = stencil[..., None] * orders[axes.count(axis)]
        return stencil

    pairs = list(combinations_with_replacement(range(ndim), 2))
    bends = [(1 + (a != b)) ** 0.5 * derivative(c, a, b) for a, b in pairs for c in range(ndim)]
    strains = [(derivative(a, b) + derivative(b, a)) / (2 if a == b else 2**0.5) for a, b in pairs]
    return torch.stack(bends), torch.stack(strains)
