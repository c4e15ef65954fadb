"""The stages that make a scan of a file: its views, its frames and its identity."""

import logging
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.compat.identities import READ_DIFFERENTLY
from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.layout import Layout, open_scan
from mrlr_torch.memory import limited
from mrlr_torch.methods.validation import PairedTest
from mrlr_torch.methods.window_search import choose_window
from mrlr_torch.pipeline.empty_frames import with_empty_frames_marked, with_unwritten_masked
from mrlr_torch.pipeline.reading import LineIntegrals, Reader, with_gaps_filled
from mrlr_torch.pipeline.settings import Framing
from mrlr_torch.pipeline.state import Loaded, ReadFile, Run, Source, with_note
from mrlr_torch.scan import BaseScan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.frames import Frames
from mrlr_torch.scan.phase import find_phase
from mrlr_torch.scan.timing import Timing, views_in
from mrlr_torch.scan.views import Views
from mrlr_torch.store.identity import Identity, differences, digest
from mrlr_torch.store.records import Record
from mrlr_torch.store.stages import Store, refusing_to_resume, vouch_for
from mrlr_torch.version import __version__

log = logging.getLogger(__name__)

VIEWS = "views"
"""The name of the array of a large scan's views in its store, and of the record that vouches for it."""


def open_source(run: Run) -> Source:
    """Open the source without reading its measurements. A resumed run keeps the defaults it began with."""
    settings = run.settings
    identity = settings.identity()
    if not run.from_file:
        del identity["reading"]
    if stored := _require_same_run(run.store, identity):
        settings = settings.with_defaults(stored["defaults"])
    else:
        run.store.decide("release", {"version": __version__}, save=False)
    if not isinstance(run.source, Path):
        return Source(run.source, settings, identity)

    run.files.enter_context(limited(settings.resources.memory_limit()))
    found = open_scan(run.source, settings.reading, run.files)
    framing = settings.framing
    if not isinstance(found, Layout):
        if framing != Framing():
            found = found.phases(framing.phases) if framing.phases else found.windows(framing.window or 0)
        return Source(found, settings, identity | {"file": dict(found.file_digests or {})})

    periodic = bool(framing.phases or (found.frames and found.frames.periodic))
    with reading(run.source):
        reader = Reader(found, periodic)
    views = reader.views()
    frames = _expected_frames(framing, found, views)
    scan = FramedViews(views, frames, unit=found.unit, metadata=found.recording.metadata, timing=found.timing)
    return Source(scan, settings, identity, reader)


def _expected_frames(framing: Framing, layout: Layout, views: Views) -> Frames:
    """Return frames of about the right lengths, before any view has been seen."""
    if framing.phases:
        views_a_phase = math.ceil(2 * len(views) / framing.phases)  # a view is in two phases
        frames = Frames.in_turn([views_a_phase] * framing.phases)
        return replace(frames, numbers=frames.numbers % len(views), periodic=True)
    if framing.window and framing.window != "auto":
        return _windows(framing, views, layout.timing, np.arange(len(views)))[0]
    if layout.frames:
        return layout.frames
    frames = Frames.in_turn(layout.views)
    return replace(frames, instants=frames.instants and len(layout.parts) == 1)


def _windows(framing: Framing, views: Views, timing: Timing | None, usable: NDArray) -> tuple[Frames, int]:
    """Return the windows over the usable views, and their stride."""
    size = views_in("the window", framing.window or 0, views.angles, timing)
    stride = views_in("the stride", framing.stride or framing.window or 0, views.angles, timing)
    pauses = timing.cuts(usable, size) if timing else ()
    return Frames.windows(usable, size, stride, pauses), stride


def read(store: Store, source: Source, fits: bool) -> Loaded:
    """Pass over an X-ray file once. The views go into memory if the scan `fits`, or else into the store."""
    reader = source.reader
    if reader is None:
        return Loaded(source.scan, source.identity)
    scan = cast(FramedViews, source.scan)
    shape = len(scan.views), len(scan.views.rows), 2, scan.views.bins
    identity = dict(source.identity)

    def survey(lines: LineIntegrals | None, calibrate: bool = True) -> Record:
        """Make the pass, and add the file's digests to the identity."""
        found = reader.scan(lines, calibrate)
        identity["file"] = found.pop("file")
        _require_same_run(store, identity)
        return found

    def survey_onto_disk() -> Record:
        found = survey(lines)
        store.decide("identity", store.begun_as | identity)
        return found | {"parts": vouch_for(array)}

    lines: LineIntegrals | None
    if VIEWS in store.decisions or (store.folder and not fits):
        if store.begun_as:  # nothing may be written until the file is known to be the same
            survey(None, calibrate=False)
        array = store.array(VIEWS, shape)
        lines = LineIntegrals(array)
        found = store.once(VIEWS, survey_onto_disk)
    else:
        lines = LineIntegrals(np.empty(shape, np.float32)) if fits else None
        found = survey(lines)

    for note in found["notes"].values():
        log.info("%s", note)
    views = with_gaps_filled(reader.views(lines=lines), found["tallies"])
    views = with_unwritten_masked(views, found["tallies"])
    scan = replace(scan, views=views, notes=tuple(found["notes"].items()), tallies=found["tallies"])
    return Loaded(scan, identity, ReadFile(reader, lines, found))


