"""The motion's contrast, knots and start follow the data, and its error map marks what no view determines."""

import json
import logging
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import mrlr_torch as mrlr
from mrlr_torch.io.write import read_result
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion import stages
from mrlr_torch.methods.motion.deformation import Modes
from mrlr_torch.methods.motion.fit import fit_model
from mrlr_torch.methods.motion.flow import optical_flow
from mrlr_torch.methods.motion.freedom import Freedom
from mrlr_torch.methods.motion.grids import finest_lattice
from mrlr_torch.methods.motion.judgement import Judgement
from mrlr_torch.methods.motion.levels import modes_of
from mrlr_torch.methods.motion.model import MotionModel
from mrlr_torch.methods.motion.precision import displacement_error
from mrlr_torch.methods.motion.storage import model_once
from mrlr_torch.methods.validation import Score
from mrlr_torch.pipeline.fields import SlabCorrection
from mrlr_torch.pipeline.plan import Span
from tests.corrections.scenes import GOLDEN, body, noisy, scan_of
from tests.operators.exact import distance
from tests.pipeline import scenes

CPU = torch.device("cpu")


def model_of(name, seed=1, size=40):
    return fit_model(mrlr.datasets.load(name, seed=seed, size=size), "auto", False, Journal())


def test_a_layer_that_swells_and_fades_gets_its_strain():
    scan = mrlr.datasets.load("electrode-swell", seed=1, size=48)
    outcome = mrlr.run(scan, mrlr.Method(name="motion"))
    stretch = (1 + 0.15 * 11.5 / 12) / (1 + 0.15 * 0.5 / 12)
    in_layer = outcome.strain[-1, :, :, 19:29, 12:36].mean((2, 3))
    assert_allclose(in_layer, [[(stretch**2 - 1) / 2, 0], [0, 0]], atol=0.04)


@pytest.mark.parametrize("name", ["grains-shear", "foam-crush"])
def test_a_sample_that_only_moves_keeps_the_usual_form(name):
    assert model_of(name).freedom == Freedom()


@pytest.mark.slow
def test_many_swings_get_more_knots():
    scan = mrlr.datasets.load("grains-sway", seed=1, size=40)
    model = fit_model(scan, "auto", False, Journal())
    grains = scan.displacement.isfinite().all(0).all(0)
    assert model.freedom.blocks > 1
    assert distance(model.from_start()[..., grains], scan.displacement[..., grains]) < 0.35


def test_the_roughness_of_more_blocks_counts_in_the_time_of_one():
    times = torch.linspace(0, 1, 400)
    costs = []
    for blocks in 1, 3:
        modes = Modes(False, CPU, blocks=blocks)
        factors = modes.fitted(times, torch.sin(2 * torch.pi * blocks * times))
        costs.append(float(modes.roughness @ factors**2))
    assert costs == pytest.approx([(2 * np.pi) ** 4 / 2] * 2, rel=0.1)


@pytest.mark.parametrize("shape", [(80, 64), (30, 36, 32)])
def test_the_optical_flow_of_a_regular_texture(shape):
    places = torch.stack(torch.meshgrid([torch.arange(n).float() for n in shape], indexing="ij"))
    moves = 0.03 * (places - 15).flip(0)

    def texture(at):
        return torch.cos(2 * torch.pi * at / 14).prod(0) + 0.3 * torch.sin(at / 3).sum(0)

    inner = (slice(None), *[slice(8, -8)] * len(shape))
    flow = optical_flow(texture(places + moves), texture(places))
    assert distance(flow[inner], moves[inner]) < 0.1


def at_rest(scan, image, freedom=None):
    freedom = freedom or Freedom(anchored=True)
    counts = finest_lattice(image.shape, max(image.shape), CPU).counts
    return MotionModel(scan, image, torch.zeros(len(modes_of(scan, freedom).roughness), 2, *counts), freedom)


def test_the_error_of_a_lone_grain_is_near_the_cramer_rao_bound():
    places = torch.arange(48.0) - 23.5
    grain = 0.1 * torch.exp(-((places + 3.4) ** 2 + (places[:, None] + 3.4) ** 2) / 4)
    degrees = GOLDEN * np.arange(240)
    scan = scan_of(np.zeros((240, 48)), degrees, window=20)
    error = displacement_error(at_rest(scan, grain), Judgement(Score("", 1), 0.01, 1, 0))
    views = scan.operator()(grain.expand(12, 48, 48))[5]
    shifted = torch.gradient(views, dim=-1)[0].square().sum() / 2  # half of each view's slope is along x
    assert 0.8 < float(error[5, 1, 20, 20] / (0.01 / shifted.sqrt())) < 1.6
    assert error[5, :, 44, 44].min() > 10 * error[5, 1, 20, 20]


