"""The stage that fits what all pieces share: the sample outside the image, and what the method prepares."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.compat.searches import as_begun
from mrlr_torch.corrections.truncation import without_outside
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.geometry.slabs import depth
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Context, Prepared, ResultArray, recipe_of
from mrlr_torch.methods.validation import PairedTest, verdicts_in
from mrlr_torch.numerics.blocks import Sliceable
from mrlr_torch.pipeline.correcting import correct, overview
from mrlr_torch.pipeline.devices import describe
from mrlr_torch.pipeline.fields import Field, PreparedField, ReferenceFields
from mrlr_torch.pipeline.loading import VIEWS, verdicts_of
from mrlr_torch.pipeline.outcome import cropped
from mrlr_torch.pipeline.pieces import OnePiece, Pieces
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.slabs import Slabs
from mrlr_torch.pipeline.state import Admitted, Corrected, Run, with_note
from mrlr_torch.scan import BaseScan, Scan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.solvers.loop import Callback, Result
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store, vouch_for

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Posed:
    """A reconstruction of which only the choice of the weights and the pieces are left.

    Attributes:
        pieces: What the first round solves.
        plan: The rounds and their pieces.
        scan: The corrected scan, with all its notes.
        arrays: For each array that the method has prepared, a function that makes it in its stacked shape.
        verdicts: The paired tests so far.
    """

    pieces: Pieces
    plan: Plan
    scan: ScanInfo
    arrays: Mapping[ResultArray, Callable[[], Tensor | Sliceable]]
    verdicts: tuple[PairedTest, ...]


def prepare(run: Run, admitted: Admitted, series: Corrected, references: ReferenceFields | None) -> Posed:
    """Let the method prepare on the overview: the whole scan, binned until it fits in memory."""
    log.info("running on %s", describe(series.loaded.scan, admitted.method.backend, admitted.device))
    pose = _one_piece if series.plan.in_memory else _slabs
    posed = pose(run, admitted, series, references)
    # After a fallback, an input that either of the two methods takes has been of use.
    in_pieces = not series.plan.in_memory
    unused_in_the_end = recipe_of(posed.pieces.method).unused_inputs(series.scan, in_pieces)
    for warning in recipe_of(admitted.method).unused_inputs(series.scan, in_pieces):
        if warning in unused_in_the_end:
            log.warning("%s", warning)
    return replace(posed, verdicts=series.loaded.verdicts + posed.verdicts)


def _one_piece(run: Run, admitted: Admitted, series: Corrected, references: ReferenceFields | None) -> Posed:
    """Pose a scan that fits in memory. It is its own overview, and keeps all that is prepared."""
    recipe = recipe_of(admitted.method)
    journal = run.journal or Journal()
    if run.checkpoints and recipe.iterative:
        journal = run.checkpoints.journal(admitted.device)
    plain = _plain_setup(overview(series, admitted.device), admitted, series, references)
    shape = plain.scan.sequence_shape
    context = Context(shape, journal, progress=run.progress)
    prepared = as_begun(plain, admitted.method, context) or recipe.prepare(plain, context)
    pieces = OnePiece(
        method=prepared.method,
        shape=shape,
        journal=journal,
        progress=run.progress,
        callback=run.callback and partial(_without_margin, run.callback, series.loaded.scan.sequence_shape),
        held=prepared.setup,
    )
    arrays = {
        array: partial(_made, array, prepared.arrays.get(array.name), shape, plain.scan.data)
        for array in recipe.arrays
        if array.prepared and (array.name in prepared.arrays or array.missing is not None)
    }
    scan = with_note(plain.scan, admitted.method.name, prepared.note)
    for name, doubt in prepared.doubts.items():
        scan = with_note(scan, f"{name}?", doubt)
    return Posed(pieces, series.plan, scan, arrays, tuple(verdicts_in(journal)))


def _made(
    array: ResultArray, make: Callable[[], Tensor] | None, shape: tuple[int, ...], like: Tensor
) -> Tensor:
    """Return a prepared array of a scan in memory, or its `missing` value if the method has not given it."""
    if make is None:
        return like.real.new_full(array.stacked_shape(shape), array.missing or 0)
    return array.stacked(make(), shape)


def _without_margin(callback: Callback, shape: tuple[int, ...], result: Result) -> bool | None:
    """Show a callback the image on the grid that was asked for."""
    return callback(replace(result, image=cropped(result.image, shape)))


def _slabs(run: Run, admitted: Admitted, series: Corrected, references: ReferenceFields | None) -> Posed:
    """Pose a scan in pieces. What is prepared on its binned copy goes into the store, for each to read."""
    store = run.store
    plan = series.plan
    recipe = recipe_of(admitted.method)
    declared = [array for array in recipe.arrays if array.prepared]
    binned = cache(partial(overview, series, admitted.device))
    _announce(admitted, series)

    def fit() -> Record:
        if not (recipe.iterative or declared):
            return {"parts": {}, "method": admitted.method.name, "note": None}
        context = Context(binned().sequence_shape, in_pieces=True, progress=run.progress)
        prepared = recipe.prepare(_plain_setup(binned(), admitted, series, references), context)
        return {
            "parts": _store_arrays(store, prepared, binned(), declared),
            "method": prepared.method.name,
            "note": prepared.note,
            "doubts": dict(prepared.doubts),
            "verdicts": list(map(asdict, verdicts_in(context.journal))),
        }

    found = store.once("model", fit)
    if plan.rounds[0].pilots:
        store.once("contrast", lambda: {"of rows": _contrast(cast(Scan, binned()))})

    scan = with_note(cast(FramedViews, series.scan), admitted.method.name, found["note"])
    for name, doubt in found.get("doubts", {}).items():
        scan = with_note(scan, f"{name}?", doubt)
    grid = replace(scan.geometry, image_shape=plan.shape)
    pixel = coarsened(grid, plan.overview).pixel_size
    stored = {name: Field(store.array(name), pixel) for name in found["parts"]}
    fields = {
        array.name: PreparedField(array, stored.get(array.stored_as))
        for array in declared
        if array.stored_as in stored or array.missing is not None
    }
    pieces = Slabs(
        method=admitted.method.renamed(found["method"]),
        shape=grid.sequence_shape,
        scan=replace(scan, reference=None, movie=None),
        geometry=grid,
        device_name=run.settings.resources.device,
        own_device=admitted.device,
        token=store.token,
        subtracted=(stored["shadow"].values, plan.overview) if "shadow" in stored else None,
        estimate=stored.get("start"),
        prepared=fields,
        references=references,
        mean_view=None if recipe.iterative else store.once("mean view", partial(_mean_view, scan))["values"],
    )
    return Posed(pieces, plan, scan, pieces.prepared_arrays(), verdicts_of(found))


def _store_arrays(store: Store, prepared: Prepared, binned: BaseScan, declared: list[ResultArray]) -> Record:
    """Write what the pieces need of the preparation, and return the parts that vouch for it.

    The "shadow" is all that was taken out of the data: the projection of the sample outside the image, and
    any change within the frames.
    """
    taken_out = binned.data - prepared.setup.scan.data
    arrays = {"start": prepared.setup.start, "shadow": taken_out if taken_out.any() else None}
    for array in declared:
        if array.name in prepared.arrays:
            arrays[array.stored_as] = array.stacked(prepared.arrays[array.name](), binned.sequence_shape)
    parts: Record = {}
    for name, values in arrays.items():
        if values is not None:
            on_disk = store.array(name, tuple(values.shape))
            on_disk[()] = values.numpy(force=True)
            parts |= vouch_for(on_disk)
    return parts


def _plain_setup(
    scan: BaseScan, admitted: Admitted, series: Corrected, references: ReferenceFields | None
) -> ProblemSetup:
    """Return the overview with its references, and less the projection of the sample outside the image."""
    if not isinstance(scan, Scan):
        return ProblemSetup(scan)
    setup = ProblemSetup(scan)
    if series.extent and admitted.needs_margin:
        setup = ProblemSetup(*without_outside(scan, series.extent, admitted.method.backend))
    if references:
        images = references.on(scan.geometry, range(depth(scan.geometry)), admitted.device)
        setup = replace(setup, references=images.to(scan.dtype))
    return setup


def _mean_view(scan: FramedViews) -> Record:
    """Return the mean of the views in all frames, of which a direct method sees only some in a piece."""
    numbers, shares = scan.frames.padded()
    used = np.sort(numbers[(shares > 0) | (not scan.periodic)])
    return {"values": scan.views.mean(used, scan.views.rows)}


def _contrast(scan: Scan) -> NDArray:
    """Return how much each row of each frame varies from bin to bin."""
    rows = scan.data.view(scan.geometry.frames, scan.geometry.views, -1, scan.geometry.bins)
    return rows.diff().abs().mean((1, 3)).nan_to_num().numpy(force=True)


def _announce(admitted: Admitted, series: Corrected) -> None:
    facts = "; ".join(f"{key}: {fact}" for key, fact in series.plan.facts(admitted.method.name))
    log.info("it is too large to solve at once; %s", facts)
    in_blocks = len(series.plan.rounds[-1].pieces[0].frames.kept) < series.scan.sequence_shape[0]
    if in_blocks and recipe_of(admitted.method).iterative:
        log.warning("time is cut into blocks; with a high weight in time, look for jumps between them")


def with_views_on_disk(store: Store, series: Corrected, corrections: str) -> Corrected:
    """Move the views into the store, if the scan has turned out too large once its margin was known.

    The file is not read again.
    """
    file = series.loaded.file
    if series.plan.in_memory or file is None or file.lines is None or not file.lines.in_memory:
        return series
    held: Any = file.lines.array
    on_disk = store.array(VIEWS, held.shape)
    on_disk[()] = held
    file.lines.array = on_disk
    store.decide(VIEWS, file.survey | {"parts": vouch_for(on_disk)})
    scan = cast(FramedViews, correct(store, series.loaded, corrections))
    return replace(series, scan=replace(scan, notes=series.scan.notes))
