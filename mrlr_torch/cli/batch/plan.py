"""The jobs of a batch, and their names."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from mrlr_torch.cli.batch.job import Job
from mrlr_torch.cli.batch.slices import slice_readings
from mrlr_torch.cli.options import find_option
from mrlr_torch.cli.settings import Settings, resolve_each
from mrlr_torch.errors import InputError


def plan(
    sources: Sequence[Path],
    folder: Path,
    suffix: str,
    sweeps: Sequence[str],
    slices: bool,
    config: Path | None,
    flags: Mapping[str, Any],
) -> list[Job]:
    """A job for each scan, each combination of swept values and, with `slices`, each row."""
    swept = _sweeps(sweeps)
    points = [dict(zip(swept, texts, strict=True)) for texts in product(*swept.values())]
    each = resolve_each(
        config, [{**flags, **{k: find_option(k).read(v) for k, v in p.items()}} for p in points]
    )
    if slices and len(sources) > 1:
        raise InputError(f"--slices takes one scan, not {len(sources)}")

    jobs, rows = [], {}
    for source, stem in _stems(sources).items():
        for point, settings in zip(points, each, strict=True):
            if slices and (key := repr(settings.reading)) not in rows:
                rows[key] = slice_readings(source, settings.reading)
            for reading in rows[key] if slices else [settings.reading]:
                varied = [f"{k}={text}" for k, text in point.items()]
                varied += [f"rows={reading.rows:04}"] if slices else []
                name = "_".join([stem, *(re.sub(r"[^\w=.+-]+", "-", part) for part in varied)])
                chosen = Settings(settings.setup, settings.method, reading)
                jobs.append(Job(source, chosen, folder.absolute() / f"{name}.{suffix}", " ".join(varied)))

    inputs = {source.resolve() for source in sources}
    [(name, uses)] = Counter(path.name.casefold() for job in jobs for path in job.files).most_common(1)
    if uses > 1:
        raise InputError(f"{uses} jobs would write {name}; is a swept value given twice?")
    if clash := next((path for job in jobs for path in job.files if path.resolve() in inputs), None):
        raise InputError(f"{clash} is both an input and an output; choose another folder")
    return jobs


def _sweeps(sweeps: Sequence[str]) -> dict[str, list[str]]:
    """The values of each key, as text. Semicolons part values that have commas in them.

    >>> _sweeps(["weight=0.1, 1", "tv-weight=0,1;0,2"])
    {'weight': ['0.1', '1'], 'tv_weight': ['0,1', '0,2']}
    """
    swept = {}
    for sweep in sweeps:
        name, _, values = sweep.partition("=")
        key, texts = (
            find_option(name).key,
            [text.strip() for text in values.split(";" if ";" in values else ",")],
        )
        if not all(texts) or key in swept:
            raise InputError(f"--sweep {sweep}: give each key once, with its values, as in weight=0.1,0.3,1")
        swept[key] = texts
    return swept


def _stems(sources: Sequence[Path]) -> dict[Path, str]:
    """A name for each scan: its stem, with its folder and a mark of its path if another has that stem."""
    paths = list(dict.fromkeys(Path(os.path.normpath(source.absolute())) for source in sources))
    uses = Counter(path.stem.casefold() for path in paths)
    return {
        path: path.stem
        if uses[path.stem.casefold()] == 1
        else f"{path.parent.name}_{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:6]}"
        for path in paths
    }
