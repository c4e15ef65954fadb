"""Running jobs on Dask."""

import logging
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager

import torch
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, Nanny, Scheduler, SpecCluster, as_completed

from mrlr_torch.errors import InputError
from mrlr_torch.jobs.batch.worker import BatchJob, Verdict, attempt

log = logging.getLogger(__name__)

_LOOPBACK = "127.0.0.1"


@contextmanager
def connect(address: str) -> Iterator[Client]:
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            log.info("waiting for workers to join %s", address)
        yield client


@contextmanager
def start_local(jobs: Sequence[BatchJob], workers: int | None) -> Iterator[Client]:
    """Worker processes that take one job at a time, and are started again if they die."""
    environments = worker_environments(jobs, workers)
    log.info("%d job(s) on %d local worker(s)", len(jobs), len(environments))
    scheduler = {
        "host": _LOOPBACK,
        "port": 0,
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
        "allowed_failures": 0,  # `run_jobs` tries again
    }
    worker = {
        "host": _LOOPBACK,
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
        "nthreads": 1,
        "memory_limit": 0,  # Dask would pause a worker that only holds one large job
        "silence_logs": logging.CRITICAL,
    }
    with (
        SpecCluster(
            {n: {"cls": Nanny, "options": worker | {"env": env}} for n, env in enumerate(environments)},
            {"cls": Scheduler, "options": scheduler},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def worker_environments(jobs: Sequence[BatchJob], workers: int | None) -> list[dict[str, str]]:
    """The variables that give each worker its share of the cores and, if there are any, its GPU."""
    cores, devices = min(CPU_COUNT, torch.get_num_threads()), {job.settings.setup.device for job in jobs}
    count = 0 if devices == {"cpu"} else torch.cuda.device_count()
    gpus = (os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(count)))).split(",")[:count]
    if any(":" in (device or "") for device in devices):  # cuda:N must keep its number
        gpus, workers = [], workers or 1
    workers = min(workers or len(gpus) or cores, len(jobs))
    threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(max(1, cores // workers)))
    return [threads | ({"CUDA_VISIBLE_DEVICES": gpus[n % len(gpus)]} if gpus else {}) for n in range(workers)]


def run_jobs(client: Client, jobs: Sequence[BatchJob], overwrite: bool) -> Iterator[tuple[int, Verdict]]:
    """The number and the verdict of each job, as it ends.

    Dask blames a worker's death on all the jobs that it held. Those run again at the end, one at a time.
    """

    def submit(number: int) -> Future:
        return client.submit(attempt, jobs[number], overwrite, pure=False)

    numbers, suspects = {submit(number): number for number in range(len(jobs))}, []
    for future in as_completed(list(numbers), loop=client.loop):
        if verdict := _verdict(future):
            yield numbers[future], verdict
        else:
            suspects.append(numbers[future])
    for number in suspects:
        log.info("a worker died while it held %s, which now runs alone", jobs[number].output.name)
        yield number, _verdict(submit(number)) or Verdict("failed", "its worker died; is it short of memory?")


def _verdict(future: Future) -> Verdict | None:
    """None if the worker died."""
    try:
        return future.result()
    except KilledWorker:
        return None
    except CancelledError as error:
        raise ConnectionError("the scheduler is gone; the same command goes on from here") from error
    except Exception as error:
        return Verdict("failed", f"the worker cannot run it; has it the same mrlr-torch? ({error!r})")
    finally:
        future.release()
