"""Turn image sequences into grey pictures."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

WHITE_PERCENTILE = 99.9
"""The percentile of the values that is shown as white, so that a few bright pixels do not darken the rest."""


def plane(sequence: Tensor, axis: int = 1) -> NDArray:
    """Return a sequence as real `(T, H, W)` to show.

    Volumes give their middle slice across `axis`, and complex images their magnitudes.
    """
    if sequence.ndim == 4:
        sequence = sequence.select(axis, sequence.shape[axis] // 2).clone()
    return (sequence.abs() if sequence.is_complex() else sequence).numpy(force=True)


def busiest_row(frames: NDArray) -> int:
    """Return the row that changes most over time."""
    return int(frames.var(0).sum(1).argmax()) if len(frames) > 1 else frames.shape[1] // 2


@dataclass(frozen=True)
class Greys:
    """A grey scale, given by the values that are shown as black and as white."""

    black: float
    white: float

    @staticmethod
    def of(values: NDArray) -> "Greys":
        """Return the grey scale from 0 to nearly the largest of these values."""
        return Greys(0.0, float(np.percentile(values, WHITE_PERCENTILE)))

    def picture(self, values: NDArray, size: tuple[int, int]) -> Image.Image:
        """Return a 2D array as a picture whose `size` is `(width, height)`. Enlarged pixels stay sharp."""
        share = (values - self.black) / (self.white - self.black if self.white > self.black else 1)
        picture = Image.fromarray((255 * share.clip(0, 1)).round().astype(np.uint8))
        shrinks = size[0] < picture.width or size[1] < picture.height
        return picture.resize(size, Image.Resampling.BOX if shrinks else Image.Resampling.NEAREST)


def fit(shape: tuple[int, ...], longest: int) -> tuple[int, int]:
    """Return the `(width, height)` of frames of this shape, scaled to a longest edge."""
    height, width = (max(1, round(n * longest / max(shape[-2:]))) for n in shape[-2:])
    return width, height
