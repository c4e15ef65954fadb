"""Run tasks on Dask: the jobs of a batch, or the pieces of one scan."""

import gc
import logging
import math
import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import dask
import torch
from dask.system import CPU_COUNT
from distributed import (
    Client,
    Future,
    KilledWorker,
    Nanny,
    Scheduler,
    SpecCluster,
    WorkerPlugin,
    as_completed,
    secede,
)

from mrlr_torch.errors import InputError, collecting_warnings, explain
from mrlr_torch.pipeline.devices import CARD, SHARERS_VARIABLE
from mrlr_torch.pipeline.tasks import Done, Pending, Task

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"

MAX_WAITING_TASKS = 256
"""The most tasks that wait for a worker. There is a limit since each piece carries its scan's estimates."""

CONNECT_TIMEOUT_SECONDS = 10
"""The time within which a scheduler has to answer."""

RESTART_TIMEOUT = "1 hour"
"""A worker that died may take this long to come back.

Dask would give it up after 15 s, and importing torch takes longer on a busy machine or from a network's disk.
"""

_finishing = threading.Lock()
"""A worker finishes one task beside the next, and no more, so that their results cannot pile up in memory."""


class _OwnThreads(WorkerPlugin):
    """A plugin that gives torch the worker's share of the cores.

    A new process imports the calling script before it gets its environment. If that script imports torch,
    torch has by then read the single thread that Dask sets at first.
    """

    def setup(self, worker: object) -> None:
        torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))


@contextmanager
def connect(address: str) -> Iterator[Client]:
    """Yield a client of the scheduler at this address."""
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            log.info("waiting for workers to join %s", address)
        yield client


@contextmanager
def start_local(tasks: int, devices: Collection[str | None], workers: int | None) -> Iterator[Client]:
    """Start worker processes that take one job at a time, and are started again if they die."""
    environments = worker_environments(tasks, devices, workers)
    log.info("%d job(s) on %d local worker(s)", tasks, len(environments))
    scheduler = {
        "host": _LOOPBACK,
        "port": 0,
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
        "allowed_failures": 0,  # `run_tasks` tries again
    }
    worker = {
        "host": _LOOPBACK,
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
        "nthreads": 1,
        "plugins": [_OwnThreads()],
        "memory_limit": 0,  # Dask would pause a worker that only holds one large job
        "silence_logs": logging.CRITICAL,
    }
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": RESTART_TIMEOUT}),
        SpecCluster(
            {n: {"cls": Nanny, "options": worker | {"env": env}} for n, env in enumerate(environments)},
            {"cls": Scheduler, "options": scheduler},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def release_gpu_cache() -> None:
    """Free torch's idle cache on this process's GPUs, since the plan has counted on it for the workers."""
    gc.collect()
    torch.cuda.empty_cache()


def worker_environments(
    tasks: int, devices: Collection[str | None], workers: int | None
) -> list[dict[str, str]]:
    """Return the variables that give each worker its share of the cores and, if there are any, its GPU."""
    cores = min(CPU_COUNT, torch.get_num_threads())
    gpus = 0 if set(devices) == {"cpu"} else torch.cuda.device_count()
    if any(":" in (device or "") for device in devices):  # all workers may then use one card
        gpus = 1
    workers = min(workers or gpus or cores, tasks)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(max(1, cores // workers)))
    if not gpus:
        return [threads] * workers
    return [
        threads | {CARD: str(n % gpus), SHARERS_VARIABLE: str(math.ceil(workers / gpus))}
        for n in range(workers)
    ]


def run_tasks(client: Client, tasks: Sequence[Task]) -> Iterator[tuple[int, Any]]:
    """Yield the number of each task as it ends, and what it has returned or raised.

    Dask blames a worker's death on all the tasks that it held. Those run again at the end, one at a time.
    """

    def submit(number: int) -> Future:
        return client.submit(_call, tasks[number], pure=False)

    waiting = iter(range(len(tasks)))
    suspects = []
    numbers = {
        submit(number): number for number in islice(waiting, MAX_WAITING_TASKS + len(client.nthreads()))
    }
    ending = as_completed(list(numbers), loop=client.loop)
    for future in ending:
        for number in islice(waiting, 1):
            following = submit(number)
            numbers[following] = number
            ending.add(following)
        result = _result(future)
        if isinstance(result, KilledWorker):
            suspects.append(numbers[future])
        else:
            yield numbers[future], result
    for number in suspects:
        log.info("a worker died while it held %s, which now runs alone", tasks[number].name)
        result = _result(submit(number))
        if isinstance(result, KilledWorker):
            result = ChildProcessError("its worker died; is it short of memory?")
        yield number, result


def run_all(client: Client, tasks: Sequence[Task], done: Done) -> None:
    """Do the tasks on a client's workers, and log each of their warnings here, once.

    With its `client` bound, this function is a `Runner`.
    """
    said = set[str]()
    watched = [replace(task, work=partial(_with_warnings, task.work)) for task in tasks]
    for number, result in run_tasks(client, watched):
        if isinstance(result, Exception):
            raise ChildProcessError(f"{tasks[number].name}: {explain(result)}") from result
        value, warnings = result
        for warning in warnings:
            if warning not in said:
                log.warning("on a worker, %s", warning)
            said.add(warning)
        done(tasks[number], value)


def _with_warnings(work: Callable[[], Any]) -> tuple[Any, list[str]]:
    """Do all of a task's work, and return its result and its warnings.

    The worker takes its next task while this one is `Pending`.
    """
    with collecting_warnings() as warnings:
        result = work()
        if isinstance(result, Pending):
            with _finishing:
                secede()
                result = result.finish()
    return result, warnings


def _call(task: Task) -> Any:
    return task()


def _result(future: Future) -> Any:
    """Return what a task has returned, or the error that it has ended with, and release its future."""
    try:
        return future.result()
    except CancelledError as error:
        raise ConnectionError("the scheduler is gone; the same command goes on from here") from error
    except Exception as error:
        if isinstance(error, KilledWorker) or explain(error):
            return error
        return ChildProcessError(f"the worker cannot run it; has it the same mrlr-torch? ({error!r})")
    finally:
        future.release()
