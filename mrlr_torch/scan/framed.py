"""Views with their frames are an X-ray scan of any size, of which any part can be read as a `Scan`."""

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
    """These are views with a table of frames.

    The attributes are a `Scan`'s, but the reference may be in its file.

    Attributes:
        tallies: `(views, 3)`: the least and the greatest value of each view of the file, and its masked rays.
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
        shape = (-1, scan.geometry.rows or 1, scan.geometry.bins)
        times, first, numbers = np.unique(
            scan.view_numbers().flatten(), return_index=True, return_inverse=True
        )
        values = scan.sinogram.numpy(force=True).reshape(shape)[first]
        weights = np.full(values.shape, scan.ray_weights is None, np.float32)
        for frame, own in enumerate(() if scan.ray_weights is None else scan.ray_weights):
            for number, counted in zip(numbers[frame * g.views :], (own > 0).numpy(force=True), strict=False):
                np.maximum(weights[number], counted, out=weights[number])
        views = Views.of(values, weights, g.take(first))
        shares = (
            np.ones(g.angles_rad.shape)
            if scan.ray_weights is None
            else scan.ray_weights.flatten(2).amax(2).numpy(force=True)
        )
        frames = Frames(numbers, shares.ravel(), np.full(g.frames, g.views), scan.periodic)
        facts: dict = {"notes": scan.notes, "dtype": scan.dtype, "timing": scan.timing}
        return FramedViews(replace(views, times=times), frames, **facts)

    @cached_property
    def geometry(self) -> Geometry:
        """It has the frames, padded to one length."""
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
        """Return these frames and rows as a scan with the geometry `g`, which says how they are binned.

        `picks` chooses the views of each of those frames.
        """
        views = self.views
        numbers, shares = self.frames.padded(frames)
        if picks is not None:
            numbers, shares = (np.take_along_axis(table, picks, 1) for table in (numbers, shares))
        factor = round(g.detector_pixel / views.geometry.detector_pixel)
        rows = rows or range(math.ceil(len(views.rows) / factor))
        data, weights = (torch.empty(numbers.size, len(rows), g.bins, dtype=self.dtype) for _ in range(2))
        order = np.argsort(numbers, axis=None, kind="stable")
        rising = numbers.flat[order]
        for block in views.blocks(np.unique(rising), views.rows[factor * rows.start : factor * rows.stop]):
            places = order[slice(*np.searchsorted(rising, block.numbers[[0, -1]] + [0, 1]))]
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
        numbers = self.views.times[np.unique(self.frames.numbers) if self.periodic else self.frames.numbers]
        low, high, masked = self.tallies[numbers].T
        rays = len(numbers) * len(self.views.rows) * self.views.bins
        counts = self.frames.counts if self.periodic else None
        phase = self.views.phase is not None
        return ray_facts(self.geometry, self.unit, (low.min(), high.max()), counts, phase, masked.sum(), rays)
