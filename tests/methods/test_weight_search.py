import math
from dataclasses import replace
from operator import lt

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrlr_torch as mrlr
from mrlr_torch.methods import journal, weight_search
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.line_search import descend, minimise
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.trials import Trials
from mrlr_torch.methods.validation import HeldOut, Score
from mrlr_torch.phantom import Phantom, simulate
from tests.measuring import discs
from tests.operators.exact import distance


@pytest.fixture(scope="module")
def scan():
    return simulate(Phantom(seed=21), size=32, views=120, step_deg=13, window=15, stride=10)


@pytest.mark.parametrize("cut_beforehand", [False, True])
def test_a_held_out_view_is_in_no_frame(scan, cut_beforehand):
    kept, held = (replace(scan, view_index=None) if cut_beforehand else scan).hold_out()
    kept, held = (set(scan.view_index[part.measured_views()].tolist()) for part in (kept, held))
    assert not kept & held
    assert kept | held == set(range(115))
    assert len(held) == 115 // 7


def test_mri_holds_out_whole_lines_but_not_the_centre():
    lines = (torch.rand(6, 1, 20) < 0.4) | (torch.arange(20) == 10)
    scan = mrlr.MRIScan(torch.ones(6, 2, 8, 20) + 0j, lines.expand(6, 8, 20), torch.ones(2, 8, 20) + 0j)
    kept, held = (part.mask for part in scan.hold_out())
    assert torch.equal(kept ^ held, lines) and held.any() and not held[..., 10].any()


@given(st.floats(-3, 3), st.floats(-1.4, 1.4))
def test_the_search_finds_the_bottom_of_a_bowl(a, b):
    calls, bottom = [], torch.tensor([a, b])
    found = minimise(
        lambda p: calls.append(p) or float((p - bottom).square().sum()), list(torch.eye(2)), 9, lt
    )
    torch.testing.assert_close(found, bottom, atol=1e-3, rtol=0)
    assert len(calls) <= 9


def test_a_weight_that_is_walked_twice_is_refined_once():
    bottom, directions = torch.tensor([0.4, 0.3]), [torch.ones(2), torch.eye(2)[1]]
    found = minimise(lambda p: float((p - bottom).square().sum()), directions, 9, lt)
    torch.testing.assert_close(found, torch.tensor([0.35, 0.3]))


def test_the_chosen_weight_is_near_the_best_of_a_sweep(scan):
    chosen = mrlr.run(replace(scan, reference=None), mrlr.Method(name="mrlr"))
    sweep = [mrlr.run(scan, mrlr.Method(weight=chosen.method.weight * 2**k)).image for k in range(-2, 3)]
    assert torch.equal(sweep[2], chosen.image)
    assert distance(chosen.image, scan.reference) < 1.05 * min(distance(x, scan.reference) for x in sweep)


