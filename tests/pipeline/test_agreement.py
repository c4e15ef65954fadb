"""Pieces against the whole solve, and the parts that they are made of against the whole's."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mrlr_torch as mrlr
from mrlr_torch.geometry.slabs import Sight, part
from mrlr_torch.io.write import read_result
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.numerics import blocks
from mrlr_torch.pipeline.cutter import Cutter
from mrlr_torch.pipeline.fields import Field
from mrlr_torch.priors.norms import SubbandNuclearNorm
from tests.io import files
from tests.operators.exact import distance
from tests.pipeline import scenes
from tests.release.record_0_2 import balls

PLAIN = scenes.WEIGHTS | {"corrections": "none"}


@pytest.fixture
def both(tmp_path, caplog):
    """The whole solve and that in pieces, each as its result and its scores."""

    def run(scan, memory, settings):
        source = scenes.write(tmp_path / "scan.npz", scan) if isinstance(scan, mrlr.Scan) else scan
        found = []
        for name, limit in (("whole.h5", {}), ("pieces.h5", {"memory": memory})):
            with caplog.at_level("INFO"):
                scores = mrlr.run_file(source, tmp_path / name, settings | limit, report=bool(limit))
            found += [read_result(tmp_path / name), scores]
        assert "piece 2 of" in caplog.text
        assert not list(tmp_path.glob("*checkpoint*"))
        return found

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scan", "memory", "settings"),
    [
        (("parallel",), "16MB", PLAIN),
        (("cone", (48, 24, 24), 4, 10, 50), "22MB", PLAIN),
        (("parallel", (8, 16, 16), 24, 4), "8MB", PLAIN),
        (("parallel", (96, 16, 16)), "12MB", {"method": "mrlr", "weight": 0.01, "corrections": "none"}),
    ],
    ids=["parallel", "steep cone", "blocks of time", "mrlr"],
)
def test_pieces_agree_with_the_whole(scan, memory, settings, both):
    whole, expected, pieces, scores = both(scenes.scan(*scan), memory, settings)
    overall, worst = scenes.differences(pieces.image, whole.image)
    assert overall < 0.02 and worst < 0.04
    for key in ("error", "SSIM", "residual"):
        assert float(scores[key]) == pytest.approx(float(expected[key]), rel=0.03)


def test_fbp_is_exact_in_pieces(both):
    whole, _, pieces, _ = both(scenes.scan("cone"), "3MB", {"method": "fbp", "corrections": "none"})
    np.testing.assert_allclose(pieces.image, whole.image, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_flawed_scan_gets_the_same_corrections_in_pieces(seed, both, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 5000)
    random, degrees = np.random.default_rng(seed), np.arange(0, 360, 3.0)
    views = balls(degrees, roll_deg=5) + np.linspace(0, 0.05, 120)[:, None, None]
    views += 0.02 * random.standard_normal(views.shape[1:]) + 0.003 * random.standard_normal(views.shape)
    views[30, 9, 15], views[70] = -1, 6
    cone = {"source_origin": 150.0, "origin_detector": 0.0, "detector_pixel": 1.0}
    source = files.write_npz(tmp_path / "flawed.npz", projections=views, angles_deg=degrees, **cone)
    whole, _, pieces, _ = both(source, "5MB", {"method": "fbp", "window": 60, "stride": 58})
    assert pieces.notes == whole.notes and whole.notes.keys() >= {"lost-views", "zingers", "stripes", "tilt"}
    assert scenes.differences(pieces.image, whole.image)[1] < 1e-3


def test_a_sample_that_is_wider_and_taller_than_the_volume(both):
    scan = scenes.scan("cone", (48, 24, 24), 2, radius=0.8, height=0.6)
    scan = replace(scan, geometry=replace(scan.geometry, image_shape=(44, 20, 20)), reference=None)
    whole, _, pieces, _ = both(scan, "12MB", PLAIN | {"corrections": "truncation"})
    assert "truncation" in pieces.notes
    assert scenes.differences(pieces.image, whole.image)[0] < 0.03


def test_the_weights_are_chosen_once_and_serve_as_well(both, caplog):
    _, expected, pieces, scores = both(scenes.scan("parallel", (48, 16, 16)), "14MB", {"corrections": "none"})
    assert caplog.text.count("chose --weight") == 2
    assert f"--weight {pieces.settings['weight']:g}" in caplog.text
    assert float(scores["error"]) < 1.07 * float(expected["error"])


def test_raw_counts_with_flaws_and_an_axis_to_find(both, tmp_path):
    angles = np.arange(96) * 3.75
    views = files.disc_sinogram(angles, 32, 17.3, 10)[:, None] * np.linspace(0.5, 1, 40)[:, None]
    views = views / views.max() + np.linspace(0, 0.1, 96)[:, None, None]
    views += 0.003 * np.random.default_rng(0).standard_normal(views.shape)
    views[:, 25, 8] += 0.2
    views[30, 33, 20], views[50] = -1, 6
    names = ("exchange/data", "exchange/data_white", "exchange/data_dark", "exchange/theta")
    source = files.write_hdf5(
        tmp_path / "raw.h5", dict(zip(names, [*files.raw_counts(views), angles], strict=True))
    )
    whole, _, pieces, _ = both(
        source, "24MB", {"rows": ":", "window": 48, "method": "tv", "weight": 1e-5, "iterations": 40}
    )
    assert pieces.notes.keys() == whole.notes.keys() >= {"axis", "lost-views", "drift"}
    assert scenes.differences(pieces.image, whole.image)[0] < 0.02


def test_blocks_of_a_cycle_wrap_round(both, tmp_path):
    phase, angles = np.arange(160) * 0.0731 % 1, 111.246 * np.arange(160)
    views = files.disc_sinogram(angles, 24) * (1 + 0.3 * np.cos(2 * np.pi * phase))[:, None]
    source = files.write_npz(tmp_path / "cycle.npz", sinogram=views, angles_deg=angles, phase=phase)
    settings = {"phases": 24, "method": "tv", "weight": 0.002, "time_weight": 0.001, "corrections": "none"}
    whole, _, pieces, _ = both(source, "3MB", settings)
    apart = [distance(*map(torch.tensor, pair)) for pair in zip(pieces.image, whole.image, strict=True)]
    assert max(apart[0], apart[-1]) < np.mean(apart) < 0.02  # the cycle's ends are no worse than its middle


def test_motion_follows_the_paths_of_a_binned_scan(tmp_path, hasty_motion):
    scan, settings = scenes.scan("cone"), PLAIN | {"method": "motion", "memory": "40MB", "iterations": 30}
    scores = mrlr.run_file(
        scenes.write(tmp_path / "scan.npz", scan), tmp_path / "x.h5", settings, report=True
    )
    with h5py.File(tmp_path / "x.h5") as file:
        motion = file["motion"][()]
    assert motion.shape == (4, 3, 48, 24, 24) and float(scores["error"]) < 0.15
    assert (motion[3, 2] - motion[0, 2])[20:28, 8:16, 8:16].mean() < 0  # the middle sways to the left


@given(
    st.sampled_from(["parallel", "cone"]),
    st.integers(0, 10),
    st.integers(1, 8),
    st.sampled_from([0.7, 1.0, 1.3]),
)
def test_a_slab_casts_its_part_of_the_shadow_on_its_rows_alone(beam, first, count, pixel):
    g = replace(scenes.scan(beam, (18, 8, 8), 2, 3, 20).geometry, pixel_size=pixel)
    slices, x = range(first, first + count), torch.zeros(g.sequence_shape)
    x[:, slices] = torch.rand(2, count, 8, 8)
    whole, rows = mrlr.Projector(g)(x), Sight(g).rows(slices)
    if rows:
        whole[:, :, rows] -= mrlr.Projector(part(g, slices, rows))(x[:, slices])
    assert whole.abs().max() < 1e-3


def test_a_slab_keeps_the_patches_of_the_whole():
    norm, z, weight = SubbandNuclearNorm(1, 4), torch.randn(5, 32, 8, 8), torch.tensor(3.0)
    norm.ndim, slab = 3, [*range(2, 13), *range(18, 29)]  # of both halves of the wavelet's layout
    whole = norm.project(z, weight)[:, slab]
    norm.first_slice = 4
    torch.testing.assert_close(norm.project(z[:, slab], weight)[:, 2:10], whole[:, 2:10])


def test_a_field_is_interpolated_as_torch_does():
    coarse, g = torch.rand(2, 9, 4, 4), scenes.scan("cone", (18, 8, 8), 2, 3, 20).geometry
    expected = torch.nn.functional.interpolate(coarse[None], scale_factor=2, mode="trilinear")[0]
    torch.testing.assert_close(Field(coarse, 2.0).on(g, [1], range(3, 18)), expected[1:, 3:])


@given(st.integers(1, 300), st.integers(1, 40), st.floats(2e6, 1e8), st.sampled_from(["auto", 1.0]))
def test_the_pieces_keep_each_voxel_once_and_fit(slices, frames, budget, weight):
    g = mrlr.ConeBeam(
        angles_rad=np.zeros((frames, 3)),
        bins=32,
        rows=slices,
        image_shape=(slices, 32, 32),
        source_origin=200,
        origin_detector=0,
    )
    method = with_defaults(
        mrlr.Method(name="mrlr-tv", weight=weight), scenes.scan("cone", (18, 8, 8), 2, 3, 20)
    )
    rounds = Cutter(method, torch.device("cpu"), budget).rounds(g)
    assert rounds or budget < 4e7
    if rounds:
        uses = np.zeros((frames, slices))
        for piece in rounds[-1].pieces:
            uses[np.ix_(piece.frames.kept, piece.slices.kept)] += 1
        assert (uses == 1).all() and max(each.memory for each in rounds) <= budget
