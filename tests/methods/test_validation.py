"""The paired test on held-out views, against SciPy and against the scatter of repeated scans."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mrlr_torch as mrlr
from mrlr_torch import save_scan
from mrlr_torch.io.write import read_result
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.validation import HeldOut, PairedTest, Score, scores_once, split, verdicts_in, wins
from mrlr_torch.phantom import simulate


def score(squares, name=""):
    squares = torch.as_tensor(squares, dtype=torch.float64)
    return Score(name, math.sqrt(squares.sum()), squares)


def pair(seed, gain=0.0, views=40, scatter=0.1):
    """Two candidates' squared errors. Most of each is the view's own noise, which they share."""
    random = np.random.default_rng(seed)
    shared = random.gamma(3, size=views)
    first, second = shared * np.exp(scatter * random.normal(size=(2, views)))
    return score((1 - gain) ** 2 * first, "new"), score(second, "old")


@pytest.mark.parametrize("seed", range(3))
def test_the_standard_error_is_that_of_a_paired_bootstrap(seed):
    challenger, incumbent = pair(seed, gain=0.2, views=200)
    test = PairedTest.of("", challenger, incumbent)
    bootstrap = stats.bootstrap(
        (challenger.by_view.numpy(), incumbent.by_view.numpy()),
        lambda new, old, axis: 1 - np.sqrt(new.sum(axis) / old.sum(axis)),
        paired=True,
        method="percentile",
        n_resamples=2000,
        random_state=seed,
    )
    assert test.gain == pytest.approx(0.2, abs=0.02)
    assert test.standard_error == pytest.approx(bootstrap.standard_error, rel=0.1)


def test_the_true_gain_lies_within_two_standard_errors():
    tests = [PairedTest.of("", *pair(seed, gain=0.05)) for seed in range(1000)]
    assert 0.91 < np.mean([abs(test.gain - 0.05) < 2 * test.standard_error for test in tests]) < 0.98


@given(st.integers(0, 1000), st.floats(-0.5, 0.5), st.floats(1e-6, 1e6))
def test_a_verdict_has_no_unit_and_at_most_one_side_wins(seed, gain, unit):
    challenger, incumbent = pair(seed, gain)
    test = PairedTest.of("", challenger, incumbent)
    scaled = PairedTest.of("", score(unit * challenger.by_view), score(unit * incumbent.by_view))
    assert (scaled.gain, scaled.standard_error) == pytest.approx((test.gain, test.standard_error), abs=1e-9)
    assert not (test.won and PairedTest.of("", incumbent, challenger).won)


def test_a_gain_that_one_view_makes_is_no_proof_where_the_same_gain_in_all_is():
    incumbent = score(np.ones(20))
    everywhere = score(np.full(20, 0.97))
    by_chance = score([0.0, 1.4, *np.ones(18)])
    assert everywhere.error == pytest.approx(by_chance.error)
    assert PairedTest.of("", everywhere, incumbent, needs_proof=True).won
    assert not PairedTest.of("", by_chance, incumbent, needs_proof=True).won
    assert PairedTest.of("", by_chance, incumbent).won
    assert not PairedTest.of("", everywhere, incumbent, margin=0.02).won


@pytest.mark.parametrize("errors", [(0.0, 0.0), (math.nan, 1.0), (1.0, math.nan), (math.inf, math.inf)])
def test_errors_that_are_undefined_prove_nothing(errors):
    test = PairedTest.of("", *(Score("", error) for error in errors))
    assert (test.gain, test.standard_error, test.won) == (0, None, False)


def test_a_journal_keeps_verdicts_and_scores_and_takes_bare_errors():
    journal = Journal()
    stored = scores_once(journal, "tried", ["a", "b"], lambda: pair(0, gain=0.1))
    assert wins(journal, "which", *stored)
    resumed = Journal(journal.finished())
    assert wins(resumed, "which", *scores_once(resumed, "tried", ["a", "b"], None))
    assert verdicts_in(resumed) == verdicts_in(journal) == [PairedTest.of("which", *stored)]

    bare = Journal({"done/tried": torch.tensor([0.9, 1.0])})
    test = PairedTest.of("", *scores_once(bare, "tried", ["a", "b"], None))
    assert test.won and test.standard_error is None


def scans():
    xray = mrlr.phantom.simulate(size=16, views=70, step_deg=23.0, window=14, stride=7)
    mask = torch.rand(6, 1, 12) < 0.6
    mri = mrlr.MRIScan(torch.randn(6, 2, 8, 12) * (1 + 1j), mask, torch.ones(2, 8, 12) + 0j)
    own = mrlr.OperatorScan(mrlr.operators.Identity(), torch.randn(4, 14, 8), view_axis=1)
    return {"X-ray": (xray, 70 // 7), "MRI": (mri, int((mask & ~mask.all(0)).sum()) // 7), "own": (own, 8)}


@pytest.mark.parametrize("kind", ["X-ray", "MRI", "own"])
def test_the_parts_of_a_score_are_the_held_out_views_and_sum_to_the_residual(kind):
    scan, count = scans()[kind]
    frames = torch.rand(scan.sequence_shape).to(scan.dtype)
    held = scan.hold_out()[1]
    predicted = held.operator()(frames)
    found = split(scan, "auto")[1].score("", frames)
    assert len(found.by_view) == count
    assert found.error == pytest.approx(float(held.image_residual(predicted)), rel=1e-4)
    unfiltered = HeldOut(held, "auto", ramp=False).score("", frames)
    assert unfiltered.error == pytest.approx(float(held.residual(predicted)), rel=1e-4)


def test_the_standard_error_is_the_scatter_over_scans_with_other_noise_and_other_held_out_views():
    clean = mrlr.phantom.simulate(size=24, views=210, step_deg=23.0, window=30, noise=0)
    truth = clean.reference
    blurred, shrunk = torch.nn.functional.avg_pool2d(truth, 3, 1, 1), 0.8 * truth
    tests = []
    for seed in range(60):
        noisy = replace(clean, sinogram=clean.data + 0.05 * clean.data.max() * torch.randn_like(clean.data))
        held = HeldOut(noisy.hold_out(seed)[1], "auto")
        tests.append(PairedTest.of("", held.score("", blurred), held.score("", shrunk)))
    stated = np.mean([test.standard_error for test in tests])
    assert 0.75 < stated / np.std([test.gain for test in tests]) < 1.5


def test_verdicts_are_in_the_outcome_the_result_and_the_report(mrlr):
    save_scan("long.npz", simulate(size=16, views=96, step_deg=23.0))
    assert mrlr("reconstruct long.npz --window auto --method tv --iterations 20 -o x.h5 --report").code == 0
    verdicts = read_result("x.h5").verdicts
    questions = {"the window", "the weights of tv", "whether to trust the frames of tv"}
    assert {verdict["question"] for verdict in verdicts} == questions
    page = Path("x.html").read_text(encoding="utf-8")
    for verdict in verdicts:
        assert verdict["standard_error"] > 0
        assert f"{verdict['gain']:+.2%} ± {verdict['standard_error']:.2%}" in page


def test_nothing_is_tested_where_nothing_is_open():
    scan = mrlr.phantom.simulate(size=16, views=32, window=8)
    assert mrlr.run(scan, mrlr.Method(weight=0.01, iterations=5)).verdicts == ()
