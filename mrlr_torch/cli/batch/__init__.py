"""`mrlr batch`: plan the jobs, run them on a Dask cluster, and sum them up."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.cli.batch.job import Verdict
from mrlr_torch.cli.batch.plan import plan
from mrlr_torch.cli.batch.summary import check_summary, write_summary
from mrlr_torch.errors import InputError, require_count

log = logging.getLogger(__name__)


def batch(
    sources: Sequence[Path],
    output: Path,
    overwrite: bool,
    suffix: str,
    sweeps: Sequence[str],
    slices: bool,
    workers: int | None,
    scheduler: str | None,
    config: Path | None,
    flags: Mapping[str, Any],
) -> int:
    if find_spec("distributed") is None:
        raise InputError('batches need Dask, the extra `batch`; run pip install "dask[distributed]"')
    from mrlr_torch.cli.batch import cluster

    with console.checking():
        if workers is not None:
            require_count("the number of workers", workers)
        jobs = plan(sources, output, suffix, sweeps, slices, config, flags)
        output.mkdir(parents=True, exist_ok=True)
        summary = output / "summary.csv"
        check_summary(summary, overwrite)

    verdicts = [Verdict("not run")] * len(jobs)
    with cluster.connect(scheduler) if scheduler else cluster.start_local(jobs, workers) as client:
        try:
            for done, (number, verdict) in enumerate(cluster.run_jobs(client, jobs, overwrite), 1):
                verdicts[number] = verdict
                line = f"[{done}/{len(jobs)}] {jobs[number].output.name} {verdict.status}"
                log.info("%s", f"{line}: {verdict.note}" if verdict.note else line)
        finally:
            write_summary(summary, jobs, verdicts)
    counts = Counter(verdict.status for verdict in verdicts)
    log.info("%s; see %s", ", ".join(f"{n} {status}" for status, n in sorted(counts.items())), summary)
    return 1 if counts["failed"] else 0
