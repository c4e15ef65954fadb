"""Plan many reconstructions, run them on a Dask cluster, and sum them up."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mrlr_torch.errors import require_choice
from mrlr_torch.jobs.batch.plan import plan, require_inputs_kept
from mrlr_torch.jobs.batch.summary import check_summary, write_summary
from mrlr_torch.jobs.batch.worker import BatchJob, Verdict
from mrlr_torch.jobs.options import BATCH_FORMATS, read_values
from mrlr_torch.jobs.workers import Workers, require_dask
from mrlr_torch.pipeline.checkpoints import stopping_on_signals
from mrlr_torch.pipeline.tasks import Task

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
    """Reconstruct many scans, settings or slices on Dask's workers, as `mrlr batch` does.

    Local workers are new processes, so a script calls this under `if __name__ == "__main__":`.

    Args:
        sources: The scans' files, or `dataset:NAME`.
        folder: The folder for the results and summary.csv.
        settings: Values by config key. They override the `config`.
        config: A file of settings for all jobs.
        sweep: Lists of values by config key. Each combination of them is a job.
        slices: Whether to make a job of each detector row of one parallel-beam scan.
        format: The results' format: "npy", "h5" or "tif".
        workers: The number of local workers. The default is one for each GPU, or else for each core.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        overwrite: Whether to replace results that were made from other data or settings.

    Returns:
        The verdict on each job, by its output's path. A failed job raises nothing, and its verdict says why.
    """
    require_choice("format", format, BATCH_FORMATS)
    paths = [Path(sources)] if isinstance(sources, str | Path) else list(map(Path, sources))
    config = None if config is None else Path(config)
    flags = read_values(settings or {})
    jobs = plan(paths, Path(folder), format, sweep or {}, slices, config, flags)
    return Batch(jobs, Path(folder), Workers(workers, scheduler), overwrite).run()


@dataclass(frozen=True)
class Batch:
    """A batch whose jobs are ready to run.

    Making one checks that Dask is installed, and makes a folder that can take the summary.
    """

    jobs: Sequence[BatchJob]
    folder: Path
    workers: Workers
    overwrite: bool

    def __post_init__(self) -> None:
        require_dask()
        self.folder.mkdir(parents=True, exist_ok=True)
        check_summary(self.summary, self.overwrite)
        if self.overwrite:
            require_inputs_kept(self.jobs, self.summary)

    @property
    def summary(self) -> Path:
        return self.folder / "summary.csv"

    def run(self) -> dict[Path, Verdict]:
        """Run the jobs, and return their verdicts. The summary is written even if the batch is stopped."""
        from mrlr_torch.jobs.cluster import run_tasks

        jobs = self.jobs
        verdicts = [Verdict("not run")] * len(self.jobs)
        devices = {job.settings.resources.device for job in jobs}
        attempts = [Task(job.output.name, replace(job, overwrite=self.overwrite).attempt) for job in jobs]
        with (
            stopping_on_signals(f"; see {self.summary}, and repeat the command to go on"),
            ExitStack() as stack,
        ):
            try:
                client = stack.enter_context(self.workers.client(len(jobs), devices))
            except KeyboardInterrupt:
                write_summary(self.summary, jobs, verdicts)
                raise
            stack.callback(write_summary, self.summary, jobs, verdicts)
            for done, (number, result) in enumerate(run_tasks(client, attempts), 1):
                verdict = result if isinstance(result, Verdict) else Verdict("failed", str(result))
                verdicts[number] = verdict
                line = f"[{done}/{len(jobs)}] {jobs[number].output.name} {verdict.status}"
                log.info("%s", f"{line}: {verdict.note}" if verdict.note else line)
        counts = sorted(Counter(verdict.status for verdict in verdicts).items())
        log.info("%s; see %s", ", ".join(f"{n} {status}" for status, n in counts), self.summary)
        return {job.output: verdict for job, verdict in zip(jobs, verdicts, strict=True)}
