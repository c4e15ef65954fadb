"""Make detectors and grids coarser."""

import math
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from mrlr_torch.geometry import Geometry

ROUNDING_PIXELS = 1e-6
"""A length that exceeds a whole number of pixels by less than this gets no further pixel."""


def block_means(views: Tensor, factor: int) -> Tensor:
    """Bin `(views, rows, bins)` as `Geometry.binned` does. The last pixels repeat to fill their blocks."""
    if factor == 1:
        return views
    _, rows, bins = views.shape
    tall = factor if rows > 1 else 1
    padded = pad(views[:, None], (0, -bins % factor, 0, -rows % tall), "replicate")
    return avg_pool2d(padded, (tall, factor))[:, 0]


def coarsened(g: Geometry, factor: int) -> Geometry:
    """Return the geometry with its detector binned by `factor`, and its image coarsened about as much.

    The image keeps its width.
    """
    if factor == 1:
        return g
    side = max(g.image_shape[-2:])
    zoom = side / math.ceil(side / factor)
    shape = tuple(math.ceil(n / zoom - ROUNDING_PIXELS) for n in g.image_shape)
    return replace(g.binned(factor), image_shape=shape, pixel_size=zoom * g.pixel_size)
