"""Many reconstructions at once: plan the jobs, run them on a Dask cluster, and sum them up."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError, require_choice, require_count
from mrlr_torch.jobs.batch.plan import plan
from mrlr_torch.jobs.batch.summary import check_summary, write_summary
from mrlr_torch.jobs.batch.worker import BatchJob, Verdict
from mrlr_torch.jobs.options import BATCH_FORMATS, read_values

log = logging.getLogger(__name__)


def batch(
    sources: str | Path | Sequence[str | Path],
    folder: str | Path,
    settings: Mapping[str, Any] | None = None,
    *,
    config: str | Path | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    slices: bool = False,
    format: str = "npy",
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> dict[Path, Verdict]:
    """Do what `mrlr batch` does, and return the verdict on each output. A failed job raises nothing.

    Local workers are new processes, so a script calls this under `if __name__ == "__main__":`.

    Args:
        sources: The scans' files.
        folder: For the results and summary.csv.
        settings: By config key. They override the `config`.
        sweep: Values by config key. Each combination of them is a job.
        slices: A job for each detector row of one parallel-beam scan.
        format: npy, h5 or tif.
        workers: How many local ones. The default is one for each GPU, or else for each core.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        overwrite: Replace results that were made from other data or settings.
    """
    require_choice("format", format, BATCH_FORMATS)
    paths = [Path(sources)] if isinstance(sources, str | Path) else list(map(Path, sources))
    config, flags = None if config is None else Path(config), read_values(settings or {})
    jobs = plan(paths, Path(folder), format, sweep or {}, slices, config, flags)
    return Batch(jobs, Path(folder), workers, scheduler, overwrite).run()


@dataclass(frozen=True)
class Batch:
    """Jobs that are ready to run: Dask is there, and so is a folder that can take their summary."""

    jobs: Sequence[BatchJob]
    folder: Path
    workers: int | None
    scheduler: str | None
    overwrite: bool

    def __post_init__(self) -> None:
        if find_spec("distributed") is None:
            raise InputError('batches need Dask, the extra `batch`; run pip install "dask[distributed]"')
        if self.workers is not None:
            require_count("the number of workers", self.workers)
        self.folder.mkdir(parents=True, exist_ok=True)
        check_summary(self.summary, self.overwrite)

    @property
    def summary(self) -> Path:
        return self.folder / "summary.csv"

    def run(self) -> dict[Path, Verdict]:
        from mrlr_torch.jobs.batch import cluster

        jobs, verdicts = self.jobs, [Verdict("not run")] * len(self.jobs)
        connection = (
            cluster.connect(self.scheduler) if self.scheduler else cluster.start_local(jobs, self.workers)
        )
        with connection as client:
            try:
                for done, (number, verdict) in enumerate(cluster.run_jobs(client, jobs, self.overwrite), 1):
                    verdicts[number] = verdict
                    line = f"[{done}/{len(jobs)}] {jobs[number].output.name} {verdict.status}"
                    log.info("%s", f"{line}: {verdict.note}" if verdict.note else line)
            finally:
                write_summary(self.summary, jobs, verdicts)
        counts = sorted(Counter(verdict.status for verdict in verdicts).items())
        log.info("%s; see %s", ", ".join(f"{n} {status}" for status, n in counts), self.summary)
        return {job.output: verdict for job, verdict in zip(jobs, verdicts, strict=True)}
