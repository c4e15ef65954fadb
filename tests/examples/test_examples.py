import runpy

import pytest

import mrlr_torch as mrlr
from tests.examples import peers
from tests.operators.exact import distance


@pytest.fixture
def examples(request):
    return request.config.rootpath / "examples"


def test_the_training_example_runs_in_miniature(examples, capsys):
    tuned, learned = runpy.run_path(str(examples / "train_unrolled.py"))["main"](
        phantoms=2, steps=12, rounds=1
    )
    assert 0 < learned < 0.5
    assert 0 < tuned < 0.5
    assert "2 unseen phantoms after 10 iterations" in capsys.readouterr().out


def test_deepinv_finds_our_minimiser(examples):
    peers.deepinv()
    example = runpy.run_path(str(examples / "with_deepinv.py"), run_name="__main__")
    scan, prior = example["scan"], mrlr.MRLR(0.02, patch=8)
    ours = mrlr.reconstruct(
        mrlr.Projector(scan.geometry), scan.sinogram, prior, nonnegative=False, tolerance=3e-5
    )
    assert distance(example["images"], ours.image) < 0.01
