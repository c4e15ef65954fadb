"""`mrlr batch` reconstructs many scans, sweeps or slices."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.errors import InputError
from mrlr_torch.jobs.batch import Batch
from mrlr_torch.jobs.batch.plan import plan
from mrlr_torch.jobs.options import find_option
from mrlr_torch.jobs.workers import Workers


def batch(
    sources: Sequence[Path],
    output: Path,
    overwrite: bool,
    format: str,
    sweeps: Sequence[str],
    slices: bool,
    workers: int | None,
    scheduler: str | None,
    config: Path | None,
    flags: Mapping[str, Any],
) -> int:
    """Run `mrlr batch` with its parsed arguments."""
    with console.checking():
        jobs = plan(sources, output, format, _sweeps(sweeps), slices, config, flags)
        ready = Batch(jobs, output, Workers(workers, scheduler), overwrite)
    return int(any(verdict.status == "failed" for verdict in ready.run().values()))


def _sweeps(sweeps: Sequence[str]) -> dict[str, list[str]]:
    """Return the values of each key, as text. Semicolons separate values that have commas in them.

    >>> _sweeps(["weight=0.1, 1", "tv-weight=0,1;0,2"])
    {'weight': ['0.1', '1'], 'tv_weight': ['0,1', '0,2']}
    """
    swept = {}
    for sweep in sweeps:
        name, _, values = sweep.partition("=")
        key = find_option(name).key
        texts = [text.strip() for text in values.split(";" if ";" in values else ",")]
        if not all(texts) or key in swept:
            raise InputError(f"--sweep {sweep}: give each key once, with its values, as in weight=0.1,0.3,1")
        swept[key] = texts
    return swept
