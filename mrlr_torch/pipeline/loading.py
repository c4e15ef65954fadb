"""These stages make a scan of a file: its views and their frames."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.layout import Layout, open_scan
from mrlr_torch.memory import limited
from mrlr_torch.methods.window_search import choose_window
from mrlr_torch.pipeline.reading import Lines, Reader, with_gaps_filled
from mrlr_torch.pipeline.settings import Framing
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.frames import Frames
from mrlr_torch.scan.phase import find_phase
from mrlr_torch.scan.timing import Timing, views_in
from mrlr_torch.scan.views import Views
from mrlr_torch.store.identity import Identity, differences, digest
from mrlr_torch.store.stages import refusing_to_resume, vouch_for

log = logging.getLogger(__name__)

VIEWS = "views"
"""This names the array of a large scan's views in its store, and the record that vouches for it."""


def open_source(run: Run) -> None:
    """Learn all that needs no measurements. A run that goes on takes the defaults that it began with."""
    run.identity = run.settings.identity()
    if not isinstance(run.source, Path):
        del run.identity["reading"]
    if stored := _require_same_run(run):
        run.settings = run.settings.with_defaults(stored["defaults"])
    run.loaded = run.source
    if isinstance(run.source, Path):
        run.files.enter_context(limited(run.settings.resources.memory_limit()))
        run.loaded = found = open_scan(run.source, run.settings.reading, run.files)
        if isinstance(found, Layout):
            with reading(run.source):
                periodic = run.settings.framing.phases or (found.frames and found.frames.periodic)
                run.reader = Reader(found, bool(periodic))
            views = run.reader.views()
            facts = found.recording.metadata
            frames = _expected(run.settings.framing, found, views)
            run.loaded = FramedViews(views, frames, unit=found.unit, metadata=facts, timing=found.timing)
        elif (framing := run.settings.framing) != Framing():
            phases = framing.phases
            window = framing.window or 0
            run.loaded = found.phases(phases) if phases else found.windows(window)


def _expected(framing: Framing, layout: Layout, views: Views) -> Frames:
    """Return frames of about the right lengths, before any view has been seen."""
    if framing.phases:
        frames = Frames.in_turn([math.ceil(2 * len(views) / framing.phases)] * framing.phases)
        return replace(frames, numbers=frames.numbers % len(views), periodic=True)
    if framing.window and framing.window != "auto":
        return _windows(framing, views, layout.timing, np.arange(len(views)))[0]
    if layout.frames:
        return layout.frames
    frames = Frames.in_turn(layout.views)
    return replace(frames, instants=frames.instants and len(layout.parts) == 1)


def _windows(framing: Framing, views: Views, timing: Timing | None, usable: np.ndarray) -> tuple[Frames, int]:
    """Return the windows over the usable views, and their stride."""
    size, stride = (
        views_in(f"the {name}", length or 0, views.angles, timing)
        for name, length in (("window", framing.window), ("stride", framing.stride or framing.window))
    )
    return Frames.windows(usable, size, stride, timing.cuts(usable, size) if timing else ()), stride


def read(run: Run) -> None:
    """Pass over the file once. The views go into memory if the scan fits, and otherwise into the store."""
    if not (reader := run.reader):
        return
    views = run.loaded.views
    store = run.store
    shape = len(views), len(views.rows), 2, views.bins

    def noting(found: dict) -> dict:
        run.identity["file"] = found.pop("file")
        _require_same_run(run)
        return found

    def stage() -> dict:
        found = noting(reader.scan(run.lines))
        store.decide("identity", store.begun_as | run.identity)
        return found | {"parts": vouch_for(array)}

    if VIEWS in store.decisions or (store.folder and not run.plan.in_memory):
        if store.begun_as:  # nothing may be written until the file is known to be the same
            noting(reader.scan(calibrate=False))
        run.lines = Lines(array := store.array(VIEWS, shape))
        found = store.once(VIEWS, stage)
    else:
        run.lines = Lines(np.empty(shape, np.float32)) if run.plan.in_memory else None
        found = noting(reader.scan(run.lines))
    run.survey = found
    notes = found["notes"]
    tallies = found["tallies"]
    for note in notes.values():
        log.info("%s", note)
    views = with_gaps_filled(reader.views(lines=run.lines), tallies)
    run.loaded = replace(run.loaded, views=views, notes=tuple(notes.items()), tallies=tallies)


