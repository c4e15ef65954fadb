"""This stage fits what all pieces share: the matter outside the image, and the motion."""

import logging
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from mrlr_torch.compat.searches import as_released
from mrlr_torch.corrections.truncation import without_outside
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.geometry.slabs import depth
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.stages import Followed, follow
from mrlr_torch.methods.subject import Subject
from mrlr_torch.pipeline.correcting import correct, overview
from mrlr_torch.pipeline.devices import describe
from mrlr_torch.pipeline.fields import Field
from mrlr_torch.pipeline.loading import VIEWS
from mrlr_torch.pipeline.outcome import cropped, displacement_on
from mrlr_torch.pipeline.pieces import OnePiece
from mrlr_torch.pipeline.slabs import Slabs
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan import Scan
from mrlr_torch.solvers.loop import Callback, Result
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import vouch_for

log = logging.getLogger(__name__)


def model(run: Run) -> None:
    """Fit them to the overview. A scan that is one piece is its own overview, and keeps all of the fit."""
    log.info("running on %s", describe(run.loaded, run.method.backend, run.device))
    timing = run.loaded.timing
    if (
        timing
        and timing.signal is not None
        and (run.loaded.periodic or not CATALOGUE[run.method.name].follows_motion)
    ):
        log.warning("the signal is not used; only --method motion follows one, in frames that are no phases")
    run.pieces = _one_piece(run) if run.plan.in_memory else _slabs(run)
    follows = CATALOGUE[run.pieces.method.name].follows_motion
    stills = run.method.stills
    if follows and "after" in stills and ("before" in stills or not run.plan.in_memory):
        cause = "the one before is the moving object" if "before" in stills else "the run is in pieces"
        log.warning("the still scan after the series is not used, since %s", cause)


def _one_piece(run: Run) -> OnePiece:
    if run.checkpoints and CATALOGUE[run.method.name].iterative:
        run.journal = run.checkpoints.journal(run.device)
    run.journal = run.journal or Journal()
    plain = _without_outside(run, overview(run))
    run.corrected = plain.scan
    fitted = _with_motion(run, plain, run.journal)
    run.note("motion", fitted.note)
    fields = {"motion": fitted.displacement, "displacement": fitted.from_start}
    shape = plain.scan.sequence_shape
    run.fields = {name: give for name, give in fields.items() if give}
    return OnePiece(
        method=fitted.method,
        shape=shape,
        journal=run.journal,
        progress=run.progress,
        callback=run.callback and partial(_without_margin, run.callback, run.loaded.sequence_shape),
        held=fitted.subject,
    )


def _without_margin(callback: Callback, shape: tuple[int, ...], result: Result) -> bool | None:
    """Show a callback the image on the grid that was asked for."""
    return callback(replace(result, image=cropped(result.image, shape)))


def _slabs(run: Run) -> Slabs:
    _announce(run)
    _move_views_to_disk(run)
    small = cache(partial(overview, run))
    store = run.store
    grid = replace(run.corrected.geometry, image_shape=run.plan.shape)

    def fit() -> Record:
        """The shadow is all that the fit has taken out of the data, with the motion's drift."""
        fitted = _with_motion(run, _without_outside(run, small()), Journal())
        arrays = {"start": fitted.subject.start, "shadow": small().data - fitted.subject.scan.data}
        arrays["displacement"] = None if fitted.note else fitted.displacement and fitted.displacement()
        arrays["from start"] = fitted.from_start and fitted.from_start()
        parts: Record = {}
        for name, values in arrays.items():
            if values is not None and (name != "shadow" or values.any()):
                (array := store.array(name, tuple(values.shape)))[()] = values.numpy(force=True)
                parts |= vouch_for(array)
        return {"parts": parts, "method": fitted.method.name, "note": fitted.note}

    def average() -> Record:
        numbers, shares = run.corrected.frames.padded()
        views = run.corrected.views
        used = np.sort(numbers[(shares > 0) | (not run.corrected.periodic)])
        return {"values": views.mean(used, views.rows)}

    iterative = CATALOGUE[run.method.name].iterative
    unfitted: Record = {"parts": {}, "method": run.method.name, "note": None}
    found = store.once("model", fit if iterative else lambda: unfitted)
    if run.plan.rounds[0].pilots:
        store.once("contrast", lambda: {"of rows": _contrast(small())})
    run.note("motion", found["note"])
    pixel = coarsened(grid, run.plan.overview).pixel_size
    arrays = {name: store.array(name) for name in found["parts"]}
    start, field = (Field(arrays[key], pixel) if key in arrays else None for key in ("start", "displacement"))
    if CATALOGUE[run.method.name].follows_motion:
        run.fields["motion"] = partial(displacement_on, field, run.loaded.geometry)
    if "from start" in arrays:
        run.fields["displacement"] = partial(
            displacement_on, Field(arrays["from start"], pixel), run.loaded.geometry
        )
    return Slabs(
        method=run.method.renamed(found["method"]),
        shape=grid.sequence_shape,
        scan=replace(run.corrected, reference=None, movie=None),
        geometry=grid,
        device_name=run.settings.resources.device,
        own_device=run.device,
        token=store.token,
        shadow=(arrays["shadow"], run.plan.overview) if "shadow" in arrays else None,
        estimate=start,
        displacement=field,
        stills=None if field else run.stills,  # once they have given the paths, they lie elsewhere
        mean_view=None if iterative else store.once("mean view", average)["values"],
    )


def _without_outside(run: Run, scan: Any) -> Subject:
    subject = Subject(scan)
    if run.extent and run.needs_margin:
        subject = Subject(*without_outside(scan, run.extent, run.method.backend))
    if run.stills:
        stills = run.stills.on(scan.geometry, range(depth(scan.geometry)), run.device)
        subject = replace(subject, stills=stills.to(scan.dtype))
    return subject


def _with_motion(run: Run, plain: Subject, journal: Journal) -> Followed:
    arguments = plain, run.method, journal, run.progress
    moving = CATALOGUE[run.method.name].follows_motion
    return as_released(*arguments) or (follow(*arguments) if moving else Followed(plain, run.method))


def _contrast(scan: Scan) -> np.ndarray:
    """Return how much each row of each frame varies from bin to bin."""
    rows = scan.data.view(scan.geometry.frames, scan.geometry.views, -1, scan.geometry.bins)
    return rows.diff().abs().mean((1, 3)).nan_to_num().numpy(force=True)


def _announce(run: Run) -> None:
    facts = "; ".join(f"{key}: {fact}" for key, fact in run.plan.facts(run.method.name))
    log.info("it is too large to solve at once; %s", facts)
    in_blocks = len(run.plan.rounds[-1].pieces[0].frames.kept) < run.loaded.sequence_shape[0]
    if in_blocks and CATALOGUE[run.method.name].iterative:
        log.warning("time is cut into blocks; with a high weight in time, look for jumps between them")


def _move_views_to_disk(run: Run) -> None:
    """A scan may turn out too large only once its margin or its field is known. It is not read again."""
    assert run.lines
    if run.lines.in_memory:
        held = run.lines.array
        run.lines.array = (array := run.store.array(VIEWS, run.lines.array.shape))
        array[()] = held  # type: ignore[assignment]
        run.store.decide(VIEWS, run.survey | {"parts": vouch_for(array)})
        notes = run.corrected.notes
        correct(run)
        run.corrected = replace(run.corrected, notes=notes)
