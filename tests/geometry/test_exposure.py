"""A view that is exposed while the stage turns is the mean of the sharp views on the way."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import mrlr_torch as mrlr
from tests.geometry.orbits import error, picture, poses, shadows
from tests.io.files import write_npz

STEP = 24.2
DEGREES = STEP * np.arange(30)
BEADS = np.array([(0, 0, 0, 4, 0.04), (12, 2, 0, 2.5, 0.1), (-7, -10, 0, 2, 0.12), (-4, 11, 0, 3, 0.1)])


def blurred(source, rows, share=1.0):
    turns = share * STEP * (np.arange(9) - 4) / 9
    return np.mean(
        [shadows(poses(DEGREES + turn, source), rows, 40, not source, balls=BEADS) for turn in turns], 0
    )


def write(folder, source=None, rows=1, **arrays):
    ends = {"source_origin": source, "origin_detector": 0, "detector_pixel": 1} if source else {}
    views = blurred(source, rows)
    return write_npz(folder / "scan.npz", projections=views, angles_deg=DEGREES, **ends, **arrays)


@pytest.mark.parametrize(("source", "rows"), [(None, 1), (60, 1), (60, 10)])
@pytest.mark.parametrize("centre", [(0, 0), (2, -1)])
def test_the_projection_is_blurred_about_the_rotation_axis(tmp_path, source, rows, centre):
    path = write(tmp_path, source, rows)
    volume = torch.from_numpy(picture((rows, 40, 40), (*centre, 0), BEADS)).float()
    misses = []
    for share in 0, 1:
        scan = mrlr.load(path, exposure=share, rows=":" if rows > 1 else None, centre=centre)
        misses.append(float(scan.residual(scan.operator()(volume.view(scan.sequence_shape)))))
    assert misses[1] < 0.4 * misses[0]


def test_the_adjoint_and_the_gradient(tmp_path):
    A = mrlr.load(write(tmp_path, 60), exposure=0.7).operator()
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(1, 40, 40, generator=generator, dtype=torch.float64, requires_grad=True)
    y = torch.rand(1, 30, 40, generator=generator, dtype=torch.float64)
    product = (A(x) * y).sum()
    product.backward()
    assert_allclose(product.item(), (x * A.adjoint(y)).sum().item(), rtol=1e-9)
    assert_allclose(x.grad, A.adjoint(y))


def test_the_flag_and_the_file_agree_and_sharpen_the_image(tmp_path):
    path = write(tmp_path, exposure=1.0)
    assert mrlr.load(path).geometry.exposure.turn_rad == pytest.approx(np.deg2rad(STEP))
    method = mrlr.Method(name="tv", weight=1e-5)
    sharp, modelled = (mrlr.run(mrlr.load(path, exposure=share), method).image for share in (0, None))
    assert error(modelled, picture((1, 40, 40), balls=BEADS)) < 0.8 * error(
        sharp, picture((1, 40, 40), balls=BEADS)
    )


@pytest.mark.parametrize("window", [30, 10])
def test_a_saved_scan_keeps_its_exposure(tmp_path, window):
    scan = mrlr.load(write(tmp_path), exposure=0.6).windows(window)
    mrlr.save_scan(tmp_path / "again.npz", scan)
    assert mrlr.load(tmp_path / "again.npz").geometry.exposure.turn_rad == pytest.approx(
        np.deg2rad(0.6 * STEP)
    )
    with pytest.raises(mrlr.InputError, match="more than their usual step"):
        mrlr.save_scan(tmp_path / "not.npz", replace(scan, geometry=scan.geometry.exposed(1.0)))


def test_a_compiled_projector_is_blurred_too(tmp_path):
    A = mrlr.load(write(tmp_path), exposure=1).operator()
    image = torch.from_numpy(picture((1, 40, 40), balls=BEADS)).float()
    assert_allclose(torch.compile(A, backend="eager", fullgraph=True)(image), A(image), atol=1e-6)
