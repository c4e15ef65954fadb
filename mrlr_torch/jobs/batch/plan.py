"""List the jobs of a batch, and name them."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from mrlr_torch.datasets.naming import Name
from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers.hdf5 import with_linked
from mrlr_torch.io.read.inputs import note_inputs, noting_inputs
from mrlr_torch.io.read.layout import open_scan
from mrlr_torch.jobs.batch.slices import slice_readings
from mrlr_torch.jobs.batch.worker import BatchJob
from mrlr_torch.jobs.options import find_option, read_values
from mrlr_torch.jobs.settings import resolve_each
from mrlr_torch.jobs.sources import is_data_set, locate_each
from mrlr_torch.store.atomic import require_apart


def plan(
    sources: Sequence[Path],
    folder: Path,
    suffix: str,
    swept: Mapping[str, Sequence[Any]],
    slices: bool,
    config: Path | None,
    flags: Mapping[str, Any],
) -> list[BatchJob]:
    """Return a job for each scan, each combination of swept values and, with `slices`, each row."""
    if not sources:
        raise InputError("a batch needs at least one scan, but none is given")
    if empty := [key for key, values in swept.items() if np.isscalar(values) or not len(values)]:
        raise InputError(f"the sweep of {empty[0]} needs a list of values, not {swept[empty[0]]!r}")
    swept = {find_option(key).key: values for key, values in swept.items()}
    points = [dict(zip(swept, values, strict=True)) for values in product(*swept.values())]
    resolved = resolve_each(config, [{**flags, **read_values(point)} for point in points])
    if slices and len(sources) > 1:
        raise InputError(f"--slices takes one scan, not {len(sources)}")

    by_phase = any(settings.framing.phases for settings in resolved)
    jobs = []
    slices_of: dict[str, list[ReadOptions]] = {}  # by the options that read the whole scan
    for given, stem in _stems(sources).items():
        for point, (source, settings) in zip(points, locate_each(given, resolved), strict=True):
            readings = [settings.reading]
            if slices:
                key = repr(settings.reading)
                if key not in slices_of:
                    slices_of[key] = slice_readings(source, settings.reading, by_phase)
                readings = slices_of[key]
            for reading in readings:
                varied = [f"{name}={value}" for name, value in point.items()]
                if slices:
                    varied.append(f"rows={reading.rows:04}")
                name = "_".join([stem, *(re.sub(r"[^\w=.+-]+", "-", part) for part in varied)])
                output = folder.absolute() / f"{name}.{suffix}"
                own = replace(settings, reading=reading)
                jobs.append(BatchJob(source, own, output, " ".join(varied), config=config))

    inputs = {source.resolve() for source in sources}
    [(name, uses)] = Counter(path.name.casefold() for job in jobs for path in job.files).most_common(1)
    if uses > 1:
        raise InputError(f"{uses} jobs would write {name}; is a swept value given twice?")
    if clash := next((path for job in jobs for path in job.files if path.resolve() in inputs), None):
        raise InputError(f"{clash} is both an input and an output; choose another folder")
    return jobs


def require_inputs_kept(jobs: Sequence[BatchJob], summary: Path) -> None:
    """Refuse jobs of which one would replace a file that another reads from."""
    if taken := [path for job in jobs for path in (summary, *job.files) if path.exists()]:
        # Jobs that differ only in their rows, or in what is not reading, open the same scan.
        by_scan = {(job.source, repr(replace(job.settings.reading, rows=None))): job for job in jobs}
        by_inputs = {tuple(map(str, job.settings.inputs().values())): job for job in jobs}
        with noting_inputs() as inputs:
            for job in by_inputs.values():
                note_inputs(job.named_inputs())
            for job in by_scan.values():
                with suppress(InputError), ExitStack() as files:  # its own job says what is wrong with it
                    open_scan(job.source, job.settings.reading, files)
        require_apart(set(taken), with_linked(inputs))


def _stems(sources: Sequence[Path]) -> dict[Path, str]:
    """Name each scan by its stem, with its folder and a mark of its path if another has that stem."""
    stems = {}
    for source in sources:
        if is_data_set(source):
            stems[source] = str(Name.read(source))
        else:
            path = Path(os.path.normpath(source.absolute()))
            stems[path] = path.stem
    uses = Counter(stem.casefold() for stem in stems.values())
    for path, stem in stems.items():
        if uses[stem.casefold()] > 1:
            mark = hashlib.sha256(bytes(path)).hexdigest()[:6]
            stems[path] = f"{path.parent.name}_{stem}_{mark}"
    return stems
