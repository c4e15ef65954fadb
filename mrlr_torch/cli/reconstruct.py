"""`mrlr reconstruct`."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.jobs.command import Ready
from mrlr_torch.jobs.job import Job
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.jobs.workers import Workers


def reconstruct(
    source: Path,
    output: Path,
    overwrite: bool,
    report: str | bool,
    resume: bool,
    workers: int | None,
    scheduler: str | None,
    config: Path | None,
    flags: Mapping[str, Any],
) -> None:
    with ExitStack() as files:
        with console.checking():
            job = Job(source, resolve(config, flags), output)
            ready = Ready.check(job, report, resume, overwrite, Workers(workers, scheduler), files)
        scores = ready.finish(console.shows_bars())
    console.print_table([list(scores), list(scores.values())])
