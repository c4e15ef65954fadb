"""A scan that stays in its file, and how it will be cut."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from mrlr_torch.corrections.coarse import coarsened
from mrlr_torch.corrections.truncation import GROWTH, with_margin
from mrlr_torch.geometry import Geometry
from mrlr_torch.io.build import Layout
from mrlr_torch.io.memory import format_bytes
from mrlr_torch.io.tree import Lazy
from mrlr_torch.jobs.large.survey import Survey, survey
from mrlr_torch.jobs.settings import Settings
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.defaults import in_own_units, with_defaults
from mrlr_torch.methods.preflight import DATA_COPIES, peak_copies
from mrlr_torch.methods.settings import Method
from mrlr_torch.numerics.blocks import fetch
from mrlr_torch.pieces.plan import BYTES, Cutter, Round
from mrlr_torch.scan import Scan
from mrlr_torch.scan.xray import geometry_facts

OVERVIEW_RAYS, OVERVIEW_BINS = 1 << 23, 16
"""More rays tell no more of the beam's drift or the sample's extent, and fewer bins tell too little."""

CORRECTION_COPIES = 32
"""Of some views, while their flaws are looked for."""


def stand_in(g: Geometry, periodic: bool = False) -> Scan:
    """A scan with one detector pixel, which has the frames and the grid of a geometry."""
    narrow = replace(g, bins=1, rows=g.rows and 1)
    return Scan(torch.zeros(narrow.sinogram_shape), narrow, periodic=periodic)


def rough_geometry(layout: Layout, settings: Settings) -> Geometry:
    """That of the frames, as far as its size goes, before anything is read."""
    setup, total = settings.setup, sum(layout.views)
    shape = len(layout.views), max(layout.views)
    if setup.phases:
        shape = setup.phases, math.ceil(2 * total / setup.phases)
    elif setup.window:
        shape = max(1, (total - setup.window) // (setup.stride or setup.window) + 1), min(setup.window, total)
    return replace(layout.geometry, angles_rad=np.zeros(shape))


def cutter_for(g: Geometry, settings: Settings, device: torch.device, budget: float) -> Cutter:
    scan = stand_in(g, bool(settings.setup.phases))
    return Cutter(in_own_units(with_defaults(settings.method, scan), scan), device, budget)


@dataclass(frozen=True, eq=False, kw_only=True)
class Outline(Scan):
    """As a `Scan` it is a `stand_in`, with the facts, the fingerprint and the reference of the real one.

    Attributes:
        method: With its defaults filled in.
        grid: The geometry that is solved for, with any margin.
        budget: The bytes that the rounds were planned for.
    """

    found: Survey
    method: Method
    grid: Geometry
    rounds: list[Round]
    budget: float

    @staticmethod
    def of(layout: Layout, settings: Settings, device: torch.device, budget: float) -> "Outline | None":
        """Survey the scan and plan its pieces. None if there are none that fit."""
        cutter = cutter_for(rough := rough_geometry(layout, settings), settings, device, budget)
        found = survey(layout, settings, _overview_factor(rough, cutter))
        margin = found.extent and CATALOGUE[cutter.method.name].iterative
        grid = with_margin(found.geometry, found.extent) if found.extent and margin else found.geometry
        if (rounds := cutter.rounds(grid)) is None:
            return None
        scan, overview = stand_in(found.geometry), found.overview
        kept = {name: getattr(overview, name) for name in ("unit", "metadata", "notes", "periodic")}
        own: dict[str, Any] = {
            "found": found,
            "method": cutter.method,
            "grid": grid,
            "rounds": rounds,
            "budget": budget,
        }
        return Outline(
            scan.sinogram, scan.geometry, reference=_reference(layout, found.geometry), **kept, **own
        )

    def contents(self) -> dict[str, tuple[object, ...]]:
        found = self.found
        return {"data": found.sketches, "geometry": found.overview._describe(found.geometry), "pieces": ()}

    def _own_facts(self) -> dict[str, object]:
        binned = self.found.overview._own_facts()
        others = [
            key for key in binned if key not in {*geometry_facts(self.found.overview.geometry), "masked rays"}
        ]
        return geometry_facts(self.found.geometry) | {key: binned[key] for key in others}

    def plan_facts(self) -> list[tuple[str, object]]:
        """The pieces, for people to read."""
        *coarser, last = self.rounds
        slabs, blocks = ({getattr(piece, axis) for piece in last.pieces} for axis in ("slices", "frames"))
        cuts = [
            f"{len(spans)} {kind} of up to {max(len(span.solved) for span in spans)} {unit}"
            for spans, kind, unit in ((slabs, "slabs", "slices"), (blocks, "blocks", "frames"))
            if len(spans) > 1
        ]
        first = f", after {sum(len(each.pieces) for each in coarser)} of a binned scan" if coarser else ""
        memory = format_bytes(max(each.memory for each in self.rounds))
        return [
            ("pieces", f"{len(last.pieces)} ({' × '.join(cuts) or 'all slices and frames'}){first}"),
            ("memory", f"about {memory} a piece for {self.method.name}"),
        ]


def scratch_bytes(g: Geometry, views: int, rounds: list[Round]) -> int:
    """What a workspace takes: the views and their weights, raw and corrected, and each round's images."""
    images = sum(math.prod(coarsened(g, each.factor).sequence_shape) for each in rounds)
    return BYTES * (4 * views * (g.rows or 1) * g.bins + images)


def _overview_factor(g: Geometry, cutter: Cutter) -> int:
    """The least binning at which the whole scan can be corrected and solved in memory, with a margin."""
    copies = peak_copies(cutter.method, g.sequence_shape, cutter.device)
    for factor in range(1, max(2, g.bins // OVERVIEW_BINS + 1)):
        small = coarsened(g, factor)
        rays, pixels = math.prod(small.sinogram_shape), math.prod(small.sequence_shape)
        numbers = max(CORRECTION_COPIES * rays, DATA_COPIES * rays + GROWTH * copies * pixels)
        if rays <= OVERVIEW_RAYS and BYTES * numbers <= cutter.budget:
            break
    return factor


def _reference(layout: Layout, g: Geometry) -> Any:
    """As `(frames, *space)`."""
    if (stored := layout.reference_on(g)) is None or len(stored.shape) == len(g.sequence_shape):
        return stored
    if len(stored.shape) > len(g.image_shape):
        return None
    return Lazy((1, *g.image_shape), stored.dtype, lambda index: fetch(stored, *index[1:])[None])
