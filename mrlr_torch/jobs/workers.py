"""Where tasks run, in turn or on Dask, and how their progress and their interruption show."""

import logging
import signal
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from tqdm.auto import tqdm

from mrlr_torch.errors import InputError, Stopped, require_count

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger(__name__)


class Named(Protocol):
    """Something to call on a worker."""

    @property
    def name(self) -> str: ...

    def __call__(self) -> Any: ...


AnyTask = TypeVar("AnyTask", bound=Named)


@dataclass(frozen=True)
class Workers:
    """So many local processes, or those of a scheduler. With neither, `started` uses this process."""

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
        """For so many tasks at a time, which ask for these devices."""
        from mrlr_torch.jobs import cluster

        return (
            cluster.connect(self.scheduler)
            if self.scheduler
            else cluster.start_local(tasks, devices, self.count)
        )

    @contextmanager
    def started(
        self, tasks: int, devices: Collection[str | None]
    ) -> Iterator[Callable[[Sequence[Any]], Iterator[Any]]]:
        """A function that runs tasks, and yields each as it ends. One that fails raises."""
        if not self:
            yield _in_turn
            return
        from mrlr_torch.jobs import cluster

        with self.client(tasks, devices) as client:
            yield lambda tasks: cluster.run_all(client, tasks)


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise InputError(
            'batches and workers need Dask, the extra `batch`; run pip install "dask[distributed]"'
        )


def _in_turn(tasks: Sequence[AnyTask]) -> Iterator[AnyTask]:
    for task in tasks:
        task()
        yield task


class Progress(tqdm):
    """One bar with the time left or, where there is no terminal, a line of the log for each task."""

    def __init__(self, total: float, shown: bool) -> None:
        super().__init__(
            total=total,
            disable=not shown,
            leave=False,
            smoothing=0,
            bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}",
        )
        self.began, self.done, self.left = monotonic(), 0.0, total

    def skip(self, cost: float) -> None:
        """Count work that an earlier run has done."""
        self.left -= cost
        self._show(cost)

    def advance(self, name: str, cost: float) -> None:
        self.done, self.left = self.done + cost, self.left - cost
        left = (
            tqdm.format_interval(max(self.left, 0) * (monotonic() - self.began) / self.done)
            if self.done
            else "?"
        )
        if self.disable:
            log.info("%s done, about %s left", name, left)
        else:
            self.set_postfix_str(f"{name} done, about {left} left")
        self._show(cost)

    def _show(self, cost: float) -> None:
        self.update(min(cost, self.total - self.n))


@contextmanager
def stopping_on_signals(mend: str = "") -> Iterator[None]:
    """Let SIGTERM and Ctrl-C raise `Stopped`, so that what is to be done at the end is done."""

    def stop(number: int, frame: object) -> None:
        raise Stopped(number, f"stopped by {signal.Signals(number).name}{mend}")

    with handling_signals(stop):
        yield


@contextmanager
def handling_signals(handler: Callable[[int, object], None]) -> Iterator[None]:
    """For SIGINT and SIGTERM, which reach only the main thread."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    former = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, before in former.items():
            signal.signal(number, before)
