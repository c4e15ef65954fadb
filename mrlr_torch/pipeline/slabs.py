"""Solve a scan that lies on the disk, one slab or block of frames at a time."""

import math
from collections.abc import Mapping, Sequence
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
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.outcome import Residual
from mrlr_torch.methods.pilot import PartOfProjector
from mrlr_torch.methods.subject import Subject
from mrlr_torch.numerics.blocks import Sliceable, as_slice
from mrlr_torch.operators import Projector, Warp
from mrlr_torch.pipeline import predictions
from mrlr_torch.pipeline.devices import choose_device
from mrlr_torch.pipeline.fields import Field, StillFields, resampled
from mrlr_torch.pipeline.pieces import Pieces
from mrlr_torch.pipeline.plan import Piece
from mrlr_torch.pipeline.tasks import Pending
from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.xray import ScanPart
from mrlr_torch.store.disk import DiskArray, Seam
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import vouch_for

FAINT = 0.05
"""Below this share of the darkest shadow, a ray's matter is taken to lie evenly along it."""

NORM_SLICES = 8
"""The norm is computed on a scan that is binned to about as many rays as so many slices have."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Slabs(Pieces):
    """The scan is on the disk.

    Each piece is a problem of its own, with nearly its part of the whole's solution.

    Attributes:
        geometry: The scan's geometry with any margin, perhaps coarsened.
        device_name, own_device: As in the settings, and as this process has chosen. A worker chooses anew.
        arrays, token: Where the pieces' `image` and other arrays go, and the store's file that allows it.
        shadow: What to take out of the data, and the factor by which its detector is binned.
        estimate: A coarse solution, to start from and to stand for the matter outside a slab.
        displacement: The motion to follow, if any, in the field's own pixels.
        mean_view: The whole scan's mean view, for a direct method.
        predicts: Whether each piece stores the views that it predicts, for the residual.
    """

    scan: FramedViews
    geometry: Geometry
    device_name: str | None
    token: Path
    own_device: torch.device | None = None
    arrays: Mapping[str, DiskArray] = field(default_factory=dict)
    shadow: tuple[Sliceable, int] | None = None
    estimate: Field | None = None
    displacement: Field | None = None
    mean_view: Any = None
    stills: StillFields | None = None
    predicts: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("own_device", "device")}

    @cached_property
    def device(self) -> torch.device:
        return self.own_device or choose_device(self.scan, self.method.backend, self.device_name)

    @cached_property
    def sight(self) -> Sight:
        return Sight(self.geometry)

    def choose_weights(self, pilot: Piece | None, rival: str | None = None) -> Record:
        """The projector's norm is settled with them, since they are relative to it."""
        g = self.geometry
        coarse = coarsened(g, math.ceil(math.sqrt(depth(g) / NORM_SLICES)))
        norm = Projector(coarse, self.method.backend).to(self.device).norm()
        growth = (coarse.pixel_size / g.pixel_size) * (
            coarse.bins_a_pixel / g.bins_a_pixel
        ) ** 2  # of its square
        norm /= math.sqrt(growth)
        return Pieces.choose_weights(replace(self, norm=norm), pilot, rival)

    def keep(self, piece: Piece, arrays: Mapping[str, Tensor], record: Record) -> Pending:
        """Take what is kept off the device, and leave the writing for later."""
        self._require_token()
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
        """Return the record, with the `parts` that it vouches for and the `seams` that are left to write.

        The arrays are let go of as they are written.
        """
        self._require_token()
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

    def _require_token(self) -> None:
        if not self.token.exists():
            raise InputError(f"{self.token.parent}: another run has taken it over")

    def residual(
        self, frames: range, rows: range, thickest: int, stored: Mapping[Piece, DiskArray] | None
    ) -> Record:
        """Return the sums of the estimate's `Residual` on these rows, and its picture in the middle row.

        Without the pieces' `stored` predictions, it is read back and projected in slabs of up to `thickest`.
        """
        assert self.estimate is not None
        g = self.geometry
        scan = self._read(frames, range(depth(self.geometry)), rows)
        if stored is None:
            shadow = self.estimate.shadow(
                g[frames], frames, self.sight.slices(rows), rows, thickest, scan.data, self.method.backend
            )
        else:
            shadow = predictions.summed(self.sight, stored, frames, rows).to(scan.data).view_as(scan.data)
        middle = (g.rows or 1) // 2
        found = Residual.of(scan, shadow, rows.index(middle) if middle in rows else 0)
        record = {"sums": torch.stack([found.misfit, found.size]).numpy(force=True)}
        return record | ({"picture": found.picture.numpy(force=True)} if middle in rows else {})

    def subject(self, piece: Piece, searching: bool = False) -> Subject | None:
        """The estimate has seen the views that a search holds out, so it is no start for one."""
        g = self.geometry
        slices = piece.slices.solved
        frames = [t % g.frames for t in piece.frames.solved]
        rows = self.sight.rows(slices)
        if not rows:
            return None
        if not CATALOGUE[self.method.name].iterative:  # it may interpolate between rows
            rows = self.sight.rows(range(slices.start - 1, slices.stop + 1))
            whole: dict = {"mean_view": torch.from_numpy(self.mean_view), "rows": as_slice(rows)}
            return Subject(ScanPart(**vars(self._read(frames, slices, rows)), **whole))
        seeing = self.sight.views(slices)[frames]
        if not seeing.any():
            return None
        views = predictions.seeing_first(seeing)
        scan = self._read(frames, slices, rows, None if seeing.all() else views)
        device = scan.data.device
        align = None
        projector = PartOfProjector(scan.geometry, self.method.backend, self.norm).to(device)
        start = self.estimate.on(g, frames, slices, device).relu_() if self.estimate else None
        inside = torch.zeros_like(scan.data) if start is None else projector(start)
        scan = self._without_others(scan, inside, g[np.array(frames)[:, None], views], frames, slices, rows)
        if moves := self.displacement:
            align = _alignment(moves.on(g, frames, slices, device).mul_(moves.pixel / g.pixel_size))
        stills = self.stills and self.stills.on(
            g, slices, device, (frames[0] == 0, frames[-1] == g.frames - 1)
        )
        own: dict = {"first_slice": slices.start, "projectors": {scan.geometry: projector}, "stills": stills}
        return Subject(scan, None if searching else start, align, **own)

    def _read(self, frames: Sequence[int], slices: range, rows: range, views: NDArray | None = None) -> Scan:
        """Return that part of the scan, with all the views of those frames or with these of each."""
        g = self.geometry[list(frames) if views is None else (np.array(frames)[:, None], views)]
        scan = self.scan.read(part(g, slices, rows), frames, rows, views).to(device := self.device)
        if self.shadow:
            shadow, factor = self.shadow
            zoom = g.detector_pixel / self.scan.views.geometry.detector_pixel / factor
            axes = [np.array(rows), np.arange(g.bins)][g.rows is None :]
            scan.sinogram.sub_(
                resampled(shadow, frames, [(axis + 0.5) * zoom - 0.5 for axis in axes], views, device)
            )
        return scan

    def _without_others(
        self, scan: Scan, inside: Tensor, g: Geometry, frames: list[int], slices: range, rows: range
    ) -> Scan:
        """Return the scan less the estimate's shadow from outside the slab. `inside` is that from within.

        `g` has the scan's views on the whole detector and volume.

        What the estimate leaves of a ray may lie anywhere along it. So the ray counts for less, the less
        of its matter is in the slab. If even the best ray is only partly there, the slab takes that part.
        """
        total = inside.clone()
        sight = Sight(g)
        seen = sight.slices(rows)
        shares = torch.from_numpy(sight.shares(slices, rows)).to(inside)[..., None]
        if (shares == 1).all():
            return scan
        if estimate := self.estimate:
            for others in (range(seen.start, slices.start), range(slices.stop, seen.stop)):
                total += estimate.shadow(g, frames, others, rows, len(slices), inside, self.method.backend)
        faint = (FAINT * total.max()).clamp_min(torch.finfo(total.dtype).tiny ** 0.5)
        weights = ((inside + faint * shares) / (total.relu() + faint) / shares.max()).clamp_max(1).square()
        weights = weights if scan.ray_weights is None else weights * scan.ray_weights
        return replace(scan, sinogram=inside + shares.max() * (scan.data - total), ray_weights=weights)


def _alignment(displacement: Tensor) -> Warp:
    """Paths that leave a slab in any frame are sent outside it in all, where they cost nothing."""
    if displacement.shape[1] == 3:
        through = displacement[:, 0]
        slices = displacement.shape[2]
        heights = through + torch.arange(slices).to(through)[:, None, None]
        through.masked_fill_(((heights < -0.5) | (heights > slices - 0.5)).any(0), 2 * slices)
    return Warp(displacement, balanced=True)