def frame(run: Run) -> None:
    """Sort the views into frames."""
    if not run.reader:
        return
    framing = run.settings.framing
    scan = run.loaded
    stored = run.reader.layout.views
    views = scan.views
    frames = scan.frames
    seen = np.flatnonzero(scan.views.seen)
    if framing.phases:
        if views.phase is None:
            phase = np.zeros(len(views), np.float32)
            found = run.store.once("phase", lambda: {"of each": find_phase(scan.views.take(seen))})
            phase[seen] = found["of each"]
            views = replace(views, phase=phase)
        frames = Frames.phases(seen, views.phase[seen], framing.phases)
    elif run.settings.reading.phase is not None and not frames.periodic:
        log.warning("the phase is not used; --phases N sorts the views by it")
    if framing.window:
        usable = (
            np.arange(len(views)) if len(stored) == len(run.reader.layout.parts) else seen
        )  # a file's frames may be padded
        if framing.window == "auto":
            found = run.store.once("window", lambda: {"views": choose_window(scan, usable, run.progress)})
            framing = replace(framing, window=found["views"])
            note = f"chose --window {found['views']}"
            scan = replace(scan, notes=(*scan.notes, ("window", note)))
            log.info("%s", note)
        frames, stride = _windows(framing, views, scan.timing, usable)
        frames.warn_of_unused(len(usable), stride)
    elif len(frames.counts) == 1:
        log.info(
            "the %d views are taken as one frame; if the object moves, --window N cuts them into frames",
            len(views),
        )
    run.loaded = with_truth(replace(scan, views=views, frames=frames), run.reader.layout)


def with_truth(scan: FramedViews, layout: Layout) -> FramedViews:
    """Return the scan with the ground truth of its frames, if the file has that."""
    if layout.frames and not layout.frames.has_the_views_of(scan.frames):
        return replace(scan, reference=None)
    shape = scan.sequence_shape[1:]
    with reading(layout.path):
        if not scan.periodic and (movie := layout.movie_on(shape)):
            middles = scan.frame_means(np.arange(len(layout.kept)))
            return replace(scan, reference=movie.at_views(middles), movie=movie)
        return replace(scan, reference=layout.reference_on(shape))


def identify(run: Run) -> None:
    """Complete the run's identity, and refuse the store of another. One that fits may go on in a script."""
    if not run.store.folder:
        return
    if run.plan.in_memory:
        run.identity["scan"] = _digests(run.loaded.read(run.loaded.geometry) if run.reader else run.loaded)
    stored = _require_same_run(run)
    if stored and not stored.keys() & run.identity.keys() & {"file", "scan"}:
        with refusing_to_resume():
            raise InputError(f"{run.store.name}: it was made from a file in pieces; go on with the command")
    if stored:
        log.info("resuming from %s", run.store.folder)
    run.store.decide("identity", stored | run.identity)


def identity_of_file(run: Run, defaults: dict[str, Any]) -> Identity:
    """Return that of a run which reads its file as one with these defaults did. Nothing is calibrated."""
    identity = run.settings.identity()
    run.settings = replace(run.settings, reading=run.settings.with_defaults(defaults).reading)
    if reader := run.through(open_source).reader:
        return identity | reader.scan(calibrate=False)
    return identity | {"scan": _digests(run.loaded)}


def _digests(scan: Any) -> dict[str, str]:
    if scan.ray_weights is not None and (scan.ray_weights == 1).all():
        scan = replace(scan, ray_weights=None)
    return {group: digest(*parts).hexdigest() for group, parts in scan.contents().items()}


def _require_same_run(run: Run) -> dict:
    """Return the stored identity, if there is one."""
    stored = run.store.begun_as
    if stored and (changed := differences(stored, run.identity)):
        with refusing_to_resume():
            raise InputError(f"{run.store.name}: it was made with {changed}")
    return stored
