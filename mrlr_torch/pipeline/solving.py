"""The stage that takes the rounds of a plan: each chooses its weights and solves its pieces."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch

from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.methods.outcome import Residual
from mrlr_torch.methods.recipe import SLAB_IMAGE, recipe_of
from mrlr_torch.numerics.blocks import runs
from mrlr_torch.pipeline import predictions
from mrlr_torch.pipeline.chosen_flags import log_choice
from mrlr_torch.pipeline.fields import Field
from mrlr_torch.pipeline.loading import verdicts_of
from mrlr_torch.pipeline.outcome import Solved
from mrlr_torch.pipeline.pieces import Pieces
from mrlr_torch.pipeline.plan import Piece, Plan, Round
from mrlr_torch.pipeline.preparing import Posed
from mrlr_torch.pipeline.refining import Refinement
from mrlr_torch.pipeline.slabs import Slabs
from mrlr_torch.pipeline.state import Admitted, Run
from mrlr_torch.pipeline.tasks import Progress, Runner, Task, in_turn
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store

log = logging.getLogger(__name__)

SEARCH_COST = 1.5
"""The progress bar counts a search for the weights as this many solves of its piece."""

RESIDUAL_COST = 0.02
"""The progress bar counts the residual as this share of the last round."""


@dataclass(frozen=True)
class _Tasks:
    """The runner of those tasks that the store does not have yet. One piece has no `bar` of its own."""

    store: Store
    runner: Runner
    bar: Progress | None

    def finish(self, tasks: Sequence[Task], decisive: bool = False) -> list[Record]:
        """Return the records of all the tasks. Later work depends on `decisive` ones."""
        find = self.store.decisions.get if decisive else self.store.get
        keep = self.store.decide if decisive else self.store.put
        records: dict[str, Any] = {task.name: find(task.name) for task in tasks}
        if self.bar:
            self.bar.skip(sum(task.cost for task in tasks if records[task.name]))

        def done(task: Task, record: Record) -> None:
            for name, seams in record.pop("seams", {}).items():
                self.store.array(name).write_seams(seams)
            keep(task.name, record)
            records[task.name] = record
            if self.bar:
                self.bar.advance(task.name, task.cost)

        self.runner([task for task in tasks if not records[task.name]], done)
        return list(records.values())


def solve(run: Run, admitted: Admitted, posed: Posed) -> Solved:
    """Solve all the pieces. The history of a scan in pieces is that of the piece that took longest."""
    pieces = posed.pieces
    with _working(run, posed.plan) as tasks:
        for each in posed.plan.rounds:
            if isinstance(pieces, Slabs) and isinstance(posed.pieces, Slabs):
                pieces = _for_round(run.store, each, replace(posed.pieces, estimate=pieces.estimate))
                pieces = _refined(tasks, each, pieces)
            pieces = _with_choice(tasks, admitted, posed.plan, each, pieces)
            records = _solve_pieces(tasks, each, pieces)
            if isinstance(pieces, Slabs):
                pieces = replace(pieces, estimate=Field(pieces.arrays["image"], pieces.geometry.pixel_size))
        residual = None
        if isinstance(pieces, Slabs):
            residual = _residual(tasks, posed.plan.rounds[-1], pieces, records, admitted.device)
    if run.checkpoints and pieces.journal:
        run.checkpoints.close(pieces.journal)

    def made(name: str) -> Any:
        if isinstance(pieces, Slabs):
            return pieces.arrays[name]
        return torch.as_tensor(records[0][name]).to(admitted.device)

    later = [verdict for record in (dict(pieces.shared), *records) for verdict in verdicts_of(record)]
    # A stored solution may be older than one of its method's arrays.
    given = [each for each in pieces.solved_arrays() if isinstance(pieces, Slabs) or each.name in records[0]]
    histories = [record["history"] for record in records]
    return Solved(
        image=made("image"),
        method=pieces.method,
        converged=all(record["converged"] for record in records),
        history=max(histories, key=lambda history: history.get("iteration", [0])[-1]),
        scan=posed.scan,
        arrays={array: made(array.name) for array in given},
        prepared=pieces.prepared_arrays() if isinstance(pieces, Slabs) else posed.arrays,
        verdicts=tuple(dict.fromkeys([*posed.verdicts, *later])),
        residual=residual,
    )


def _for_round(store: Store, each: Round, slabs: Slabs) -> Slabs:
    """Return the slabs on a round's grid, with the arrays on the disk that they fill."""
    g = coarsened(slabs.geometry, each.factor)
    slabs = replace(slabs, shape=g.sequence_shape, geometry=g)
    suffix = ""
    if each.factor > 1:
        suffix = f" binned {each.factor}"
        slabs = replace(slabs, method=recipe_of(slabs.method).for_estimate())
    arrays = {"image": store.array(f"images{suffix}", g.sequence_shape)}
    for array in slabs.solved_arrays():
        arrays[array.name] = store.array(array.stored_as + suffix, array.stacked_shape(g.sequence_shape))
    predicts = each.factor == 1 and predictions.stored_values(g, each.pieces) > 0
    return replace(slabs, arrays=arrays, predicts=predicts)


