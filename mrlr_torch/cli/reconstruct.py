"""`mrlr reconstruct` turns one scan into a result file."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.jobs.job import Job
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.jobs.sources import locate
from mrlr_torch.jobs.workers import Workers


def reconstruct(
    source: list[Path],
    output: Path,
    overwrite: bool,
    report: str | bool,
    resume: bool,
    workers: int | None,
    scheduler: str | None,
    config: Path | None,
    flags: Mapping[str, Any],
) -> None:
    """Run `mrlr reconstruct` with its parsed arguments."""
    with ExitStack() as files:
        with console.checking():
            job = Job(
                *locate(source, resolve(config, flags)),
                output,
                report=report,
                overwrite=overwrite,
                config=config,
            )
            files.enter_context(job.held())
            run = job.begin(files, resume, Workers(workers, scheduler), console.shows_bars())
        scores = job.finish(run)
    console.print_scores([scores])
