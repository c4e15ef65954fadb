"""`mrlr batch`, with real schedulers and workers on loopback."""

import csv
import os
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import mrlr_torch
from mrlr_torch import fbp, load
from mrlr_torch.jobs.batch.plan import plan
from mrlr_torch.jobs.batch.worker import BatchJob
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.pipeline.devices import CARD, SHARERS_VARIABLE, choose_device
from mrlr_torch.pipeline.tasks import Task
from tests.cli.scans import QUICK, serial, wait_for, write_rows, write_scan

cluster = pytest.importorskip("mrlr_torch.jobs.cluster")
psutil = pytest.importorskip("psutil")

SETTINGS = resolve(None, {"window": 12, "weight": 0.01, "iterations": 10, "device": "cpu"})
JOB = BatchJob(Path("scan.npz"), SETTINGS, Path("x.npy"), "")


class Deadly(BatchJob):
    """Ends its worker as the kernel does when memory runs out."""

    @property
    def receipt(self):
        os._exit(1)


@pytest.fixture
def batch(mrlr, client):
    return lambda *arguments: mrlr("batch", *arguments, "-o out --scheduler", client.scheduler.address)


def summary():
    with Path("out/summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def statuses():
    return [row["status"] for row in summary()]


def test_the_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    hosts = {c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN}
    assert hosts == {"127.0.0.1"}
    assert list(client.nthreads().values()) == [1, 1]


def test_workers_share_the_cores_and_get_a_gpu_each(monkeypatch):
    monkeypatch.setattr(cluster, "CPU_COUNT", 8)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)

    def shares(jobs, workers=None):
        found = cluster.worker_environments(
            len(jobs), {job.settings.resources.device for job in jobs}, workers
        )
        return [(env["OMP_NUM_THREADS"], env.get(CARD), env.get(SHARERS_VARIABLE)) for env in found]

    anywhere = [replace(JOB, settings=resolve(None, {}))] * 9
    assert shares(anywhere) == [("4", "0", "1"), ("4", "1", "1")]
    assert shares(anywhere, workers=4) == [("2", "0", "2"), ("2", "1", "2")] * 2
    assert shares([JOB] * 9) == [("1", None, None)] * 8
    assert shares([JOB] * 2) == [("4", None, None)] * 2
    assert shares([JOB] * 9, workers=3) == [("2", None, None)] * 3


