import runpy
import sys
from unittest import mock

import pytest
import torch

import mrlr_torch as mrlr
from tests.examples import peers
from tests.operators.exact import distance


@pytest.fixture
def examples(request):
    return request.config.rootpath / "examples"


@pytest.mark.slow
def test_the_training_example_runs_in_miniature(examples, tmp_path):
    """Two scans teach nothing about unseen ones, so the gain is asked for on the training examples."""
    example = runpy.run_path(str(examples / "train_unrolled.py"))
    train = mock.Mock(wraps=example["train"])
    with mock.patch.dict(example["main"].__globals__, train=train):
        errors = example["main"](2, 12, 1, 24, tmp_path)
    for name, training in zip(("with_truth", "without_truth"), train.call_args_list, strict=True):
        assert 0.8 < errors[name] / errors["mrlr-tv"] < 1.2
        network = mrlr.load_network(tmp_path / f"{name}.npz")
        assert network.block[0].network.layers[-1].weight.any()
        seen, loss, _ = training.args
        scans, starts, judges = zip(*seen, strict=True)
        with torch.no_grad():
            gain = 1 - loss(network(scans, start=starts), judges) / loss(starts, judges)
        assert gain > 0.05  # about 0.08 is usual, and an untrained network is below 0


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
