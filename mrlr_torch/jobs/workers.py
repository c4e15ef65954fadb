"""The choice of where tasks run: in this process, or on Dask's workers."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING

from mrlr_torch.errors import InputError, require_count
from mrlr_torch.limits import require_within
from mrlr_torch.pipeline.tasks import Runner, in_turn

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Workers:
    """Where tasks run: on `count` local processes, or on the workers of the `scheduler` at an address.

    With neither, the object is false, and the work stays in this process.
    """

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            require_count("the number of workers", self.count)
            require_within("workers", self.count, "give fewer with --workers")
        if self.count and self.scheduler:
            raise InputError("a scheduler has its own workers; give either --workers or --scheduler")
        if self:
            require_dask()

    def __bool__(self) -> bool:
        return bool(self.count or self.scheduler)

    def client(self, tasks: int, devices: Collection[str | None]) -> AbstractContextManager["Client"]:
        """Return the context of a Dask client for this number of tasks, which ask for these devices."""
        from mrlr_torch.jobs import cluster

        cluster.release_gpu_cache()
        if self.scheduler:
            return cluster.connect(self.scheduler)
        return cluster.start_local(tasks, devices, self.count)

    @contextmanager
    def started(self, tasks: int, device: str | None) -> Iterator[Runner]:
        """Start any workers, and yield the `Runner` for the tasks of a scan in pieces."""
        if not self:
            yield in_turn
            return
        from mrlr_torch.jobs import cluster

        with self.client(tasks, {device}) as client:
            yield partial(cluster.run_all, client)


def require_dask() -> None:
    """Refuse work that needs Dask, if that is not installed."""
    if find_spec("distributed") is None:
        raise InputError(
            'batches and workers need Dask, the extra `batch`; run pip install "dask[distributed]"'
        )
