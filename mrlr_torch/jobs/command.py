"""`run_file`: all that `mrlr reconstruct` does, in one call."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import discard
from mrlr_torch.io.memory import PROGRAM, allowance, format_bytes
from mrlr_torch.jobs.job import Job
from mrlr_torch.jobs.large.run import InPieces
from mrlr_torch.jobs.options import read_values
from mrlr_torch.jobs.resumable import Resumable
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.jobs.workers import Workers
from mrlr_torch.methods.scores import score, warn_unless_converged
from mrlr_torch.reports.page import check_page, write_page

log = logging.getLogger(__name__)


def run_file(
    source: str | Path,
    output: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    config: str | Path | None = None,
    report: str | Path | bool = False,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> dict[str, str]:
    """Reconstruct from a file to a file as `mrlr reconstruct` does, in pieces if the scan is too large.

    Local workers are new processes, so a script that asks for them needs `if __name__ == "__main__":`.

    Args:
        output: Ends in .npy, .h5, .tif or .zarr.
        settings: By config key, such as `{"window": 19, "memory": "4GB"}`. They override the `config`.
        report: The name of an HTML page, or True for one beside the output.
        resume: Go on from `OUTPUT.checkpoint`, if there is one.
        overwrite: Replace files that exist.
        workers: Solve the pieces in so many local processes.
        scheduler: The address of a Dask scheduler, whose workers solve them instead.
        progress: Show progress bars.

    Returns:
        The row of scores that the command prints.
    """
    job = Job(
        Path(source),
        resolve(None if config is None else Path(config), read_values(settings or {})),
        Path(output),
    )
    with ExitStack() as files:
        return Ready.check(job, report, resume, overwrite, Workers(workers, scheduler), files).finish(
            progress
        )


@dataclass(frozen=True)
class Ready:
    """A job that has passed every check that can be made before the long work."""

    job: Job
    run: Resumable | InPieces
    page: Path | None
    overwrite: bool

    @staticmethod
    def check(
        job: Job, report: str | Path | bool, resume: bool, overwrite: bool, workers: Workers, files: ExitStack
    ) -> "Ready":
        """It can be finished until `files` is closed."""
        job.check_names(overwrite)
        page = (
            None if report is False else job.output.with_suffix(".html") if report is True else Path(report)
        )
        if page:
            check_page(page, overwrite)
        if job.checkpoint.exists() and not resume:
            raise InputError(f"{job.checkpoint} holds an unfinished run; go on with --resume, or delete it")
        if resume and not job.checkpoint.exists():
            log.info("there is no %s, so the run starts from the beginning", job.checkpoint)
        run = job.prepare(job.read(files, sharers=workers.count or 1), workers)
        if (limit := job.settings.setup.memory_limit()) and allowance() + PROGRAM > 1.001 * limit:
            sizes = format_bytes(PROGRAM), format_bytes(limit), format_bytes(allowance())
            log.warning(
                "the program itself takes up to %s, so it may exceed %s; the work is held to %s", *sizes
            )
        return Ready(job, run, page, overwrite)

    def finish(self, progress: bool) -> dict[str, str]:
        """Solve, write the result and any report, and return the scores."""
        job, start = self.job, perf_counter()
        scan, outcome = self.run.scan, self.run.run(progress)
        seconds = perf_counter() - start
        job.write_or_rescue(scan, outcome, self.overwrite)
        try:  # a large image is read from the checkpoint
            warn_unless_converged(outcome)
            log.info("wrote %s, of shape %s", job.output, scan.sequence_shape)
            scores = score(scan, outcome) | {"seconds": f"{seconds:.1f}"}
            if self.page:
                write_page(self.page, scan, outcome, job.record(), scores, self.overwrite)
                log.info("wrote %s", self.page)
        finally:
            discard(job.checkpoint)
        return scores
