"""The outcome of a run in pieces, whose arrays are read from its workspace when they are sliced."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mrlr_torch.geometry import Geometry
from mrlr_torch.io.disk import DiskArray
from mrlr_torch.io.tree import Lazy
from mrlr_torch.methods.outcome import Outcome, Residual
from mrlr_torch.numerics.blocks import Index
from mrlr_torch.pieces.fields import Field
from mrlr_torch.pieces.slabs import depth
from mrlr_torch.scan import BaseScan


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredOutcome(Outcome):
    """Its residual is known, since the scan is never in memory to compute it."""

    known_residual: Residual

    def residual(self, scan: BaseScan) -> Residual:
        return self.known_residual

    @property
    def device(self) -> str:
        return str(self.known_residual.picture.device)


def cropped(images: DiskArray, shape: tuple[int, ...]) -> Any:
    """Without the margin."""

    def read(index: Index) -> np.ndarray:
        sides = zip(index, images.shape, shape, strict=True)
        ranges = [range((have - want) // 2, (have + want) // 2)[part] for part, have, want in sides]
        first, second, *others = (slice(each.start, each.stop) for each in ranges)
        return images[first, second][:, :, *others]

    return images if images.shape == shape else Lazy(shape, images.dtype, read)


def displacement_on(field: Field | None, g: Geometry) -> Any:
    """In the image's pixels. It is 0 if the motion was not followed."""
    shape = (g.frames, len(g.image_shape), *g.image_shape)

    def read(index: Index) -> np.ndarray:
        frames, slices = range(g.frames)[index[0]], range(depth(g))[index[2]] if g.rows else range(1)
        if field is None:
            return np.zeros([len(range(n)[part]) for n, part in zip(shape, index, strict=True)], np.float32)
        values = field.on(g, frames, slices) * (field.pixel / g.pixel_size)
        return values[:, index[1], slice(None) if g.rows else index[2], *index[3:]].numpy()

    return Lazy(shape, np.dtype(np.float32), read)
