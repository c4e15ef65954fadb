"""Scenes in which nothing moves, while pores fill, bubbles and crystals grow, or a solid dissolves."""

import math

import torch
from numpy.random import Generator

from mrlr_torch.datasets.scene import Fronts, Grid, Scene, length
from mrlr_torch.datasets.shapes import cylinder, distance_to, pack, texture, turned, uniform

SOLID_ATTENUATION = 0.8
"""The attenuation of rock and of melt, per half-width of the image."""


def flow(grid: Grid, random: Generator, drains: bool = False, pore: float = 0.25) -> Scene:
    """Return a sandstone, whose pores fill with brine in sudden jumps from one side to the other.

    Args:
        grid: The grid to draw on.
        random: The source of the pores' layout and times.
        drains: Whether half of the pores empty again.
        pore: The distance from one pore to the next, in half-widths of the image.
    """
    core = grid.covered(cylinder(grid.points))
    pores = grid.covered(texture(grid.points, pore, random) + pore / 12)
    centres, _ = pack(grid.ndim, 0.4 * pore, random, reach=0.85)
    count = centres.shape[1]
    fills = 0.45 + 0.3 * centres[-1] + uniform(random, -0.12, 0.12, count)
    fills[uniform(random, 0, 1, count) < 0.25] = math.inf
    empties = fills + uniform(random, 0.2, 0.35, count)
    empties[uniform(random, 0, 1, count) < (0.5 if drains else 1)] = math.inf

    nearest = torch.zeros_like(core, dtype=torch.long)
    least = torch.full_like(core, math.inf)
    for number, centre in enumerate(centres.T):
        distance = distance_to(grid.points, centre)
        nearest[distance < least] = number
        least = least.minimum(distance)
    return Fronts(
        grid, SOLID_ATTENUATION * core * (1 - pores), 0.5 * core * pores, fills[nearest], empties[nearest]
    )


def dissolving(grid: Grid, random: Generator) -> Scene:
    """Return a rock whose pores widen, fastest on one side."""
    core = SOLID_ATTENUATION * grid.covered(cylinder(grid.points))
    depth = texture(grid.points, 0.3, random) + 0.04
    speed = 0.025 * (1.2 + grid.points[-1])
    return Fronts(grid, core, -core, depth / speed)


def foam(grid: Grid, random: Generator, radius: float = 0.11) -> Scene:
    """Return a melt in which bubbles appear, grow and merge."""
    melt = SOLID_ATTENUATION * grid.covered(cylinder(grid.points))
    centres, radii = pack(grid.ndim, radius, random, reach=0.66)
    arrival = torch.full_like(melt, math.inf)
    births = uniform(random, -0.6, 0.4, len(radii))
    for centre, final_radius, born in zip(centres.T, 1.3 * radii, births, strict=True):
        arrival = arrival.minimum(born + (1 - born) * (distance_to(grid.points, centre) / final_radius) ** 2)
    return Fronts(grid, melt, -melt, arrival)


def dendrites(grid: Grid, random: Generator) -> Scene:
    """Return faint crystals that grow in a melt, each with four arms that bear side branches."""
    melt = SOLID_ATTENUATION * grid.covered(cylinder(grid.points))
    centres, _ = pack(2, 0.22, random, reach=0.5, most=4)
    arrival = torch.full_like(melt, math.inf)
    for centre in centres.T:
        offsets = turned(grid.points - centre[:, None, None], random.uniform(0, math.pi))
        along, across = offsets.abs().sort(0, descending=True).values
        in_branch = torch.cos(2 * math.pi * along / 0.13) > 0
        sideways = torch.where(in_branch, 4 * across, 16 * across)
        arrival = arrival.minimum(random.uniform(-0.1, 0.2) + 1.8 * length(offsets) + sideways)
    return Fronts(grid, melt, -0.25 * melt, arrival)


def appearing_grains(grid: Grid, random: Generator) -> Scene:
    """Return a pack at rest, in which every fourth grain appears suddenly, each at its own time."""
    centres, radii = pack(grid.ndim, 0.07, random)
    grains = torch.zeros_like(grid.points[0])
    arrival = torch.zeros_like(grains)
    for number, (centre, radius) in enumerate(zip(centres.T, radii, strict=True)):
        cover = grid.covered(distance_to(grid.points, centre) - radius)
        grains += random.uniform(1.2, 2) * cover
        if number % 4 == 0:
            arrival[cover > 0] = random.uniform(0.2, 0.8)
    return Fronts(grid, torch.zeros_like(grains), grains, arrival)
