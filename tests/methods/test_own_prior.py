"""Any prior is a method, with no registration."""

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.io.write import read_result
from mrlr_torch.methods import CATALOGUE
from mrlr_torch.operators import TimeDifference
from mrlr_torch.priors import Penalty
from tests.methods.own_networks import Pixelwise
from tests.operators.exact import distance
from tests.pipeline import scenes

PLAIN = {"corrections": "none"}


@pytest.fixture(scope="module")
def scan():
    return mrlr.phantom.simulate(size=24, views=48, window=8, step_deg=23.0)


def test_open_weights_are_searched_as_a_named_method_does(scan):
    known, prior, seen = dict(CATALOGUE), mrlr.TV("auto", "auto"), []
    own = mrlr.run(scan, prior, callback=lambda _: seen.append(known == CATALOGUE))
    named = mrlr.run(scan, "tv")
    assert (own.method.weight, own.method.time_weight) == (named.method.weight, named.method.time_weight)
    assert distance(own.image, named.image) < 1e-5 and seen and all(seen)
    assert mrlr.run(scan, own.method).image.equal(own.image)
    assert mrlr.run(scan, prior).image.equal(own.image)


def test_the_default_method_can_be_spelled_out(scan):
    prior = mrlr.MRLR("auto") + mrlr.TV("auto", "auto")
    assert distance(mrlr.run(scan, prior).image, mrlr.run(scan).image) < 0.01


def test_given_weights_stay_with_their_maps_and_factors(scan):
    prior = 2 * mrlr.TV(0.002 * torch.rand(24, 24), 0.004) + mrlr.MRLR([0.01, 0.02], levels=1, patch=4)
    outcome = mrlr.run(scan, mrlr.Method(prior=prior, **PLAIN))
    assert not outcome.verdicts
    by_hand = mrlr.reconstruct(scan.operator(), scan.data, prior, solver="staggered").image
    assert distance(outcome.image, by_hand) < 1e-4


def test_only_the_open_weight_is_searched_and_the_result_is_saved(scan, tmp_path):
    def prior(weight):
        return Penalty(Pixelwise(), TimeDifference(), 0.004) + mrlr.TV(weight)

    outcome = mrlr.run(scan, mrlr.Method(prior=prior("auto"), **PLAIN))
    assert outcome.method.time_weight == 0.004 and outcome.verdicts
    by_hand = mrlr.reconstruct(
        scan.operator(), scan.data, prior(outcome.method.weight), solver="staggered"
    ).image
    assert distance(outcome.image, by_hand) < 1e-3
    for factor in 0.1, 10:
        other = mrlr.reconstruct(scan.operator(), scan.data, prior(factor * outcome.method.weight)).image
        assert distance(outcome.image, scan.reference) < 1.1 * distance(other, scan.reference)
    mrlr.save(tmp_path / "result.h5", scan, outcome)
    mrlr.report(tmp_path / "result.html", scan, outcome)
    assert read_result(tmp_path / "result.h5").settings["prior"] == "Penalty + TV"


def test_a_checkpoint_belongs_to_its_prior(scan, tmp_path):
    def stop(_):
        raise KeyboardInterrupt

    def prior(patch):
        return mrlr.LLR("auto", patch) + mrlr.TV("auto")

    options = {"checkpoint": tmp_path / "checkpoint", "checkpoint_every": 0}
    with pytest.raises(KeyboardInterrupt):
        mrlr.run(scan, prior(4), callback=stop, **options)
    with pytest.raises(mrlr.InputError, match="other prior"):
        mrlr.run(scan, prior(6), **options)
    assert mrlr.run(scan, prior(4), **options).image.equal(mrlr.run(scan, prior(4)).image)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: mrlr.reconstruct(s.operator(), s.data, mrlr.TV("auto")), "only mrlr.run"),
        (lambda s: mrlr.run(s, mrlr.Denoiser(torch.nn.Identity(), "auto")), "as a number"),
        (lambda s: mrlr.run(s, mrlr.TV(0)), "above 0"),
        (lambda s: mrlr.Method(name="tv", prior=mrlr.TV()), "cannot go with"),
        (lambda s: mrlr.Method(prior=mrlr.TV(), tv_weight=1.0), "has no tv_weight"),
        (lambda s: mrlr.Method(prior=mrlr.TV(), weight_7=1.0), "has no weight_7"),
        (lambda s: mrlr.Method(name=mrlr.TV()), "as prior="),
        (lambda s: mrlr.run(s, mrlr.TV), "is a class"),
        (lambda s: mrlr.run(s, "tvv"), "tvv"),
        (lambda s: mrlr.run(s.data, "tv"), "takes one scan"),
        (lambda s: mrlr.run("scan.npz"), "mrlr.load"),
        (lambda s: mrlr.compare([s, s], ["tv"]), "list of files"),
        (lambda s: mrlr.compare(s, mrlr.TV()), "list of names"),
        (lambda s: mrlr.load(s), "list of files"),
        (lambda s: mrlr.reconstruct(s, mrlr.TV()), "scan.operator"),
        (lambda s: mrlr.reconstruct(s.operator(), s), "scan.data"),
        (lambda s: mrlr.save("r.h5", s, s.reference), "what mrlr.run returns"),
        (lambda s: mrlr.report("r.html", s.reference, s), "after the path"),
        (lambda s: mrlr.save_network(mrlr.nn.Unrolled(), "n.npz"), "a path and then a module"),
        (lambda s: Penalty(TimeDifference(), Pixelwise(), 1.0), "a Norm and then"),
        (lambda s: mrlr.nn.held_out_loss(s.reference, s.data), "list of one scan"),
    ],
)
def test_a_slip_is_named(call, cause, scan):
    with pytest.raises(mrlr.InputError, match=cause):
        call(scan)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [mrlr.TV("auto", 7e-4) + mrlr.LLR(4e-4, 4), "mrlr-reweighted", "tnn-tv"],
    ids=["own", "reweighted", "tnn"],
)
def test_pieces_are_as_good_as_the_whole(method, tmp_path, caplog):
    source = scenes.write(tmp_path / "scan.npz", scenes.scan("parallel"))
    weights = scenes.WEIGHTS if isinstance(method, str) else {}
    settings = PLAIN | weights | {"method": method}
    with caplog.at_level("INFO"):
        mrlr.run_file(source, tmp_path / "pieces.h5", settings | {"memory": "32MB"})
    pieces = read_result(tmp_path / "pieces.h5")
    mrlr.run_file(source, tmp_path / "whole.h5", settings | {"weight": pieces.settings["weight"]})
    whole = read_result(tmp_path / "whole.h5")
    assert "piece 2 of" in caplog.text and scenes.differences(pieces.image, whole.image)[0] < 0.03


@pytest.mark.slow
def test_a_batch_takes_a_prior(scan, tmp_path):
    mrlr.save_scan(tmp_path / "scan.npz", scan)
    prior = mrlr.TV("auto", "auto") + mrlr.LLR(0.01, 4)
    for status in "done", "skipped":
        (verdict,) = mrlr.batch(
            tmp_path / "scan.npz", tmp_path / "results", {"method": prior}, workers=1
        ).values()
        assert verdict.status == status
    image = torch.from_numpy(np.load(tmp_path / "results/scan.npy"))
    assert distance(image, mrlr.run(scan, prior).image) < 1e-3
