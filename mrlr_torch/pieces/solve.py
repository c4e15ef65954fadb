"""One piece as a problem of its own, whose solution is nearly that part of the whole's."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mrlr_torch.geometry import ConeBeam, Geometry
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.model import Setting
from mrlr_torch.methods.outcome import Residual
from mrlr_torch.methods.settings import Method
from mrlr_torch.methods.weight_search import proportions, with_weights
from mrlr_torch.operators import Projector, Warp
from mrlr_torch.pieces.fields import Field
from mrlr_torch.pieces.plan import Piece
from mrlr_torch.pieces.slabs import depth, part, rows_seeing, shares_within, slices_seen
from mrlr_torch.pieces.stored import StoredScan
from mrlr_torch.scan import Scan
from mrlr_torch.solvers import solve

FAINT = 0.05
"""Of the darkest shadow. A fainter ray's matter is taken to lie evenly along it."""

NORM_SLICES = 8
"""A slab this thick in the source's plane stands for the whole, since each of its rays stays within it."""


class Solved(NamedTuple):
    """The part of a piece that is kept, on the CPU, and how its solve went."""

    image: Tensor
    converged: bool = True
    history: dict[str, list[float]] = {}  # noqa: RUF012


class _PartOfProjector(Projector):
    """It gives the whole's norm as its own, so that a weight means the same in every piece."""

    def __init__(self, geometry: Geometry, backend: str, whole_norm: float) -> None:
        super().__init__(geometry, backend)
        self.whole_norm = whole_norm

    def norm(self, like: Tensor | None = None) -> float:
        return self.whole_norm


