"""What the command does, a script does in a call."""

import signal
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

import mrlr_torch
from mrlr_torch import GLR, TV, InputError, Method, Projector, load, reconstruct
from mrlr_torch.corrections.zingers import Zingers
from mrlr_torch.io.write import read_result
from mrlr_torch.methods import CATALOGUE, method
from mrlr_torch.methods.footprint import TEMPORARIES
from mrlr_torch.pipeline.capacity import memory_needed
from tests.cli.scans import QUICK

METHOD = Method(weight=0.01, iterations=10)


@pytest.fixture
def scan(mrlr):
    return load("scan.npz").windows(12)


def test_a_method_is_added_in_one_place(mrlr, scan):
    with mock.patch.dict(CATALOGUE):

        @method(weights={"weight": 0.3, "time_weight": 1.0})
        def glr_steady(m):
            return GLR(m.weight) + TV(0, m.time_weight)

        assert "glr-steady" in mrlr("reconstruct --help").out
        assert "for glr-steady" in mrlr("info scan.npz --method glr-steady").out
        assert "has no tv_weight" in mrlr("info scan.npz --method glr-steady --tv-weight 1").refusal()
        assert mrlr("reconstruct scan.npz -o x.h5 --window 12 --method glr-steady --iterations 10").code == 0
    result = read_result("x.h5")
    prior = GLR(result.settings["weight"]) + TV(0, result.settings["time_weight"])
    assert_array_equal(
        result.image, reconstruct(Projector(scan.geometry), scan.sinogram, prior, iterations=10).image
    )


@pytest.mark.parametrize(
    ("settings", "more_duals", "larger_dual"),
    [({"shifts": 3}, 2, 2), ({"name": "ftvnnr"}, 2, 0), ({"name": "mrlr-llr", "shifts": 2}, 4, 1)],
)
def test_the_memory_estimate_follows_the_priors_terms(settings, more_duals, larger_dual, scan):
    plain, other = (
        memory_needed(scan, Method(weight=1, **changes), torch.device("cpu"), scan.sequence_shape)
        for changes in ({}, settings)
    )
    assert other - plain == 4 * 4 * 24 * 24 * (more_duals + TEMPORARIES * larger_dual)


def test_save_and_report_write_what_the_command_writes(mrlr, scan):
    mrlr("reconstruct scan.npz -o command.h5 --report", QUICK)
    outcome = mrlr_torch.run(scan, METHOD)
    mrlr_torch.save("script.h5", scan, outcome, settings={"window": 12})
    mrlr_torch.report("script.html", scan, outcome)
    ours, theirs = read_result("script.h5"), read_result("command.h5")
    assert_array_equal(ours.image, theirs.image)
    assert ours.settings.items() <= theirs.settings.items() and ours.history == theirs.history
    figures = [
        Path(f"{name}.html").read_text(encoding="utf-8").split("<section")[1:-1]
        for name in ("script", "command")
    ]
    assert figures[0] == figures[1]
    for write, name in ((mrlr_torch.save, "script.h5"), (mrlr_torch.report, "script.html")):
        with pytest.raises(InputError, match="the file exists"):
            write(name, scan, outcome)


def test_a_checkpoint_passes_between_a_script_and_the_command(mrlr, scan, monkeypatch, signal_at):
    path = Path("x.npy.checkpoint")

    def interrupt():
        with signal_at(signal.SIGINT), pytest.raises(KeyboardInterrupt):
            mrlr_torch.run(scan, METHOD, checkpoint=path)

    whole = mrlr_torch.run(scan, METHOD).image
    interrupt()
    assert "resuming" in mrlr("reconstruct scan.npz -o x.npy --resume", QUICK).err
    assert_array_equal(np.load("x.npy"), whole)
    interrupt()
    monkeypatch.setattr("mrlr_torch.methods.defaults.LARGE_PATCH", {2: 3})  # as after an upgrade
    assert torch.equal(mrlr_torch.run(scan, METHOD, checkpoint=path).image, whole)
    assert not path.exists()
    with signal_at(signal.SIGINT):
        assert mrlr("reconstruct scan.npz -o y.npy --patch 64", QUICK).code == 130
    with pytest.raises(InputError, match="made with other data"):
        mrlr_torch.run(
            replace(scan, sinogram=2 * scan.sinogram),
            replace(METHOD, patch=64),
            checkpoint="y.npy.checkpoint",
        )
    assert torch.equal(
        mrlr_torch.run(scan, replace(METHOD, patch=64), checkpoint="y.npy.checkpoint").image, whole
    )


def test_compare_estimates_the_flaws_once_and_mends_them_for_each_method(monkeypatch):
    clean = mrlr_torch.phantom.simulate(size=32, views=96, step_deg=23.0, window=24, noise=0.005)
    hits = torch.rand(clean.data.shape, generator=torch.Generator().manual_seed(0)) < 2e-3
    scan, calls = replace(clean, sinogram=clean.data + 2 * clean.data.max() * hits), []
    alone = [mrlr_torch.run(scan, mrlr_torch.Method(name=name)) for name in ("fbp", "tv")]
    assert all("zingers" in outcome.notes for outcome in alone)
    estimate = Zingers.estimate
    monkeypatch.setattr(Zingers, "estimate", lambda *given: calls.append(given) or estimate(*given))
    errors = [float((each.image - scan.reference).norm() / scan.reference.norm()) for each in alone]
    rows = mrlr_torch.compare(scan, ["fbp", "tv"])
    assert len(calls) == 1 and [float(row["error"]) for row in rows] == pytest.approx(errors, abs=1e-4)


def test_compare_is_what_the_command_prints_and_draws(mrlr, scan):
    printed = mrlr("compare scan.npz --methods fbp,llr", QUICK).table()
    settings = {"weight": 0.01, "iterations": 10, "device": "cpu"}
    from_file = mrlr_torch.compare("scan.npz", ["fbp", "llr"], settings | {"window": 12}, figure="ours.png")
    for rows in from_file, mrlr_torch.compare(scan, ["fbp", "llr"], settings):
        assert [row | {"seconds": ""} for row in rows] == [row | {"seconds": ""} for row in printed]
    assert Path("ours.png").read_bytes() == Path("comparison.png").read_bytes()
    for methods, more, message in [
        ("fbp", {}, "a list of names"),
        (["fbp"], {"window": 3}, "already loaded"),
    ]:
        with pytest.raises(InputError, match=message):
            mrlr_torch.compare(scan, methods, more)
