"""Tasks run in turn, or on Dask."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.pipeline.tasks import Runner, in_turn

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Workers:
    """The work goes to so many local processes, or to a scheduler's.

    With neither, it stays in this process.
    """

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            require_count("the number of workers", self.count)
        if self.count and self.scheduler:
            raise InputError("a scheduler has its own workers; give either --workers or --scheduler")
        if self:
            require_dask()

    def __bool__(self) -> bool:
        return bool(self.count or self.scheduler)

    def client(self, tasks: int, devices: Collection[str | None]) -> AbstractContextManager["Client"]:
        """Give a client for so many tasks at a time, which ask for these devices."""
        from mrlr_torch.jobs import cluster

        cluster.release_gpu_cache()
        return (
            cluster.connect(self.scheduler)
            if self.scheduler
            else cluster.start_local(tasks, devices, self.count)
        )

    @contextmanager
    def started(self, tasks: int, device: str | None) -> Iterator[Runner]:
        """Yield what runs the tasks of a scan in pieces."""
        if not self:
            yield in_turn
            return
        from mrlr_torch.jobs import cluster

        with self.client(tasks, {device}) as client:
            yield partial(cluster.run_all, client)


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise InputError(
            'batches and workers need Dask, the extra `batch`; run pip install "dask[distributed]"'
        )
