import itertools
import os
import re
import signal
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import settings

from mrlr_torch.cli import main
from tests.cli.scans import write_scan

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="of each slow test run one case, or none if it has one"
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        first_cases, left_out = {}, []
        for item in items:
            if item.get_closest_marker("slow"):
                is_first = first_cases.setdefault(item.function, item) is item
                if not (is_first and hasattr(item, "callspec")):
                    left_out.append(item)
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]
    items.sort(key=lambda item: not item.get_closest_marker("long"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def data_cache(tmp_path, monkeypatch):
    """An empty folder for the data sets."""
    monkeypatch.setenv("MRLR_DATA", str(folder := tmp_path / "cache"))
    return folder


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def shared():
    """The folder of measured scans, which is not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("../shared/data is not here")
    return SHARED


@pytest.fixture
def hasty_motion(monkeypatch):
    """A motion fit of a few steps, for tests of what surrounds it."""
    from mrlr_torch.methods.motion.budget import STEPS

    for stage, count in (dict.fromkeys(STEPS, 2) | {"static": 8, "coarsest": 14}).items():
        monkeypatch.setitem(STEPS, stage, count)


@pytest.fixture(scope="session")
def client():
    """Of two local workers."""
    from mrlr_torch.jobs import cluster

    with mock.patch.dict(os.environ):  # Dask sets thread counts in it
        started = cluster.start_local(2, {"cpu"}, workers=2)
        client = started.__enter__()
    yield client
    started.__exit__(None, None, None)


@dataclass
class Reply:
    code: int
    out: str
    err: str

    def table(self):
        header, *rows = (line.split() for line in self.out.splitlines())
        return [dict(zip(header, row, strict=True)) for row in rows]

    def refusal(self, code=2):
        """The one line of a failed command. One that began to compute has named its device and hints."""
        line = re.sub(r"(?m)^mrlr: (running on|the views lie) .*\n", "", self.err) if code == 1 else self.err
        assert (self.code, self.out, line.count("\n")) == (code, "", 1), self.err
        return line


@pytest.fixture
def mrlr(capsys, tmp_path, monkeypatch):
    """Runs the command in a folder that holds scan.npz. Text is split at spaces, and paths are not."""
    monkeypatch.chdir(tmp_path)
    write_scan(tmp_path / "scan.npz")

    def call(*parts):
        code = main([word for part in parts for word in (part.split() if type(part) is str else [str(part)])])
        return Reply(code, *capsys.readouterr())

    return call


@pytest.fixture
def mri(tmp_path):
    rng = np.random.default_rng(0)
    images = np.outer(np.hanning(16), np.hanning(20)) * np.exp(0.5j) * np.linspace(1, 2, 4)[:, None, None]
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))
    mask = rng.random((4, 16, 1)) < 0.8
    mask[:, 6:11] = True
    np.savez(tmp_path / "mri.npz", kspace=(kspace * mask)[:, None], mask=mask, reference=images)
    return tmp_path / "mri.npz"


@pytest.fixture
def signal_at(monkeypatch):
    """Within this context, a signal arrives before a solve's nth snapshot."""
    from mrlr_torch.pipeline.checkpoints import Checkpoints

    @contextmanager
    def context(number, nth=1):
        offer, calls = Checkpoints._offer, itertools.count(1)

        def signal_first(self, snapshot):
            if next(calls) == nth:
                signal.raise_signal(number)
            offer(self, snapshot)

        with monkeypatch.context() as patch:
            patch.setattr(Checkpoints, "_offer", signal_first)
            yield

    return context