def cut_into_frames(run: Run, loaded: Loaded) -> Loaded:
    """Sort the views of a file into phases or windows, or else leave them in the file's own frames."""
    if loaded.file is None:
        return loaded
    layout = loaded.file.reader.layout
    framing = run.settings.framing
    scan = cast(FramedViews, loaded.scan)
    verdicts: tuple[PairedTest, ...] = ()
    if framing.phases:
        scan = _in_phases(run.store, scan, framing.phases)
    elif run.settings.reading.phase is not None and not scan.frames.periodic:
        log.warning("the phase is not used; --phases N sorts the views by it")
    if framing.window:
        may_be_padded = len(layout.views) != len(layout.parts)  # a file's own frames may differ in length
        usable = np.flatnonzero(scan.views.seen) if may_be_padded else np.arange(len(scan.views))
        if framing.window == "auto":
            window, verdicts = _best_window(run, scan, usable)
            framing = replace(framing, window=window)
            note = f"chose --window {window}"
            log.info("%s", note)
            scan = with_note(scan, "window", note)
        frames, stride = _windows(framing, scan.views, scan.timing, usable)
        frames.warn_of_unused(len(usable), stride)
        scan = replace(scan, frames=frames)
    elif len(scan.frames.counts) == 1:
        log.info(
            "the %d views are taken as one frame; if the object moves, --window N cuts them into frames",
            len(scan.views),
        )
    scan = with_empty_frames_marked(scan)
    return replace(loaded, scan=with_truth(scan, layout), verdicts=verdicts)


def _in_phases(store: Store, scan: FramedViews, count: int) -> FramedViews:
    """Return the scan sorted by phase. A phase that the file does not give is found from the views."""
    seen = np.flatnonzero(scan.views.seen)
    phase = scan.views.phase
    if phase is None:
        phase = np.zeros(len(scan.views), np.float32)
        phase[seen] = store.once("phase", lambda: {"of each": find_phase(scan.views.take(seen))})["of each"]
    frames = Frames.phases(seen, phase[seen], count)
    return replace(scan, views=replace(scan.views, phase=phase), frames=frames)


def _best_window(run: Run, scan: FramedViews, usable: NDArray) -> tuple[int, tuple[PairedTest, ...]]:
    def search() -> Record:
        window, verdicts = choose_window(scan, usable, run.progress)
        return {"views": window, "verdicts": list(map(asdict, verdicts))}

    found = run.store.once("window", search)
    return found["views"], verdicts_of(found)


def verdicts_of(record: Record) -> tuple[PairedTest, ...]:
    """Return the verdicts that a stage has kept in its record."""
    return tuple(PairedTest(**verdict) for verdict in record.get("verdicts", ()))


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


def identify(store: Store, loaded: Loaded, fits: bool) -> Loaded:
    """Complete the run's identity, and refuse the store of another run.

    A scan that `fits` in memory is also known by its values, so that a script can go on with it.
    """
    if not store.folder:
        return loaded
    identity = dict(loaded.identity)
    if fits:
        scan = loaded.scan
        whole = scan.read(scan.geometry) if isinstance(scan, FramedViews) else cast(BaseScan, scan)
        identity["scan"] = _digests(whole)
    stored = _require_same_run(store, identity)
    if stored and not stored.keys() & identity.keys() & {"file", "scan"}:
        with refusing_to_resume():
            raise InputError(f"{store.name}: it was made from a file in pieces; go on with the command")
    if stored:
        log.info("resuming from %s", store.folder)
        if _is_of_another_release(store):
            log.info(
                "another release began this run: its finished work is kept, and a search or a correction "
                "that it had not stored may end as today's does"
            )
    store.decide("identity", stored | identity)
    return replace(loaded, identity=identity)


def identity_of_file(run: Run, defaults: dict[str, Any]) -> Identity:
    """Return the identity of a run that reads its file with these stored defaults. Nothing is calibrated."""
    identity = run.settings.identity()
    settings = replace(run.settings, reading=run.settings.with_defaults(defaults).reading)
    source = open_source(replace(run, settings=settings))
    if source.reader:
        return identity | source.reader.scan(calibrate=False)
    return identity | {"file": source.identity["file"], "scan": _digests(cast(BaseScan, source.scan))}


def _digests(scan: Any) -> dict[str, str]:
    """Return a digest of each group of a scan's contents. Weights that are all 1 count as none."""
    if scan.ray_weights is not None and (scan.ray_weights == 1).all():
        scan = replace(scan, ray_weights=None)
    return {group: digest(*parts).hexdigest() for group, parts in scan.contents().items()}


def _require_same_run(store: Store, identity: Identity) -> Identity:
    """Refuse the store of another run, and return the stored identity, which is empty for a new run."""
    stored = store.begun_as
    if stored and (changed := differences(stored, identity)):
        of_settings = {part: identity[part] for part in identity.keys() - {"file", "scan"}}
        if _is_of_another_release(store) and not differences(stored, of_settings):
            changed += READ_DIFFERENTLY
        with refusing_to_resume():
            raise InputError(f"{store.name}: it was made with {changed}")
    return stored


def _is_of_another_release(store: Store) -> bool:
    return store.decisions.get("release", {}).get("version") != __version__
