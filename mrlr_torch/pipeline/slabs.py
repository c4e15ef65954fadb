"""Solve a scan that lies on the disk, one slab or block of frames at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.geometry.slabs import Sight, depth, part
from mrlr_torch.methods.outcome import Residual
from mrlr_torch.methods.pilot import PartOfProjector
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import SLAB_IMAGE, ResultArray, recipe_of
from mrlr_torch.numerics.blocks import Sliceable, as_slice, fetch
from mrlr_torch.operators import Projector
from mrlr_torch.pipeline import predictions
from mrlr_torch.pipeline.devices import choose_device
from mrlr_torch.pipeline.fields import Field, PreparedField, ReferenceFields, resampled
from mrlr_torch.pipeline.pieces import Pieces
from mrlr_torch.pipeline.plan import Piece
from mrlr_torch.pipeline.tasks import Pending
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.xray import ScanPart
from mrlr_torch.store.disk import DiskArray, Seam
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import vouch_for

FAINT_SHARE = 0.05
"""Below this share of the largest line integral, a ray's attenuation is taken to lie evenly along it."""

NORM_SLICES = 8
"""The projector's norm is computed on a scan that is binned to about the rays of this many slices."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Slabs(Pieces):
    """The pieces of a scan that lies on the disk.

    Each piece is a problem of its own, whose solution is nearly its part of the whole scan's.

    Attributes:
        scan: The corrected views in their frames, read on demand.
        geometry: The scan's geometry with any margin, perhaps coarsened.
        device_name: The device that the settings name, if any.
        token: The store's file whose existence allows this run to write.
        own_device: The device that this process has chosen. It is not pickled, so a worker chooses anew.
        arrays: Where the pieces' `image` and further arrays are written, by their names.
        subtracted: What the preparation takes out of the data, such as the projection of the sample outside
            the image, and the factor by which its detector is binned.
        estimate: A coarse solution. It is each piece's start, and stands for the object outside a slab.
        prepared: The arrays that the method has prepared on the binned scan, by their names.
        image: The image that the method has refined on the slabs, if it has.
        mean_view: The whole scan's mean view, for a direct method.
        references: The reference scans, if any.
        predicts: Whether each piece stores its forward projection, for the residual.
    """

    scan: FramedViews
    geometry: Geometry
    device_name: str | None
    token: Path
    own_device: torch.device | None = None
    arrays: Mapping[str, DiskArray] = field(default_factory=dict)
    subtracted: tuple[Sliceable, int] | None = None
    estimate: Field | None = None
    prepared: Mapping[str, PreparedField] = field(default_factory=dict)
    image: Sliceable | None = None
    mean_view: Any = None
    references: ReferenceFields | None = None
    predicts: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("own_device", "device")}

    @cached_property
    def device(self) -> torch.device:
        return self.own_device or choose_device(self.scan, self.method.backend, self.device_name)

    @cached_property
    def sight(self) -> Sight:
        return Sight(self.geometry)

    @property
    def fineness(self) -> int:
        """How many times as fine as the scan's grid that of the refined `image` is."""
        assert self.image is not None
        return self.image.shape[-1] // self.geometry.image_shape[-1]

    def in_image(self, slices: range | slice) -> slice:
        """Return the place of the scan's slices on the finer grid of the refined `image`."""
        return slice(self.fineness * slices.start, self.fineness * slices.stop)

    def prepared_arrays(self) -> dict[ResultArray, Callable[[], Sliceable]]:
        """Return a function that makes each prepared array on the whole grid, to be read on demand."""
        return {field.array: partial(field.whole, self.geometry) for field in self.prepared.values()}

    def choose(self, pilot: Piece | None, rival: str | None = None) -> Record:
        """Estimate the whole projector's norm, to which the weights are relative, and choose them."""
        g = self.geometry
        coarse = coarsened(g, math.ceil(math.sqrt(depth(g) / NORM_SLICES)))
        norm = Projector(coarse, self.method.backend).to(self.device).norm()
        zoom = coarse.pixel_size / g.pixel_size
        growth_of_square = zoom * (coarse.bins_a_pixel / g.bins_a_pixel) ** 2
        norm /= math.sqrt(growth_of_square)
        return Pieces.choose(replace(self, norm=norm), pilot, rival)

    def keep(self, piece: Piece, arrays: Mapping[str, Tensor], record: Record) -> Pending:
        """Bring a piece's arrays to the host without their halo, and leave the writing for later."""
        self.require_token()
        spans = piece[: len(self.shape) - 2]
        kept = {name: values[tuple(span.inner for span in spans)] for name, values in arrays.items()}
        views = None
        if self.predicts:
            views = predictions.predicted(
                self.sight, piece, kept["image"].to(self.device), self.method.backend
            )
        on_host = {name: values.numpy(force=True) for name, values in kept.items()}
        return Pending(partial(self._write, piece, on_host, views, record))

    def _write(
        self, piece: Piece, arrays: dict[str, NDArray], views: NDArray | None, record: Record
    ) -> Record:
        """Write a piece's arrays and forward projection, and let go of each array as it is written.

        Return the record, with the checksums of the `parts` written and the `seams` that are left to write.
        """
        self.require_token()
        parts = dict[str, Any]()
        seams = dict[str, list[Seam]]()
        for name in list(arrays):
            target = self.arrays[name]
            place = tuple(
                slice(span.kept.start, min(span.kept.stop, n))
                for span, n in zip(piece[: len(self.shape) - 2], target.shape, strict=False)
            )
            checksum, seams[target.path.stem] = target.write_own_pages(place, arrays.pop(name))
            parts |= vouch_for(target, place, checksum)
        if views is not None:
            own = DiskArray.create(self.token.with_name(f"{predictions.file_name(piece)}.npy"), views.shape)
            checksum, ends = own.write_own_pages((), views)
            own.write_seams(ends)  # no other piece has this file
            parts |= vouch_for(own, (), checksum)
        return record | {"parts": parts, "seams": seams, "predicts": self.predicts}

    def require_token(self) -> None:
        """Refuse to write if another run has taken over the store."""
        if not self.token.exists():
            raise InputError(f"{self.token.parent}: another run has taken it over")

    def residual(
        self, frames: range, rows: range, thickest: int, stored: Mapping[Piece, DiskArray] | None
    ) -> Record:
        """Return the sums of the estimate's `Residual` on these frames and rows.

        The record has the residual's picture too, if the detector's middle row is among the rows.

        The estimate's projection is the sum of the pieces' `stored` ones. Without those, the estimate is read
        back and projected in slabs of up to `thickest` slices.
        """
        assert self.estimate is not None
        g = self.geometry
        scan = self._read(frames, range(depth(self.geometry)), rows)
        if stored is None:
            predicted = self.estimate.projection(
                g[frames], frames, self.sight.slices(rows), rows, thickest, scan.data, self.method.backend
            )
        else:
            predicted = predictions.summed(self.sight, stored, frames, rows).to(scan.data).view_as(scan.data)
        middle = (g.rows or 1) // 2
        found = Residual.of(scan, predicted, rows.index(middle) if middle in rows else 0)
        record = {"sums": torch.stack([found.misfit, found.size]).numpy(force=True)}
        return record | ({"picture": found.picture.numpy(force=True)} if middle in rows else {})

    def setup(self, piece: Piece, searching: bool = False) -> ProblemSetup | None:
        """Return a piece's data, operator and start, or None if no ray meets it.

        While `searching` for weights, the estimate is not the start, since it has seen the held-out views.
        """
        g = self.geometry
        slices = piece.slices.solved
        frames = [t % g.frames for t in piece.frames.solved]
        if not self.sight.rows(slices):
            return None
        recipe = recipe_of(self.method)
        setup = self.own_problem(frames, slices) if recipe.iterative else self._own_views(frames, slices)
        if setup is None:
            return None
        if searching:
            setup = replace(setup, start=None)
        return recipe.on_piece(setup, partial(self._prepared_on, frames, slices))

    def _prepared_on(self, frames: list[int], slices: range, name: str) -> Tensor:
        if name != SLAB_IMAGE:
            return self.prepared[name].on(self.geometry, frames, slices, self.device)
        if self.image is None:
            return torch.zeros(0)
        layers = self.in_image(slices) if self.geometry.rows else slice(None)
        return torch.from_numpy(fetch(self.image, slice(1), layers)[0]).to(self.device)

    def _own_views(self, frames: list[int], slices: range) -> ProblemSetup:
        """Return a piece for a direct method, which may interpolate between the rows that see it."""
        rows = self.sight.rows(range(slices.start - 1, slices.stop + 1))
        scan = self._read(frames, slices, rows)
        return ProblemSetup(
            ScanPart(**vars(scan), mean_view=torch.from_numpy(self.mean_view), rows=as_slice(rows))
        )

    def own_problem(self, frames: list[int], slices: range) -> ProblemSetup | None:
        """Return a piece for an iterative method, with data that only its own slices have to explain."""
        g = self.geometry
        rows = self.sight.rows(slices)
        seeing = self.sight.views(slices)[frames]
        if not (rows and seeing.any()):
            return None
        views = predictions.seeing_first(seeing)
        scan = self._read(frames, slices, rows, None if seeing.all() else views)
        projector = PartOfProjector(scan.geometry, self.method.backend, self.norm).to(self.device)
        start = self.estimate.on(g, frames, slices, self.device).relu_() if self.estimate else None
        inside = torch.zeros_like(scan.data) if start is None else projector(start)
        of_views = g[np.array(frames)[:, None], views]
        scan = self._without_other_slabs(scan, inside, of_views, frames, slices, rows)
        at_ends = frames[0] == 0, frames[-1] == g.frames - 1
        references = self.references.on(g, slices, self.device, at_ends) if self.references else None
        return ProblemSetup(
            scan,
            start,
            first_slice=slices.start,
            projectors={scan.geometry: projector},
            references=references,
        )

    def _read(self, frames: Sequence[int], slices: range, rows: range, views: NDArray | None = None) -> Scan:
        """Return the scan of these frames, slices and rows, less what is `subtracted`.

        `views` has the numbers of the views to read in each frame. The default is all of them.
        """
        g = self.geometry[list(frames) if views is None else (np.array(frames)[:, None], views)]
        scan = self.scan.read(part(g, slices, rows), frames, rows, views).to(self.device)
        if self.subtracted:
            sinogram, factor = self.subtracted
            zoom = g.detector_pixel / self.scan.views.geometry.detector_pixel / factor
            axes = [np.arange(g.bins)] if g.rows is None else [np.array(rows), np.arange(g.bins)]
            positions = [(axis + 0.5) * zoom - 0.5 for axis in axes]
            scan.sinogram.sub_(resampled(sinogram, frames, positions, views, self.device))
        return scan

    def _without_other_slabs(
        self, scan: Scan, inside: Tensor, g: Geometry, frames: list[int], slices: range, rows: range
    ) -> Scan:
        """Return the slab's scan, less the estimate's projection of the slices outside the slab.

        `inside` is the estimate's projection of the slab itself. `g` has the scan's views on the whole
        detector and volume.

        The estimate's residual on a ray may come from anywhere along the ray. So the smaller the share of a
        ray's line integral that lies in the slab, the less weight the ray gets. If every ray lies partly
        outside the slab, the residual is scaled by the largest share that any ray has inside.
        """
        total = inside.clone()
        sight = Sight(g)
        seen = sight.slices(rows)
        shares = torch.from_numpy(sight.shares(slices, rows)).to(inside)[..., None]
        if (shares == 1).all():
            return scan
        if estimate := self.estimate:
            for others in (range(seen.start, slices.start), range(slices.stop, seen.stop)):
                total += estimate.projection(
                    g, frames, others, rows, len(slices), inside, self.method.backend
                )
        faint = (FAINT_SHARE * total.max()).clamp_min(torch.finfo(total.dtype).tiny ** 0.5)
        weights = (inside + faint * shares) / (total.relu() + faint)  # the line integral's share in the slab
        weights = (weights / shares.max()).clamp_max(1).square()
        if scan.ray_weights is not None:
            weights = weights * scan.ray_weights
        return replace(scan, sinogram=inside + shares.max() * (scan.data - total), ray_weights=weights)
