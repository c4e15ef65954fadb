"""Every file that a run reads counts in its identity, by its content alone, and is safe from its output."""

import os
import shutil
import signal
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch

import mrlr_torch
from mrlr_torch import InputError, Method, save_network
from mrlr_torch.errors import Stopped
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.digests import digest_of_input, digests_of_layout
from mrlr_torch.io.read.layout import open_scan
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.jobs.batch.worker import BatchJob
from mrlr_torch.jobs.options import options, read_values
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.pipeline.settings import Settings
from mrlr_torch.store.atomic import atomic_write
from mrlr_torch.store.identity import differences
from mrlr_torch.store.records import read_record, write_record
from tests.cli.scans import ANGLES, SINOGRAM, write_scan

QUICK = {"window": 12, "method": "tv", "weight": 0.01, "iterations": 10, "corrections": "none"}
VIEWS = np.arange(len(ANGLES))
TAKE_A_FILE = [key for key, option in options().items() if "FILE" in option.about.get("metavar", "")]
RELEASED_NETWORK = Path(__file__).parents[1] / "release/0.3.0/network.npz"


@pytest.fixture(autouse=True)
def in_a_folder(mrlr):
    """The working folder is new, and holds scan.npz."""


def attempt(settings, source="scan.npz"):
    """The verdict on a job of a batch."""
    job = BatchJob(Path(source), resolve(None, read_values(QUICK | settings)), Path("out.npy"), "")
    return job.attempt()


def assert_noticed(change, settings, source="scan.npz"):
    """Assert that a batch skips its finished job until the `change`, and not after it."""
    first = attempt(settings, source)
    assert first.status == "done", first.note
    assert attempt(settings, source).status == "skipped"
    verdict = attempt(change() or settings, source)
    assert verdict.status == "failed" and "was made with" in verdict.note


class Activation(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(-x)


def network(function=torch.relu):
    return mrlr_torch.nn.Unrolled(iterations=1, block=Activation(function))


def still():
    return mrlr_torch.run(mrlr_torch.load("scan.npz"), Method(name="fbp", corrections="none")).image.numpy()[
        0
    ]


def content_for(key):
    """An array for an option, the scan that it suits, and the settings that make it count."""
    if key in ("flats", "darks"):
        write_scan(Path("counts.npz"), sinogram=1000 * np.exp(-SINOGRAM))
        return np.full((1, 24), 1000.0 if key == "flats" else 1.0), "counts.npz", {}
    if key == "coil_maps":
        return np.ones((1, 16, 20), "c8"), "mri.npz", {"window": None}
    if key == "phase":
        return VIEWS / 7.3 % 0.9, "scan.npz", {"window": None, "phases": 3}
    arrays = {"angles": ANGLES, "ray_weights": np.linspace(0.5, 0.9, 24), "before": still(), "after": still()}
    return arrays.get(key, VIEWS / 100), "scan.npz", {}


@pytest.mark.parametrize("key", sorted({*TAKE_A_FILE} - {"model"}))
def test_each_option_counts_by_the_data_that_its_file_links_to(key, mri):
    values, source, others = content_for(key)

    def write(factor):
        Path("target.h5").unlink(missing_ok=True)
        with h5py.File("target.h5", "w") as file:
            file["values"] = factor * values

    write(1)
    with h5py.File("link.h5", "w") as file:
        file["values"] = h5py.ExternalLink("target.h5", "values")
    settings = others | {key: "link.h5"}
    assert attempt(settings, source).status == "done"
    shutil.copy("link.h5", "renamed.h5")
    assert attempt(others | {key: "renamed.h5"}, source).status == "skipped"
    write(1.01)
    assert "was made with other" in attempt(settings, source).note
    for output in "link.h5", "target.h5":
        with pytest.raises(InputError, match="this is the input"):
            mrlr_torch.run_file(source, output, QUICK | settings, overwrite=True)


@pytest.mark.parametrize("name", ["times", "driving_signal"])
def test_what_the_scan_logs_with_its_views_counts(name):
    def write(factor):
        write_scan(Path("scan.npz"), **{name: factor * VIEWS})

    write(1.0)
    assert_noticed(lambda: write(60.0), {})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"exposure": 0.5}),
        ({"exposure": 0.5}, {"exposure": 1}),
        ({}, {"view_shifts": list(VIEWS / 100)}),
        ({"view_shifts": VIEWS / 100}, {"view_shifts": VIEWS / 99}),
        ({}, {"calibrate": "shifts"}),
        ({"calibrate": "speed"}, {"calibrate": "shifts,speed"}),
    ],
)
def test_the_options_of_the_stage_count(first, second):
    assert_noticed(lambda: second, first)


@pytest.mark.parametrize("change", [{"network": network(torch.tanh)}, {"after": "mrlr"}])
def test_a_model_counts_with_more_than_its_weights(change):
    usual = {"network": network(), "after": "tv", "overwrite": True}
    save_network("net.npz", **usual)
    assert_noticed(lambda: save_network("net.npz", **usual | change), {"model": "net.npz"})


def test_a_network_in_memory_is_the_same_after_it_has_run():
    settings = {"model": network()}
    assert_noticed(lambda: {"model": network(torch.tanh)}, settings)


