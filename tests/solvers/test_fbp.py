from dataclasses import replace

import numpy as np
import pytest
import torch

from mrlr_torch import ConeBeam, FanBeam, InputError, ParallelBeam, fbp
from tests.operators import exact
from tests.operators.exact import distance

TURN = np.linspace(0, 2 * np.pi, 72, endpoint=False)
FLAT = {
    "bins": 64,
    "image_shape": (24, 30),
    "pixel_size": 0.5,
    "detector_pixel": 0.4,
    "axis_offset_bins": 3.3,
}
SOLID_SHARE = FLAT | {"rows": 28, "image_shape": (14, 24, 30)}
ENDS = {"source_origin": 30.0, "origin_detector": 9.0, "source_offset": 2.0}
GEOMETRIES = {
    "half a turn": ParallelBeam(angles_rad=[TURN / 2, 1 - TURN / 2], **FLAT),
    "uneven and repeated": ParallelBeam(angles_rad=[*TURN[:36], *(TURN[:18] + 0.04), *TURN[:9]], **FLAT),
    "fan": FanBeam(angles_rad=TURN, **FLAT, **ENDS),
    "3D parallel": ParallelBeam(angles_rad=TURN[:36], **SOLID_SHARE),
    "cone": ConeBeam(angles_rad=TURN, **SOLID_SHARE, **ENDS, source_height=1.0, plane_offset_rows=2.5),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_chords_of_a_ball_give_the_ball(name, device):
    g = GEOMETRIES[name]
    middle, radius = np.array([3.0, 1.5, 0.6 * bool(g.rows)]), 2.6
    truth, sinogram = exact.ball(g, middle, radius, samples=3)
    found = fbp(g, sinogram.to(device)).cpu().flatten(1)
    places = torch.tensor(exact.centres(g).reshape(-1, 3) - middle)
    inside, near = places.norm(dim=1) < 0.7 * radius, places.norm(dim=1) < 1.4 * radius
    assert (found[:, inside] - 1).abs().max() < 0.02
    assert (found[:, near] @ places[near] / found[:, near].sum(1, keepdim=True)).abs().max() < 0.03
    assert distance(found, truth.flatten(1)) < 0.15


def test_batches_gradients_and_a_single_view(device):
    g = replace(GEOMETRIES["fan"], angles_rad=[[0.3], [2.0]])
    sinograms = torch.rand(3, *g.sinogram_shape, device=device).double().requires_grad_()
    torch.testing.assert_close(fbp(g, sinograms)[1], fbp(g, sinograms[1]))
    assert torch.autograd.gradcheck(lambda y: fbp(g, y), sinograms, fast_mode=True, nondet_tol=1e-10)
    with pytest.raises(InputError, match="transposed"):
        fbp(g, sinograms.mT)


def test_an_off_centre_turn_keeps_both_sides_where_the_sample_fits():
    g = ParallelBeam(
        angles_rad=2 * np.pi * np.arange(15) / 15, bins=80, image_shape=(24, 24), axis_offset_bins=12
    )
    _, sinogram = exact.ball(g, np.array([3.0, 1.5, 0]), 6.0, samples=3)
    centred = replace(g, bins=56, axis_offset_bins=0)
    assert distance(fbp(g, sinogram), fbp(centred, sinogram[..., 24:])) < 1e-4
