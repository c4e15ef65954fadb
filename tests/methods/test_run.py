from dataclasses import replace

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.methods.journal import Journal
from mrlr_torch.phantom import Phantom, simulate
from tests.corrections.scenes import body, scan_of
from tests.operators.exact import distance
from tests.solvers.histories import untimed


@pytest.fixture(scope="module")
def scan():
    return simulate(size=24, views=72, step_deg=37, window=8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mrlr", "llr", "glr", "lps", "ftvnnr", "tv", "mrlr-tv", "mrlr-llr"])
def test_every_method_beats_filtered_back_projection(scan, name, device):
    ours, baseline = (
        mrlr.run(scan.to(device), mrlr.Method(name=n, iterations=40)).image for n in (name, "fbp")
    )
    assert distance(ours.cpu(), scan.reference) < 0.8 * distance(baseline.cpu(), scan.reference)


def test_the_default_is_mrlr_tv_unless_a_weight_is_given(scan):
    methods = [mrlr.Method(iterations=5), mrlr.Method(iterations=5, weight=0.1)]
    assert [mrlr.run(scan, method).method.name for method in methods] == ["mrlr-tv", "mrlr"]


def test_volumes_need_nothing_but_their_geometry():
    scan = simulate(size=16, beam="cone", views=48, step_deg=37, views_a_state=8, window=8, noise=0.01)
    ours, baseline = (mrlr.run(scan, m).image for m in (mrlr.Method(weight=0.01), mrlr.Method(name="fbp")))
    assert distance(ours, scan.reference) < 0.7 * distance(baseline, scan.reference)


@pytest.mark.slow
def test_mri_beats_zero_filling():
    truth = (
        Phantom(translation=0, deformation=0, rotation=0, contrast=1).frames(torch.linspace(0, 1, 8), 24) * 1j
    )
    maps = (
        torch.exp(1j * torch.arange(2).view(2, 1, 1) * torch.linspace(-2, 2, 24)).expand(2, 24, 24) / 2**0.5
    )
    mask = (torch.rand(8, 1, 24) < 0.25) | (torch.arange(24) // 2 == 6)
    A = mrlr.CartesianMRI(maps, mask)
    kspace = A(truth) + 0.005 * torch.randn(8, 2, 24, 24, dtype=torch.complex64)
    outcome = mrlr.run(mrlr.MRIScan(kspace, mask, maps), mrlr.Method(iterations=40))
    assert outcome.method.name == "mrlr-llr"
    assert distance(outcome.image, truth) < 0.4 * distance(A.H(kspace), truth)


def test_weight_scale_equals_scaling_the_data_and_measuring_in_pixels(scan):
    in_mm = replace(scan, geometry=replace(scan.geometry, pixel_size=0.3, detector_pixel=0.3))
    method = mrlr.Method(name="ftvnnr", weight=5.0, tv_weight=0.2, iterations=20)
    ours = mrlr.run(in_mm, replace(method, weight_scale=100)).image
    assert (
        distance(ours * 0.3 * 100, mrlr.run(replace(scan, sinogram=100 * scan.sinogram), method).image) < 1e-3
    )


def test_a_run_resumes_exactly_from_any_snapshot(scan, hasty_motion):
    snapshots, method = [], mrlr.Method(name="motion", iterations=12)
    whole = mrlr.run(scan, method, journal=Journal(offer=snapshots.append))
    for snapshot in snapshots[1], snapshots[len(snapshots) // 2], snapshots[-1]:
        resumed = mrlr.run(scan, method, journal=Journal(snapshot))
        assert torch.equal(resumed.image, whole.image)
        assert (untimed(resumed), resumed.method) == (untimed(whole), whole.method)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "mrlr_tv"}, "did you mean 'mrlr-tv'"),
        ({"weight": -1}, "negative"),
        ({"weight": 1.0, "tv_weight": 1.0}, "mrlr has no tv_weight"),
        ({"wavelet": "bior2.2"}, "not orthogonal"),
        ({"patch": "4x4x4"}, "does not fit 2D"),
    ],
)
def test_bad_settings(scan, settings, message):
    with pytest.raises(mrlr.InputError, match=message):
        mrlr.run(scan, mrlr.Method(**settings))


def test_the_papers_scan(shared):
    scan = mrlr.load(shared / "paper" / "simulated.npz").windows(19, 11)
    A = mrlr.Projector(scan.geometry)
    result = mrlr.reconstruct(A, scan.sinogram, mrlr.MRLR(1.0, "db3", 2, 64))
    assert A.norm() == pytest.approx(77.02, abs=0.01)
    assert result.converged
    assert distance(result.image, scan.reference) <= 0.388


@pytest.mark.slow
def test_a_measured_scan_predicts_its_unused_views(shared):
    scan = mrlr.load(shared / "gel" / "six_views.npz")
    full = mrlr.load(shared / "gel" / "data_72.nxs", size=256)
    used = torch.tensor(scan.geometry.angles_rad).rad2deg().div(5).round().long()
    unused = torch.ones(17, 72, dtype=torch.bool).scatter(1, used, False)
    predicted = mrlr.Projector(full.geometry)(mrlr.run(scan, mrlr.Method(name="mrlr")).image)
    assert distance(predicted[unused], full.sinogram[unused]) <= 0.0135


@pytest.mark.parametrize("name", ["tv", "motion", "events"])
def test_a_callback_follows_the_last_solve_and_can_stop_it(name, hasty_motion):
    scan, seen = mrlr.phantom.simulate(size=16, views=32, step_deg=23.0, window=8), []
    outcome = mrlr.run(
        scan,
        mrlr.Method(name=name, tolerance=0, corrections="none"),
        callback=lambda result: seen.append(result) or result.iterations == 15,
    )
    assert [result.iterations for result in seen] == outcome.history["iteration"] == [5, 10, 15]
    assert seen[-1].image.shape == scan.sequence_shape and not outcome.converged
    assert name == "events" or torch.equal(seen[-1].image, outcome.image)


def test_a_callback_sees_a_wide_sample_on_the_grid_that_was_asked_for():
    scan, seen = scan_of(body(24).sinogram(degrees := np.arange(60) * 3.0, 24), degrees), []
    outcome = mrlr.run(scan, mrlr.Method(weight=1e-4, iterations=5), callback=seen.append)
    assert "truncation" in outcome.notes and torch.equal(seen[-1].image, outcome.image)


def test_the_seconds_leave_out_the_callback_and_go_on_after_a_stop(monkeypatch):
    now, snapshots = [0], []

    def tick(seconds=1):
        now[0] += seconds
        return now[0]

    monkeypatch.setattr("mrlr_torch.solvers.loop.perf_counter", tick)
    scan = mrlr.phantom.simulate(size=16, views=16, window=8)
    method = mrlr.Method(weight=0.01, iterations=20, tolerance=0, corrections="none")
    journal = Journal(offer=snapshots.append)
    whole = mrlr.run(scan, method, journal=journal, callback=lambda _: tick(100) < 0)
    assert whole.history["seconds"] == [1, 2, 3, 4]
    assert mrlr.run(scan, method, journal=Journal(snapshots[1])).history["seconds"] == [1, 2, 3, 4]
    of_0_3 = {key: value for key, value in snapshots[1].items() if not key.endswith("seconds")}
    assert mrlr.run(scan, method, journal=Journal(of_0_3)).history["seconds"] == [0, 0, 1, 2]
