"""Frames that are phases, and the methods on them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.cli import main
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.write import read_result
from mrlr_torch.jobs.batch.slices import slice_readings
from mrlr_torch.methods.catalogue import CATALOGUE
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.problem_setup import build_prior
from mrlr_torch.operators import TimeDifference
from tests.scan.scenes import breath, frames, scan_of, uneven_phase

PHASE = [0.0, 0.125, 0.25, 0.5, 0.9375, 0.8125]
DEGREES = 30.0 * np.arange(6)
SHARES = [[1, 0.5, 0, 0, 0.75, 0.25], [0, 0.5, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, 0, 0.25, 0.75]]


@pytest.fixture
def six():
    return replace(scan_of(np.zeros(6), DEGREES, bins=8), phase=torch.tensor([PHASE]))


@pytest.fixture(scope="module")
def breathing():
    phase = uneven_phase(160, 11)
    scan = scan_of(breath(phase), 2.25 * np.arange(160), bins=24)
    return replace(scan, phase=torch.tensor(phase)[None]).phases(4)


def test_views_count_towards_both_neighbours_and_time_wraps(six):
    scan = six.phases(4).to(torch.float64)
    assert scan.periodic
    assert scan.sinogram.shape == (4, 4, 8)
    assert (
        torch.zeros(4, 6).scatter_add(1, scan.view_index, scan.ray_weights[..., 0].float()).tolist() == SHARES
    )
    assert scan.phase.equal(six.phase[0, scan.view_index])
    assert scan.sinogram.float().equal(six.sinogram[0, scan.view_index])
    assert np.allclose(np.rad2deg(scan.geometry.angles_rad), DEGREES[scan.view_index])


def test_other_frames_start_from_the_whole_weights(six):
    six = replace(six, ray_weights=torch.rand(1, 6, 8))
    for make in (lambda scan: scan.windows(3), lambda scan: scan.phases(2)):
        direct, again = make(six), make(six.phases(4))
        assert again.periodic == direct.periodic
        assert again.phase.equal(direct.phase)
        torch.testing.assert_close(again.ray_weights, direct.ray_weights)


def test_a_view_is_held_out_of_both_its_frames(breathing):
    kept, held = (set(part.view_index[part.measured_views()].tolist()) for part in breathing.hold_out())
    assert not kept & held and len(kept | held) == 160
    assert len(held) == pytest.approx(160 / 7, abs=3)  # they are held out in bunches


def test_only_periodic_scans_hash_their_phase(six):
    assert [len(scan.contents()["geometry"]) for scan in (six, six.phases(4))] == [3, 4]


def test_refusals(six):
    with pytest.raises(mrlr.InputError, match="no view lies near frame 3, 5;"):
        six.phases(8)
    with pytest.raises(mrlr.InputError, match="at least 2"):
        six.phases(1)
    with pytest.raises(mrlr.InputError, match=r"one is 12\.5"):
        replace(six, phase=100 * six.phase)
    with pytest.raises(mrlr.InputError, match="MRI"):
        mrlr.MRIScan(torch.ones(2, 1, 4, 4) + 0j, torch.ones(2, 4, 4), torch.ones(1, 4, 4) + 0j).phases(2)


@pytest.mark.parametrize("count", [1, 2, 5, 6])
def test_periodic_differences(count):
    x, D = torch.rand(2, count, 3, 4, 4), TimeDifference(3, periodic=True)
    torch.testing.assert_close(D(x)[:, 0], x.roll(-1, 1) - x)
    matrix = np.roll(np.eye(count), 1, 1) - np.eye(count)
    assert D.norm(x) == pytest.approx(np.linalg.norm(matrix, 2))


def test_a_pickled_difference_without_the_setting_does_not_wrap():
    D = TimeDifference()
    del D.periodic
    assert not pickle.loads(pickle.dumps(D))(torch.rand(3, 2, 2))[0, -1].any()


@pytest.mark.parametrize("name", [name for name in CATALOGUE if "time_weight" in CATALOGUE[name].weights])
def test_no_phase_is_the_first_for_a_prior(name, breathing):
    method, x = mrlr.Method(name=name, weight=0.1, time_weight=1.0), torch.rand(4, 24, 24).double()
    wrapping, plain = (
        build_prior(with_defaults(replace(method, periodic=p), breathing)) for p in (None, False)
    )
    assert float(wrapping(x) - plain(x)) == pytest.approx(float((x[0] - x[-1]).abs().sum()))


def test_fbp_leaves_out_padding_and_mixes_by_weight():
    scan = scan_of(np.zeros(60), np.tile(9.0 * np.arange(20), 3), bins=16, noise=0)
    factors, weights = (torch.tensor(v).repeat_interleave(20) for v in ([1.0, 5, 99], [0.75, 0.25, 0]))
    found = mrlr.fbp(scan.geometry, scan.sinogram * factors[:, None], view_weights=weights[None])
    torch.testing.assert_close(found, 2 * mrlr.fbp(scan.geometry, scan.sinogram), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["fbp", "tv"])
def test_the_frames_follow_the_breath(name, breathing):
    image, truth = mrlr.run(breathing, mrlr.Method(name=name, weight=1e-3)).image, frames(4, 24)
    moving = truth.std(0) > 0.05
    assert torch.cdist(truth[::2, moving], image[:, moving]).argmin(1).tolist() == [0, 2]
    assert (image - truth).norm() < 0.25 * truth.norm()


@pytest.fixture
def files(six, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    arrays = {"sinogram": six.sinogram[0].numpy(), "angles_deg": DEGREES}
    np.savez("bare.npz", **arrays)
    np.savez("named.npz", **arrays, phase=PHASE)
    np.savez("percent.npz", **arrays, phase=100 * np.array(PHASE))
    rows = (
        f"{view};{angle:g};{phase}" for view, (angle, phase) in enumerate(zip(DEGREES, PHASE, strict=True))
    )
    (tmp_path / "phase.csv").write_text("\n".join(["view;angle;Phase", *rows]).replace(".", ","), "utf-16")
    return arrays


@pytest.mark.parametrize("source", ["phase.csv", "named.npz", PHASE, [1.0, *PHASE[1:]]])
def test_a_given_phase_overrides_the_files(source, files):
    assert mrlr.load("percent.npz", phase=source).phase.tolist() == [PHASE]


def test_the_files_phase(files, caplog):
    assert mrlr.load("named.npz", views_per_frame="3,3").phase.tolist() == [PHASE[:3], PHASE[3:]]
    assert mrlr.load("percent.npz").phase is None
    assert "ignoring the array 'phase'" in caplog.text
    np.savez("contrast.npz", phase=files["sinogram"], angles_deg=DEGREES)
    assert np.array_equal(mrlr.load("contrast.npz").sinogram[0], files["sinogram"])


def test_the_command(files, tmp_path):
    (tmp_path / "c.toml").write_text('phases = 4\nphase = "phase.csv"\nmethod = "tv"\nweight = 0.01')
    assert main(["reconstruct", "bare.npz", "--config", "c.toml", "-o", "out.h5", "--report"]) == 0
    result = read_result("out.h5")
    assert (len(result.image), result.settings["phases"], result.settings["periodic"]) == (4, 4, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--phases 2", "show no period"),
        ("--phases 2 --window 3", "either --window or --phases"),
        ("--phases 2 --phase percent.npz", "one is 12.5"),
        ("--phases 2 --phase bare.npz:sinogram", "one phase for each view"),
    ],
)
def test_the_command_refuses(flags, message, files, capsys):
    assert main(["info", "bare.npz", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_slices_need_one_phase_for_all(files, tmp_path):
    np.savez("rows.npz", projections=np.stack([files["sinogram"]] * 2, 1), angles_deg=DEGREES)
    assert len(slice_readings(tmp_path / "rows.npz", ReadOptions(phase=PHASE), phases=True)) == 2
    with pytest.raises(mrlr.InputError, match="phase of its own"):
        slice_readings(tmp_path / "rows.npz", ReadOptions(), phases=True)
