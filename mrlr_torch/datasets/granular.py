"""Scenes of grains and of other rigid parts."""

import math
from functools import partial

import torch
from numpy.random import Generator
from torch import Tensor

from mrlr_torch.datasets.scene import Bodies, Grains, Grid, Map, RigidBody, Scene, length
from mrlr_torch.datasets.shapes import distance_to, pack, turned, uniform, unmoved

TURN_RAD = math.radians(40)
"""The angle by which the flow `turn` rotates a pack over the whole scan."""


def grains(grid: Grid, random: Generator, flow: Map = unmoved, radius: float = 0.07) -> Scene:
    """Return a random pack of grains in air, which a flow carries."""
    centres, radii = pack(grid.ndim, radius, random)
    return Grains(grid, centres, radii, uniform(random, 1, 2, len(radii)), flow)


def shear(centres: Tensor, time: float) -> Tensor:
    """Squeeze a pack by 10%, and shear it in a band along its middle."""
    y, x = centres
    return torch.stack([y * (1.05 - 0.1 * time), x + 0.12 * (time - 0.5) * torch.tanh(3 * y)])


def slip(centres: Tensor, time: float) -> Tensor:
    """Slide the two halves of a pack past one another, while all of it is squeezed."""
    y, x = centres
    return torch.stack([y * (1.06 - 0.12 * time), x + 0.12 * (time - 0.5) * y.sign()])


def turn(centres: Tensor, time: float) -> Tensor:
    """Turn a pack about the axis of the scan at a constant rate."""
    return turned(centres, TURN_RAD * time)


def twist(centres: Tensor, time: float) -> Tensor:
    """Turn the top and the bottom of a pack against one another."""
    return turned(centres, 0.6 * (time - 0.5) * centres[0])


def sway(centres: Tensor, time: float) -> Tensor:
    """Swing the top of a pack to and fro some eight times, with no period."""
    y, x = centres
    swing = 0.03 * math.sin(2 * math.pi * 5.3 * time) + 0.02 * math.sin(2 * math.pi * 8.6 * time)
    return torch.stack([y, x + swing * (1 - y)])


def drift(centres: Tensor, time: float) -> Tensor:
    """Move each grain along a straight line of its own, unrelated to those of its neighbours."""
    return centres + 0.16 * (time - 0.5) * torch.sin(40 * centres.detach())


def turning_sample(grid: Grid, random: Generator) -> Scene:
    """Return a nearly regular pack that turns about the axis by 20°, slowly at first and at last."""
    sites = torch.cartesian_prod(*[torch.arange(-3.0, 4) * 0.27] * 2).T
    centres = sites + uniform(random, -0.04, 0.04, *sites.shape)
    centres = centres[:, length(centres) < 0.78]
    count = centres.shape[1]
    return Grains(grid, centres, uniform(random, 0.06, 0.1, count), uniform(random, 1.2, 2, count), _swing)


def _swing(centres: Tensor, time: float) -> Tensor:
    return turned(centres, math.radians(10) * (1 - math.cos(math.pi * time)))


def inclusions(grid: Grid, random: Generator) -> Scene:
    """Return a few dense and light balls in a round host, which turn about the axis and slip along it."""
    centres, radii = pack(grid.ndim, 0.11, random, reach=0.58, most=20)
    densities = torch.tensor(random.choice([0.1, 1.0, 1.5], len(radii))).float()
    host = 0.6 * grid.covered(length(grid.points) - 0.82)
    return Grains(grid, centres, radii, densities, _turn_and_slip, host)


def _turn_and_slip(centres: Tensor, time: float) -> Tensor:
    z, y, x = centres
    return turn(torch.stack([z + 0.12 * (time - 0.5) * x.sign(), y, x]), time)


def crossing(grid: Grid, random: Generator) -> Scene:
    """Return two dense discs that pass one another inside a faint one."""
    centres = torch.tensor([[-0.27, 0.27], [0.0, 0.0]]) + uniform(random, -0.05, 0.05, 2, 2)
    host = 0.4 * grid.covered(length(grid.points) - 0.85)
    return Grains(grid, centres, uniform(random, 0.12, 0.19, 2), uniform(random, 1.1, 1.6, 2), _pass, host)


def _pass(centres: Tensor, time: float) -> Tensor:
    y, x = centres
    return torch.stack([y, x + 0.8 * (time - 0.5) * y.sign()])


def gears(grid: Grid, random: Generator) -> Scene:
    """Return two toothed wheels with holes, of which each turns the other."""
    heading = random.uniform(0, math.pi)
    wheels = []
    for teeth, place, sense in (12, -0.36, 1), (8, 0.5, -1):
        centre = turned(torch.tensor([0.0, place]), heading)
        offsets = turned(grid.points - centre[:, None, None], -heading)
        cogs = sense * torch.cos(teeth * torch.atan2(*offsets))
        outline = length(offsets) - 0.041 * teeth - 0.05 * (2 * cogs).tanh()
        template = random.uniform(0.7, 1.1) * grid.covered(outline)
        for hole in uniform(random, -0.017 * teeth, 0.017 * teeth, 3, 2):
            template *= 1 - grid.covered(distance_to(offsets, hole) - 0.007 * teeth)
        wheels.append(RigidBody(template, partial(_about, centre, sense * 5 / teeth)))
    return Bodies(grid, wheels)


def _about(centre: Tensor, rate: float, points: Tensor, time: float) -> Tensor:
    """Return where a wheel's points have come from, if it turns about `centre` by `rate` radians a scan."""
    centre = centre.view(-1, *[1] * (points.ndim - 1))
    return centre + turned(points - centre, -rate * time)