def test_a_worker_takes_its_own_gpu_even_if_cuda_is_in_use_already(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setenv(CARD, "1")
    assert [choose_device(None, "auto", name).index for name in ("cuda", "cuda:0")] == [1, 0]


def test_the_slurm_template_lets_a_fatal_job_kill_one_worker_at_a_time(request):
    dask = pytest.importorskip("dask")
    manual = (request.config.rootpath / "docs/batches.md").read_text(encoding="utf-8")
    exported = dict(re.findall(r"export (DASK_\w+)=(\w+)", manual.partition("\ndask scheduler")[0]))
    assert (
        dask.config.get("distributed.scheduler.allowed-failures", config=dask.config.collect_env(exported))
        == 0
    )


def test_many_scans_and_a_rerun(batch):
    scans = [write_scan(Path(name), n + 1) for n, name in enumerate(["a/s.npz", "b/s.npz", "=1+2.npz"])]
    Path("bad.npz").write_text("no scan")
    reply = batch(*scans, "bad.npz", QUICK)
    assert reply.code == 1
    assert "[4/4]" in reply.err
    assert statuses() == ["done", "done", "done", "failed"]
    assert summary()[2]["output"] == "'=1+2.npy"
    assert "did not converge" in summary()[0]["note"]
    assert summary()[3]["note"].startswith("bad.npz: the file is not")
    outputs = [Path("out", row["output"].lstrip("'")) for row in summary()]
    for scan, output in zip(scans, outputs, strict=False):
        assert_allclose(np.load(output), serial(scan), atol=1e-5)

    residual = summary()[0]["residual"]
    write_scan(Path("bad.npz"))
    write_scan(scans[1], 5)
    outputs[2].unlink()
    assert batch(*scans, "bad.npz", QUICK).code == 1
    assert statuses() == ["skipped", "failed", "done", "done"]
    assert "made with other data; --overwrite" in summary()[1]["note"]
    assert summary()[0]["residual"] == residual
    assert "did not converge" in summary()[0]["note"]
    assert batch(*scans, "bad.npz --overwrite", QUICK).code == 0
    assert statuses() == ["skipped", "done", "skipped", "skipped"]
    assert_allclose(np.load(outputs[1]), serial(scans[1]), atol=1e-5)


def test_only_a_jobs_own_result_is_skipped(mrlr, monkeypatch):
    write = BatchJob._write

    def fail_after_writing(*arguments):
        write(*arguments)
        raise ZeroDivisionError("a bug")

    with monkeypatch.context() as patch:
        patch.setattr(BatchJob, "_write", fail_after_writing)
        assert JOB.attempt().note == "ZeroDivisionError: a bug"
    assert [JOB.attempt().status for _ in range(2)] == ["done", "skipped"]
    other = replace(JOB, settings=replace(SETTINGS, method=replace(SETTINGS.method, iterations=5)))
    assert "iterations 10 instead of 5" in other.attempt().note
    JOB.output.write_text("another file")
    assert "is not as this batch left it" in JOB.attempt().note


@pytest.mark.slow
def test_a_sweep_on_a_cluster_of_its_own(mrlr):
    reply = mrlr("batch scan.npz -o out --workers 1 --sweep method=llr,tv --sweep weight=0,1;0,2", QUICK)
    assert (reply.code, reply.err.count("\n")) == (0, 6)  # a line a job, one before and one after
    assert summary()[1]["varied"] == "method=llr weight=0,2"
    assert_allclose(np.load("out/scan_method=tv_weight=0-1.npy"), serial(name="tv", weight=0.1), atol=1e-5)


def test_slices_share_the_axis_of_the_middle_row(batch):
    path = write_rows(Path("rows.h5"), rows=5)
    assert batch(path, "--slices --rows 1:4 --method fbp").err.count("found the rotation axis") == 1
    geometry = load(path, rows=2).geometry
    assert geometry.axis_offset_bins == pytest.approx(13.2 - 11.5, abs=0.3)
    assert [row["output"] for row in summary()] == [f"rows_rows=000{row}.npy" for row in (1, 2, 3)]
    assert_allclose(np.load("out/rows_rows=0003.npy"), fbp(geometry, load(path, rows=3).sinogram), atol=1e-5)

    jobs = plan([path], Path(), "npy", {}, True, None, {"binning": 2, "axis": 13.2})
    assert [(job.settings.reading.rows, job.settings.reading.axis) for job in jobs] == [
        (n, 13.2) for n in range(5)
    ]


def test_a_worker_killed_in_mid_job_changes_no_result(batch, client):
    command = (
        f"scan.npz {QUICK} --sweep weight=0.01,0.02,0.03 --iterations 150 --tolerance 0 --checkpoint-every 0"
    )
    pids = client.run(os.getpid)
    threads = client.submit(torch.get_num_threads).result()

    def kill():
        wait_for(lambda: len(list(Path().glob("out/*.checkpoint"))) == 2)
        psutil.Process(next(iter(pids.values()))).kill()

    with ThreadPoolExecutor() as pool:
        killing, reply = pool.submit(kill), batch(command)
    killing.result()
    assert "a worker died" in reply.err
    assert (reply.code, statuses()) == (0, ["done"] * 3)
    ours = torch.get_num_threads()
    torch.set_num_threads(threads)
    expected = {weight: serial(weight=weight, iterations=150, tolerance=0) for weight in (0.01, 0.02, 0.03)}
    torch.set_num_threads(ours)
    for weight, image in expected.items():
        assert_array_equal(np.load(f"out/scan_weight={weight}.npy"), image)
    assert not list(Path().glob("out/*.checkpoint"))


def test_a_job_that_kills_its_worker_fails_alone(mrlr, client, tmp_path):
    kinds = [Deadly, BatchJob, BatchJob, BatchJob]
    jobs = [kind(tmp_path / "scan.npz", SETTINGS, tmp_path / f"{n}.npy", "") for n, kind in enumerate(kinds)]
    verdicts = dict(cluster.run_tasks(client, [Task(job.output.name, job.attempt) for job in jobs]))
    assert [verdicts[n].status for n in range(1, 4)] == ["done"] * 3
    assert "its worker died" in str(verdicts[0])


@pytest.mark.slow
def test_a_worker_that_is_slow_to_start_again_is_not_given_up():
    impatient = cluster.dask.config.set({"distributed.deploy.lost-worker-timeout": "1 ms"})
    with mock.patch.dict(os.environ), impatient, cluster.start_local(1, {"cpu"}, workers=1) as client:
        with pytest.raises(cluster.KilledWorker):
            client.submit(os._exit, 1).result()
        assert client.submit(abs, -2).result(timeout=120) == 2


def test_sigterm_writes_the_summary(batch, monkeypatch):
    def stopped_after_one(client, tasks, run=cluster.run_tasks):
        yield from run(client, tasks[:1])
        os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(cluster, "run_tasks", stopped_after_one)
    assert batch("scan.npz --sweep weight=0.01,0.02", QUICK).code == 143
    assert statuses() == ["done", "not run"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("scan.npz --sweep wieght=1,2", "did you mean 'weight'"),
        ("scan.npz --sweep weight", "with its values"),
        ("scan.npz --sweep weight=1,-2", "must not be negative"),
        ("scan.npz --sweep weight=1,1", "2 jobs would write"),
        ("scan.npz --workers 0", "at least 1"),
        ("scan.npz --slices", "no detector rows"),
        ("rows.h5 --slices --rows 2:9", "row 8 is not on the detector"),
        ("rows.h5 --slices --source-origin 100 --origin-detector 50", "needs a parallel beam"),
        ("rows.h5 --format h5 -o .", "both an input and an output"),
        ("scan.npz -o .", "summary.csv: the file exists"),
    ],
)
def test_a_bad_plan_gets_one_line(arguments, message, mrlr):
    write_rows(Path("rows.h5"))
    Path("summary.csv").write_text("my,own,table")
    assert message in mrlr("batch -o out", arguments).refusal()


def test_without_dask(mrlr, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "dask[distributed]" in mrlr("batch scan.npz -o out").refusal()


def test_a_batch_from_python(mrlr, client):
    sweep, address = {"weight": [0.01, 0.02]}, client.scheduler.address
    settings = {"window": 12, "iterations": 10, "device": "cpu"}
    verdicts = mrlr_torch.batch(["scan.npz", "none.npz"], "out", settings, sweep=sweep, scheduler=address)
    assert [verdict.status for verdict in verdicts.values()] == ["done", "done", "failed", "failed"]
    assert_allclose(np.load(list(verdicts)[1]), serial(weight=0.02), atol=1e-5)
    with pytest.raises(mrlr_torch.InputError, match="did you mean 'window'"):
        mrlr_torch.batch("scan.npz", "out", {"windw": 12})
    with pytest.raises(mrlr_torch.InputError, match="needs a list of values"):
        mrlr_torch.batch("scan.npz", "out", sweep={"weight": 0.1})
