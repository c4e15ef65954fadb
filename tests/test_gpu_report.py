"""`benchmarks/gpu.py` goes on after a step that raises, crashes or hangs. test_standin.py runs all of it."""

import os
import time
from time import monotonic

import pytest

from benchmarks import gpu

STEP = "tests.test_gpu_report.step"


def step(kind):
    """The workers of this test do this in place of the steps of `benchmarks.card`."""
    if kind == "raises":
        raise RuntimeError("CUDA error: an illegal memory access")
    if kind == "crashes":
        os._exit(1)
    time.sleep(60 if kind == "hangs" else 0)
    return os.getpid()


@pytest.fixture
def worker(monkeypatch):
    monkeypatch.setattr(gpu, "GRACE", 0.1)
    made = gpu.Worker(monotonic() + 300, 120)
    yield made
    made.stop()


@pytest.mark.parametrize(
    ("kind", "said"), [("raises", "illegal memory"), ("crashes", "crashed"), ("hangs", "no answer")]
)
def test_the_next_step_gets_a_new_process(kind, said, worker, monkeypatch):
    first = worker(STEP, "passes")
    assert worker(STEP, "passes") == first
    worker.ask(STEP, kind)
    worker.ask(STEP, "passes")
    with monkeypatch.context() as patch, pytest.raises(gpu.Failure, match=said):
        patch.setattr(worker, "longest", 0.5 if kind == "hangs" else 120)
        worker.answer()
    assert worker.answer() != first


def test_a_step_can_be_asked_of_a_process_that_has_already_crashed(worker):
    worker.ask(STEP, "crashes")
    worker.process.join()
    worker.ask(STEP, "passes")
    with pytest.raises(gpu.Failure, match="crashed"):
        worker.answer()
    assert worker.answer() == worker.process.pid


def test_nothing_begins_after_the_deadline(worker):
    worker.deadline = monotonic()
    with pytest.raises(gpu.Failure, match="out of time"):
        worker(STEP, "passes")
    assert worker.process is None
