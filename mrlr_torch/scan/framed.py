"""X-ray scans of any size, of which any part can be read into memory as a `Scan`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import block_means
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.scan.frames import Frames
from mrlr_torch.scan.movie import Movie
from mrlr_torch.scan.timing import Timing
from mrlr_torch.scan.views import Views
from mrlr_torch.scan.xray import Scan, ray_facts, require_projector


@dataclass(frozen=True, eq=False)
class FramedViews(ScanInfo):
    """An X-ray scan as its views, which are read on demand, and a table of the views in each frame.

    The other attributes are as in `Scan`, but `reference` may still be in its file.

    Attributes:
        tallies: `(views, 3)`: each stored view's least value, greatest value and number of masked rays.
    """

    modality: ClassVar[str] = Scan.modality
    resizable: ClassVar[bool] = True

    views: Views
    frames: Frames
    reference: Any = None
    unit: str = "pixel"
    metadata: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[tuple[str, str], ...] = ()
    dtype: torch.dtype = torch.float32
    tallies: NDArray = field(default_factory=lambda: np.zeros((0, 3)))
    timing: Timing | None = None
    movie: Movie | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "periodic", self.frames.periodic)

    @staticmethod
    def of(scan: Scan) -> "FramedViews":
        """Return a copy of a scan's views. A ray has weight 1 if any frame counts it, and otherwise 0."""
        g = scan.geometry
        shape = (-1, g.rows or 1, g.bins)
        times, first, numbers = np.unique(
            scan.view_numbers().flatten(), return_index=True, return_inverse=True
        )
        values = scan.sinogram.numpy(force=True).reshape(shape)[first]
        if scan.ray_weights is None:
            weights = np.ones(values.shape, np.float32)
            shares = np.ones(g.angles_rad.shape)
        else:
            weights = np.zeros(values.shape, np.float32)
            for in_frame, of_frame in zip(numbers.reshape(g.frames, -1), scan.ray_weights, strict=True):
                for number, counted in zip(in_frame, (of_frame > 0).numpy(force=True), strict=True):
                    np.maximum(weights[number], counted, out=weights[number])
            shares = scan.ray_weights.flatten(2).amax(2).numpy(force=True)
        views = Views.of(values, weights, g.take(first))
        frames = Frames(numbers, shares.ravel(), np.full(g.frames, g.views), scan.periodic)
        views = replace(views, times=times)
        return FramedViews(views, frames, notes=scan.notes, dtype=scan.dtype, timing=scan.timing)

    @cached_property
    def geometry(self) -> Geometry:
        """The geometry of the frames, which are padded to one length."""
        return self.views.geometry.take(self.frames.padded()[0])

    @property
    def sequence_shape(self) -> tuple[int, ...]:
        return (len(self.frames.counts), *self.views.geometry.image_shape)

    @property
    def data_shape(self) -> tuple[int, ...]:
        return (
            len(self.frames.counts),
            int(self.frames.counts.max()),
            *self.views.geometry.sinogram_shape[2:],
        )

    @property
    def pixel_size(self) -> float:
        return self.views.geometry.pixel_size

    def require_support(self, backend: str, device: torch.device) -> None:
        require_projector(self.views.geometry, backend, device, self.dtype)

    def frame_means(self, values: NDArray) -> NDArray:
        return self.frames.means(values[self.views.times])

    def used(self) -> "FramedViews":
        """Return the scan with only the views that its frames have, each once."""
        frames = self.frames
        views = self.views
        if frames.instants and not self.timing:
            frames = frames.without_copies(views.angles, views.are_equal)
        kept, numbers = np.unique(frames.numbers, return_inverse=True)
        return replace(self, views=views.take(kept), frames=replace(frames, numbers=numbers))

    def measured_views(self) -> Tensor:
        """Mark the `(T, views)` that were measured, as `Scan.measured_views` does."""
        numbers, shares = self.frames.padded()
        return torch.from_numpy(self.views.seen[numbers] & (shares > 0))

    def regroup(self, picks: Tensor) -> "FramedViews":
        """Sort the views into other frames, as `Scan.regroup` does, but copy none."""
        numbers, shares = (table.ravel()[picks.flatten().numpy()] for table in self.frames.padded())
        return replace(self, frames=Frames(numbers, shares, np.full(len(picks), picks.shape[1])))

    def read(
        self,
        g: Geometry,
        frames: Sequence[int] | None = None,
        rows: range | None = None,
        picks: NDArray | None = None,
    ) -> Scan:
        """Read some frames and rows into memory.

        Args:
            g: The geometry of the result. The size of its detector's pixels says how the views are binned.
            frames: The frames to read. The default is all.
            rows: The rows to read, counted after binning. The default is all.
            picks: `(frames, views)`, the places of the views to read within each frame. The default is all.
        """
        views = self.views
        numbers, shares = self.frames.padded(frames)
        if picks is not None:
            numbers, shares = (np.take_along_axis(table, picks, 1) for table in (numbers, shares))
        factor = round(g.detector_pixel / views.geometry.detector_pixel)
        rows = rows or range(math.ceil(len(views.rows) / factor))
        data = torch.empty(numbers.size, len(rows), g.bins, dtype=self.dtype)
        weights = torch.empty_like(data)
        order = np.argsort(numbers, axis=None, kind="stable")
        rising = numbers.flat[order]
        for block in views.blocks(np.unique(rising), views.rows[factor * rows.start : factor * rows.stop]):
            start, stop = np.searchsorted(rising, [block.numbers[0], block.numbers[-1] + 1])
            places = order[start:stop]
            own = np.searchsorted(block.numbers, numbers.flat[places])
            for target, values in (data, block.values), (weights, block.weights):
                target[places] = block_means(torch.from_numpy(values), factor)[own].to(target)
        weights *= torch.from_numpy(shares).to(weights).view(-1, 1, 1)
        in_turn = self.frames.instants or (
            len(self.frames.counts) == 1 and views.times[-1] == numbers.size - 1
        )
        return Scan(
            data.view(g.sinogram_shape),
            g,
            None if (weights == 1).all() and not self.periodic else weights.view(g.sinogram_shape),
            None if in_turn and not self.timing else torch.from_numpy(views.times[numbers]),
            unit=self.unit,
            metadata=self.metadata,
            notes=self.notes,
            phase=None if views.phase is None else torch.from_numpy(views.phase[numbers]),
            periodic=self.periodic,
            timing=self.timing,
        )

    def _own_facts(self) -> dict[str, object]:
        used = np.unique(self.frames.numbers) if self.periodic else self.frames.numbers
        numbers = self.views.times[used]
        low, high, masked = self.tallies[numbers].T
        rays = len(numbers) * len(self.views.rows) * self.views.bins
        counts = self.frames.counts if self.periodic else None
        phase = self.views.phase is not None
        return ray_facts(self.geometry, self.unit, (low.min(), high.max()), counts, phase, masked.sum(), rays)
