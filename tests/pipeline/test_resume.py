"""A long run survives signals and full disks."""

import re
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mrlr_torch.corrections.beam_intensity import Drift
from mrlr_torch.io import save
from mrlr_torch.io.write import read_result
from mrlr_torch.pipeline import checkpoints
from tests.cli.scans import ANGLES, COMMAND, QUICK, SINOGRAM, serial, wait_for, write_scan

resource = pytest.importorskip("resource")

CHECKPOINT = Path("x.npy.checkpoint")
PROGRESS = CHECKPOINT / "progress.npz"
RUN = f"reconstruct scan.npz -o x.npy {QUICK}"


@contextmanager
def files_up_to(size):
    """As on a full disk, a write fails part of the way."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def interrupted(mrlr, signal_at):
    """Runs the command, with SIGTERM arriving before its nth snapshot."""

    def call(arguments, nth=1):
        with signal_at(signal.SIGTERM, nth):
            reply = mrlr(arguments)
        assert reply.code == 128 + signal.SIGTERM
        return reply

    return call


@pytest.mark.slow
def test_a_process_killed_three_ways_ends_as_an_unbroken_one(mrlr):
    command = f"{RUN} --iterations 250 --tolerance 0 --resume"
    for number, code in [(signal.SIGINT, 130), (signal.SIGKILL, -9), (signal.SIGTERM, 143)]:
        old = PROGRESS.exists() and PROGRESS.stat().st_mtime_ns
        arguments = [*COMMAND, *command.split(), "--checkpoint-every", "0"]
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
            wait_for(lambda old=old: PROGRESS.exists() and PROGRESS.stat().st_mtime_ns != old)
            process.send_signal(number)
            said = process.stderr.read()
        assert process.returncode == code
        assert "Traceback" not in said
        assert number == signal.SIGKILL or "--resume goes on" in said
        assert not Path("x.npy").exists()
    assert "resuming" in mrlr(command).err
    assert_array_equal(np.load("x.npy"), serial(iterations=250, tolerance=0))
    assert not CHECKPOINT.exists()


@pytest.mark.parametrize(
    "flags",
    [
        "scan.npz --window 12 --weight auto",
        "scan.npz --window 12 --weight 0.01 --method lps",
        "scan.npz --window 12 --weight 0.01 --method llr --solver pdfp --shifts 2",
        "scan.npz --window 12 --weight 0.01 --method motion",
        "mri.npz --weight 0.01 --method mrlr-tv",
    ],
)
def test_each_kind_of_run_resumes_exactly(flags, mrlr, interrupted, mri, hasty_motion):
    command = f"reconstruct {flags} --iterations 30 --tolerance 0 --device cpu"
    mrlr(command, "-o whole.h5")
    interrupted(f"{command} -o broken.h5", nth=2)
    interrupted(f"{command} -o broken.h5 --resume", nth=2)
    assert mrlr(command, "-o broken.h5 --resume").code == 0
    whole, broken = read_result("whole.h5"), read_result("broken.h5")
    assert_array_equal(broken.image, whole.image)
    assert (broken.history, broken.settings) == (whole.history, whole.settings)


def test_a_refusal_says_that_another_release_may_have_read_the_file_differently(mrlr, interrupted):
    with mock.patch("mrlr_torch.pipeline.loading.__version__", "0.0.1"):
        interrupted(RUN)
    stored = {path: path.read_bytes() for path in PROGRESS.parent.iterdir()}
    assert "release" not in mrlr(RUN, "--resume --weight 0.02").refusal()
    write_scan(Path("scan.npz"), angles_deg=ANGLES + 1)
    assert "read the file differently, and can still finish it" in mrlr(RUN, "--resume").refusal()
    assert stored == {path: path.read_bytes() for path in PROGRESS.parent.iterdir()}


def test_a_checkpoint_serves_its_own_run_only(mrlr, interrupted):
    interrupted(RUN)
    content = PROGRESS.read_bytes()
    assert "go on with --resume, or delete it" in mrlr(RUN, "--overwrite").refusal()
    assert "weight 0.01 instead of 0.02" in mrlr(RUN, "--resume --weight 0.02").refusal()
    write_scan(Path("scan.npz"), 1.001)
    assert "made with other data;" in mrlr(RUN, "--resume").refusal()
    write_scan(Path("scan.npz"), angles_deg=ANGLES + 1)
    assert "made with other geometry;" in mrlr(RUN, "--resume").refusal()
    assert PROGRESS.read_bytes() == content

    write_scan(Path("scan.npz"), reference=np.ones((4, 24, 24)))
    content = (decisions := CHECKPOINT / "decisions.npz").read_bytes()
    decisions.write_bytes(content[:-100])
    assert "truncated or damaged" in mrlr(RUN, "--resume").refusal()
    decisions.write_bytes(content)
    assert mrlr(RUN, "--resume").code == 0


def test_a_checkpoint_that_does_not_fit_does_not_stop_the_run(mrlr):
    expected = serial()
    with files_up_to(12_000):
        reply = mrlr(RUN, "--checkpoint-every 0")
    assert "the checkpoint could not be written" in reply.err
    assert_array_equal(np.load("x.npy"), expected)


def test_a_full_disk_leaves_the_older_checkpoint(mrlr, interrupted):
    command, expected = f"{RUN} --iterations 20 --checkpoint-every 0 --resume", serial(iterations=20)
    interrupted(command)
    content = PROGRESS.read_bytes()
    with files_up_to(2000):
        reply = mrlr(command)
    assert reply.code == 1
    assert "the older one stays" in reply.err
    assert re.search(r"error: x.npy: File too large; make room, and --resume .*\n$", reply.err)
    assert sorted(Path().iterdir()) == [Path("scan.npz"), CHECKPOINT]
    assert PROGRESS.read_bytes() == content
    assert mrlr(command).code == 0
    assert_array_equal(np.load("x.npy"), expected)


def test_a_result_that_cannot_be_written_goes_to_the_temporary_folder(mrlr, monkeypatch, tmp_path):
    write = save.write_result

    def write_with_a_full_disk_here(path, *arguments, **options):
        with files_up_to(10**9 if path.is_absolute() else 100):
            write(path, *arguments, **options)

    monkeypatch.setattr(save, "write_result", write_with_a_full_disk_here)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = re.search("the result is in (.*) instead", mrlr(RUN).refusal(code=1))[1]
    assert_array_equal(np.load(Path(folder, "x.npy")), serial())


@pytest.mark.parametrize("cost", [0.5, 30])
def test_checkpoints_take_at_most_a_tenth_of_the_time(cost, monkeypatch):
    clock, saves = [0.0], []

    def save(*arguments, **records):
        saves.append(cost)
        clock[0] += cost

    monkeypatch.setattr(checkpoints, "monotonic", lambda: clock[0])
    keeper = checkpoints.Checkpoints(SimpleNamespace(save=save), seconds=1)
    snapshot = {"x": SimpleNamespace(nbytes=cost * checkpoints.SLOW_DISK)}
    for _ in range(5000):
        clock[0] += 0.4
        keeper._offer(snapshot)
        assert sum(saves) <= 0.1 * clock[0]
    assert sum(saves) > 0.08 * clock[0]


def test_estimates_and_their_warnings_are_kept(mrlr, interrupted, monkeypatch):
    """Another processor would round them otherwise."""
    sinogram = np.roll(SINOGRAM, 1, 1) + 0.1 * SINOGRAM.max() * np.random.default_rng(0).normal(size=(48, 24))
    write_scan(Path("scan.npz"), sinogram=sinogram + np.linspace(0, SINOGRAM.max() / 2, 48)[:, None])
    monkeypatch.setattr("mrlr_torch.corrections.centring.PRECISE", 0)
    monkeypatch.setattr("mrlr_torch.corrections.centring.SLIGHT", 0)
    command = f"reconstruct scan.npz {QUICK} --axis auto"
    whole = mrlr(command, "-o whole.h5")
    interrupted(f"{command} -o x.h5")
    monkeypatch.setattr("mrlr_torch.pipeline.geometry_fit.place_axis", lambda *arguments, **options: 1 / 0)
    monkeypatch.setattr(Drift, "estimate", lambda *arguments: 1 / 0)
    resumed = mrlr(command, "-o x.h5 --resume")
    assert "axis is uncertain" in whole.err and "axis is uncertain" in resumed.err
    assert read_result("x.h5").notes == read_result("whole.h5").notes and "drift" in read_result("x.h5").notes
    assert_array_equal(read_result("x.h5").image, read_result("whole.h5").image)