@dataclass(frozen=True, eq=False)
class Whole:
    """The problem that a round's pieces are cut from.

    Attributes:
        geometry: That of the scan, or a coarsened one.
        method: With its defaults filled in.
        estimate: A coarse solution, to start from and to stand for the matter outside a slab.
        displacement: For a method that follows the motion, in the field's own pixels.
    """

    scan: StoredScan
    geometry: Geometry
    method: Method
    estimate: Field | None = None
    displacement: Field | None = None

    def norm(self, device: torch.device) -> float:
        """That of the projector."""
        g = self.geometry
        if g.rows is not None:
            slices = min(NORM_SLICES, depth(g))
            rows = max(1, min(g.rows, round(slices * g.pixel_size * g.magnification / g.detector_pixel)))
            level: dict[str, Any] = (
                {"source_height": 0, "plane_offset_rows": 0} if isinstance(g, ConeBeam) else {}
            )
            g = replace(g, rows=rows, image_shape=(slices, *g.image_shape[1:]), **level)
        return Projector(g, self.method.backend).to(device).norm()

    def choose_weights(self, pilot: Piece, norm: float, device: torch.device) -> Method:
        """The method with its weights for the whole, searched for on one piece.

        The estimate has seen the views that are held out, so it is no start here.
        """
        setting = replace(self._setting(pilot, norm, device), start=None)
        chosen = with_weights(setting, self._for(pilot), Journal(), progress=False).method
        return replace(
            _reweighted(chosen, setting.scan.sequence_shape, self.geometry.sequence_shape),
            periodic=self.method.periodic,
        )

    def solve(self, piece: Piece, norm: float, device: torch.device) -> Solved:
        """The method has to have all its weights."""
        g, entry = self.geometry, CATALOGUE[self.method.name]
        kept = (piece.frames.inner, piece.slices.inner)[: 1 if g.rows is None else 2]
        if not rows_seeing(g, piece.slices.solved):
            return Solved(
                torch.zeros(part(g, self._frames(piece), piece.slices.solved, range(1)).sequence_shape)[kept]
            )
        if not entry.iterative:
            rows = rows_seeing(g, range(piece.slices.solved.start - 1, piece.slices.solved.stop + 1))
            scan = self.scan.read(g, self._frames(piece), piece.slices.solved, rows).to(device)
            return Solved(
                entry.function(replace(scan, periodic=bool(self.method.periodic)), self.method)[kept].cpu()
            )
        setting = self._setting(piece, norm, device)
        method = _reweighted(self._for(piece), g.sequence_shape, setting.scan.sequence_shape)
        options = {key: getattr(method, key) for key in ("solver", "iterations", "stop", "tolerance")}
        result = solve(setting.with_prior(setting.pose(method), method), start=setting.start, **options)
        return Solved(result.image[kept].cpu(), result.converged, result.history)

    def residual(self, frames: range, rows: range, thickest: int, device: torch.device) -> Residual:
        """That of the estimate, on these rows."""
        assert self.estimate is not None
        g = self.geometry
        scan = self.scan.read(g, frames, range(depth(g)), rows).to(device)
        return Residual.of(
            scan,
            self.estimate.shadow(
                g, frames, slices_seen(g, rows), rows, thickest, scan.data, self.method.backend
            ),
        )

    def _frames(self, piece: Piece) -> list[int]:
        return [t % self.geometry.frames for t in piece.frames.solved]

    def _for(self, piece: Piece) -> Method:
        """A block of a cycle has two ends."""
        return (
            self.method
            if piece.frames.solved == range(self.geometry.frames)
            else replace(self.method, periodic=False)
        )

    def _setting(self, piece: Piece, norm: float, device: torch.device) -> Setting:
        g, frames, slices = self.geometry, self._frames(piece), piece.slices.solved
        rows = rows_seeing(g, slices)
        scan = self.scan.read(g, frames, slices, rows).to(device)
        projector = _PartOfProjector(scan.geometry, self.method.backend, norm).to(device)
        start = self.estimate.on(g, frames, slices).to(device).relu_() if self.estimate else None
        inside = torch.zeros_like(scan.data) if start is None else projector(start)
        scan = self._without_others(scan, inside, frames, slices, rows)
        align = None
        if field := self.displacement:
            align = _alignment(field.on(g, frames, slices).to(device).mul_(field.pixel / g.pixel_size))
        return Setting(scan, start, align, first_slice=slices.start, projectors={scan.geometry: projector})

    def _without_others(
        self, scan: Scan, inside: Tensor, frames: list[int], slices: range, rows: range
    ) -> Scan:
        """The scan less the estimate's shadow from outside the slab. `inside` is its shadow from within.

        What the estimate leaves of a ray may lie anywhere along it. So the ray counts for less, the less
        of its matter is in the slab. If even the best ray is only partly there, the slab takes that part.
        """
        g, total = self.geometry, inside.clone()
        seen = slices_seen(g, rows)
        shares = torch.from_numpy(shares_within(g, slices)[rows]).to(inside)[:, None]
        if (shares == 1).all():
            return scan
        for others in (
            (range(seen.start, slices.start), range(slices.stop, seen.stop)) if self.estimate else ()
        ):
            assert self.estimate is not None
            total += self.estimate.shadow(g, frames, others, rows, len(slices), inside, self.method.backend)
        faint = (FAINT * total.max()).clamp_min(torch.finfo(total.dtype).tiny ** 0.5)
        weights = ((inside + faint * shares) / (total.relu() + faint) / shares.max()).clamp_max(1).square()
        weights = weights if scan.ray_weights is None else weights * scan.ray_weights
        return replace(scan, sinogram=inside + shares.max() * (scan.data - total), ray_weights=weights)


def _alignment(displacement: Tensor) -> Warp:
    """Paths that leave a slab in any frame are sent outside it in all, where they cost nothing."""
    if displacement.shape[1] == 3:
        through, slices = displacement[:, 0], displacement.shape[2]
        heights = through + torch.arange(slices).to(through)[:, None, None]
        through.masked_fill_(((heights < -0.5) | (heights > slices - 0.5)).any(0), 2 * slices)
    return Warp(displacement, balanced=True)


def _reweighted(method: Method, old: tuple[int, ...], new: tuple[int, ...]) -> Method:
    """The main weight for a sequence of another shape. Smaller matrices have smaller singular values."""
    factor = proportions(method, new)["weight"] / proportions(method, old)["weight"]
    return replace(method, weight=(factor * torch.tensor(method.weight, dtype=torch.float64)).tolist())
