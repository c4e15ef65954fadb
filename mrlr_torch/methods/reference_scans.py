"""Add to a prior what the reference scans from before and after a series tell.

A prior that measures from a reference scan alone shrinks every change, since a pore that fills gains edges
against it. So the change is free to have edges where the sample has them. And the reference scans stand as
frames before the first and after the last, so that a change from one to the other costs no more than none.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mrlr_torch.methods.time_model import TimeModel
from mrlr_torch.numerics import TINY
from mrlr_torch.operators import Gradient, Operator
from mrlr_torch.priors import L1Norm, Penalty, Prior
from mrlr_torch.scan import Scan

FAINT_EDGE = 0.2
"""At an edge of this share of the typical one's height, the change's total variation has half its weight."""

HIGHEST_EDGE = 1e9
"""An edge counts as at most this many times a faint one, so that its square fits in single precision."""

FIRST_FACTORS = {"weight": 0.57, "tv_weight": 0.57, "time_weight": 1.6}
"""The factors on the usual weights at which the search begins. Frames about a reference change less."""

ANCHOR = 4.0
"""A method without a weight in time ties its ends to the references by this many times its weight a pixel."""


@dataclass(frozen=True, eq=False)
class References:
    """The images of the reference scans, on the grid of the frames. They are NaN where nothing is known.

    Attributes:
        before, after: The sample before and after the series. One of them may be None.
        edge: The typical height of an edge, in the whole volume of which the images may be a slab.
        ends: Whether the frames begin right after `before`, and whether they end right before `after`.
    """

    before: Tensor | None
    after: Tensor | None
    edge: float
    ends: tuple[bool, bool] = (True, True)

    @property
    def images(self) -> list[Tensor]:
        """The images that are given, the earlier first."""
        return [image for image in (self.before, self.after) if image is not None]

    def to(self, dtype: torch.dtype) -> "References":
        """Return the references in another precision."""
        before = None if self.before is None else self.before.to(dtype)
        after = None if self.after is None else self.after.to(dtype)
        return References(before, after, self.edge, self.ends)

    def filled(self, frames: Tensor | None) -> Tensor:
        """Return the earliest image. Where it is unknown, it gets the mean of any `frames`, or else 0."""
        image = self.images[0]
        return image.where(image.isfinite(), 0 if frames is None else frames.mean(0))

    def edge_weights(self) -> Tensor:
        """Return the factor on the total variation of the change, which is small on the sample's edges."""
        heights = torch.stack([edge_heights(image) for image in self.images]).amax(0)
        faint = FAINT_EDGE * self.edge + TINY
        return 1 / (1 + (heights / faint).clamp_max(HIGHEST_EDGE) ** 2)

    def anchors(self, centre: Tensor, weight: float) -> list[Prior]:
        """Return the penalties on the steps from the references to the first and the last frame.

        They are functions of the frames' departure from `centre`.
        """
        penalties: list[Prior] = []
        for end, image, adjoins in zip((0, -1), (self.before, self.after), self.ends, strict=True):
            if image is not None and adjoins:
                departure = (image - centre[end]).nan_to_num()
                step = _EndFrame(end, len(centre), departure)
                penalties.append(Penalty(L1Norm(), step, weight * image.isfinite()))
        return penalties


@dataclass(frozen=True, eq=False)
class StaticModel(TimeModel):
    """The model of a sample that stays as one `image` shows it."""

    changes: ClassVar[bool] = False

    scan: Scan
    image: Tensor

    def frames(self) -> Tensor:
        return self.image.expand(self.scan.sequence_shape)

    def views(self, backend: str, chosen: Tensor) -> Tensor:
        return self.scan.operator(backend)(self.frames())


def edge_heights(image: Tensor) -> Tensor:
    """Return the length of an image's gradient, which is 0 where the image is unknown."""
    return Gradient(image.ndim)(image[None]).square().sum(0)[0].sqrt().nan_to_num()


def typical_edge(heights: Tensor) -> float:
    """Return a mean in which each height counts by its square, so that flat parts and noise hardly count."""
    heights = heights.double()
    return float((heights**3).sum() / (heights**2).sum().clamp_min(1e-300))


class _EndFrame(Operator):
    """The first or last frame less an image. The map is affine, as the departure from a centre is."""

    def __init__(self, end: int, frames: int, image: Tensor) -> None:
        super().__init__()
        self.end = end
        self.frames = frames
        self.image = image

    def forward(self, x: Tensor) -> Tensor:
        return x[self.end][None] - self.image

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(self.frames, *y.shape[1:])
        x[self.end] = y[0]
        return x

    def bound(self, like: Tensor) -> float:
        return 1.0
