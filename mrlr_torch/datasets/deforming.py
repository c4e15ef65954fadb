"""Scenes of solids under load, of breathing, and of contrast that changes gradually."""

import math
from collections.abc import Callable
from functools import partial

import torch
from numpy.random import Generator
from torch import Tensor

from mrlr_torch.datasets.scene import Bodies, Body, Grid, OfPhantom, Scene, length
from mrlr_torch.datasets.shapes import cylinder, distance_to, pack, texture, uniform, unmoved
from mrlr_torch.phantom import Phantom

Load = Callable[[float], float]
"""A function from the time to the load, which lies between 0 and 1."""

STRAIN = 0.06
"""The rock's compressive strain at the full load."""


def ramp(time: float) -> float:
    """Return a load that grows evenly."""
    return time


def cycles(time: float) -> float:
    """Return a load that comes and goes seven times."""
    return math.sin(7 * math.pi * time) ** 2


def rock(grid: Grid, random: Generator, load: Load = ramp) -> Scene:
    """Return a rock with grains of two minerals, which is squeezed and bulges."""
    return Bodies(grid, [Body(_rock(grid, random), partial(_squeezed, load, 0.0))])


def cracking_rock(grid: Grid, random: Generator) -> Scene:
    """Return a rock like that of `rock`, in which a crack opens in the second half of the time."""
    whole = _rock(grid, random)
    left = grid.covered(grid.points[-1] + 0.5 * texture(grid.points[-2:-1], 0.8, random))
    halves = [(whole * left, -1.0), (whole * (1 - left), 1.0)]
    return Bodies(grid, [Body(half, partial(_squeezed, ramp, side)) for half, side in halves])


def _rock(grid: Grid, random: Generator) -> Tensor:
    pores = grid.covered(texture(grid.points, 0.22, random) + 0.025)
    dense = grid.covered(texture(grid.points, 0.3, random) + 0.06)
    return grid.covered(cylinder(grid.points, 0.8)) * (0.9 - 0.85 * pores) * (1 + 0.5 * dense)


def _squeezed(load: Load, side: float, points: Tensor, time: float) -> Tensor:
    """Return where the rock at these points has come from. `side` is -1 or 1 for a crack's halves, else 0."""
    y, x = points
    strain = STRAIN * load(time)
    opening = 0.1 * side * max(time - 0.5, 0) * (1 + y / 2)
    return torch.stack([y * (1 + strain), x * (1 - strain * (1 - y**2) / 2) - opening])


def crushed_foam(grid: Grid, random: Generator) -> Scene:
    """Return a foam with thin walls, which collapses most in a band across its middle."""
    foam = 1.5 * grid.covered(cylinder(grid.points, 0.8))
    centres, radii = pack(grid.ndim, 0.1, random)
    for centre, radius in zip(centres.T, radii, strict=True):
        foam *= 1 - grid.covered(distance_to(grid.points, centre) - 1.15 * radius)
    return Bodies(grid, [Body(foam, _crushed)])


def _crushed(points: Tensor, time: float) -> Tensor:
    along, *across = points
    return torch.stack([along + time * (0.06 * along + 0.08 * torch.tanh(4 * along)), *across])


def shell(grid: Grid, random: Generator) -> Scene:
    """Return a shell with veins and fine grain, like a walnut, which is bent ever faster."""
    y, x = grid.points
    radius = (x**2 + 1.2 * y**2).sqrt()
    veins = grid.covered(texture(grid.points, 0.45, random).abs() - 0.018)
    grain = 1 + 10 * texture(grid.points, 0.09, random)
    inside = grid.covered(radius - 0.68)
    template = inside * (1 - veins) * 0.8 + (grid.covered(radius - 0.77) - inside) * 1.2
    return Bodies(grid, [Body(template * grain, _bent)])


def _bent(points: Tensor, time: float) -> Tensor:
    y, x = points
    bend = time**2 / 2 + time / 2 - 0.4
    return points + bend * torch.stack([0.12 * torch.cos(3 * x), 0.1 * x * (1 + y)])