def _refined(tasks: _Tasks, each: Round, slabs: Slabs) -> Slabs:
    """Return the slabs with what their method refines. Pieces that were begun without that go on without."""
    begun_without = (
        _named(each, "weights") in tasks.store.decisions and SLAB_IMAGE not in tasks.store.decisions
    )
    refinement = None if begun_without else Refinement.of(tasks.store, each, slabs)
    if refinement is None:
        return slabs
    tasks.store.decide(SLAB_IMAGE, {"fineness": refinement.slabs.fineness})
    if tasks.bar:
        tasks.bar.expect(sum(task.cost for task in refinement.tasks()))
    return refinement.applied(tasks.finish(refinement.tasks()))


def _with_choice(tasks: _Tasks, admitted: Admitted, plan: Plan, each: Round, pieces: Pieces) -> Pieces:
    """Return the pieces with nothing left open in their method."""
    given = pieces.method
    recipe = recipe_of(given)
    if not (recipe.iterative or given.needs_pilot):
        return pieces
    pilot = _pilot(tasks.store, plan, each, pieces) if given.needs_pilot else None
    search = Task(_named(each, "weights"), partial(pieces.choose, pilot, admitted.rival), _search_cost(each))
    [choice] = tasks.finish([search], decisive=True)
    # A weight that was searched for suits this round's pixels already.
    pieces = pieces.with_choice(choice, 1 if given.weight == "auto" else each.factor)
    if admitted.method.weight == "auto" and each.factor == 1 and recipe.entry.weights:
        log_choice(admitted, pieces.method)
    return pieces


def _solve_pieces(tasks: _Tasks, each: Round, pieces: Pieces) -> list[Record]:
    solves = []
    for number, piece in enumerate(each.pieces, 1):
        name = _named(each, f"piece {number} of {len(each.pieces)}")
        solves.append(Task(name, partial(pieces.solve, piece), _cost(each, [piece])))
    return tasks.finish(solves)


def _named(each: Round, task: str) -> str:
    return f"binned {each.factor}, {task}" if each.factor > 1 else task


def _pilot(store: Store, plan: Plan, each: Round, pieces: Pieces) -> Piece:
    """Return the piece with the most detail."""
    if not isinstance(pieces, Slabs):
        return each.pilots[0]
    contrast = store.decisions["contrast"]["of rows"]

    def detail(piece: Piece) -> float:
        frames = piece.frames.kept
        slices = piece.slices.kept
        rows = np.array(pieces.sight.rows(slices), int) * each.factor // plan.overview
        share_seeing = pieces.sight.views(slices)[frames].mean(1)
        return share_seeing @ contrast[frames][:, rows].sum(1) / max(len(rows), 1) * len(slices)

    return max(each.pilots, key=detail)


def _residual(
    tasks: _Tasks, last: Round, slabs: Slabs, solved: list[Record], device: torch.device
) -> Residual:
    """Return the residual of a result in pieces, from bands of rows that have as many rays as a piece."""
    g = slabs.geometry
    blocks = sorted({piece.frames.kept for piece in last.pieces}, key=min)
    starts, stops = np.array(
        [(piece.slices.solved.start, piece.slices.solved.stop) for piece in last.pieces]
    ).T
    views, rows = slabs.sight.counts(starts, stops)
    bands = runs(range(g.rows or 1), max(1, int((views * rows).max()) // g.views))
    parts = list(product(blocks, bands))

    stored = None
    if all(record.get("predicts") for record in solved):
        names = {piece: predictions.file_name(piece) for piece in last.pieces}
        written = {name for record in solved for name in record["parts"]}
        stored = {piece: tasks.store.array(name) for piece, name in names.items() if name in written}
    thickest = len(last.pieces[0].slices.solved)
    cost = RESIDUAL_COST * _cost(last, last.pieces) / len(parts)
    records = tasks.finish(
        [
            Task(f"residual {number} of {len(parts)}", partial(slabs.residual, *part, thickest, stored), cost)
            for number, part in enumerate(parts, 1)
        ]
    )

    sums = torch.zeros(2, g.frames, dtype=torch.float64)
    for (frames, _), record in zip(parts, records, strict=True):
        sums[:, frames] += torch.from_numpy(record["sums"])
    pictures = [torch.from_numpy(record["picture"]) for record in records if "picture" in record]
    return Residual(sums[0], sums[1], torch.cat(pictures).to(device))


@contextmanager
def _working(run: Run, plan: Plan) -> Iterator[_Tasks]:
    """Start the workers. One piece is solved in this process, and shows its own iterations."""
    if plan.in_memory:
        yield _Tasks(run.store, in_turn, None)
        return
    last = plan.rounds[-1]
    total = sum(_cost(each, each.pieces) + _search_cost(each) for each in plan.rounds)
    total += RESIDUAL_COST * _cost(last, last.pieces)
    workers = run.workers(len(last.pieces), run.settings.resources.device)
    with workers as runner, Progress(total, run.progress) as bar:
        yield _Tasks(run.store, runner, bar)


def _cost(each: Round, pieces: Sequence[Piece]) -> float:
    return sum(piece.images for piece in pieces) / each.factor**2


def _search_cost(each: Round) -> float:
    return SEARCH_COST * _cost(each, each.pilots[:1])
