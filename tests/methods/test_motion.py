from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import map_coordinates

import mrlr_torch as mrlr
from mrlr_torch.methods.motion import estimate_motion, fit
from mrlr_torch.methods.motion.deformation import NODES
from mrlr_torch.methods.motion.particles import Camera, centres
from mrlr_torch.operators import Warp
from mrlr_torch.phantom import Phantom, simulate
from tests.operators.exact import distance

FAN = {"source_origin": 90.0, "origin_detector": 45.0, "detector_pixel": 1.5, "source_offset": 2.0}


@pytest.fixture(autouse=True)
def coarse(monkeypatch):
    monkeypatch.setattr(fit, "LEVELS", {20: 200, 30: 150})


def blob(rows, columns, y, x):
    return torch.exp(-((rows[:, None] - y) ** 2 + (columns - x) ** 2) / 0.05)


def test_warp_is_linear_interpolation(device):
    x, displacement = torch.rand(1, 9, 11), 2 * torch.randn(1, 2, 9, 11)
    expected = map_coordinates(
        x[0], np.indices((9, 11)) + displacement[0].numpy(), order=1, mode="grid-constant"
    )
    assert distance(Warp(displacement.to(device))(x.to(device))[0].cpu(), torch.tensor(expected)) < 1e-5


@pytest.mark.parametrize("beam", [mrlr.ParallelBeam, lambda **scan: mrlr.FanBeam(**scan, **FAN)])
def test_particles_project_as_the_deformed_image_does(beam):
    g = beam(angles_rad=[0.3, 2.0, 4.4], bins=80, image_shape=(64, 64), axis_offset_bins=3)
    axis, like = centres(64, torch.zeros(())), torch.zeros(())
    nodes = torch.zeros(1, 2, NODES, NODES)
    nodes[0, 0], nodes[0, 1] = 0.2, 0.25 * torch.linspace(-1, 1, NODES)  # down by 0.2, and a quarter wider
    camera = Camera(g, 64, like)
    cast = camera.cast(
        blob(axis, axis, -0.1, 0.2),
        torch.arange(64**2),
        nodes,
        torch.ones(3, 1),
        torch.tensor(g.angles_rad[0]).float(),
    )
    expected = mrlr.Projector(g)(blob(axis - 0.2, axis / 1.25, -0.1, 0.2)[None])[0] / 32
    assert distance(cast @ camera.blur(camera.cells, camera.bins), expected) < 0.03


def test_a_translation_is_found_in_a_rectangular_image():
    g = mrlr.ParallelBeam(angles_rad=np.arange(96)[:, None] * 0.7, bins=56, image_shape=(36, 48))
    rows, columns, shifts = (
        (torch.arange(36) - 17.5) / 24,
        (torch.arange(48) - 23.5) / 24,
        torch.linspace(-6, 6, 96),
    )
    frames = torch.stack([blob(rows, columns, -s / 48, s / 24) for s in shifts])
    scan = mrlr.Scan(mrlr.Projector(g)(frames), g).windows(12)
    displacement, drift = estimate_motion(scan)
    centre = displacement[:, :, displacement.shape[2] // 2, displacement.shape[3] // 2]
    expected = shifts.view(8, 12).mean(1, keepdim=True) * torch.tensor([-0.5, 1])
    assert (centre - expected).abs().max() < 0.5
    instants = mrlr.Projector(scan.geometry)((frames[5::12] + frames[6::12]) / 2)
    assert distance(scan.sinogram - drift, instants) < 0.3 * distance(scan.sinogram, instants)


def test_it_beats_the_same_priors_without_motion_and_needs_no_reference():
    scan = simulate(Phantom(seed=22), size=48, views=180, step_deg=4, window=12, noise=0.01)
    blind = replace(scan, reference=None)
    moving, plain = (mrlr.run(blind, mrlr.Method(name=name, iterations=60)) for name in ("motion", "mrlr-tv"))
    assert distance(moving.image, scan.reference) < 0.8 * distance(plain.image, scan.reference)
    assert moving.motion.shape == (15, 2, 48, 48)
    assert Warp(moving.motion)(scan.reference).std(0).mean() < 0.6 * scan.reference.std(0).mean()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_still_object_stays_still(mode):
    scan = simulate(
        Phantom(translation=0, deformation=0, rotation=0), size=32, views=60, step_deg=37, window=10
    )
    with mode():
        assert estimate_motion(scan).displacement.abs().mean() < 0.2


def test_frames_by_phase_are_fitted_at_their_phases():
    g = mrlr.ParallelBeam(angles_rad=np.arange(120)[:, None] * 0.7, bins=40, image_shape=(32, 32))
    places, phase = (torch.arange(32) - 15.5) / 16, torch.arange(120) / 17.3 % 1
    frames = torch.stack([blob(places, places, 0, 0.2 * torch.cos(2 * torch.pi * p)) for p in phase])
    scan = mrlr.Scan(mrlr.Projector(g)(frames), g, phase=phase[:, None]).phases(4)
    displacement = estimate_motion(scan).displacement
    centre = displacement[:, 1, displacement.shape[2] // 2, displacement.shape[3] // 2]
    assert centre.tolist() == pytest.approx([3.2, 0, -3.2, 0], abs=0.8)