def test_it_costs_at_most_twelve_solves_and_keeps_given_weights(scan, monkeypatch, caplog):
    calls, solve = [], journal.solve
    monkeypatch.setattr(journal, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    with caplog.at_level("INFO"):
        method = mrlr.run(scan, mrlr.Method(name="mrlr-tv", tv_weight=0.003, iterations=15)).method
    assert 4 <= len(calls) <= 12
    assert method.tv_weight == 0.003
    assert f"--weight {method.weight:g} --time-weight {method.time_weight:g}" in caplog.text


def test_the_weight_scales_with_the_data(scan):
    plain, scaled = (
        mrlr.run(replace(scan, sinogram=k * scan.sinogram), mrlr.Method(iterations=20)) for k in (1, 1e-4)
    )
    assert scaled.method.weight == pytest.approx(1e-4 * plain.method.weight, rel=0.02)


def test_too_few_views_still_give_a_weight(scan, caplog):
    assert mrlr.run(scan.regroup(torch.tensor([[0, 5, 9]]))).method.weight > 0
    assert "too little data" in caplog.text


def test_held_out_views_count_each_frequency_as_the_image_does():
    g = mrlr.ParallelBeam(angles_rad=torch.arange(90) * torch.pi / 90, bins=64, image_shape=(48, 48))
    x = torch.arange(48) - 23.5
    smooth = torch.exp(-(x**2 + x[:, None] ** 2) / 100)[None]
    scan = mrlr.Scan(mrlr.Projector(g)(smooth), g)
    slow, fast = (mrlr.Projector(g)(smooth * (1 + 0.1 * torch.cos(frequency * x))) for frequency in (0.5, 2))
    assert float(scan.image_residual(fast) / scan.image_residual(slow)) == pytest.approx(1, abs=0.2)
    assert scan.residual(fast) < 0.5 * scan.residual(slow)


def test_a_plateau_ends_the_walk():
    calls = []
    found = minimise(
        lambda p: calls.append(p) or 1 + 1e-4 * float(p) + float(p > 0),
        [torch.ones(1)],
        9,
        lambda new, old: new < 0.998 * old,
    )
    assert len(calls) == 3 and -0.5 <= found <= 0


def test_lps_keeps_its_low_rank_part_in_one_slow_turn():
    scan = simulate(Phantom(seed=23), size=32, views=120, step_deg=3, window=8)
    both, low_rank = (mrlr.run(scan, mrlr.Method(name=name, iterations=100)).image for name in ("lps", "glr"))
    assert distance(both, scan.reference) < 1.05 * distance(low_rank, scan.reference)


def errors_about(scan, method, key, factors):
    """The errors with factors on one weight of a method."""
    methods = (replace(method, **{key: factor * getattr(method, key)}) for factor in factors)
    return [distance(mrlr.run(scan, each).image, scan.reference) for each in methods]


def test_two_priors_within_a_frame_are_each_near_their_best():
    scan = simulate(Phantom(seed=32), size=48, step_deg=8, window=23, stride=22)
    chosen = mrlr.run(scan, mrlr.Method(name="ftvnnr", corrections="none"))
    for key in "weight", "tv_weight":
        others = errors_about(scan, chosen.method, key, (0.4, 2.5))
        assert distance(chosen.image, scan.reference) < 1.04 * min(others)


def test_a_valley_is_followed_round_after_round_and_no_point_is_scored_twice():
    calls = []

    def valley(p):
        calls.append(tuple(p.tolist()))
        return float(1 + (p[0] - 4) ** 2 + (p[1] - 4) ** 2 + 0.6 * (p[0] - 4) * (p[1] - 4))

    point, parabolas = descend(valley, list(torch.eye(2)), 40, lt)
    assert point.tolist() == [4, 4] and len(calls) == len(set(calls)) < 40
    assert [parabola.vertex for parabola in parabolas] == [0, 0]
    calls.clear()
    descend(valley, list(torch.eye(2)), 5, lt)
    assert len(calls) == 5


@pytest.mark.parametrize(("rise", "in_time"), [(0.05, 2.5**-0.2), (0.2, 2.5**-0.1), (1e-3, 1)])
def test_the_weight_in_time_is_the_lowest_that_ties_with_the_best(scan, monkeypatch, rise, in_time):
    """The error is a bowl about the first trial. Where it is flat, the views say nothing for a lower one."""
    first = {}

    def bowl(trials, weights):
        first.update(weights if not first else {})
        steps = [math.log(weights[key] / first[key], 2.5) for key in weights]
        return Score("", 1 + rise * sum(step**2 for step in steps))

    monkeypatch.setattr(Trials, "__call__", bowl)
    monkeypatch.setattr(weight_search, "doubt_about_frames", lambda trials: None)
    method = with_defaults(mrlr.Method(name="tv"), scan)
    chosen = weight_search.choose_weights(ProblemSetup(scan), method, journal.Journal(), False).method
    assert chosen.time_weight == pytest.approx(in_time * first["time_weight"], rel=0.01)
    assert chosen.weight == pytest.approx(1.55 * first["weight"], rel=0.01)

    first.clear()
    only_in_time = with_defaults(mrlr.Method(prior=mrlr.TV(1e-3, "auto")), scan)
    chosen = weight_search.choose_weights(ProblemSetup(scan), only_in_time, journal.Journal(), False).method
    assert chosen.weight == pytest.approx(in_time * first["weight"], rel=0.01)


def test_blurred_views_are_those_of_the_true_pixels_whatever_masked_rays_hold():
    sinogram, angles = discs.views(count=16)
    exact = discs.chords(angles, discs.SIZE, discs.CENTRE, discs.RADIUS)
    y, x = (np.mgrid[: 8 * discs.SIZE, : 8 * discs.SIZE] + 0.5) / 8 - discs.SIZE / 2
    inside = np.hypot(x - discs.CENTRE[0], -y - discs.CENTRE[1]) < discs.RADIUS
    pixels = torch.from_numpy(inside.reshape(discs.SIZE, 8, discs.SIZE, 8).mean((1, 3))).float()[None]
    held = HeldOut(discs.scan_of(exact, angles, window=16), "auto")
    assert held.blurred().score("", pixels).error < 0.6 * held.score("", pixels).error

    weights = np.ones_like(sinogram) * (np.arange(discs.SIZE) != 16)
    clean, spoilt = (
        HeldOut(discs.scan_of(values, angles, window=16, weights=weights), "auto").blurred().score("", pixels)
        for values in (exact, np.where(weights, exact, 1e3))
    )
    assert spoilt.error == pytest.approx(clean.error, rel=1e-3)


@pytest.mark.parametrize("from_pixels", [True, False])
def test_only_views_that_were_simulated_from_pixels_are_not_blurred(from_pixels, monkeypatch):
    scan = mrlr.load("dataset:grains-appear,size=48,seed=3")
    if from_pixels:
        exact = scan.operator()(scan.reference)
        scan = replace(scan, sinogram=exact + 2e-3 * exact.max() * torch.randn(exact.shape))
    method = mrlr.Method(corrections="none")
    error = distance(mrlr.run(scan, method).image, scan.reference)
    monkeypatch.setattr("mrlr_torch.methods.trials.USUAL_RELIEF", 1e-3 if from_pixels else 1e3)
    share = 0.5 if from_pixels else 0.95
    assert error < share * distance(mrlr.run(scan, method).image, scan.reference)


def beating(views_a_beat, count=140):
    """A disc that swells, and a speck beside it, in one sweep of 200° with given phases."""
    angles = np.deg2rad(200) * np.arange(count) / count
    phase = np.arange(count) / views_a_beat % 1
    swell = np.cos(2 * np.pi * phase)
    heart = np.concatenate(
        [discs.chords(a[None], 32, (2, 1), 5 + s) for a, s in zip(angles, swell, strict=True)]
    )
    rest = 1.5 * discs.chords(angles, 32, (0, 0), 14) + 4 * discs.chords(angles, 32, (-7, 6), 1.5)
    views = np.random.default_rng(0).normal(0.01 * (heart + rest), 0.004)
    scan = discs.scan_of(views, angles, window=count)
    return replace(scan, phase=torch.from_numpy(phase)[None].float()).phases(5)


@pytest.mark.parametrize(("views_a_beat", "length"), [(25, 9), (15, 5), (5, 1)])
def test_a_periodic_scan_holds_out_views_in_bunches_as_its_frames_have_them(views_a_beat, length):
    scan = beating(views_a_beat)
    kept, held = (set(scan.view_index[part.measured_views()].tolist()) for part in scan.hold_out())
    assert kept | held == set(range(140)) and not kept & held
    bunches = np.split(sorted(held), np.flatnonzero(np.diff(sorted(held)) > 1) + 1)
    assert np.median(list(map(len, bunches))) == pytest.approx(length, abs=1) and 10 <= len(held) <= 21


def test_many_clean_views_of_sharp_edges_do_not_ring(tmp_path):
    from tests.geometry.orbits import error, picture
    from tests.methods.insitu import Rock, scan_of

    scan, truth = scan_of(tmp_path, balls := Rock()(0), (1, 32, 32), 200), picture((1, 32, 32), balls=balls)
    ours, direct = (error(mrlr.run(scan, mrlr.Method(name=name)).image, truth) for name in ("auto", "fbp"))
    assert ours < 0.6 * direct


def test_priors_that_stand_in_for_each_other_are_searched_together(monkeypatch):
    """One weight at a time stalls in the valley between the two of `ftvnnr`."""
    scan, method = simulate(size=64, stride=11), mrlr.Method(name="ftvnnr", corrections="none")
    together = distance(mrlr.run(scan, method).image, scan.reference)
    monkeypatch.setattr(weight_search, "_leans_on_time", lambda *_: True)
    assert together < 0.9 * distance(mrlr.run(scan, method).image, scan.reference)
