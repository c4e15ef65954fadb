"""The last stage chooses each round's weights, solves its pieces, and sums them up as an outcome."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.methods import Method
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.outcome import Outcome, Residual
from mrlr_torch.numerics.blocks import Lazy, fetch, runs
from mrlr_torch.pipeline import predictions
from mrlr_torch.pipeline.fields import Field
from mrlr_torch.pipeline.outcome import StoredOutcome, cropped, explained_by_crop
from mrlr_torch.pipeline.pieces import Pieces
from mrlr_torch.pipeline.plan import Piece, Round
from mrlr_torch.pipeline.slabs import Slabs
from mrlr_torch.pipeline.state import Run
from mrlr_torch.pipeline.tasks import Progress, Task, in_turn
from mrlr_torch.store.disk import DiskArray
from mrlr_torch.store.records import Record

log = logging.getLogger(__name__)

SEARCH_COST = 1.5
"""The progress bar counts a search for the weights as this many solves of its piece."""

RESIDUAL_COST = 0.02
"""It counts the residual as this share of the last round."""

Do = Callable[..., list[Record]]
"""It runs those of the tasks that are not finished, and returns the records of all."""


def solve(run: Run) -> None:
    """The history of a scan in pieces is that of the piece that took longest."""
    pieces = run.pieces
    shape = run.loaded.sequence_shape[1:]
    with _working(run) as do:
        for each in run.plan.rounds:
            pieces, records = _solve_round(run, each, pieces, do)
        history = max((each["history"] for each in records), key=lambda rows: rows.get("iteration", [0])[-1])
        facts = pieces.method, all(record["converged"] for record in records), history
        if isinstance(pieces, Slabs):
            images = cropped(pieces.arrays["image"], shape)
            fields = {name: give() for name, give in run.fields.items()}
            fields |= {
                "event_time": _event_time(pieces.arrays, shape),
                "known_residual": _residual(run, pieces, records, do),
            }
            run.outcome = StoredOutcome(images, *facts, scan=run.corrected, **fields)
            return
    if run.checkpoints and run.journal:
        run.checkpoints.close(run.journal)
    del run.pieces, pieces  # their projector's tables would stay beside those that score the result
    images = torch.as_tensor(records[0]["image"]).to(run.device)
    scan = run.corrected
    explained = explained_by_crop(scan, images, shape, run.method.backend)
    fields = {name: cropped(give(), shape) for name, give in run.fields.items()}
    fields["event_time"] = _event_time(records[0], shape)
    known = not (scan.notes or isinstance(run.source, Path))  # the caller has that very scan
    run.outcome = Outcome(cropped(images, shape), *facts, scan=None if known else explained, **fields)


def _event_time(arrays: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
    """Return it without its margin and its axis of frames, if there is one."""
    if "event_time" not in arrays:
        return None
    if not isinstance(times := arrays["event_time"], DiskArray):
        return cropped(torch.as_tensor(times), shape)[0]
    inner = cropped(times, shape)
    return Lazy(shape, times.dtype, lambda index: fetch(inner, slice(1), *index)[0])


def _solve_round(run: Run, each: Round, pieces: Pieces, do: Do) -> tuple[Pieces, list[Record]]:
    """Return the pieces, with this round's weights and its images as their estimate, and their records."""
    binned = f"binned {each.factor}, " * (each.factor > 1)
    given = run.pieces.method
    if isinstance(pieces, Slabs) and isinstance(run.pieces, Slabs):
        g = coarsened(run.pieces.geometry, each.factor)
        images = run.store.array("images" + f" binned {each.factor}" * (each.factor > 1), g.sequence_shape)
        arrays = {"image": images}
        if each.factor > 1 and CATALOGUE[given.name].times_events:  # they have their turn in the last round
            given = given.renamed("mrlr-tv")
        if CATALOGUE[given.name].times_events:
            arrays["event_time"] = run.store.array("event time", (1, *g.image_shape))
        predicts = each.factor == 1 and predictions.stored_values(g, each.pieces) > 0
        pieces = replace(
            pieces, method=given, shape=g.sequence_shape, geometry=g, arrays=arrays, predicts=predicts
        )
    if CATALOGUE[given.name].iterative:
        if each.factor > 1 and CATALOGUE[given.name].weights:  # the network has its turn in the last round
            pieces = replace(pieces, method=replace(given, model=None))
        pilot = _pilot(run, each, pieces) if pieces.method.needs_pilot else None
        search = Task(
            f"{binned}weights", partial(pieces.choose_weights, pilot, run.rival), _search_cost(each)
        )
        searched = given.weight == "auto"
        pieces = pieces.with_weights(do([search], decisive=True)[0], 1 if searched else each.factor)
        if run.method.weight == "auto" and each.factor == 1 and CATALOGUE[given.name].weights:
            log.info("chose %s", _flags_between(run.method, pieces.method))
    tasks = [
        Task(f"{binned}piece {n} of {len(each.pieces)}", partial(pieces.solve, piece), _cost(each, [piece]))
        for n, piece in enumerate(each.pieces, 1)
    ]
    records = do(tasks)
    if isinstance(pieces, Slabs):
        pieces = replace(pieces, estimate=Field(images, g.pixel_size))
    return pieces, records


