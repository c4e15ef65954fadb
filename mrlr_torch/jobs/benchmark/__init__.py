"""Run any methods on any scans under the same conditions, and score them against the truth."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.jobs.benchmark.case import Case
from mrlr_torch.jobs.benchmark.contenders import contenders_of
from mrlr_torch.jobs.benchmark.samples import samples_of
from mrlr_torch.jobs.benchmark.table import RECORDS, Table, check_folder
from mrlr_torch.jobs.options import read_values
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.jobs.workers import Workers
from mrlr_torch.limits import require_within
from mrlr_torch.pipeline.checkpoints import stopping_on_signals
from mrlr_torch.pipeline.tasks import Task
from mrlr_torch.store.atomic import locked
from mrlr_torch.store.records import Record

log = logging.getLogger(__name__)


def benchmark(
    scans: Any,
    methods: Any,
    settings: Mapping[str, Any] | None = None,
    *,
    config: str | Path | None = None,
    seeds: int | Sequence[int] = 1,
    tune: bool = False,
    folder: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> Table:
    """Run each method on each scan, and return their errors, times and memory.

    A method gets the scan without its ground truth. One that fails on a scan gets a row that says why, and
    a warning; the others go on.

    Args:
        scans: A list, or a dict by label. Each is the name of one of `datasets`, a file, a scan, or a
            function from a seed to a scan. Without a `reference`, a scan is scored on views that are held
            back from the methods.
        methods: A list, or a dict by label. Each is a method's name, a `Method`, a `Prior`, or a function
            from a scan to its frames, a `Result` or an `Outcome`. A prior runs as the built-in methods do,
            and the weight of each of its terms is searched for. A function that has the parameter `callback`
            gets one, which takes the frames so far or a `Result`.
        settings: Values by config key, for reading the scans and for the names and priors among the methods.
        config: A file of such settings, which `settings` override.
        seeds: How many seeds each generated scan is made with, or a list of them.
        tune: Whether to choose every method's weights against the truth, by the same search. The weights of
            a function are its parameters that are called `weight` or end in `_weight`, and have a number as
            their default.
        folder: A folder for the tables and the figures, which also keeps each finished row. A later call
            makes only the rows whose scan, method or code has changed.
        workers: The number of local processes that run the rows. A script then needs
            `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler, whose workers run the rows instead.
        overwrite: Whether to replace files in the folder that are not from an earlier benchmark.

    Returns:
        A `Table` with a row for each scan, seed and method.

    >>> import mrlr_torch as mrlr
    >>> table = mrlr.benchmark(["gears,size=24"], {"FBP": "fbp", "mine": mrlr.TV(1.0, 1.0)})
    >>> [row["method"] for row in sorted(table, key=lambda row: row["error"])]
    ['mine', 'FBP']
    """
    return Benchmark.of(
        scans,
        methods,
        None if config is None else Path(config),
        read_values(settings or {}),
        seeds=seeds,
        tune=tune,
        folder=None if folder is None else Path(folder),
        workers=Workers(workers, scheduler),
        overwrite=overwrite,
    ).run()


@dataclass(frozen=True)
class Benchmark:
    """A benchmark whose arguments have been checked, with a case for each row that is to be made."""

    cases: Sequence[Case]
    folder: Path | None
    workers: Workers

    @staticmethod
    def of(
        scans: Any,
        methods: Any,
        config: Path | None,
        flags: Mapping[str, Any],
        *,
        seeds: int | Sequence[int],
        tune: bool,
        folder: Path | None,
        workers: Workers,
        overwrite: bool,
    ) -> "Benchmark":
        """Check the arguments of `benchmark`, and list its rows."""
        if "method" in flags:
            raise InputError("a benchmark takes its methods as a list, so leave the setting method out")
        contenders = contenders_of(methods, config, flags)
        settings = resolve(config, flags)
        samples = samples_of(scans, _seeds(seeds), settings)
        if folder:
            check_folder(folder, [sample.label for sample in samples], overwrite)
        records = folder and folder.absolute() / RECORDS
        cases = [
            Case(sample, label, contender, tune, settings.resources.device, records)
            for sample in samples
            for label, contender in contenders.items()
        ]
        return Benchmark(cases, folder, workers)

    def run(self) -> Table:
        """Make the rows, and write the tables and the figures into any folder."""
        records: dict[int, Record] = {}
        with ExitStack() as stack:
            if self.folder:
                stack.enter_context(locked(self.folder / RECORDS))
                stack.enter_context(stopping_on_signals("; the same call goes on from the finished rows"))
            for number, record in self._ended(stack):
                records[number] = record
                _log_row(f"[{len(records)}/{len(self.cases)}] {self.cases[number].name}", record)
            table = Table([records[number] for number in range(len(self.cases))])
            if self.folder:
                table.write(self.folder, overwrite=True)
        return table

    def _ended(self, stack: ExitStack) -> Iterator[tuple[int, Record]]:
        """Yield the number and the record of each row as it ends."""
        if not self.workers:
            yield from enumerate(case.attempt() for case in self.cases)
            return
        from mrlr_torch.jobs.cluster import run_tasks

        client = stack.enter_context(self.workers.client(len(self.cases), {self.cases[0].device}))
        for number, result in run_tasks(client, [Task(case.name, case.attempt) for case in self.cases]):
            record = self.cases[number].failure(result) if isinstance(result, Exception) else result
            yield number, record


def _seeds(seeds: Any) -> list[int]:
    if isinstance(seeds, Integral) or not hasattr(seeds, "__iter__"):
        count = require_count("the number of seeds", seeds)
        require_within("seeds", count, "give fewer with --seeds")
        return list(range(count))
    listed = [require_count("a seed", seed, least=0) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"the seeds must be at least one, and all differ, but they are {listed}")
    return listed


def _log_row(name: str, record: Record) -> None:
    row = record["row"]
    if row["failure"]:
        log.warning("%s has failed: %s", name, row["failure"])
    else:
        kept = ", kept from an earlier run" if record.get("kept") else ""
        log.info("%s: error %.4f in %.1f s%s", name, row["error"], row["seconds"], kept)
