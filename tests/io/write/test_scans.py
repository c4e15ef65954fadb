"""A saved scan loads as the same problem."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.scan.timing import Timing
from tests.operators.exact import distance

ANGLES = np.deg2rad(111.246 * np.arange(24))
FLAT = {"angles_rad": ANGLES, "bins": 14, "image_shape": (10, 12), "pixel_size": 0.5, "detector_pixel": 0.7}
SOLID_SHARE = FLAT | {"rows": 8, "image_shape": (6, 10, 12)}
ENDS = {"source_origin": 30.0, "origin_detector": 12.0}
CONE = mrlr.ConeBeam(**SOLID_SHARE, **ENDS)

GEOMETRIES = {
    "parallel": mrlr.ParallelBeam(**FLAT, axis_offset_bins=0.75),
    "parallel 3D": mrlr.ParallelBeam(**SOLID_SHARE),
    "fan": mrlr.FanBeam(**FLAT, **ENDS, axis_offset_bins=-1.5),
    "fan beside the axis": mrlr.FanBeam(**FLAT, **ENDS, source_offset=0.8),
    "cone": CONE,
    "raised cone": replace(CONE, source_height=0.6, plane_offset_rows=-1.0),
    "helix": CONE.moved(np.outer(np.linspace(-1, 1, 24), [0, 0, 1])),
    "curved": Setup(curved=True).applied_to(CONE, 0),
    "shaking": mrlr.ParallelBeam(**FLAT).shifted(np.sin(7 * np.arange(24))),
}

FRAMINGS = {
    "one frame": lambda scan: scan,
    "windows": lambda scan: scan.windows(6),
    "overlapping": lambda scan: scan.windows(8, 4),
    "instants": lambda scan: replace(scan.windows(6), view_index=None),
    "phases": lambda scan: replace(scan, phase=torch.arange(24.0)[None] * 0.37 % 1).phases(3),
    "padded": lambda scan: scan.regroup(torch.tensor([[0, 1, 2], [3, 4, 3]])).reweighted(
        torch.tensor([[1, 1, 1], [1, 1, 0]])
    ),
    "a lost view": lambda scan: scan.reweighted(torch.arange(24)[None] != 9).windows(8, 4),
    "weighted": lambda scan: replace(scan, ray_weights=torch.rand(scan.data_shape) + 0.1).windows(6),
    "timed": lambda scan: replace(scan, timing=Timing(np.arange(24.0) ** 1.1, np.sin(np.arange(24)))).windows(
        6
    ),
}


def scan_of(g):
    return mrlr.Scan(mrlr.Projector(g)(torch.rand(g.sequence_shape)) / 20, g)


def assert_the_same(path, scan):
    scan = replace(scan, reference=torch.rand(scan.sequence_shape))
    mrlr.save_scan(path, scan)
    loaded = mrlr.load(path, corrections="none")
    x = scan.reference
    ours, theirs = (
        each.operator().H(each.weigh(each.weigh(each.operator()(x) - each.data))) for each in (scan, loaded)
    )
    assert distance(theirs, ours) < 1e-4 and torch.equal(loaded.reference, x)
    assert (loaded.unit, loaded.periodic) == (scan.unit, scan.periodic)
    return loaded


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("framing", ["windows", "instants"])
def test_each_geometry(name, framing, tmp_path, caplog):
    assert_the_same(tmp_path / "scan.npz", FRAMINGS[framing](replace(scan_of(GEOMETRIES[name]), unit="mm")))
    assert not caplog.records


@pytest.mark.parametrize("name", FRAMINGS)
@pytest.mark.parametrize(("beam", "suffix"), [("fan", ".npz"), ("cone", ".h5")])
def test_each_kind_of_frames(name, beam, suffix, tmp_path):
    scan = FRAMINGS[name](scan_of(GEOMETRIES[beam]))
    loaded = assert_the_same(tmp_path / f"scan{suffix}", scan)
    if name != "one frame":
        assert (loaded.view_index is None) == (scan.view_index is None)
        assert torch.equal(loaded.acquisition_order(), scan.acquisition_order())
    if scan.timing:
        assert np.allclose(
            [loaded.timing.seconds, loaded.timing.signal], [scan.timing.seconds, scan.timing.signal]
        )


def test_mri(mri, tmp_path):
    mrlr.save_scan(tmp_path / "again.h5", scan := mrlr.load(mri))
    again = mrlr.load(tmp_path / "again.h5")
    assert torch.equal(again.kspace, scan.kspace) and torch.equal(again.reference, scan.reference)


def test_the_reference_does_not_pass_for_that_of_as_many_other_frames(request):
    command = request.getfixturevalue("mrlr")
    assert (
        assert_the_same("saved.npz", scan_of(GEOMETRIES["fan"]).windows(6)).windows(12, 4).reference is None
    )
    assert "reference" in command("info saved.npz --window 6").out
    for flags in "--window 12 --stride 4", "--views-per-frame 3,9,3,9":
        assert "reference" not in command("info saved.npz", flags).out


@pytest.mark.parametrize(
    ("arrays", "words"),
    [
        ({"frame_views": [[0, 24]]}, "has the view 24"),
        ({"frame_views": [[0, 1], [-1, -1]]}, "a row for each frame"),
        ({"frame_views": [[0.5, 1]]}, "whole numbers"),
        ({"phase_frames": 3}, "not the phase of each view"),
        ({"length_unit": "inch"}, "unknown length_unit"),
        ({"driving_signal": [1, 2]}, "2 values of the signal"),
    ],
)
def test_a_wrong_table_is_refused(arrays, words, tmp_path):
    np.savez(tmp_path / "scan.npz", sinogram=np.ones((24, 8)), angles_rad=ANGLES, **arrays)
    with pytest.raises(mrlr.InputError, match=words):
        mrlr.load(tmp_path / "scan.npz")


def test_what_cannot_be_saved(tmp_path):
    scan = scan_of(CONE)
    mrlr.save_scan(tmp_path / "scan.npz", scan)
    for name, thing, words in (
        ("scan.npz", scan, "exists"),
        ("a.tif", scan, ".npz or .h5"),
        ("b.h5", CONE, "only"),
    ):
        with pytest.raises(mrlr.InputError, match=words):
            mrlr.save_scan(tmp_path / name, thing)


def test_a_volume_of_one_slice_with_a_constant_signal_loads_again(tmp_path):
    g = mrlr.ParallelBeam(**FLAT | {"rows": 1, "image_shape": (1, 10, 12)})
    sinogram = mrlr.Projector(g)(torch.ones(g.sequence_shape))
    mrlr.save_scan(tmp_path / "scan.npz", mrlr.Scan(sinogram, g, timing=Timing(signal=np.zeros(24))))
    again = mrlr.load(tmp_path / "scan.npz", corrections="none")
    assert again.sequence_shape == (1, 1, 10, 12)
    torch.testing.assert_close(again.sinogram, sinogram)
