"""Describe a sequence by a level and up to two steps in each voxel. Times count in views."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mrlr_torch.methods.reference_scans import typical_edge

FAINT_STEP = 0.25
"""A step is no event if it is lower than this share of the typical one. Streak artefacts stay below."""

CACHED_VOXELS = 1 << 14
"""A CPU finds the steps of this many voxels at once, whose values stay in its cache."""

GPU_ROUNDS = 32
"""A GPU takes this many rounds. Each holds about 25 arrays of its size, which together are one sequence."""


@dataclass(frozen=True, eq=False)
class Steps:
    """A level and up to two steps in each voxel.

    Attributes:
        level: The first value of each voxel.
        heights, times: The size and the time of each step, `(steps, *space)`. A height of 0 is no step.
        width: A step follows a logistic curve, which rises by 46% within this time on either side of its own.
    """

    level: Tensor
    heights: Tensor
    times: Tensor
    width: float

    @staticmethod
    def of(frames: Tensor, when: Tensor, least: float) -> "Steps":
        """Return the steps that fit `frames` at the times `when`, less those faint or below `least`."""
        courses = frames.flatten(1)
        at_once = max(CACHED_VOXELS, math.ceil(courses.shape[1] / GPU_ROUNDS) if frames.is_cuda else 0)
        parts = [_fitted(each.T, when) for each in courses.split(at_once, 1)]
        level, heights, times = (
            torch.cat(each, -1).unflatten(-1, frames.shape[1:]) for each in zip(*parts, strict=True)
        )
        sizes = heights.abs().double()
        clear = sizes > max(least, FAINT_STEP * typical_edge(sizes))
        later = (when[-1] - times) / (when[-1] - when[0])  # a step that is dropped keeps the voxel's mean
        level = level + (heights * later * ~clear).sum(0)
        count = 1 + int(clear[1].any())
        return Steps(level, (heights * clear)[:count], times[:count], float(when.diff().median()) / 2)

    def at(self, when: Tensor) -> Tensor:
        """Return an image for each of these times."""
        when = when.view(-1, *[1] * self.level.ndim)
        images = self.level
        for heights, times in zip(self.heights, self.times, strict=True):
            images = torch.addcmul(images, heights, torch.sigmoid((when - times) / self.width))
        return images

    def first_times(self) -> Tensor:
        """Return the time of each voxel's first step, or NaN. Beside a high one, a low one does not count."""
        sizes = self.heights.abs()
        counts = (sizes > 0) & (2 * sizes >= sizes.amax(0))
        return self.times.where(counts, torch.inf).amin(0).nan_to_num(posinf=torch.nan)


def _fitted(values: Tensor, when: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the level, the heights and the times for `(voxels, frames)`, by binary segmentation.

    A second step is kept only if it explains most of what one leaves, and a gradual change has none.
    """
    count = values.shape[1]
    sums = torch.nn.functional.pad((values - values.mean(1, True)).cumsum(1), (1, 0))
    places = torch.arange(count + 1, device=values.device).expand_as(sums)

    def best_cut(other: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gain and the place of the best cut on either side of another."""
        first = torch.where(places > other, other, 0)
        last = torch.where(places > other, count, other)
        below = sums - sums.gather(1, first)
        whole = sums.gather(1, last) - sums.gather(1, first)
        left = places - first
        size = (last - first).clamp_min(1)
        gains = (below - whole * left / size) ** 2 * size / (left * (last - places)).clamp_min(1)
        return gains.max(1, keepdim=True)

    def mean(first: Tensor, last: Tensor) -> Tensor:
        return (sums.gather(1, last) - sums.gather(1, first)) / (last - first).clamp_min(1)

    start = torch.zeros_like(places[:, :1])
    gain, one = best_cut(start)
    further, other = best_cut(one)
    left_by_one = count * values.var(1, correction=0, keepdim=True) - gain
    twice = (2 * further > left_by_one) & (other != one) & (other > 0)
    one = best_cut(other)[1].where(twice, one).clamp(1, count - 1)
    early = one.minimum(other).where(twice, one)
    late = one.maximum(other).where(twice, count).clamp_min(1)
    twice &= (late > early) & (late < count)
    levels = [mean(start, early), mean(early, late), mean(late, start + count)]
    heights = torch.cat([levels[1] - levels[0], (levels[2] - levels[1]) * twice], 1)
    borders = torch.cat([when[:1], (when[1:] + when[:-1]) / 2, when[-1:]])
    return levels[0][:, 0] + values.mean(1), heights.T, borders[torch.cat([early, late], 1)].T
