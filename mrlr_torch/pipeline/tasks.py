"""Tasks that any process can do, the runner that does them in turn, and their progress bar."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from time import monotonic
from typing import Any, NamedTuple

import torch
from tqdm.auto import tqdm

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    """A named piece of work, which runs without autograd. `cost` is its share of the progress bar."""

    name: str
    work: Callable[[], Any]
    cost: float = 0.0

    @torch.no_grad()
    def __call__(self) -> Any:
        return self.work()


class Pending(NamedTuple):
    """The part of a task that is left once it no longer needs its device.

    A task's work may return this in place of its result, which `finish` then gives.
    """

    finish: Callable[[], Any]


Done = Callable[[Task, Any], None]
"""A callback for each task as it ends, with its result. Calls come one at a time, on any thread."""

Runner = Callable[[Sequence[Task], Done], None]
"""A function that does tasks. It returns when all of them are done, and raises any failure."""


def in_turn(tasks: Sequence[Task], done: Done) -> None:
    """Do the tasks one after the other in the calling process. This function is the default `Runner`.

    A `Pending` task is finished on a thread while the next one runs. It is finished even if the next one
    fails or is stopped, so no solved piece is lost.
    """

    def finish(task: Task, pending: Pending) -> None:
        done(task, pending.finish())

    finishing: Future | None = None
    with ThreadPoolExecutor(1) as beside:
        for task in tasks:
            result = task()
            if finishing:
                finishing.result()
            if isinstance(result, Pending):
                finishing = beside.submit(finish, task, result)
            else:
                done(task, result)
            del result
    if finishing:
        finishing.result()


class Progress(tqdm):
    """A progress bar with the time left or, where it is not `shown`, a line of the log for each task."""

    def __init__(self, total: float, shown: bool) -> None:
        layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        super().__init__(total=total, disable=not shown, leave=False, smoothing=0, bar_format=layout)
        self.began = monotonic()
        self.done = 0.0
        self.left = total

    def expect(self, cost: float) -> None:
        """Count further work that is still to be done."""
        self.total += cost
        self.left += cost

    def skip(self, cost: float) -> None:
        """Count work that an earlier run has done."""
        self.left -= cost
        self._show(cost)

    def advance(self, name: str, cost: float) -> None:
        """Count a task that has just been done, and estimate the time left from this run's pace."""
        self.done += cost
        self.left -= cost
        seconds = monotonic() - self.began
        left = tqdm.format_interval(max(self.left, 0) * seconds / self.done) if self.done else "?"
        if self.disable:
            log.info("%s done, about %s left", name, left)
        else:
            self.set_postfix_str(f"{name} done, about {left} left")
        self._show(cost)

    def _show(self, cost: float) -> None:
        self.update(min(cost, self.total - self.n))
