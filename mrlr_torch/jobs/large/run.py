"""A reconstruction in pieces, from its outline to an outcome whose image is on the disk."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from mrlr_torch.corrections.choice import allowed
from mrlr_torch.corrections.coarse import coarsened
from mrlr_torch.corrections.correct import log_correction
from mrlr_torch.corrections.truncation import without_outside
from mrlr_torch.corrections.views import Views, focus_of
from mrlr_torch.geometry import Geometry
from mrlr_torch.jobs.fingerprint import as_it_was, fingerprint
from mrlr_torch.jobs.large.outcome import StoredOutcome, cropped, displacement_on
from mrlr_torch.jobs.large.outline import CORRECTION_COPIES, Outline
from mrlr_torch.jobs.large.survey import finished_blocks
from mrlr_torch.jobs.large.tasks import IN_BANDS, Band, Predict, Solve, Task, Weights
from mrlr_torch.jobs.large.workspace import Workspace
from mrlr_torch.jobs.prepare import choose_device
from mrlr_torch.jobs.resumable import accept_resuming
from mrlr_torch.jobs.settings import Settings
from mrlr_torch.jobs.workers import Progress, Workers, stopping_on_signals
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.execute import flags_between
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.model import Setting
from mrlr_torch.methods.motion import follow
from mrlr_torch.methods.outcome import Outcome, Residual
from mrlr_torch.methods.settings import Method
from mrlr_torch.pieces.fields import Field
from mrlr_torch.pieces.plan import BYTES, Piece, Round
from mrlr_torch.pieces.slabs import rows_seeing, runs
from mrlr_torch.pieces.solve import Whole
from mrlr_torch.pieces.stored import StoredScan

log = logging.getLogger(__name__)

SEARCH_COST, LIGHT_COST = 1.5, 0.02
"""For the progress bar: a search against its piece's solve, and a pass over the data against all solves."""

BAND_ROWS = 64
"""The most that are corrected at a time, so that workers can share them out."""

Do = Callable[[Sequence[Task]], list[Any]]
"""Runs those of the tasks that are not finished, and returns the receipts of all."""