def chest(grid: Grid, random: Generator) -> Scene:
    """Return one breath of lungs with vessels above a liver, which slide along ribs that do not move."""
    along, *across = grid.points
    radius = length(torch.stack(across))
    extent = grid.covered(along.abs() - 0.62)
    inside = grid.covered(radius - 0.58)
    domes = 0.2 - 1.2 * (across[-1].abs() - 0.3) ** 2
    lungs = grid.covered(along - domes) * grid.covered(0.1 - across[-1].abs()) * grid.covered(-0.52 - along)
    vessels = grid.covered(texture(grid.points, 0.3, random) + 0.045)
    organs = inside * (1 - 0.8 * lungs * (1 - 0.7 * vessels))
    ribs = grid.covered(radius - 0.67) * grid.covered(torch.sin(20 * along + random.uniform(0, 6)) / 20)
    wall = (grid.covered(radius - 0.74) - inside) * (0.9 + 0.6 * ribs)
    return Bodies(grid, [Body(0.8 * extent * organs, _breathing), Body(0.8 * extent * wall, unmoved)])


def _breathing(points: Tensor, phase: float) -> Tensor:
    """Return where the organs at these points have come from.

    The diaphragm moves most, and the ends of the chest stay. The breath rests longest after breathing out.
    """
    along, *across = points
    depth = math.cos(math.pi * phase) ** 4
    share = torch.cos(math.pi / 2 * (along / 0.62).clamp(-1, 1))
    return torch.stack([along - 0.16 * depth * share, *across])


def gel(grid: Grid, random: Generator) -> Scene:
    """Return a gel in a tube, into which a contrast agent diffuses from a few wells."""
    wells, _ = pack(grid.ndim, 0.16, random, reach=0.55, most=5)
    inside = grid.covered(cylinder(grid.points, 0.78))
    tube = grid.covered(cylinder(grid.points)) - inside
    contents = Body(0.45 * inside, unmoved, partial(_diffused, wells))
    return Bodies(grid, [contents, Body(0.9 * tube, unmoved)])


def _diffused(wells: Tensor, points: Tensor, time: float) -> Tensor:
    variance = 0.004 + 0.025 * time
    clouds = torch.stack([torch.exp(-(distance_to(points, well) ** 2) / variance) for well in wells.T])
    return 1 + 3 * math.sqrt(time) * clouds.sum(0)


def electrode(grid: Grid, random: Generator) -> Scene:
    """Return a stack of particles, whose middle layer swells by 15% and fades by 40%."""
    particles = grid.covered(texture(grid.points, 0.2, random))
    template = grid.covered(cylinder(grid.points, 0.8)) * (0.4 + 0.7 * particles)
    return Bodies(grid, [Body(template, _swollen, _faded)])


ACTIVE_HALF_THICKNESS = 0.3
"""Half the thickness of the electrode's active layer before it swells, in half-widths of the image."""


def _swollen(points: Tensor, time: float) -> Tensor:
    along, *across = points
    stretch = 1 + 0.15 * time
    in_layer = along.clamp(-ACTIVE_HALF_THICKNESS * stretch, ACTIVE_HALF_THICKNESS * stretch)
    return torch.stack([along - in_layer + in_layer / stretch, *across])


def _faded(points: Tensor, time: float) -> Tensor:
    return 1 - 0.4 * time * torch.sigmoid(60 * (ACTIVE_HALF_THICKNESS - points[0].abs()))


def column(grid: Grid, random: Generator) -> Scene:
    """Return a column of dense bands and beads that sways."""
    beads = grid.covered(texture(grid.points, 0.55, random) + 0.03)
    template = grid.covered(cylinder(grid.points, 0.75)) * (0.4 + 0.8 * beads)
    return Bodies(grid, [Body(template, partial(_swayed, float(uniform(random, 0, 6))))])


def _swayed(phase: float, points: Tensor, time: float) -> Tensor:
    z, y, x = points
    return torch.stack([z, y, x + 0.14 * (time - 0.5) * torch.cos(3 * z + phase)])


def phantom(grid: Grid, random: Generator, **changes: float) -> Scene:
    """Return a random `Phantom` with these strengths of its changes."""
    return OfPhantom(grid, Phantom(seed=int(random.integers(1 << 31)), **changes))
