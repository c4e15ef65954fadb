"""Run the examples of the README and the manual, on small files of the names they use."""

import re
import shlex
import shutil
from contextlib import nullcontext
from glob import glob
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import mrlr_torch as mrlr
from docs.pictures import follow_tutorial
from mrlr_torch.cli import main
from mrlr_torch.corrections.base import of_views
from mrlr_torch.corrections.choice import CORRECTIONS
from mrlr_torch.jobs.settings import resolve
from mrlr_torch.methods import CATALOGUE

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    pattern = re.compile(rf"^```{language}\n(.*?)^```", re.M | re.S)
    pages = [page for page in PAGES if page.name != "tutorial.md"]
    return [(page.name, code) for page in pages for code in pattern.findall(page.read_text(encoding="utf-8"))]


def names(cases):
    return [name for name, _ in cases]


COMMANDS = [
    (page, line)
    for page, code in blocks("sh")
    for line in code.replace("\\\n", " ").splitlines()
    if line.startswith("mrlr ") and "$" not in line and not line.startswith("mrlr demo")  # see test_install
]


@pytest.fixture
def files(tmp_path, monkeypatch, hasty_motion, data_cache, request):
    from mrlr_torch.jobs import cluster

    def shared_workers(*_):
        with mock.patch.object(cluster, "start_local", start_local):
            return nullcontext(request.getfixturevalue("client"))

    start_local = cluster.start_local
    monkeypatch.setattr(cluster, "start_local", shared_workers)
    monkeypatch.chdir(tmp_path)
    views = mrlr.phantom.simulate(size=16, views=41, step_deg=4.5, window=41).sinogram[0].numpy() / 4
    angles = 4.5 * np.arange(41)
    for folder in ("scans", "projections", "demo"):
        Path(folder).mkdir()
    for name in ("scan.npz", "scans/a.npz", "scans/b.npz", "demo/scan.npz"):
        np.savez(name, sinogram=views, angles_deg=angles)
    scipy.io.savemat("scan.mat", {"sinogram": views, "angles_deg": angles})
    for number, view in enumerate(views):
        tifffile.imwrite(f"projections/{number}.tif", np.tile(view, (464, 1)))
    with h5py.File("large.h5", "w") as file:
        file["projections"], file["angles_deg"] = np.tile(views[:, None], (1, 404, 1)), angles
    shutil.copytree(ROOT / "configs", "configs")


@pytest.mark.parametrize(("page", "code"), blocks("python"), ids=names(blocks("python")))
def test_python(page, code, files):
    made = {"mrlr": mrlr, "__name__": "__main__"}
    of_views()  # imports the built-in corrections, which would otherwise be forgotten afterwards
    with mock.patch.dict(CATALOGUE), mock.patch.dict(CORRECTIONS):
        exec(compile(code, page, "exec"), made)
    results = [getattr(value, "image", value) for value in made.values()]
    assert all(value.isfinite().all() for value in results if hasattr(value, "grad_fn"))


@pytest.mark.parametrize(("page", "line"), COMMANDS, ids=names(COMMANDS))
def test_commands(page, line, files):
    words = [name for word in shlex.split(line, comments=True)[1:] for name in glob(word) or [word]]  # noqa: PTH207
    assert main(words) == 0


@pytest.mark.slow
@pytest.mark.long
def test_the_tutorial_shows_what_it_says(tmp_path, monkeypatch, hasty_motion, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    errors = (made := follow_tutorial())["errors"]
    assert np.nanmedian(np.abs(made["when"] - made["fills"])[np.isfinite(made["fills"])]) < 0.15
    table, pores = np.genfromtxt("saturation.csv", delimiter=",", names=True), np.load("pores.npy")
    true = [np.mean(made["fills"][pores == line["region"]] < line["time"]) for line in table]
    assert np.mean(np.abs(table["fraction"] - true) < 2 * table["fraction_standard_error"]) > 0.85
    assert np.median(table["fraction_standard_error"]) < 0.1
    assert max(window for window, error in errors.items() if error < 1.015 * min(errors.values())) == 8
    found = re.search(r"rotation axis at column ([\d.]+)", capsys.readouterr().err)
    assert float(found[1]) == pytest.approx(40.5, abs=0.3)
    assert Image.open("movie.gif").n_frames == 36


@pytest.mark.parametrize(("page", "code"), blocks("toml"))
def test_configs(page, code, tmp_path):
    (tmp_path / "config.toml").write_text(code)
    assert set(re.findall(r"^\w+", code, re.M)) <= set(resolve(tmp_path / "config.toml", {}).by_key())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
