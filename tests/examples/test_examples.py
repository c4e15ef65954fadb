import runpy
import sys

import pytest
import torch

import mrlr_torch as mrlr
from tests.examples import peers
from tests.operators.exact import distance


@pytest.fixture
def examples(request):
    return request.config.rootpath / "examples"


@pytest.mark.slow
def test_the_refiner_learns_in_miniature(examples, tmp_path):
    """Two scans teach nothing about unseen ones, so the gain is asked for on one that it is trained on."""
    example = runpy.run_path(str(examples / "train_refiner.py"))
    seen = example["make_examples"](2, torch.device("cpu"), sizes=(16,))
    network = example["train"](seen[:1], steps=60)
    mrlr.save_network(path := tmp_path / "refiner.npz", network, after="mrlr-tv", factory=example["Refiner"])
    scan, first = seen[0]
    method = mrlr.Method(model=path, factory=f"{examples / 'train_refiner.py'}:Refiner", corrections="none")
    image = mrlr.run(scan, method).image
    assert distance(image, scan.reference) < 0.97 * distance(first, scan.reference)

    with torch.no_grad():
        in_another_unit = network(1e-3 * scan.data[None], scan.operator(), 1e-3 * first[None])[0]
    assert distance(in_another_unit, 1e-3 * image) < 1e-4
    with pytest.raises(mrlr.InputError, match="only 2D X-ray"):
        mrlr.run(mrlr.OperatorScan(mrlr.operators.Identity(), first), method)


def test_the_refiners_steps_explain_a_residual(examples):
    explaining = runpy.run_path(str(examples / "train_refiner.py"))["explaining"]
    scan = mrlr.datasets.load("gears", size=16)
    A = scan.operator()
    for gains in 1.0, A.whitening():
        assert distance(A(explaining(scan.data, A, gains)), scan.data) < 0.2
        assert explaining(0 * scan.data, A, gains).eq(0).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_radial_mri_beats_least_squares(examples, tmp_path, monkeypatch):
    pytest.importorskip("torchkbnufft")
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(examples / "radial_mri.py"))
    scan = example["simulate"](16, 4, 3)
    plain = mrlr.reconstruct(scan.operator(), scan.data, ray_weights=scan.ray_weights, iterations=30).image
    assert example["main"](16, 4, 3) < 0.7 * distance(plain, scan.reference)
    assert (tmp_path / "radial.html").exists()


def test_the_deepinv_example_says_what_it_lacks(examples, monkeypatch):
    monkeypatch.setitem(sys.modules, "deepinv", None)
    with pytest.raises(SystemExit, match="pip install deepinv"):
        runpy.run_path(str(examples / "with_deepinv.py"))


def test_deepinv_finds_our_minimiser(examples):
    peers.deepinv()
    example = runpy.run_path(str(examples / "with_deepinv.py"), run_name="__main__")
    scan, prior = example["scan"], mrlr.MRLR(0.02, patch=8)
    ours = mrlr.reconstruct(
        mrlr.Projector(scan.geometry), scan.sinogram, prior, nonnegative=False, tolerance=3e-5
    )
    assert distance(example["images"], ours.image) < 0.01


def test_the_benchmark_example_runs_in_miniature(examples):
    example = runpy.run_path(str(examples / "benchmark_a_prior.py"))
    assert set(example["SCANS"]) <= set(mrlr.datasets.names(public=False))
    rows = mrlr.benchmark("contrast-diffuse,size=16", example["METHODS"], {"corrections": "none"})
    assert len(rows) == 4 and rows[0]["error"] < 1.2 * min(row["error"] for row in rows)


@pytest.mark.slow
def test_the_primal_dual_network_learns(examples, tmp_path):
    before, after = runpy.run_path(str(examples / "learned_primal_dual.py"))["main"](40, 16, tmp_path)
    assert after < 0.9 * before
