"""Load a scan as an older release did, to recognise its run and to convert its checkpoint."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mrlr_torch.compat.checkpoints import binned_views, folder_records, read_older
from mrlr_torch.compat.fingerprints import (
    Fingerprint,
    allowing_for_found_phase,
    found_axis,
    identity_of,
    other_contents,
)
from mrlr_torch.corrections.choice import allowed
from mrlr_torch.errors import InputError, reading
from mrlr_torch.pipeline.checkpoints import PROGRESS
from mrlr_torch.pipeline.cutter import Cutter
from mrlr_torch.pipeline.geometry_fit import place
from mrlr_torch.pipeline.loading import VIEWS, frame, identify, open_source, read
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.planning import admit, piece_budget
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.pipeline.state import Run
from mrlr_torch.scan import BaseScan
from mrlr_torch.scan.phase import find_phase
from mrlr_torch.store.atomic import atomic_folder
from mrlr_torch.store.disk import DiskArray
from mrlr_torch.store.identity import Identity, differences
from mrlr_torch.store.records import Record, write_record
from mrlr_torch.store.stages import DECISIONS, Store, refusing_to_resume


def open_store(path: Path, source: Path | BaseScan, settings: Settings) -> Store:
    """Return the store at `path`. An older checkpoint is converted first, if it is that of this run."""
    with refusing_to_resume():
        older = read_older(path)
    if older:
        with ExitStack() as files:
            run, changed = recognise(older[0], source, settings, files, older[1].get("budget"))
            if changed:
                with refusing_to_resume():
                    raise InputError(f"{path.name}: it was made with {changed}")
            (_convert_file if path.is_file() else _convert_folder)(path, run, older[1])
    return Store(path)


def recognise(
    old: Fingerprint,
    source: Path | BaseScan,
    settings: Settings,
    files: ExitStack,
    budget: float | None = None,
) -> tuple[Run, str]:
    """Return a run that has loaded the scan as the fingerprint's run did, and say how the two differ."""
    earlier = identity_of(old)
    if changed := differences(earlier, settings.identity()):
        return Run(source, settings), changed
    run = Run(source, settings, files=files)
    if (offset := found_axis(old)) is not None:  # the finished work has this one, whatever is found today
        note = "kept the rotation axis that the run began with"
        run.store.decide("axis", {"flaw": {"note": note, "changes": {"axis_offset_bins": offset}}})
    run = _load(run, earlier, "pieces" in old, budget)
    if "phase" in run.store.decisions and "sketches" in old:
        old = allowing_for_found_phase(old)
    others = other_contents(old, run.loaded)
    all_rows = run.reader and run.loaded.geometry.rows and settings.reading.rows is None
    if others and "defaults" not in old and run.reader and all_rows:  # 0.1.0 may have read the middle row
        earlier["defaults"]["rows"] = run.reader.layout.stacks[0].length("rows") // 2
        run = _load(Run(source, settings, files=files), earlier, False, None)
        others = other_contents(old, run.loaded)
    volume = len(run.loaded.sequence_shape) == 4
    run.identity["defaults"] = earlier["defaults"] | identity_of(old, volume)["defaults"]
    return run, ", ".join(f"other {group}" for group in others)


def _load(run: Run, earlier: Identity, in_pieces: bool, budget: float | None) -> Run:
    run.store.begun_as = earlier
    run.through(open_source, admit).store.begun_as = {}
    factor = 1
    if in_pieces and run.reader:
        factor = Cutter(run.method, run.device, budget or piece_budget(run)).overview(run.loaded.geometry)
    run.plan = run.through(read, place).plan._replace(overview=factor)
    if factor > 1 and run.settings.framing.phases and (views := run.loaded.views).phase is None:
        binned = binned_views(views.take(np.flatnonzero(views.seen)), factor)
        run.store.decide("phase", {"of each": find_phase(binned)})
    return run.through(frame)


def _convert_file(path: Path, run: Run, journal: Record) -> None:
    with atomic_folder(path, overwrite=True) as run.store.folder:
        run.through(identify).store.save(True, **{PROGRESS: journal})


def _convert_folder(path: Path, run: Run, old: Record) -> None:
    with refusing_to_resume(), reading(path):
        shape = DiskArray.open(path / "images.npy").shape[1:]
        plan = Plan.from_record(old | {"shape": shape, "overview": run.plan.overview, "in_memory": False})
        decisions, work = folder_records(path, plan.rounds, run.loaded.views, allowed(run.method.corrections))
    if VIEWS in decisions:
        decisions[VIEWS] |= run.survey
    for name, record in work.items():
        write_record(path / f"{name}.npz", record)
    decisions |= {"identity": run.identity, "plan": plan.record()}
    write_record(path / DECISIONS, run.store.decisions | decisions)  # the last, since it makes this a store
