"""The paths of an object's points, and what makes such paths plausible.

A view says nothing of motion along its rays, so much is left to the penalty. It asks for paths that
are smooth in time, made of few patterns, and piecewise near-rigid in space. The steady drift may tear
where there is air, so bodies can travel apart. The rest, their oscillation, is asked to be shared even across
air, which is what places a lone body along the rays.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d

KNOTS = 12
"""Cubic B-splines in time. They can follow about three periods in a scan."""

GRIDS = {2: 1.0, 4: 1.0, 7: 1.0, 13: 0.7, 19: 0.4}
"""Control grids that add up, each with its pace. The coarse ones let Adam move large parts as one."""

NODES = max(GRIDS)
SPACING = 2 / (NODES - 1)
DRIFT_BENDING, OSCILLATION_BENDING, STRAIN = 0.003, 0.009, 0.025
AIR = 0.15
"""How stiff empty space is, compared with matter."""


class PathWeights(NamedTuple):
    """Weights on the paths' acceleration and on their rank. Patterns larger than `knee` cost little more."""

    acceleration: float
    rank: float
    knee: float


CAUTIOUS = PathWeights(3e-4, 0.06, 0.05)
"""Nearly convex, so that the first patterns found are the right ones."""

BOLD = PathWeights(4e-5, 0.2, 0.007)
"""Lets those patterns grow to their full size, and admits no more."""


def _splines(places: Tensor, count: int) -> Tensor:
    """`(places, count)`: uniform cubic B-splines over 0 to 1, or the two linear ones."""
    if count == 2:
        return torch.stack([1 - places, places], 1)
    distance = (places[:, None] * (count - 3) - torch.arange(-1, count - 1).to(places)).abs()
    return ((2 - distance).relu() ** 3 - 4 * (1 - distance).relu() ** 3) / 6


class Deformation(nn.Module):
    """u(p, t) = Σₖ bₖ(t) Uₖ(p), for points p in [-1, 1]² (row, column) and times t in [0, 1].

    The modes bₖ are orthonormal, have mean 0, and come in order of roughness. So p is a point's mean
    position.
    """

    mean: Tensor
    modes: Tensor
    roughness: Tensor

    def __init__(self) -> None:
        super().__init__()
        splines = _splines(torch.linspace(0, 1, 101, dtype=torch.float64), KNOTS)
        centred = splines - splines.mean(0)
        _, sizes, directions = torch.linalg.svd(centred / 101**0.5, full_matrices=False)
        orthonormal = (directions.T / sizes)[:, :-1]
        curvature = (centred @ orthonormal).diff(n=2, dim=0) * 100**2
        roughness, turn = torch.linalg.eigh(curvature.T @ curvature / len(curvature))
        self.register_buffer("mean", splines.mean(0).float())
        self.register_buffer("modes", (orthonormal @ turn).float())
        self.register_buffer("roughness", roughness.relu().float())
        self.grids = nn.ParameterList(torch.zeros(KNOTS - 1, 2, n, n) for n in GRIDS)

    def basis(self, times: Tensor) -> Tensor:
        """bₖ(t), `(times, modes)`."""
        return (_splines(times, KNOTS) - self.mean) @ self.modes

    def _stiffness(self) -> Tensor:
        """About 1 for a drift, 2 for one period in the scan, and growing as the fourth power of frequency."""
        return (1 + self.roughness / 500).view(-1, 1, 1, 1)

    def nodes(self) -> Tensor:
        """Uₖ on the finest control grid, `(modes, 2, NODES, NODES)`."""
        places = torch.linspace(0, 1, NODES).to(self.mean)
        total = GRIDS[NODES] * self.grids[-1]
        for (count, pace), grid in zip(list(GRIDS.items())[:-1], self.grids, strict=False):
            splines = _splines(places, count)
            total = total + pace * splines @ grid @ splines.T
        return total * self._stiffness() ** -0.25

    def penalty(self, nodes: Tensor, density: Tensor, path_weights: PathWeights) -> Tensor:
        """How implausible these `nodes` are for an object of this density."""
        mass = adaptive_avg_pool2d(density[None], NODES)[0]
        mass = (2 * mass / mass.max().clamp_min(1e-12)).clamp_max(1) + AIR
        down, right = nodes.diff(dim=-2) / SPACING, nodes.diff(dim=-1) / SPACING

        dd, rr, dr = (
            down.diff(dim=-2)[..., 1:-1],
            right.diff(dim=-1)[..., 1:-1, :],
            down.diff(dim=-1)[..., 1:, 1:],
        )
        bends = ((dd**2 + rr**2 + 2 * dr**2) * self._stiffness()).sum(1) / SPACING**2
        drift = ((bends[0] + 4e-4).sqrt() * mass[1:-1, 1:-1]).mean()
        oscillation = ((bends[1:].sum(0) + 4e-4).sqrt() * (mass[1:-1, 1:-1] + 1)).mean()

        (a, b), (c, d) = down[..., :-1].unbind(1), right[..., :-1, :].unbind(1)
        strain = (((a**2 + d**2 + (b + c) ** 2 / 2).sum(0) + 1e-4).sqrt() * mass[:-1, :-1]).mean()

        patterns = (nodes * (mass / mass.sum()).sqrt()).flatten(1)
        gram = patterns @ patterns.T
        sizes = (torch.linalg.eigvalsh(gram.double()).relu() + 1e-6).sqrt().float()
        rank, acceleration = (
            path_weights.knee * (sizes / path_weights.knee).log1p().sum(),
            gram.diagonal() @ self.roughness,
        )
        in_space = DRIFT_BENDING * drift + OSCILLATION_BENDING * oscillation + STRAIN * strain
        return in_space + path_weights.acceleration * acceleration + path_weights.rank * rank


def interpolation(places: Tensor) -> tuple[Tensor, Tensor]:
    """Matrices from the nodes along one axis to the values at `places`, and to the slopes there."""
    position = ((places + 1) / SPACING).clamp(0, NODES - 1.001)
    cell = position.floor()[:, None] - torch.arange(NODES).to(places)
    left, right, part = (cell == 0).to(places), (cell == -1).to(places), position.frac()[:, None]
    return left + part * (right - left), (right - left) / SPACING
