"""The means and their error bars, against discs in closed form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

import mrlr_torch as mrlr
from mrlr_torch.measuring import tally
from mrlr_torch.measuring.clock import Clock
from mrlr_torch.measuring.regions import Boxes, Following
from mrlr_torch.methods.outcome import Outcome
from tests.measuring import discs


def measured(scan, regions=None, **settings):
    outcome = mrlr.run(scan, mrlr.Method(**discs.STRONG | settings))
    return mrlr.measure(outcome, discs.labels() if regions is None else regions, scan=scan)


def assert_honest(curves, least=0.6):
    z = np.concatenate([discs.deviations(each) for each in curves])
    assert np.mean(np.abs(z) < 2) >= 0.88
    assert least < np.sqrt(np.mean(z**2)) < 1.3


@pytest.mark.parametrize("stride", [8, 3])
def test_the_views_restore_a_change_that_the_prior_has_shrunk(stride):
    curves = [
        measured(
            discs.scan_of(*discs.views(seed), stride=stride),
            weight=1e-3,
            time_weight=2e-3,
        )
        for seed in range(3)
    ]
    assert np.mean([discs.slope(each, each.raw_mean) for each in curves]) < 0.9
    assert np.mean([discs.slope(each, each.mean) for each in curves]) == pytest.approx(1, abs=0.05)
    assert_honest(curves)
    assert [each.doubts for each in curves] == [()] * 3


def test_rays_of_little_weight_do_not_count():
    sinogram, angles = discs.views()
    weights = np.random.default_rng(1).choice([0, 1e-8, 50], sinogram.shape, p=[0.05, 0.05, 0.9])
    plain = measured(discs.scan_of(sinogram, angles))
    spoiled = discs.scan_of(sinogram + 3 * (weights < 1), angles, weights=weights)
    curves = measured(spoiled, weight=0.015, time_weight=0.15, corrections="none")
    assert_honest([curves], least=0.5)
    assert np.median(curves.standard_error / plain.standard_error) < 2


def test_noise_that_neighbouring_bins_share_is_in_the_error():
    curves = []
    for seed in range(3):
        sinogram, angles = discs.views(seed)
        shared = gaussian_filter1d(np.random.default_rng(9 + seed).normal(0, 0.06, sinogram.shape), 1.5)
        curves.append(measured(discs.scan_of(sinogram + shared, angles), corrections="none"))
    assert_honest(curves)


@pytest.mark.parametrize(("corrections", "grows"), [("none", True), ("auto", False)])
def test_a_drifting_beam_is_removed_or_in_the_error(corrections, grows):
    sinogram, angles = discs.views()
    steady = measured(discs.scan_of(sinogram, angles))
    drift = np.linspace(0, 0.1, len(angles))[:, None]
    curves = measured(discs.scan_of(sinogram + drift, angles), corrections=corrections)
    assert_honest([curves])
    assert (curves.standard_error[-1] > 2 * steady.standard_error[-1]).all() == grows


def test_a_sample_wider_than_the_view_widens_the_bars_and_is_named():
    curves = measured(discs.scan_of(*discs.views(host_radius=24)))
    assert np.mean(np.abs(discs.deviations(curves)) < 2) >= 0.9
    assert discs.slope(curves, curves.mean) == pytest.approx(1, abs=0.08)
    assert any("wider than the image" in doubt for doubt in curves.doubts)


def test_frames_that_lack_directions_are_named():
    assert any(
        "leave out 170°" in doubt for doubt in measured(discs.scan_of(*discs.views(step_deg=1.4))).doubts
    )


def test_the_error_grows_as_a_region_shrinks():
    boxes = ["14:24,14:24", "18:21,18:21", "19:20,19:20"]
    errors = np.median(measured(discs.scan_of(*discs.views()), boxes).standard_error, 0)
    assert errors[2] > 2 * errors[1] > 4 * errors[0]


def test_a_frame_without_views_has_no_error_bar():
    sinogram, angles = discs.views()
    weights = np.ones_like(sinogram)
    weights[40:48] = 0
    curves = measured(discs.scan_of(sinogram, angles, weights=weights))
    assert np.argwhere(np.isinf(curves.standard_error)).tolist() == [[5, 0], [5, 1]]
    assert np.array_equal(curves.mean[5], curves.raw_mean[5])
    assert any("region 1-2 in frame 5" in doubt for doubt in curves.doubts)


def test_labels_may_differ_in_each_frame():
    scan = discs.scan_of(*discs.views())
    labels = np.stack([discs.labels()] * discs.FRAMES)
    labels[3] = np.choose(labels[3], [0, 2, 1])
    labels[7][labels[7] == 2] = 0
    fixed, own = measured(scan), measured(scan, labels)
    expected = fixed.mean.copy()
    expected[3] = expected[3, ::-1]
    expected[7, 1] = np.nan
    np.testing.assert_allclose(own.mean, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["grains-twist-3d,size=16", "foam-grow-3d,size=16"])
def test_blocks_of_a_volume_give_the_curves_of_the_whole(name, monkeypatch):
    scan = mrlr.datasets.load(name)
    outcome = Outcome(0.9 * scan.reference, mrlr.Method(name="tv"))
    whole = mrlr.measure(outcome, "3:13,4:12,4:12", scan=scan)
    monkeypatch.setattr(tally, "available_memory", lambda: tally.BYTES_A_VALUE * 3000)
    assert len({slab for _, slab in tally._blocks(tally.Sight(scan.geometry), range(3, 13))}) > 1
    cut = mrlr.measure(outcome, "3:13,4:12,4:12", scan=scan)
    truth = scan.reference[:, 3:13, 4:12, 4:12].mean((1, 2, 3)).numpy()
    np.testing.assert_allclose(cut.raw_mean[:, 0], 0.9 * truth, rtol=1e-5)
    np.testing.assert_allclose(cut.mean[:, 0], truth, rtol=0.04)
    assert 0.6 < np.median(cut.standard_error / whole.standard_error) < 1.6


def test_regions_follow_a_displacement_through_the_slices():
    shape = (2, 12, 8, 8)
    moves = torch.zeros(2, 3, *shape[1:])
    moves[1] = torch.tensor([4.0, -1.0, 0.5]).view(3, 1, 1, 1)
    regions = Following(Boxes([np.s_[2:4, 3:5, 2:4]], shape), moves)
    expected = torch.zeros(shape[1:])
    expected[6:8, 2:4, 2:5] = torch.tensor([0.5, 1, 0.5])
    assert {2, 7} <= set(regions.slices)
    torch.testing.assert_close(
        regions.shares(1, range(1, 2), range(6, 9))[0], expected[6:9], atol=1e-5, rtol=0
    )


def test_a_region_that_follows_a_grain_keeps_its_mean():
    scan = mrlr.datasets.load("grains-turn,size=32").windows(8)
    outcome = replace(mrlr.run(scan), displacement=scan.displacement)
    grains = scan.reference[0] > 0.9 * scan.reference.max()
    followed, fixed = (mrlr.measure(outcome, grains, scan=scan, follow=f).mean[:, 0] for f in (True, False))
    assert np.ptp(followed) < 0.5 * np.ptp(fixed)


def test_a_parabola_in_time_is_interpolated_exactly():
    clock = Clock.of(discs.scan_of(*discs.views(), stride=2))
    frames = np.arange(4, len(clock.times) - 4)
    assert clock.step == 4
    course = (clock.times - 50) ** 2
    changes = (course[clock.neighbours(frames, side)] - course[frames] for side in (-1, 1))
    found = sum(
        share * change[:, None] for share, change in zip(clock.interpolation(frames), changes, strict=True)
    )
    exact = (clock.times[frames, None] + clock.offsets[frames] - 50) ** 2 - course[frames, None]
    np.testing.assert_allclose(found, exact, atol=1e-8)


def test_negative_ends_of_a_box_count_from_the_far_side():
    shape = (2, 8, 10)
    expected = torch.zeros(shape)
    expected[:, -3:, 2:-1] = 1
    assert Boxes([np.s_[-3:, 2:-1]], shape).shares(1, range(2), range(1)).equal(expected)
    with pytest.raises(mrlr.InputError, match="range -9:8"):
        Boxes([np.s_[-9:, :]], shape)