def test_motion_along_the_rays_is_marked():
    scan = scan_of(np.zeros((60, 48)), np.linspace(-5, 5, 60), window=10)  # the rays run along the columns
    model = at_rest(scan, body(20, inclusions=30).frames(1, 48)[0])
    down, right = displacement_error(model, Judgement(Score("", 1), 0.01, 1, 0))[3, :, 24, 24]
    assert down > 4 * right


def test_a_frame_that_lies_between_the_views_around_a_jump_is_a_blend():
    scan = scan_of(np.zeros((16, 24)), GOLDEN * np.arange(16), window=4)
    model = at_rest(scan, body(6, inclusions=0).frames(1, 24)[0], Freedom(jumps=(0.375,)))
    model.nodes[-1, 1] = 0.1
    frames = model.frames()
    assert distance(frames[0], frames[2]) > 0.5
    assert distance(frames[1], (frames[0] + frames[2]) / 2) < 0.03


def test_a_stored_model_keeps_its_form_and_its_contrast():
    scan = scan_of(np.zeros((128, 16)), GOLDEN * np.arange(128), window=4)
    model = at_rest(scan, torch.rand(16, 16), Freedom(jumps=(0.5,), blocks=3, free_contrast=True))
    model = replace(model, contrast=0.1 * torch.randn(model.nodes[:, 0].shape))
    journal = Journal()
    model_once(journal, "model", scan, lambda: model)
    again = model_once(Journal(journal.finished()), "model", scan, lambda: 1 / 0)
    assert again.freedom == model.freedom
    assert_allclose(again.frames(), model.frames(), atol=1e-6)


def test_the_shares_of_neighbouring_slabs_add_up_to_1_and_have_no_step():
    spans = [
        Span(range(24), range(16)),
        Span(range(8, 40), range(16, 32)),
        Span(range(24, 48), range(32, 48)),
    ]
    shares = np.array([SlabCorrection(span, np.zeros(0)).share(range(48)) for span in spans])
    assert_allclose(shares.sum(0), 1)
    assert np.abs(np.diff(shares)).max() <= 1 / 16 + 1e-9


@pytest.mark.slow
def test_slabs_gain_from_their_own_object(tmp_path, monkeypatch):
    scan = mrlr.datasets.load("grains-twist-3d", seed=1, size=32)
    mrlr.save_scan(tmp_path / "scan.npz", scan)
    errors = []
    for name in "refined.h5", "aligned.h5":
        mrlr.run_file(tmp_path / "scan.npz", tmp_path / name, {"method": "motion", "memory": "80MB"})
        errors.append(distance(torch.from_numpy(read_result(tmp_path / name).image), scan.reference))
        monkeypatch.setattr("mrlr_torch.methods.motion.recipe.MotionCompensated.slab_fineness", lambda *_: 0)
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("size", [32, 24])
def test_a_reference_image_of_a_region_is_neither_scaled_nor_doubted(size, tmp_path, caplog):
    scene = body(25, seed=2, grain=0.2)
    degrees = 23.0 * np.arange(96)
    first = 32 - size // 2
    reference = scene.frames(1, 64)[0, first:-first, first:-first]
    scan = scan_of(noisy(scene.sinogram(degrees, 64)), degrees, window=24, size=size)
    outcome = mrlr.run(scan, mrlr.Method(name="tv", weight=3e-5, iterations=30, before=reference))
    assert "before" not in outcome.notes and "misses" not in caplog.text


@pytest.mark.parametrize(("explained", "memory"), [(True, "4GB"), (False, "4GB"), (False, "40MB")])
def test_the_result_keeps_the_doubt_about_its_displacement(
    explained, memory, tmp_path, monkeypatch, hasty_motion, caplog
):
    """The hasty fit proves nothing, so the test decides for it."""
    monkeypatch.setattr(stages, "LEAST_MOTION", 0)
    monkeypatch.setattr(Judgement, "is_motion", lambda *_: explained)
    source = scenes.write(tmp_path / "scan.npz", scenes.scan("parallel"))
    settings = {"method": "motion", "corrections": "none", "memory": memory, "rows": ":", "iterations": 2}
    with caplog.at_level(logging.INFO):
        mrlr.run_file(source, tmp_path / "out.h5", scenes.WEIGHTS | settings)
    assert ("too large to solve at once" in caplog.text) == (memory == "40MB")
    warnings = [message for message in caplog.messages if "do not trust its displacement" in message]
    with h5py.File(tmp_path / "out.h5") as file:
        notes = json.loads(file.attrs.get("notes", "{}"))
    assert len(warnings) == (not explained)
    assert notes.get("displacement?") == (None if explained else warnings[0])
