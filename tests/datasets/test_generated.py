"""The generated data sets agree with their own truth, by ASTRA's and SciPy's account."""

import pickle
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, map_coordinates

import mrlr_torch as mrlr
from mrlr_torch.datasets import load
from mrlr_torch.datasets.generated import EXPERIMENTS
from mrlr_torch.io.write import read_result
from tests.operators.exact import distance


@cache
def small(name):
    return load(name, size=32 if EXPERIMENTS[name].ndim == 2 else 16)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_truth_fits_the_views_and_the_frames(name):
    scan = small(name)
    frames = scan.reference
    assert frames.shape == scan.sequence_shape and len(frames) == EXPERIMENTS[name].frames
    assert frames.min() >= 0 and 0.3 < scan.sinogram.max() < 3
    assert 0.005 < scan.residual(scan.operator()(frames)) < 0.2

    if (event_time := scan.event_time) is not None:
        changes = (frames - frames[0]).abs()[:, event_time.isfinite()].cummax(0).values
        frames_before = (1 - changes / changes[-1]).sum(0)
        late = frames_before - event_time[event_time.isfinite()] / EXPERIMENTS[name].window
        assert late.nanmedian().abs() < 0.4 and late.abs().nanquantile(0.8) < 0.8
        return
    later = len(frames) // 2
    moves = scan.displacement
    in_object = moves[later, 0].isfinite()
    assert in_object.any() and moves[0][:, in_object].abs().max() < 1e-3
    if moves[later][:, in_object].abs().max() > 0.3:
        first, moved = (gaussian_filter(frames[t].numpy(), 0.6) for t in (0, later))

        def miss(field):
            places = np.indices(first.shape) + field.nan_to_num().numpy()
            return np.linalg.norm((map_coordinates(moved, places) - first)[in_object])

        assert miss(moves[later]) < min(miss(factor * moves[later]) for factor in (0, 0.5, 1.5))


def test_they_cover_each_beam_and_are_in_the_manual():
    assert {experiment.beam for experiment in EXPERIMENTS.values()} == {
        "parallel",
        "fan",
        "parallel-3d",
        "cone",
    }
    manual = (Path(__file__).parents[2] / "docs/datasets.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([\w-]+)` \|", manual, re.MULTILINE)
    assert [name for name in listed if name in mrlr.datasets.names()] == mrlr.datasets.names()
    assert mrlr.datasets.names(public=False) == list(EXPERIMENTS)


def test_the_views_have_photon_noise_and_their_own_time():
    astra = pytest.importorskip("astra")
    scan = load("discs-cross", size=32).windows(1)
    g = scan.geometry
    views = []
    for angle, frame in zip(g.angles_rad, scan.reference, strict=True):
        beam = astra.create_proj_geom("parallel", 1, g.bins, angle)
        views.append(
            astra.create_sino(
                frame.numpy(), astra.create_projector("strip", beam, astra.create_vol_geom(32, 32))
            )[1]
        )
    clean = torch.tensor(np.array(views))
    assert 0.005 < distance(scan.sinogram, clean) < 0.03
    assert scan.sinogram[clean == 0].std() == pytest.approx(1e4**-0.5, rel=0.2)


def test_the_seed_chooses_the_sample_and_the_size_only_its_pixels():
    scan = small("grains-drift")
    assert torch.equal(load("dataset:grains-drift,seed=0,size=32").sinogram, scan.sinogram)
    assert distance(load("grains-drift", seed=1, size=32).reference, scan.reference) > 0.5
    larger = load("grains-drift", size=64)
    assert distance(2 * torch.nn.functional.avg_pool2d(larger.reference, 2), scan.reference) < 0.05
    assert float(
        larger.displacement.nan_to_num().max() / scan.displacement.nan_to_num().max()
    ) == pytest.approx(2)