def _pilot(run: Run, each: Round, pieces: Pieces) -> Piece:
    """Return the piece with the most detail."""
    if not isinstance(pieces, Slabs):
        return each.pilots[0]
    contrast = run.store.decisions["contrast"]["of rows"]

    def detail(piece: Piece) -> float:
        rows = np.array(pieces.sight.rows(piece.slices.kept), int)
        rows = rows * each.factor // run.plan.overview
        seeing = pieces.sight.views(piece.slices.kept)[piece.frames.kept].mean(1)
        return (
            seeing @ contrast[piece.frames.kept][:, rows].sum(1) / max(len(rows), 1) * len(piece.slices.kept)
        )

    return max(each.pilots, key=detail)


def _residual(run: Run, pieces: Slabs, solved: list[Record], do: Do) -> Residual:
    g = pieces.geometry
    last = run.plan.rounds[-1]
    blocks = sorted({piece.frames.kept for piece in last.pieces}, key=min)
    rows = range(g.rows or 1)
    thickest = len(last.pieces[0].slices.solved)
    views, seeing = pieces.sight.counts(
        *np.array([(p.slices.solved[0], p.slices.solved.stop) for p in last.pieces]).T
    )
    bands = runs(rows, max(1, int((views * seeing).max()) // g.views))
    parts = list(product(blocks, bands))
    cost = RESIDUAL_COST * _cost(last, last.pieces) / len(parts)
    stored = None
    if all(record.get("predicts") for record in solved):
        names = {piece: predictions.file_name(piece) for piece in last.pieces}
        made = {name for record in solved for name in record["parts"]}
        stored = {piece: run.store.array(name) for piece, name in names.items() if name in made}
    tasks = [
        Task(f"residual {number} of {len(parts)}", partial(pieces.residual, *part, thickest, stored), cost)
        for number, part in enumerate(parts, 1)
    ]
    sums = torch.zeros(2, g.frames, dtype=torch.float64)
    pictures = []
    for (frames, _), record in zip(parts, do(tasks), strict=True):
        sums[:, frames] += torch.from_numpy(record["sums"])
        pictures += [torch.from_numpy(record["picture"])] if "picture" in record else []
    return Residual(sums[0], sums[1], torch.cat(pictures).to(run.device))


@contextmanager
def _working(run: Run) -> Iterator[Do]:
    """One piece is solved in this process, and shows the progress of its own iterations."""
    rounds = run.plan.rounds
    store = run.store
    alone = run.plan.in_memory
    total = sum(_cost(each, each.pieces) + _search_cost(each) for each in rounds)
    total += RESIDUAL_COST * _cost(rounds[-1], rounds[-1].pieces)
    device = run.settings.resources.device
    workers = nullcontext(in_turn) if alone else run.workers(len(rounds[-1].pieces), device)
    with workers as runner, Progress(total, run.progress and not alone) as bar:

        def do(tasks: Sequence[Task], decisive: bool = False) -> list[Record]:
            find, keep = (store.decisions.get, store.decide) if decisive else (store.get, store.put)
            records: dict[str, Any] = {task.name: find(task.name) for task in tasks}
            bar.skip(sum(task.cost for task in tasks if records[task.name]))

            def done(task: Task, record: Record) -> None:
                for name, seams in record.pop("seams", {}).items():
                    store.array(name).write_seams(seams)
                keep(task.name, record)
                records[task.name] = record
                if not alone:
                    bar.advance(task.name, task.cost)

            runner([task for task in tasks if not records[task.name]], done)
            return list(records.values())

        yield do


def _cost(each: Round, pieces: Sequence[Piece]) -> float:
    return sum(piece.images for piece in pieces) / each.factor**2


def _search_cost(each: Round) -> float:
    return SEARCH_COST * _cost(each, each.pilots[:1])


def _flags_between(given: Method, chosen: Method) -> str:
    """Return the flags that turn the one into the other."""
    before = given.by_key()
    changed = {key: value for key, value in chosen.by_key().items() if value != before.get(key)}
    flags = [
        f"--{key.replace('_', '-')} {value if isinstance(value, str) else format(value, 'g')}"
        for key, value in changed.items()
        if key not in given.stills
    ]
    return " ".join([*flags, *(f"without --{name}" for name in given.stills if name not in chosen.stills)])