def test_a_folder_counts_by_its_images_and_not_by_its_name():
    Path("dry").mkdir()
    for number, view in enumerate(SINOGRAM[:3]):
        tifffile.imwrite(f"dry/p{number}.tif", view[None])
    shutil.copytree("dry", "copy")
    assert digest_of_input("dry") == digest_of_input("copy")
    tifffile.imwrite("copy/p1.tif", 2 * SINOGRAM[1:2])
    assert digest_of_input("dry") != digest_of_input("copy")


def test_a_stopped_run_goes_on_only_with_the_same_times(signal_at):
    write_scan(Path("scan.npz"), times=VIEWS)
    with signal_at(signal.SIGTERM), pytest.raises(Stopped):
        mrlr_torch.run_file("scan.npz", "out.npy", QUICK)
    write_scan(Path("scan.npz"), times=60 * VIEWS)
    with pytest.raises(InputError, match="other times"):
        mrlr_torch.run_file("scan.npz", "out.npy", QUICK, resume=True)
    write_scan(Path("scan.npz"), times=VIEWS)
    mrlr_torch.run_file("scan.npz", "out.npy", QUICK, resume=True)
    assert not Path("out.npy.checkpoint").exists()


def test_a_new_option_counts_without_being_listed():
    @dataclass(frozen=True, kw_only=True)
    class Later(ReadOptions):
        gains: str | None = field(default=None, metadata={"metavar": "FILE"})
        lag: float | None = field(default=None, metadata={"metavar": "X"})

    Path("gains.txt").write_text("1 2")
    settings = Settings(Later(gains="gains.txt", lag=0.5))
    before = settings.identity()
    Path("gains.txt").write_text("1 3")
    after = Settings(Later(gains="gains.txt", lag=0.25)).identity()
    assert differences(before, after) == "lag 0.5 instead of 0.25, other gains"
    assert settings.input_files() == {Path("gains.txt")}
    assert differences(Settings().identity(), Settings(Later()).identity()) == ""
    with pytest.raises(InputError, match="lag 1e\\+30 is beyond"):
        Settings(Later(lag=1e30))


def test_a_new_field_of_a_recording_counts_without_being_listed():
    @dataclass(frozen=True, kw_only=True, eq=False)
    class Later(Recording):
        gains: np.ndarray

    def digests(gain):
        recording = Later(**vars(layout.recording), gains=np.r_[np.ones(2000), gain, np.ones(2000)])
        return digests_of_layout(replace(layout, recording=recording, parts=[]))

    with ExitStack() as files:
        layout = open_scan(Path("scan.npz"), ReadOptions(), files)
        assert digests(1) == digests(1) != digests(2)


def test_a_receipt_of_0_3_with_a_model_still_counts_and_is_completed():
    shutil.copy(RELEASED_NETWORK, "net.npz")
    write_scan(Path("scan.npz"), times=VIEWS)
    settings = {"model": "net.npz", "method": "auto"}
    assert attempt(settings).status == "done"
    path = Path(".receipts/out.npy.npz")
    receipt = read_record(path)
    identity = receipt["identity"]
    del identity["inputs"]
    identity["file"] = {key: identity["file"][key] for key in ("data", "geometry")}
    identity["method"]["model"] = "1f260e21414e0551cabfa50a99f7ccf4581a399fd421e1e2a4aebe5682743663"
    write_record(path, receipt)
    save_network("other.npz", network())
    assert "other model" in attempt(settings | {"model": "other.npz"}).note
    assert attempt(settings).status == "skipped"
    write_scan(Path("scan.npz"), times=60 * VIEWS)
    assert "other times" in attempt(settings).note


def test_a_receipt_of_0_3_counts_although_it_ignored_the_exposure_that_its_file_states():
    write_scan(Path("scan.npz"), exposure=1.0)
    assert attempt({"exposure": 0}).status == "done"
    assert "exposure" in attempt({}).note
    path = Path(".receipts/out.npy.npz")
    receipt = read_record(path)
    identity = receipt["identity"]
    del identity["inputs"], identity["reading"]["exposure"]
    identity["file"] = {key: identity["file"][key] for key in ("data", "geometry")}
    write_record(path, receipt)
    assert attempt({}).status == "skipped"


def test_no_command_writes_over_a_model(mrlr):
    names = "net.h5", "net.png", "scan.npy"
    for name in names:
        save_network(name, network())
    before = [Path(name).read_bytes() for name in names]
    commands = [
        "reconstruct scan.npz --model net.h5 -o net.h5",
        "compare scan.npz --model net.png -o net.png",
    ]
    for command in commands:
        assert "this is the input" in mrlr(command, "--window 12 --overwrite").refusal()
    with pytest.raises(InputError, match="this is the input"):
        mrlr_torch.run(mrlr_torch.load("scan.npz"), Method(model="net.h5"), checkpoint="net.h5")
    pytest.importorskip("distributed")
    assert "this is the input" in mrlr("batch scan.npz --model scan.npy -o . --overwrite").refusal()
    assert [Path(name).read_bytes() for name in names] == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_next_run_removes_what_a_killed_one_has_half_written(mrlr):
    for name in "out.npy", "another.npy":
        if (child := os.fork()) == 0:
            with atomic_write(name):
                os.kill(os.getpid(), signal.SIGKILL)
        os.waitpid(child, 0)
    assert len(list(Path().glob(".*"))) == 2
    assert mrlr("reconstruct scan.npz -o out.npy --method fbp --resume").code == 0
    assert [path.name.split(".")[1] for path in Path().glob(".*")] == ["another"]
