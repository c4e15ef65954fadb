"""Present a run's images without their margin. Those of a run in pieces are read from its store on demand."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.slabs import depth
from mrlr_torch.methods.outcome import Outcome, Residual
from mrlr_torch.numerics.blocks import Index, Lazy
from mrlr_torch.pipeline.fields import Field


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredOutcome(Outcome):
    """Its residual is known, since the scan is never in memory to compute it."""

    known_residual: Residual

    def residual(self, scan: Any) -> Residual:
        return self.known_residual

    @property
    def device(self) -> str:
        return str(self.known_residual.picture.device)


def cropped(images: Any, shape: tuple[int, ...]) -> Any:
    """Return a tensor or an array on the disk without the margin around this shape in its last axes."""
    shape = (*images.shape[: -len(shape)], *shape)
    if images.shape == shape:
        return images
    if isinstance(images, Tensor):
        return pad(
            images,
            [
                (want - have) // 2
                for have, want in zip(images.shape[::-1], shape[::-1], strict=True)
                for _ in range(2)
            ],
        )

    def read(index: Index) -> np.ndarray:
        sides = zip(index, images.shape, shape, strict=True)
        ranges = [range((have - want) // 2, (have + want) // 2)[part] for part, have, want in sides]
        first, second, *others = (slice(each.start, each.stop) for each in ranges)
        return images[first, second][:, :, *others]

    return Lazy(shape, images.dtype, read)


def explained_by_crop(scan: Any, images: Tensor, shape: tuple[int, ...], backend: str) -> Any:
    """Return a scan on the grid that was asked for, less the shadow of what `images` have in the margin."""
    if images.shape[1:] == shape:
        return scan
    narrow = replace(scan, geometry=replace(scan.geometry, image_shape=shape))
    margin = scan.operator(backend)(images) - narrow.operator(backend)(cropped(images, shape))
    return replace(narrow, sinogram=scan.sinogram - margin)


def displacement_on(field: Field | None, g: Geometry) -> Any:
    """Return the displacement in the image's pixels. It is 0 if the motion was not followed."""
    shape = (g.frames, len(g.image_shape), *g.image_shape)

    def read(index: Index) -> np.ndarray:
        frames = range(g.frames)[index[0]]
        slices = range(depth(g))[index[2]] if g.rows else range(1)
        if field is None:
            return np.zeros([len(range(n)[part]) for n, part in zip(shape, index, strict=True)], np.float32)
        values = field.on(g, frames, slices) * (field.pixel / g.pixel_size)
        return values[:, index[1], slice(None) if g.rows else index[2], *index[3:]].numpy()

    return Lazy(shape, np.dtype(np.float32), read)
