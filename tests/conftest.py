import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import settings

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.get_closest_marker("long"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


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
    from mrlr_torch.methods.motion import fit

    monkeypatch.setattr(fit, "STEPS", dict.fromkeys(fit.STEPS, 2) | {"still": 8, "coarsest": 14})


@pytest.fixture(scope="session")
def client():
    """Of two local workers."""
    from mrlr_torch.jobs import cluster

    with mock.patch.dict(os.environ):  # Dask sets thread counts in it
        started = cluster.start_local(2, {"cpu"}, workers=2)
        client = started.__enter__()
    yield client
    started.__exit__(None, None, None)