class InPieces:
    """Goes on from its workspace, if there is one. Removing that is left to the caller."""

    def __init__(self, scan: Outline, settings: Settings, workspace: Workspace, workers: Workers) -> None:
        self.scan, self.settings, self.workspace, self.workers = scan, settings, workspace, workers
        self.fingerprint = fingerprint(scan, settings.method)
        self.device = choose_device(scan, scan.method.backend, settings.setup.device)
        if workspace.folder.exists():
            stored, _, rounds = workspace.plan()
            accept_resuming(workspace.folder, stored, self.fingerprint)
            self.scan = replace(scan, method=as_it_was(scan.method, stored), rounds=rounds)
            self.fingerprint = stored

    @torch.no_grad()
    def run(self, progress: bool = False) -> Outcome:
        mend = f"; the same command with --resume goes on from {self.workspace.folder}"
        count, device = len(self.scan.rounds[-1].pieces), self.settings.setup.device
        self._announce()
        with (
            stopping_on_signals(mend),
            self.workers.started(count, {device}) as run,
            Progress(self._total(), progress) as bar,
        ):

            def do(tasks: Sequence[Task]) -> list[Any]:
                open_tasks = [task for task in tasks if self.workspace.receipt(task.name) is None]
                bar.skip(sum(task.cost for task in tasks) - sum(task.cost for task in open_tasks))
                for task in run(open_tasks):
                    bar.advance(task.name, task.cost)
                return [self.workspace.receipt(task.name) for task in tasks]

            self._stage_views()
            notes = self._correct_bands(do)
            whole, motion_note = self._model()
            for each in self.scan.rounds:
                whole, receipts = self._solve_round(each, whole, do)
            residual = self._residual(whole, do)
        return self._outcome(
            whole, receipts, residual, [*notes, *([("motion", motion_note)] if motion_note else [])]
        )

    def _announce(self) -> None:
        facts = "; ".join(f"{key}: {fact}" for key, fact in self.scan.plan_facts())
        log.info("it is too large to solve at once; %s", facts)
        in_blocks = len(self.scan.rounds[-1].pieces[0].frames.kept) < self.scan.geometry.frames
        if in_blocks and CATALOGUE[self.scan.method.name].iterative:
            log.warning("time is cut into blocks; with a high weight in time, look for jumps between them")

    def _cost(self, each: Round, pieces: Sequence[Piece]) -> float:
        return sum(piece.images for piece in pieces) / each.factor**2

    def _total(self) -> float:
        searches = SEARCH_COST * sum(self._cost(each, each.pilots[:1]) for each in self.scan.rounds)
        return searches + sum(self._cost(each, each.pieces) for each in self.scan.rounds) + 2 * self._light()

    def _light(self) -> float:
        return LIGHT_COST * self._cost(self.scan.rounds[-1], self.scan.rounds[-1].pieces)

    def _stage_views(self) -> None:
        """Copy the views from their file, less what is the same in all their pixels."""
        found, workspace = self.scan.found, self.workspace
        if not workspace.folder.exists():
            lines = (found.layout.geometry.views, found.geometry.rows or 1, 2, found.geometry.bins)
            images = {
                _images(each): coarsened(self.scan.grid, each.factor).sequence_shape
                for each in self.scan.rounds
            }
            workspace.create(
                self.fingerprint, self.scan.budget, self.scan.rounds, {"raw": lines, "views": lines} | images
            )
        if workspace.receipt("reading") is None:
            raw, blocks = workspace.array("raw"), finished_blocks(found.layout, found.reader, found.air)
            for numbers, data, weights in blocks:
                raw[numbers,] = np.stack([data - found.offsets[numbers, None, None], weights], 2)
            raw.sync()
            workspace.finish("reading", {"rows": self._band_rows()})

    def _band_rows(self) -> int:
        g = self.scan.found.layout.geometry
        most = np.clip(self.scan.budget // (CORRECTION_COPIES * BYTES * g.views * g.bins), 1, BAND_ROWS)
        return math.ceil((g.rows or 1) / math.ceil((g.rows or 1) / most))

    def _correct_bands(self, do: Do) -> list[tuple[str, str]]:
        found, g = self.scan.found, self.scan.found.geometry
        bands = runs(range(g.rows or 1), self.workspace.receipt("reading")["rows"])
        angles, axis = found.layout.geometry.angles_rad[0], (g.bins - 1) / 2 + g.axis_offset_bins
        views = Views(np.zeros(0), np.zeros(0, bool), angles, axis, focus_of(g), found.peak)
        shared = views, found.lost, allowed(self.scan.method.corrections)
        receipts = do(
            [
                Band(
                    f"rows {rows.start}-{rows[-1]}", self.workspace, self._light() / len(bands), rows, *shared
                )
                for rows in bands
            ]
        )
        self.workspace.remove("raw")
        notes = []
        for name in IN_BANDS:
            if made := [
                (rows, receipt[name])
                for rows, receipt in zip(bands, receipts, strict=True)
                if name in receipt
            ]:
                (rows, note) = made[0]
                more = f", and likewise in {len(made) - 1} more band(s) of rows" * (len(made) > 1)
                notes.append(
                    (name, note if len(bands) == 1 else f"{note} (rows {rows.start}-{rows[-1]}{more})")
                )
                log_correction(*notes[-1])
        return notes

    def _model(self) -> tuple[Whole, str | None]:
        """The whole problem with what the overview tells of the matter outside it, and of the motion."""
        found, workspace, method = self.scan.found, self.workspace, self.scan.method
        small = coarsened(self.scan.grid, found.factor)
        if workspace.receipt("model") is None:
            workspace.finish("model", self._fit_overview(small))
        receipt = workspace.receipt("model")
        shadow, start, displacement = (
            workspace.array(name) if name in receipt["arrays"] else None
            for name in ("shadow", "start", "displacement")
        )
        picks = found.overview.acquisition_order()
        scan = StoredScan(
            self.scan.grid, workspace.array("views"), picks, found.shares, found.slope, shadow, found.factor
        )
        fields = (
            None if array is None else Field(array, small.pixel_size) for array in (start, displacement)
        )
        return Whole(scan, self.scan.grid, replace(method, name=receipt["method"]), *fields), receipt["note"]

    def _fit_overview(self, small: Geometry) -> dict[str, Any]:
        found, method = self.scan.found, self.scan.method
        entry, overview = CATALOGUE[method.name], replace(found.overview, geometry=small).to(self.device)
        setting, arrays, note = Setting(overview), dict[str, torch.Tensor](), None
        if found.extent and entry.iterative:
            setting = Setting(*without_outside(overview, found.extent, method.backend))
        if entry.follows_motion:
            setting, method, displacement, note = follow(setting, method, Journal(), progress=False)
            arrays |= {} if note else {"displacement": displacement()}
        arrays |= {} if setting.scan is overview else {"shadow": overview.data - setting.scan.data}
        arrays |= {} if setting.start is None else {"start": setting.start}
        for name, values in arrays.items():
            self.workspace.store(name, values.numpy(force=True))
        return {"arrays": list(arrays), "method": method.name, "note": note}

    def _solve_round(self, each: Round, before: Whole, do: Do) -> tuple[Whole, list[Any]]:
        """The problem with this round's weights, and its images as the estimate; and the receipts."""
        g = coarsened(self.scan.grid, each.factor)
        device = self.settings.setup.device
        binned = f"binned {each.factor}, " * (each.factor > 1)
        given = replace(self.scan.method, name=before.method.name)
        whole = replace(before, geometry=g, method=given)
        pilot = max(each.pilots, key=lambda p: self._contrast(g, p), default=None)
        cost = SEARCH_COST * self._cost(each, each.pilots[:1])
        (shared,) = do([Weights(f"{binned}weights", self.workspace, cost, whole, device, pilot)])
        whole = replace(whole, method=_with_weights(given, shared["weights"], 1 if pilot else each.factor))
        if pilot and each.factor == 1:
            log.info("chose %s", flags_between(given, whole.method))
        names = (f"{binned}piece {number} of {len(each.pieces)}" for number in range(1, len(each.pieces) + 1))
        tasks = [
            Solve(
                name,
                self.workspace,
                self._cost(each, [piece]),
                whole,
                device,
                piece,
                shared["norm"],
                _images(each),
            )
            for name, piece in zip(names, each.pieces, strict=True)
        ]
        return replace(whole, estimate=Field(self.workspace.array(_images(each)), g.pixel_size)), do(tasks)

    def _contrast(self, g: Geometry, piece: Piece) -> float:
        """How much the overview's rows that see a piece vary from bin to bin, in all."""
        overview = self.scan.found.overview
        scale = g.detector_pixel / self.scan.found.overview.geometry.detector_pixel
        rows = (np.array(rows_seeing(g, piece.slices.kept)) * scale).astype(int)
        views = overview.data[piece.frames.kept].reshape(
            -1, overview.geometry.rows or 1, overview.geometry.bins
        )
        return (
            float(views[:, rows].diff().abs().mean().nan_to_num())
            * len(piece.frames.kept)
            * len(piece.slices.kept)
        )

    def _residual(self, whole: Whole, do: Do) -> Residual:
        g, pieces = whole.geometry, self.scan.rounds[-1].pieces
        blocks = sorted({piece.frames.kept for piece in pieces}, key=min)
        thickest = len(pieces[0].slices.solved)
        bands = runs(
            range(g.rows or 1), max(1, *(len(rows_seeing(g, piece.slices.solved)) for piece in pieces))
        )
        parts, device = [(frames, rows) for frames in blocks for rows in bands], self.settings.setup.device
        tasks = [
            Predict(
                f"residual {number} of {len(parts)}",
                self.workspace,
                self._light() / len(parts),
                whole,
                device,
                *part,
                thickest,
            )
            for number, part in enumerate(parts, 1)
        ]
        sums = torch.zeros(2, g.frames, dtype=torch.float64)
        middle = range(g.rows or 1)[(g.rows or 1) // 2 :][:1]
        for (frames, _), receipt in zip(parts, do(tasks), strict=True):
            sums[:, frames] += torch.tensor([receipt["misfit"], receipt["size"]])
        return Residual(
            sums[0],
            sums[1],
            torch.cat([whole.residual(frames, middle, thickest, self.device).picture for frames in blocks]),
        )

    def _outcome(
        self, whole: Whole, receipts: list[Any], residual: Residual, notes: list[tuple[str, str]]
    ) -> Outcome:
        """The history is that of the piece that took longest."""
        g, motion = self.scan.found.geometry, None
        image = cropped(self.workspace.array(_images(self.scan.rounds[-1])), g.sequence_shape)
        if CATALOGUE[self.scan.method.name].follows_motion:
            motion = displacement_on(whole.displacement, g)
        history = max(
            (receipt["history"] for receipt in receipts), key=lambda rows: rows.get("iteration", [0])[-1]
        )
        converged = all(receipt["converged"] for receipt in receipts)
        scan = replace(self.scan, notes=(*self.scan.notes, *notes))
        return StoredOutcome(image, whole.method, converged, history, motion, scan, known_residual=residual)


def _images(each: Round) -> str:
    return "images" if each.factor == 1 else f"images binned {each.factor}"


def _with_weights(method: Method, weights: dict[str, Any], factor: int) -> Method:
    """For pixels this much larger, an edge takes fewer of them, and a frame's change as many."""
    scaled = {
        key: weight
        if weight is None or key == "time_weight" or factor == 1
        else (np.array(weight) / factor).tolist()
        for key, weight in weights.items()
    }
    return replace(method, **scaled)
