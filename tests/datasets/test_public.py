"""Public data sets, fetched from a server of our own on the loopback."""

import hashlib
import json
import shutil
import socket
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import mrlr_torch as mrlr
from mrlr_torch.datasets import load, public
from tests.io import files
from tests.operators.exact import distance

pytest.importorskip("pooch")

ANGLES = np.arange(360.0)
VIEWS = files.disc_sinogram(ANGLES, bins=20)


def write_papers_file(path, **others):
    """State s has the value s, besides a mark at the top right."""
    states = np.zeros((16, 16, 1)) + np.arange(180)
    states[0, 15] = -1
    scipy.io.savemat(
        path, {"sinogram": VIEWS, "anglesRad": np.deg2rad(ANGLES), "obj": states, "eps": 0.03} | others
    )
    return path


@pytest.fixture
def served(tmp_path, monkeypatch, data_cache):
    """A folder that stands for both GitHub and Zenodo. It has a small paper's file and a small STEMPO."""
    root = tmp_path / "server"
    asked = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=root))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    for host in "GITHUB", "ZENODO":
        monkeypatch.setattr(public, host, f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")

    paper = public.PUBLIC["paper"]
    path = root / paper.file.repository / paper.file.commit / paper.file.path
    path.parent.mkdir(parents=True)
    blob = subprocess.check_output(["git", "hash-object", write_papers_file(path)], text=True).strip()
    monkeypatch.setitem(public.PUBLIC, "paper", replace(paper, file=replace(paper.file, blob=blob)))

    stempo = root / "records/8239013/files/stempo_cont360_2d_b8.mat"
    stempo.parent.mkdir(parents=True)
    lengths = {"distanceSourceOrigin": 400.0, "distanceSourceDetector": 550.0, "pixelSizePost": 0.4}
    scipy.io.savemat(
        stempo, {"CtData": {"type": "2D", "sinogram": VIEWS, "parameters": {"angles": ANGLES, **lengths}}}
    )
    (root / "api/records").mkdir(parents=True)
    listed = [{"key": stempo.name, "checksum": f"md5:{hashlib.md5(stempo.read_bytes()).hexdigest()}"}]
    (root / "api/records/8239013").write_text(json.dumps({"files": listed}))
    yield {"paper": path, "stempo": stempo, "asked": asked}
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("name", ["paper", "stempo"])
def test_a_file_is_fetched_once_and_checked_each_time(name, served, data_cache):
    scan = load(name)
    assert scan.sequence_shape[0] == 32 and "Heikkilä" in scan.metadata["credit"]
    assert distance(scan.sinogram[1], torch.tensor(VIEWS[11:30])) < 1e-6
    served["asked"].clear()
    assert torch.equal(mrlr.load(f"dataset:{name}").sinogram, scan.sinogram) and not served["asked"]

    with (data_cache / served[name].name).open("ab") as file:
        file.write(b"\0")
    with pytest.raises(mrlr.InputError, match="wrong checksum; delete it"):
        load(name)


@pytest.mark.parametrize("name", ["paper", "stempo"])
@pytest.mark.parametrize("fault", ["wrong checksum", "404", "no connection", "needs pooch"])
def test_a_failed_download_leaves_nothing_and_says_where_to_put_the_file(
    name, fault, served, data_cache, monkeypatch
):
    content = served[name].read_bytes()
    served[name].write_bytes(content[:-9])
    if fault == "404":
        served[name].unlink()
    elif fault == "needs pooch":
        monkeypatch.setitem(sys.modules, "pooch", None)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for host in ("GITHUB", "ZENODO") if fault == "no connection" else ():
            monkeypatch.setattr(public, host, f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(mrlr.InputError, match=fault) as refusal:
            load(name)
    place = data_cache / served[name].name
    assert f"put it at {place}" in str(refusal.value) and public.PUBLIC[name].file.url in str(refusal.value)
    assert not list(data_cache.glob("*.mat")) and not list(data_cache.glob("tmp*"))

    data_cache.mkdir(exist_ok=True)
    place.write_bytes(content)
    assert load(name).sequence_shape[0] == 32


def test_the_authors_file_needs_no_flags(request):
    command = request.getfixturevalue("mrlr")
    scan = mrlr.load(write_papers_file(Path("paper.mat")))
    assert scan.sinogram.shape == (1, 360, 20) and np.allclose(np.rad2deg(scan.geometry.angles_rad), ANGLES)
    truth = scan.windows(19, 11).reference
    assert truth[:3, 8, 8].tolist() == [4, 10, 15] and truth[0, 0, 15] == -1  # views 9, 20 and 31
    assert scan.windows(4).reference[0, 8, 8] == 0.5
    assert "error" in command("reconstruct paper.mat -o x.npy --window 19 --method fbp").table()[0]

    assert mrlr.load("paper.mat", angles="paper.mat:anglesRad", angle_unit="rad").sequence_shape == (
        1,
        20,
        20,
    )
    with pytest.raises(mrlr.InputError, match="no angles"):  # a fan beam must not pass for a parallel one
        mrlr.load(write_papers_file(Path("fan.mat"), source_origin=90.0))


def test_the_real_files_have_our_checksums(shared, data_cache):
    data_cache.mkdir()
    for path in shared / "gel/data_72.nxs", *shared.glob("paper/*.mat"):
        shutil.copy(path, data_cache)
    gel, six = load("gel"), mrlr.load(shared / "gel/six_views.npz")
    assert distance(gel.sinogram, six.sinogram) < 1e-6 and gel.sequence_shape == six.sequence_shape
    apart = gel.unused_views.geometry.angles_rad[:, :, None] - gel.geometry.angles_rad[:, None]
    assert apart.shape == (17, 66, 6) and np.cos(apart).max() < 0.999

    early = load("paper-early")
    misfits = [early.residual(early.operator()(x)) for x in (early.reference, early.reference.mT)]
    assert early.sequence_shape == (32, 256, 256) and misfits[0] < 0.15 < misfits[1]
