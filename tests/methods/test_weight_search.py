from dataclasses import replace
from operator import lt

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrlr_torch as mrlr
from mrlr_torch.methods import journal
from mrlr_torch.methods.line_search import minimise
from mrlr_torch.phantom import Phantom, simulate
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


def test_it_costs_at_most_ten_solves_and_keeps_given_weights(scan, monkeypatch, caplog):
    calls, solve = [], journal.solve
    monkeypatch.setattr(journal, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    with caplog.at_level("INFO"):
        method = mrlr.run(scan, mrlr.Method(name="mrlr-tv", tv_weight=0.003, iterations=15)).method
    assert 4 <= len(calls) <= 10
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


@pytest.mark.slow
def test_two_priors_within_a_frame_are_traded_against_each_other(monkeypatch):
    scan = simulate(Phantom(seed=32), size=96, step_deg=8, window=23, stride=22)
    method = mrlr.Method(name="ftvnnr", corrections="none")
    traded = distance(mrlr.run(scan, method).image, scan.reference)
    monkeypatch.setattr("mrlr_torch.methods.weight_search.TRADE", torch.tensor([0.0, 1.0]))
    assert traded < 0.97 * distance(mrlr.run(scan, method).image, scan.reference)


def test_many_clean_views_of_sharp_edges_do_not_ring(tmp_path):
    from tests.geometry.orbits import error, picture
    from tests.methods.insitu import Rock, scan_of

    scan, truth = scan_of(tmp_path, balls := Rock()(0), (1, 32, 32), 200), picture((1, 32, 32), balls=balls)
    ours, direct = (error(mrlr.run(scan, mrlr.Method(name=name)).image, truth) for name in ("auto", "fbp"))
    assert ours < 0.6 * direct
