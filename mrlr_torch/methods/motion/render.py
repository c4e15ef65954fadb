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

SMALLEST_VOLUME = 0.25
"""Matter is squeezed to no less than this share. Paths that fold would give it any density."""


class Renderer:
    """Frames of this shape from an object of the same. `pixel` is in half-widths.

    If `sharp`, the object is sharpened by as much as each pixel's deposit will blur it.
    """

    def __init__(self, lattice: Lattice, shape: tuple[int, ...], pixel: float, sharp: bool) -> None:
        self.shape, self.sharp, self.to_pixels = shape, sharp, lattice.to_pixels(shape, pixel)
        self.spacing = lattice.spacing
        self.rest = torch.stack(torch.meshgrid(lattice.axes, indexing="ij"))
        self.scales = (2 / (pixel * self.rest.new_tensor(shape))).view(-1, *[1] * len(shape))

    def __call__(self, image: Tensor, moves: Tensor, mass: Tensor | None = None) -> Tensor:
        """Return a frame for each of the displacements `(times, ndim, *nodes)`.

        Matter keeps its density. With a `mass` of 1 it keeps its mass instead, and gets denser when squeezed.
        """
        places = along_each_axis(self.to_pixels, ((self.rest + moves) * self.scales).flip(1))
        values = image.expand(len(moves), *self.shape)
        for axis, size in enumerate(self.shape if self.sharp else ()):
            part = places.detach()[:, -1 - axis].mul(size / 2).add_(1.5 * size - 0.5).frac_()
            bend = image.diff(
                n=2, dim=axis, prepend=image.narrow(axis, 0, 1), append=image.narrow(axis, -1, 1)
            )
            values = torch.addcmul(values, part.mul_(part - 1), bend, value=0.5)  # half the blur's variance
        if mass is not None:
            values = values * along_each_axis(self.to_pixels, (-mass * self._log_volume(moves)).exp())
        near = _dilated(image.detach())
        weights = (near / (SOLID * near.max()).clamp_min(1e-30)).clamp(AIR, 1)
        both = torch.stack([weights * values, weights.expand_as(values)], 1)
        return _mean(deposit(both, places, self.shape))[:, 0]

    def _log_volume(self, moves: Tensor) -> Tensor:
        """Return the logarithm of the factor by which the matter at each node has grown."""
        ndim = len(self.shape)
        rows = [
            torch.gradient(part, spacing=self.spacing, dim=tuple(range(1, ndim + 1)))
            for part in moves.unbind(1)
        ]
        j = [[slope + (a == b) for b, slope in enumerate(row)] for a, row in enumerate(rows)]
        if ndim == 2:
            volume = j[0][0] * j[1][1] - j[0][1] * j[1][0]
        else:
            a, b, c = (j[0][n] * (j[1][n - 2] * j[2][n - 1] - j[1][n - 1] * j[2][n - 2]) for n in range(3))
            volume = a + b + c
        return volume.clamp_min(SMALLEST_VOLUME).log()


def _dilated(image: Tensor) -> Tensor:
    """Return the largest of each pixel and its neighbours. One axis at a time is many times faster."""
    for axis, size in enumerate(image.shape):
        pairs = torch.maximum(image.narrow(axis, 0, size - 1), image.narrow(axis, 1, size - 1))
        image = torch.maximum(
            torch.cat([image.narrow(axis, 0, 1), pairs], axis),
            torch.cat([pairs, image.narrow(axis, -1, 1)], axis),
        )
    return image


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
