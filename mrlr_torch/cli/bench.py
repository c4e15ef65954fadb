"""`mrlr bench` scores several methods on several scans."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mrlr_torch.cli import console
from mrlr_torch.jobs.benchmark import Benchmark
from mrlr_torch.jobs.workers import Workers

log = logging.getLogger(__name__)


def bench(
    sources: Sequence[str],
    output: Path,
    overwrite: bool,
    methods: Sequence[str],
    seeds: int,
    tune: bool,
    workers: int | None,
    scheduler: str | None,
    config: Path | None,
    flags: Mapping[str, Any],
) -> int:
    """Print the summary, and return 1 if a row has failed."""
    with console.checking():
        ready = Benchmark.of(
            sources,
            methods,
            config,
            flags,
            seeds=seeds,
            tune=tune,
            folder=output,
            workers=Workers(workers, scheduler),
            overwrite=overwrite,
        )
    table = ready.run()
    log.info("wrote the tables and figures into %s", output)
    print(table)
    return int(any(row["failure"] for row in table))
