"""Fields are sequences on a coarse grid, from which a piece takes what it needs on its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.slabs import depth, part
from mrlr_torch.methods.recipe import ResultArray
from mrlr_torch.methods.reference_scans import References
from mrlr_torch.numerics import TINY
from mrlr_torch.numerics.blocks import Index, Lazy, Sliceable, fetch, runs
from mrlr_torch.operators import Projector
from mrlr_torch.pipeline.plan import Span

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Field:
    """An array of `values` `(T, ..., *space)`, centred as images are, whose pixels have the size `pixel`."""

    values: Sliceable
    pixel: float

    def on(self, g: Geometry, frames: Sequence[int], slices: range, device: torch.device = CPU) -> Tensor:
        """Return these frames and slices on a geometry's grid."""
        axes = [np.arange(n) - (n - 1) / 2 for n in g.image_shape]
        axes[0] = axes[0] if g.rows is None else axes[0][slices]
        sizes = self.values.shape[-len(axes) :]
        places = [axis * g.pixel_size / self.pixel + (n - 1) / 2 for axis, n in zip(axes, sizes, strict=True)]
        return resampled(self.values, frames, places, device=device)

    def projection(
        self,
        g: Geometry,
        frames: Sequence[int],
        slices: range,
        rows: range,
        thickest: int,
        like: Tensor,
        backend: str,
    ) -> Tensor:
        """Return the projection of these frames and slices onto these rows, in slabs of up to `thickest`.

        The geometry has those frames alone.
        """
        total = like.new_zeros(part(g, range(depth(g)), rows).sinogram_shape)
        for slab in runs(slices, thickest):
            projector = Projector(part(g, slab, rows), backend)
            total += projector(self.on(g, frames, slab, like.device).to(like))
        return total


@dataclass(frozen=True, eq=False)
class SlabCorrection:
    """What the refinement of the slab `span` adds to a prepared array. `Refined` describes the `values`."""

    span: Span
    values: NDArray

    def share(self, slices: range) -> NDArray:
        """Return its weight in these slices. It rises from 0 to 1 across the halo, and as far again."""
        solved, kept = self.span
        middles = np.array(slices) + 0.5
        share = 1.0 * ((middles > solved.start) & (middles < solved.stop))
        for end, seam in (solved.start, kept.start), (solved.stop, kept.stop):
            if end != seam:
                share *= ((middles - end) / (2 * (seam - end))).clip(0, 1)
        return share

    def on(self, g: Geometry, frames: Sequence[int], slices: range, device: torch.device) -> Tensor:
        """Return these frames and slices on the scan's grid."""
        shape = g.image_shape if g.rows is None else (len(self.span.solved), *g.image_shape[1:])
        counts = self.values.shape[-len(shape) :]
        axes = [np.arange(n) for n in shape]
        if g.rows is not None:
            axes[0] = np.array(slices) - self.span.solved.start
        spacing = max(shape) / (max(counts) - 1)
        sides = zip(axes, shape, counts, strict=True)
        places = [(axis - (n - 1) / 2) / spacing + (count - 1) / 2 for axis, n, count in sides]
        return resampled(self.values, frames, places, device=device)


@dataclass(frozen=True)
class PreparedField:
    """An `array` that a method has prepared on the binned scan, with the `corrections` of the slabs.

    Without a `field` it is all missing.
    """

    array: ResultArray
    field: Field | None
    corrections: tuple[SlabCorrection, ...] = ()

    def on(self, g: Geometry, frames: Sequence[int], slices: range, device: torch.device = CPU) -> Tensor:
        """Return these frames and slices on a geometry's grid, in the array's stacked shape."""
        frames = frames if self.array.per_frame else [0]
        if self.field is None:
            space = g.image_shape if g.rows is None else (len(slices), *g.image_shape[1:])
            shape = self.array.stacked_shape((len(frames), *space))
            return torch.full(shape, self.array.missing or 0.0, device=device)
        values = self.field.on(g, frames, slices, device)
        if self.array.rank == 1:
            values.mul_(self.field.pixel / g.pixel_size)
        shares = [correction.share(slices) for correction in self.corrections]
        total = np.sum(shares, 0) + TINY
        for correction, share in zip(self.corrections, shares, strict=True):
            if share.any():
                weights = torch.from_numpy(share / total).to(values).view(-1, 1, 1)
                values.addcmul_(correction.on(g, frames, slices, device), weights)
        return values

    def whole(self, g: Geometry) -> Lazy:
        """Return all of the array on a geometry's grid, in its stacked shape and read on demand."""
        shape = self.array.stacked_shape(g.sequence_shape)
        along_slices = 1 + self.array.rank

        def read(index: Index) -> NDArray:
            frames = range(shape[0])[index[0]]
            within = [slice(None), *index[1:]]
            slices = range(1)
            if g.rows:
                slices = range(depth(g))[index[along_slices]]
                within[along_slices] = slice(None)
            return self.on(g, frames, slices)[tuple(within)].numpy()

        return Lazy(shape, np.dtype(np.float32), read)


@dataclass(frozen=True)
class ReferenceFields:
    """The reference scans, each as one frame, under "before" and "after", and their typical `edge` height."""

    fields: Mapping[str, Field]
    edge: float

    def on(
        self, g: Geometry, slices: range, device: torch.device, ends: tuple[bool, bool] = (True, True)
    ) -> References:
        """Return these slices on a geometry's grid. `ends` is as in `References`."""
        images = {name: field.on(g, [0], slices, device)[0] for name, field in self.fields.items()}
        return References(images.get("before"), images.get("after"), self.edge, ends)


def resampled(
    array: Sliceable,
    frames: Sequence[int],
    places: Sequence[NDArray],
    views: NDArray | None = None,
    device: torch.device = CPU,
) -> Tensor:
    """Interpolate frames of an array linearly, at fractional indices along its last axes.

    Only the part of the first of those axes that is needed is read, and the `device` interpolates it.
    `views` picks some of the second axis for each frame.
    """
    between = len(array.shape) - 1 - len(places)
    size = array.shape[-len(places)]
    first = int(np.clip(places[0].min(), 0, size - 1))
    last = int(np.clip(places[0].max() + 2, 1, size))
    others = array.shape[1 : 1 + between] if views is None else views.shape[1:]
    out = torch.empty(len(frames), *others, *map(len, places), device=device)
    lengths = last - first, *array.shape[2 + between :]
    steps = [_between(at, n, device) for at, n in zip([places[0] - first, *places[1:]], lengths, strict=True)]
    for n, (target, t) in enumerate(zip(out, frames, strict=True)):
        stored = fetch(array, slice(t, t + 1), *[slice(None)] * between, slice(first, last))
        values = torch.from_numpy(stored[0])
        values = (values if views is None else values[views[n]]).to(device)
        for axis, (lower, upper, share) in enumerate(steps, between):
            below = values.index_select(axis, lower)
            if share is not None:
                below.lerp_(
                    values.index_select(axis, upper),
                    share.to(values).view(-1, *[1] * (values.ndim - axis - 1)),
                )
            values = below
        target.copy_(values)
    return out


def _between(places: NDArray, size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the neighbours of each place, and the share of the upper ones unless all are 0."""
    at = torch.from_numpy(places.round(6)).clamp(0, size - 1)
    return (
        at.long().to(device),
        at.ceil().long().to(device),
        at.frac().to(device) if at.frac().any() else None,
    )
