"""Minimise a costly score over a few parameters, in whole steps along one direction after another."""

import math
from collections.abc import Callable
from typing import SupportsFloat, TypeVar

import torch
from torch import Tensor

Scored = TypeVar("Scored", bound=SupportsFloat)


def directions(count: int) -> list[Tensor]:
    """Return where to search: all parameters together, the last alone, the first alone, then the others."""
    axes = torch.eye(count)
    return [axes.sum(0), axes[-1], *axes[:-2]][:count]


def minimise(
    score: Callable[[Tensor], Scored],
    ways: list[Tensor],
    budget: int,
    is_better: Callable[[Scored, Scored], bool],
) -> Tensor:
    """Return the end of a `walk`, with each coordinate refined by the last parabola that moves it."""
    point, vertices = walk(score, ways, budget, is_better)
    refinement = torch.zeros_like(point)
    for direction, vertex in vertices:
        refinement = refinement * (direction == 0) + direction * vertex
    return point + refinement


def walk(
    score: Callable[[Tensor], Scored],
    ways: list[Tensor],
    budget: int,
    is_better: Callable[[Scored, Scored], bool],
) -> tuple[Tensor, list[tuple[Tensor, float]]]:
    """Walk downhill from 0 in whole steps, along each direction in turn.

    Args:
        score: The function to minimise.
        ways: The directions.
        budget: The most calls of `score`.
        is_better: Tells from a new score and the best so far whether to take the step.

    Returns:
        The best point, and for each direction in which the minimum was bracketed, how many steps from that
        point a parabola places it.
    """
    point = torch.zeros_like(ways[0])
    vertices = []
    best = score(point)
    budget -= 1
    for direction in ways:
        line = {0: best}
        at = 0
        while budget and (untried := [step for step in (at - 1, at + 1) if step not in line]):
            step = untried[0]
            line[step] = score(point + step * direction)
            budget -= 1
            if is_better(line[step], line[at]):
                at = step
        point = point + at * direction
        best = line[at]
        below = float(line.get(at - 1, math.nan))
        above = float(line.get(at + 1, math.nan))
        curvature = below + above - 2 * float(best)
        if curvature > 0:
            vertex = (below - above) / (2 * curvature)
            vertices.append((direction, min(max(vertex, -0.5), 0.5)))
    return point, vertices