def test_other_frames_get_their_own_truth_also_after_pickling():
    scan = pickle.loads(pickle.dumps(small("load-ramp")))
    overlapping = scan.windows(12, 6)
    assert torch.equal(overlapping.reference[::2], scan.reference)
    assert torch.equal(overlapping.displacement[::2].nan_to_num(), scan.displacement.nan_to_num())
    squeeze = scan.displacement_from(before=True)[-1, 0, 24, 16] / 8.5
    assert squeeze == pytest.approx(1 / (1 + 0.06 * 0.95) - 1, abs=1e-4)
    assert small("breathing").phases(4).displacement.shape == (4, 2, 32, 32)


@pytest.mark.parametrize(("role", "frame"), [("before", 0), ("after", -1)])
def test_the_reference_scans_show_the_ends_of_the_series(role, frame):
    scan = small("pores-fill")
    at_rest = getattr(scan, role)
    ends = [float(at_rest.residual(at_rest.operator()(scan.reference[t][None]))) for t in (frame, -1 - frame)]
    assert at_rest.reference is None and ends[0] < 0.04 < ends[1]


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("gear", {}, "did you mean 'gears'"),
        ("gears,seeds=3", {}, "one seed and one size"),
        ("gears,seed=1,seed=2", {}, "one seed and one size"),
        ("gears", {"seed": -1}, "the seed must be"),
        ("gears", {"size": 2}, "the size must be"),
        ("phantom-3d", {"size": 20_000}, "give a smaller size"),
        ("gel", {"size": 64}, "has no seed or size"),
    ],
)
def test_bad_names(name, options, words):
    with pytest.raises(mrlr.InputError, match=words):
        load(name, **options)


QUICK = "--method tv --weight 1e-4 --iterations 10 --corrections none"


@pytest.mark.parametrize(
    ("name", "flags"),
    [("gears", ""), ("gears", "--window 15 --stride 5"), ("breathing", ""), ("breathing", "--phases 4")],
)
def test_a_command_takes_a_data_set_as_python_has_it(name, flags, data_cache, request):
    command = request.getfixturevalue("mrlr")
    (scores,) = command(f"reconstruct dataset:{name},size=32 -o x.h5 {QUICK} {flags}").table()
    scan = small(name)
    scan = scan.windows(15, 5) if "window" in flags else scan.phases(4) if flags else scan
    image = mrlr.run(scan, mrlr.Method(name="tv", weight=1e-4, iterations=10, corrections="none")).image
    assert distance(torch.tensor(read_result("x.h5").image), image) < 1e-4
    assert float(scores["error"]) == pytest.approx(distance(image, scan.reference), abs=2e-4)


def test_every_command_takes_one(data_cache, request, client, monkeypatch):
    from contextlib import nullcontext

    from mrlr_torch.jobs import cluster

    command, name = request.getfixturevalue("mrlr"), "dataset:pores-fill,size=16"
    monkeypatch.setattr(cluster, "start_local", lambda *_: nullcontext(client))
    assert "20 × 16 × 16" in command(f"info {name}").out
    assert mrlr.load(name).sequence_shape == (20, 16, 16)
    assert "error" in command(f"compare {name} --methods fbp").table()[0]
    assert command(f"batch {name} -o all --method fbp --sweep window=8,16").code == 0
    assert np.load("all/pores-fill,size=16_window=16.npy").shape == (10, 16, 16)
    assert Path("all/summary.csv").read_text(encoding="utf-8").count(",fbp,,0.") == 2

    plain, guided = (
        float(command(f"reconstruct {name} -o x.npy --overwrite {QUICK} {flags}").table()[0]["error"])
        for flags in ("", f"--before {name} --after {name}")
    )
    assert guided < plain
    assert "no reference scan after" in command(f"info {name} --after dataset:gears,size=16").refusal()
    assert "cannot be a part" in command(f"info scan.npz {name}").refusal()
    monkeypatch.setenv("MRLR_DATA", "scan.npz")
    assert "set MRLR_DATA" in command(f"info {name}").refusal()
