"""The search for a tall volume's weights takes a band of its rows, but only where that stands for it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import mrlr_torch as mrlr
from mrlr_torch.methods import pilot
from mrlr_torch.methods.problem_setup import ProblemSetup
from tests.operators.exact import distance

SHAPE = 48, 16, 16


@pytest.fixture(autouse=True)
def few_rays_will_do(monkeypatch):
    monkeypatch.setattr(pilot, "LEAST_RAYS", 5000)


def column(frames=3, views=14, filled=slice(None)):
    """Blocks of random density, which fade in time."""
    angles = 1.94 * np.arange(frames * views).reshape(frames, views)
    ends = {"source_origin": 150.0, "origin_detector": 0.0}
    g = mrlr.ConeBeam(angles_rad=angles, bins=20, rows=48, image_shape=SHAPE, **ends)
    truth = torch.zeros(frames, *SHAPE)
    blocks = torch.rand(12, 3, 3).kron(torch.ones(4, 4, 4))[filled]
    truth[:, filled, 2:14, 2:14] = blocks ** torch.linspace(1, 1.3, frames).view(-1, 1, 1, 1)
    clean = mrlr.Projector(g)(truth)
    return mrlr.Scan(clean + 0.02 * clean.max() * torch.randn_like(clean), g, reference=truth)


@pytest.mark.parametrize("frames", [1, 3])
def test_a_band_is_a_problem_of_its_own_with_the_wholes_weights(frames, monkeypatch):
    scan = column(frames, 42 // frames)
    band = pilot.pilot_of(ProblemSetup(scan), "auto")
    slab = scan.reference[:, band.first_slice :][:, : band.scan.sequence_shape[1]]
    assert slab.shape[1] <= 0.6 * SHAPE[0]
    assert (band.scan.operator()(slab) - band.scan.data).std() < 0.021 * scan.data.max()
    quick = distance(mrlr.run(scan, mrlr.Method(corrections="none")).image, scan.reference)
    monkeypatch.setattr(pilot, "LARGEST_SHARE", 0)
    assert quick < 1.03 * distance(mrlr.run(scan, mrlr.Method(corrections="none")).image, scan.reference)


def test_the_band_never_lies_in_air():
    band = pilot.pilot_of(ProblemSetup(column(filled=slice(24, 48))), "auto").scan
    assert band.data.mean() > 0.05 * band.data.max()


@pytest.mark.parametrize("kind", ["few views a frame", "a thin sample", "a helix", "nothing", "few rays"])
def test_the_whole_is_searched_where_no_band_stands_for_it(kind, monkeypatch):
    scan = (
        column(6, 7)
        if kind == "few views a frame"
        else column(filled=slice(22, 23) if "thin" in kind else slice(None))
    )
    if kind == "a helix":
        scan = replace(scan, geometry=scan.geometry.moved(scan.geometry.angles_rad[..., None] * [0, 0, 0.2]))
    if kind == "few rays":
        monkeypatch.setattr(pilot, "LEAST_RAYS", 30_000)
    subject = ProblemSetup(replace(scan, sinogram=0 * scan.data) if kind == "nothing" else scan)
    assert pilot.pilot_of(subject, "auto") is subject
