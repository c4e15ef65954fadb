"""Load a scan as an older release did, to recognise its run and to convert its checkpoint."""

from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import torch

from mrlr_torch.compat.checkpoints import binned_views, folder_records, read_older
from mrlr_torch.compat.fingerprints import (
    Fingerprint,
    allowing_for_found_phase,
    found_axis,
    identity_of,
    other_contents,
)
from mrlr_torch.compat.identities import READ_DIFFERENTLY, SHARP_VIEWS, in_todays_form, with_later_settings
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.errors import InputError, reading
from mrlr_torch.pipeline.checkpoints import PROGRESS
from mrlr_torch.pipeline.cutter import Cutter
from mrlr_torch.pipeline.geometry_fit import fit_open_geometry
from mrlr_torch.pipeline.inputs import digest_of_setting
from mrlr_torch.pipeline.loading import VIEWS, cut_into_frames, identify, open_source, read
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.planning import admit, piece_budget
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.state import Admitted, Loaded, Run
from mrlr_torch.scan import BaseScan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.phase import find_phase
from mrlr_torch.store.atomic import atomic_folder
from mrlr_torch.store.disk import DiskArray
from mrlr_torch.store.identity import Identity, differences
from mrlr_torch.store.records import Record, write_record
from mrlr_torch.store.stages import DECISIONS, Store, refusing_to_resume


class Reloaded(NamedTuple):
    """A scan that has been loaded as the run of an older release loaded it.

    Attributes:
        run: The run, whose store has the decisions so far and no folder yet.
        admitted, loaded: What its stages have given.
        overview: The factor by which that release binned the scan, if it ran in pieces.
    """

    run: Run
    admitted: Admitted
    loaded: Loaded
    overview: int


def open_store(path: Path, source: Path | BaseScan, settings: Settings) -> Store:
    """Return the store at `path`. An older checkpoint is converted first, if it is that of this run."""
    with refusing_to_resume():
        older = read_older(path)
    if older:
        fingerprint, contents = older
        with ExitStack() as files:
            reloaded, changed = recognise(fingerprint, source, settings, files, contents.get("budget"))
            if changed or reloaded is None:
                cause = READ_DIFFERENTLY if reloaded else ""  # with other settings nothing is loaded
                with refusing_to_resume():
                    raise InputError(f"{path.name}: it was made with {changed}{cause}")
            convert = _convert_file if path.is_file() else _convert_folder
            convert(path, reloaded, contents)
    store = Store(path)
    store.begun_as = upgraded(store.begun_as, settings)
    return store


def upgraded(stored: Identity, settings: Settings) -> Identity:
    """Return the identity in a checkpoint or a receipt, in the form in which this run's is compared to it."""
    return in_todays_form(stored, settings.inputs(), digest_of_setting)


def recognise(
    old: Fingerprint,
    source: Path | BaseScan,
    settings: Settings,
    files: ExitStack,
    budget: float | None = None,
) -> tuple[Reloaded | None, str]:
    """Load the scan as the run of an older fingerprint did, and say how that run differs from this one.

    Nothing is loaded if the settings differ already. `budget` is the memory that a piece had in that run.
    """
    earlier = identity_of(old)
    present = settings.identity()
    if changed := differences(with_later_settings(earlier, present), present):
        return None, changed
    if isinstance(source, Path) and "coil_maps" not in old:
        earlier["defaults"] = earlier["defaults"] | SHARP_VIEWS
    run = Run(source, settings, files=files)
    if (offset := found_axis(old)) is not None:  # the finished work has this one, whatever is found today
        note = "kept the rotation axis that the run began with"
        run.store.decide("axis", {"flaw": {"note": note, "changes": {"axis_offset_bins": offset}}})
    reloaded = _reload(run, earlier, "pieces" in old, budget)
    if "phase" in run.store.decisions and "sketches" in old:
        old = allowing_for_found_phase(old)
    scan = reloaded.loaded.scan
    file = reloaded.loaded.file
    others = other_contents(old, scan)
    reads_all_rows = len(scan.sequence_shape) == 4 and settings.reading.rows is None
    if others and "defaults" not in old and file and reads_all_rows:  # 0.1.0 may have read the middle row
        earlier["defaults"]["rows"] = file.reader.layout.stacks[0].length("rows") // 2
        reloaded = _reload(Run(source, settings, files=files), earlier, False, None)
        others = other_contents(old, reloaded.loaded.scan)
    volume = len(reloaded.loaded.scan.sequence_shape) == 4
    reloaded.loaded.identity["defaults"] = earlier["defaults"] | identity_of(old, volume)["defaults"]
    return reloaded, ", ".join(f"other {group}" for group in others)


@torch.no_grad()
def _reload(run: Run, earlier: Identity, in_pieces: bool, budget: float | None) -> Reloaded:
    store = run.store
    store.begun_as = earlier  # so that its defaults are taken
    admitted = admit(run, open_source(run))
    store.begun_as = {}
    factor = 1
    opened = admitted.source.scan
    if in_pieces and isinstance(opened, FramedViews):
        budget = budget or piece_budget(opened, admitted.method, admitted.device, admitted.free, run.sharers)
        factor = Cutter(admitted.method, admitted.device, budget).overview(opened.geometry)
    loaded = fit_open_geometry(store, read(store, admitted.source, admitted.plan.in_memory))
    if factor > 1 and run.settings.framing.phases:
        views = cast(FramedViews, loaded.scan).views
        if views.phase is None:
            binned = binned_views(views.take(np.flatnonzero(views.seen)), factor)
            store.decide("phase", {"of each": find_phase(binned)})
    return Reloaded(run, admitted, cut_into_frames(run, loaded), factor)


def _convert_file(path: Path, reloaded: Reloaded, journal: Record) -> None:
    store = reloaded.run.store
    with atomic_folder(path, overwrite=True) as store.folder:
        identify(store, reloaded.loaded, reloaded.admitted.plan.in_memory)
        store.save(True, **{PROGRESS: journal})


def _convert_folder(path: Path, reloaded: Reloaded, old: Record) -> None:
    run, admitted, loaded, overview = reloaded
    views = cast(FramedViews, loaded.scan).views
    with refusing_to_resume(), reading(path):
        shape = DiskArray.open(path / "images.npy").shape[1:]
        plan = Plan.from_record(old | {"shape": shape, "overview": overview, "in_memory": False})
        decisions, work = folder_records(path, plan.rounds, views, allowed(admitted.method.corrections))
    if VIEWS in decisions and loaded.file:
        decisions[VIEWS] |= loaded.file.survey
    for name, record in work.items():
        write_record(path / f"{name}.npz", record)
    decisions |= {"identity": loaded.identity, "plan": plan.record()}
    write_record(path / DECISIONS, run.store.decisions | decisions)  # the last, since it makes this a store
