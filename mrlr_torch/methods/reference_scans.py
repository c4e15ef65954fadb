"""Add to a prior what still scans from before and after a series tell.

Measuring from a still scan alone shrinks every change, since a pore that fills gains edges against it. So
the change is free to have edges where the sample has them. And the stills stand as frames before the first
and after the last, so that a change which leads from one to the other costs no more than none.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrlr_torch.operators import Gradient, Operator
from mrlr_torch.priors import L1Norm, Penalty, Prior

FAINT_EDGE = 0.2
"""At an edge of this share of the typical one's height, the change's total variation has half its weight."""

START = {"weight": 0.3, "tv_weight": 2.5, "time_weight": 4.0}
"""The search begins with these factors on the usual weights. The stills hold what low rank would pool."""

ANCHOR = 4.0
"""A method without a weight in time ties its ends to the stills by this many times its weight a pixel."""


@dataclass(frozen=True, eq=False)
class Stills:
    """The images are on the grid of the frames. They are NaN where nothing is known, and one may be None.

    Attributes:
        edge: The typical height of an edge, in the whole of which these may be a slab.
        ends: Whether the frames begin right after the one, and whether they end right before the other.
    """

    before: Tensor | None
    after: Tensor | None
    edge: float
    ends: tuple[bool, bool] = (True, True)

    @property
    def images(self) -> list[Tensor]:
        return [image for image in (self.before, self.after) if image is not None]

    def to(self, dtype: torch.dtype) -> "Stills":
        before, after = (image if image is None else image.to(dtype) for image in (self.before, self.after))
        return Stills(before, after, self.edge, self.ends)

    def centre(self, start: Tensor | None) -> Tensor:
        """Return the image from which the prior measures. Frames to `start` from fill in what is unknown."""
        image = self.images[0]
        return image.where(image.isfinite(), 0 if start is None else start.mean(0))

    def freedom(self) -> Tensor:
        """Return the factor on the total variation of the change, which is small on the sample's edges."""
        heights = torch.stack([edge_heights(image) for image in self.images]).amax(0)
        return 1 / (1 + (heights / (FAINT_EDGE * self.edge + 1e-30)).clamp_max(1e9) ** 2)

    def anchors(self, centre: Tensor, weight: float) -> list[Prior]:
        """Return the penalties on the steps from the stills, as functions of the departure from `centre`."""
        return [
            Penalty(
                L1Norm(),
                _End(end, len(centre), (image - centre[end]).nan_to_num()),
                weight * image.isfinite(),
            )
            for end, image, adjoins in zip((0, -1), (self.before, self.after), self.ends, strict=True)
            if image is not None and adjoins
        ]


def edge_heights(image: Tensor) -> Tensor:
    """Return the length of an image's gradient, which is 0 where that is unknown."""
    return Gradient(image.ndim)(image[None]).square().sum(0)[0].sqrt().nan_to_num()


def typical_edge(heights: Tensor) -> float:
    """Return a mean in which each height counts by its square, so that flat parts and noise hardly do."""
    heights = heights.double()
    return float((heights**3).sum() / (heights**2).sum().clamp_min(1e-300))


class _End(Operator):
    """It gives one frame less an image. It is affine, as the departure from a centre is."""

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
