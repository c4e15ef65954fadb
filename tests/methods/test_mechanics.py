"""Displacement and strain, on grains whose paths are known."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from mrlr_torch import Method, run
from mrlr_torch.io.write import read_result
from mrlr_torch.methods.journal import Journal
from mrlr_torch.methods.motion.deformation import Lattice
from mrlr_torch.methods.motion.fit import fit_model
from mrlr_torch.methods.motion.mechanics import seen_from, strain_of
from mrlr_torch.methods.motion.render import Renderer
from mrlr_torch.numerics.blocks import fetch
from mrlr_torch.scan.timing import Timing
from tests.geometry.orbits import picture
from tests.methods.insitu import Rock, arrays, pores, scan_of

FLAT, PLACES = (1, 32, 32), pores(14, 30, 1.7)
PIXELS = torch.stack(torch.meshgrid([torch.arange(12.0) - 5.5] * 2, indexing="ij"))


def grains(move):
    return lambda time: np.c_[PLACES + move(time), np.full(len(PLACES), 1.7), np.full(len(PLACES), 0.1)]


def missed(displacement, move):
    """The root mean square error at the grains' centres."""
    rows, columns = np.round([15.5 - PLACES[:, 1], 15.5 + PLACES[:, 0]]).astype(int)
    truth = np.array(
        [move((t + 0.5) / len(displacement))[:, [1, 0]].T * [[-1], [1]] for t in range(len(displacement))]
    )
    return np.sqrt(((displacement[:, :, rows, columns].numpy() - truth) ** 2).sum(1).mean())


def affine(matrix):
    return torch.einsum("ij,jhw->ihw", torch.tensor(matrix) - torch.eye(2), PIXELS)


def test_strain_is_greens_and_ignores_a_rotation():
    stretch, turn = np.array([[0.9, 0.05], [0, 1.02]], "f4"), np.array([[0.8, -0.6], [0.6, 0.8]], "f4")
    strain = strain_of(torch.stack([affine(turn), affine(turn @ stretch)]))
    assert_allclose(
        fetch(strain)[..., 3, 7], [np.zeros((2, 2)), (stretch.T @ stretch - np.eye(2)) / 2], atol=1e-6
    )
    part = slice(1, 2), slice(0, 1), slice(1, 2), slice(4, 6)
    assert_allclose(fetch(strain, *part), fetch(strain)[part])


def test_a_displacement_from_another_state():
    first, second = np.diag([1.1, 1.2]).astype("f4"), np.array([[1, 0.1], [0, 0.9]], "f4")
    found = seen_from(torch.stack([affine(first), affine(second)]), affine(first))
    assert_allclose(found, torch.stack([0 * PIXELS, affine(second @ np.linalg.inv(first))]), atol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_squeezed_matter_keeps_its_mass(ndim):
    lattice, image = Lattice((5,) * ndim, torch.device("cpu")), torch.zeros((24,) * ndim)
    image[(slice(4, 20),) * ndim] = 1
    moves = -0.1 * torch.stack(torch.meshgrid(lattice.axes, indexing="ij"))[None]
    frame = Renderer(lattice, image.shape, 2 / 24, sharp=False)(image, moves, torch.ones(()))[0]
    assert frame[(12,) * ndim] == pytest.approx(0.9**-ndim, rel=0.01)


@pytest.mark.slow
@pytest.mark.long
def test_cycles_of_load_are_followed_from_a_still_scan(tmp_path):
    load = lambda time: np.sin(7 * np.pi * time) ** 2  # noqa: E731
    move = lambda time: PLACES * [0.03, -0.1, 0] * load(time)  # noqa: E731
    scan = replace(
        scan_of(tmp_path, grains(move), FLAT, 120), timing=Timing(signal=load((np.arange(120) + 0.5) / 120))
    )
    outcome = run(
        scan.windows(5), Method(name="motion", weight=1e-4, before=picture(FLAT, balls=grains(move)(0))[0])
    )
    assert missed(outcome.displacement, move) < missed(0 * outcome.displacement, move) / 3
    assert outcome.strain[1, 0, 0, 10:22, 10:22].mean() == pytest.approx(-0.09, abs=0.025)
    assert outcome.motion.mean(0).abs().max() < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("sudden", [True, False])
def test_paths_jump_at_a_slip_and_nowhere_else(sudden, tmp_path):
    move = lambda time: np.sign(PLACES[:, 1:2]) * [1, 0, 0] * (time > 0.4 if sudden else time - 0.05)  # noqa: E731
    model = fit_model(scan_of(tmp_path, grains(move), FLAT, 120).windows(12), "auto", False, Journal())
    assert model.freedom.jumps == pytest.approx([0.4] * sudden, abs=1.6 / 120)
    assert missed(model.from_start(), move) < 0.3


def test_after_a_fallback_a_sample_at_rest_has_a_displacement_of_0(mrlr):
    np.savez("still.npz", **arrays(Rock(16, fills=False), (1, 16, 16), 48))
    reply = mrlr("reconstruct still.npz -o x.npy --window 12 --method motion --report")
    assert (
        "so this is mrlr-tv; the displacement is" in reply.err
        and "Standard error" in Path("x.html").read_text()
    )
    assert np.abs(np.load("x.displacement.npy")).mean() < 0.05


def test_after_a_fallback_grains_that_appear_have_no_displacement(mrlr):
    np.save("x.displacement.npy", np.ones(1))  # of an earlier run
    reply = mrlr("reconstruct dataset:grains-appear -o x.npy --method motion --report --overwrite")
    assert "no displacement" in reply.err
    assert {path.name for path in Path().glob("x.*npy")} == {"x.npy", "x.motion.npy"}


def test_a_volume_in_pieces_has_its_fields(mrlr, hasty_motion, tmp_path):
    rock, shape = Rock(16, solid=True), (48, 16, 16)
    np.savez("series.npz", **arrays(lambda time: rock(0) + np.array([0, 0, time, 0, 0]), shape, 24))
    np.save("dry.npy", picture(shape, balls=rock(0)))
    flags = "--window 8 --method motion --before dry.npy --weight 1e-4 --iterations 5 --memory 16MB --report"
    reply = mrlr("reconstruct series.npz -o x.h5", flags)
    assert reply.code == 0 and "piece 2 of" in reply.err, reply.err
    extras = read_result("x.h5").extras
    assert_allclose(extras["strain"], fetch(strain_of(extras["displacement"])), atol=1e-6)
    assert (
        extras["displacement"].shape == (3, 3, *shape)
        and extras["displacement"][-1, 0, 20:28, 4:12, 4:12].mean() > 0.1
    )
    assert "Shear down and to the right" in (tmp_path / "x.html").read_text()
