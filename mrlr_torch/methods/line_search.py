"""Minimise a costly score over a few parameters, in whole steps along one direction after another."""

from collections.abc import Callable
from itertools import cycle
from typing import NamedTuple, SupportsFloat, TypeVar, cast

import torch
from torch import Tensor

Scored = TypeVar("Scored", bound=SupportsFloat)

SLOW_GAIN = 0.01
"""After a step that gains less than this share, the other directions get their turn. A direction that gains
less in its whole turn is settled, and gives no reason to try the others again."""


class Parabola(NamedTuple):
    """A parabola through the scores of three points that are a step apart.

    Attributes:
        vertex: How many steps from the middle one its minimum lies, up to a half.
        rise: How much higher it is a step from its minimum.
        middle: The middle score.
    """

    vertex: float
    rise: float
    middle: float

    @staticmethod
    def through(
        below: SupportsFloat | None, middle: SupportsFloat, above: SupportsFloat | None
    ) -> "Parabola | None":
        """Return the parabola, or None if a score is missing or it has no minimum."""
        if below is None or above is None:
            return None
        rise = (float(below) + float(above)) / 2 - float(middle)
        if not rise > 0:
            return None
        vertex = (float(below) - float(above)) / (4 * rise)
        return Parabola(min(max(vertex, -0.5), 0.5), rise, float(middle))

    def half_width(self, share: float) -> float:
        """Return how many steps from the minimum the score has risen by this share."""
        return (share * self.middle / self.rise) ** 0.5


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
        if parabola := Parabola.through(line.get(at - 1), best, line.get(at + 1)):
            vertices.append((direction, parabola.vertex))
    return point, vertices


def descend(
    score: Callable[[Tensor], Scored],
    ways: list[Tensor],
    budget: int,
    is_better: Callable[[Scored, Scored], bool],
) -> tuple[Tensor, list[Parabola | None]]:
    """Walk downhill from 0 along each direction in turn, again and again until none leads further.

    Args:
        score: The function to minimise, which is positive. It is called once at most for each point.
        ways: The directions, which are at right angles to each other.
        budget: The most calls of `score`.
        is_better: Tells from a new score and the best so far whether to take the step.

    Returns:
        The best point, and for each direction the last parabola about its best step, if there was one.
    """
    tried: dict[tuple[float, ...], Scored] = {}

    def score_at(point: Tensor) -> Scored | None:
        place = tuple(point.tolist())
        if place not in tried and len(tried) < budget:
            tried[place] = score(point)
        return tried.get(place)

    point = torch.zeros_like(ways[0])
    best = cast(Scored, score_at(point))
    parabolas: list[Parabola | None] = [None] * len(ways)
    settled = 0
    for number, way in cycle(enumerate(ways)):
        start = point
        at_start = float(best)
        has_paused = False
        for step in (-way, way):
            while not has_paused and (further := score_at(point + step)) is not None:
                if not is_better(further, best):
                    break
                has_paused = float(further) > (1 - SLOW_GAIN) * float(best)
                point = point + step
                best = further
            if point is not start:
                break
        below, above = (tried.get(tuple((point + step).tolist())) for step in (-way, way))
        parabola = Parabola.through(below, best, above)
        if parabola or point is not start:
            parabolas[number] = parabola
        if float(best) >= (1 - SLOW_GAIN) * at_start:
            settled += 1
        else:
            settled = 0 if has_paused else 1
        if settled == len(ways):
            break
    return point, parabolas
