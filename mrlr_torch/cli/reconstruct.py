"""`mrlr reconstruct`."""

import logging
from collections.abc import Mapping
from pathlib import Path
from time import perf_counter
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import discard
from mrlr_torch.jobs.job import Job
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.methods.scores import score, warn_unless_converged
from mrlr_torch.reports.page import check_page, write_page

log = logging.getLogger(__name__)


def reconstruct(
    source: Path,
    output: Path,
    overwrite: bool,
    report: str | bool | None,
    resume: bool,
    config: Path | None,
    flags: Mapping[str, Any],
) -> None:
    with console.checking():
        job = Job(source, resolve(config, flags), output)
        job.check_names(overwrite)
        page = Path(report) if isinstance(report, str) else output.with_suffix(".html")
        if report is not None:
            check_page(page, overwrite)
        if job.checkpoint.exists() and not resume:
            raise InputError(f"{job.checkpoint} holds an unfinished run; go on with --resume, or delete it")
        if resume and not job.checkpoint.exists():
            log.info("there is no %s, so the run starts from the beginning", job.checkpoint)
        run = job.prepare(job.read())

    start = perf_counter()
    scan, outcome = run.scan, run.run(console.shows_bars())
    seconds = perf_counter() - start
    job.write_or_rescue(scan, outcome, overwrite)
    discard(job.checkpoint)

    warn_unless_converged(outcome)
    scores = score(scan, outcome) | {"seconds": f"{seconds:.1f}"}
    log.info("wrote %s, of shape %s", output, scan.sequence_shape)
    console.print_table([list(scores), list(scores.values())])
    if report is not None:
        write_page(page, scan, outcome, job.record(), scores, overwrite)
        log.info("wrote %s", page)
