"""Carry an object along its paths into frames.

Each pixel of the object is deposited where its path leads, by the transpose of `Warp`. Pulling frames from
the object instead would tie the paths to places in the frames, where even a steady translation of one body
is neither smooth in time nor of low rank.
"""

import torch
from torch import Tensor, nn

from mrlr_torch.methods.motion.paths import Lattice, along_each_axis
from mrlr_torch.operators.sampling import deposit

AIR, SOLID = 0.1, 0.25
"""Where pixels land on one another, air counts this much against what has `SOLID` of the top density."""

GAP = 1e-3
"""A pixel on which less lands is filled from its surroundings."""

BLOCK = 4
"""The side of those surroundings, and of theirs in turn."""


class Renderer:
    """Frames of this shape from an object of the same. `pixel` is in half-widths.

    If `sharp`, the object is sharpened by as much as each pixel's deposit will blur it.
    """

    def __init__(self, lattice: Lattice, shape: tuple[int, ...], pixel: float, sharp: bool) -> None:
        self.shape, self.sharp, self.to_pixels = shape, sharp, lattice.to_pixels(shape, pixel)
        self.rest = torch.stack(torch.meshgrid(lattice.axes, indexing="ij"))
        self.scales = (2 / (pixel * self.rest.new_tensor(shape))).view(-1, *[1] * len(shape))

    def __call__(self, image: Tensor, moves: Tensor) -> Tensor:
        """A frame for each of the displacements `(times, ndim, *nodes)`. Density is kept, not mass."""
        places = along_each_axis(self.to_pixels, ((self.rest + moves) * self.scales).flip(1))
        values = image.expand(len(moves), *self.shape)
        for axis, size in enumerate(self.shape if self.sharp else ()):
            part = places.detach()[:, -1 - axis].mul(size / 2).add_(1.5 * size - 0.5).frac_()
            bend = image.diff(
                n=2, dim=axis, prepend=image.narrow(axis, 0, 1), append=image.narrow(axis, -1, 1)
            )
            values = torch.addcmul(values, part.mul_(part - 1), bend, value=0.5)  # half the blur's variance
        near = pool("max", image.detach()[None, None], 3, 1, 1)[0, 0]
        weights = (near / (SOLID * near.max()).clamp_min(1e-30)).clamp(AIR, 1)
        both = torch.stack([weights * values, weights.expand_as(values)], 1)
        return _mean(deposit(both, places, self.shape))[:, 0]


def _mean(sums: Tensor) -> Tensor:
    """The first channel over the second, with the gaps filled."""
    total, weight = sums.split(1, 1)
    if max(space := sums.shape[2:]) > 1:
        around = _mean(pool("avg", sums.detach(), [min(BLOCK, n) for n in space], ceil_mode=True))
        for axis in reversed(range(2, sums.ndim)):
            blocks = around.unsqueeze(axis + 1).expand(
                *around.shape[: axis + 1], BLOCK, *around.shape[axis + 1 :]
            )
            around = blocks.flatten(axis, axis + 1).narrow(axis, 0, sums.shape[axis])
        total = total.add(around, alpha=GAP)
    return total / (weight + GAP)


def pool(kind: str, values: Tensor, *args: object, **options: object) -> Tensor:
    """Torch's "max" or "avg" pooling, of images or volumes."""
    return getattr(nn.functional, f"{kind}_pool{values.ndim - 2}d")(values, *args, **options)
