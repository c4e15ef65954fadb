from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrlr_torch import ConeBeam, FanBeam, InputError, ParallelBeam, Projector, reconstruct
from mrlr_torch.operators import Diagonal
from tests.operators import exact
from tests.operators.exact import GEOMETRIES, distance


@pytest.mark.parametrize("name", GEOMETRIES)
def test_native_equals_the_exact_integrals_of_the_pixels(name):
    g = GEOMETRIES[name]
    images = torch.rand(g.sequence_shape, dtype=torch.float64)
    expected, A = exact.sinogram(g, images, 5 if g.rows else 48), Projector(g, "native")
    assert distance(A(images), expected) < (0.02 if g.rows else 0.005)  # the reference samples each bin
    assert distance(A(images.float()), A(images)) < 1e-5


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_ball_has_its_chords_as_projections(name, device):
    g = GEOMETRIES[name]
    g = replace(g, image_shape=tuple(4 * n for n in g.image_shape), pixel_size=g.pixel_size / 4)
    radius = 0.35 * g.pixel_size * min(g.image_shape)
    images, expected = exact.ball(g, radius * np.array([0.6, -0.3, 0.2]), radius)
    assert distance(Projector(g)(images.to(device)), expected) < (0.02 if device.type == "cpu" else 0.1)


def test_the_central_plane_of_a_cone_is_a_fan(device):
    fan = GEOMETRIES["fan, off-centre"]
    heights = {"source_height": 2 * fan.pixel_size, "plane_offset_rows": -1.0}
    cone = ConeBeam(**vars(fan) | {"rows": 7, "image_shape": (9, *fan.image_shape)}, **heights)
    volumes = torch.rand(cone.sequence_shape, device=device)
    volumes[:, 5:8] = volumes[:, 6:7].clone()  # the slices that the plane's row can touch
    found, expected = Projector(cone)(volumes)[:, :, 2], Projector(fan)(volumes[:, 6])
    assert distance(found, expected) < (1e-5 if device.type == "cpu" else 0.02)


def test_the_rows_of_a_parallel_beam_are_its_slices(device):
    flat = GEOMETRIES["parallel"]
    solid = replace(flat, rows=3, image_shape=(3, *flat.image_shape))
    volumes = torch.rand(solid.sequence_shape, device=device)
    expected = Projector(flat)(volumes.transpose(0, 1)).movedim(0, 2)
    assert distance(Projector(solid)(volumes), expected) < (1e-6 if device.type == "cpu" else 0.02)


scans = st.fixed_dictionaries(
    {
        "angles_rad": st.lists(
            st.floats(-7, 7) | st.sampled_from([np.pi / 4, np.pi]), min_size=1, max_size=3
        ),
        "bins": st.integers(1, 60),
        "image_shape": st.tuples(st.integers(1, 40), st.integers(1, 40)),
        "detector_pixel": st.floats(0.1, 6),
        "axis_offset_bins": st.floats(-10, 10),
    }
)


@given(scans, st.floats(1.05, 30), st.floats(0, 50), st.integers(1, 20), st.integers(1, 20))
def test_any_geometry_has_a_matched_pair(scan, remoteness, origin_detector, slices, rows):
    ends = {
        "source_origin": remoteness * np.hypot(*scan["image_shape"]) / 2,
        "origin_detector": origin_detector,
    }
    solid = scan | {"rows": rows, "image_shape": (slices, *scan["image_shape"])}
    for g in [ParallelBeam(**scan), FanBeam(**scan, **ends), ConeBeam(**solid, **ends, source_height=1.5)]:
        A = Projector(g)
        x, y = torch.rand(g.sequence_shape).double(), torch.rand(g.sinogram_shape).double()
        assert float((A(x) * y).sum()) == pytest.approx(float((x * A.H(y)).sum()), rel=1e-8, abs=1e-9)
        torch.testing.assert_close(A(x.float()), A(x).float(), rtol=1e-3, atol=2e-3)


@given(scans)
def test_a_parallel_view_that_covers_the_image_keeps_its_mass(scan):
    g = ParallelBeam(**scan | {"bins": 24 + int(60 / scan["detector_pixel"])})
    x = torch.rand(g.sequence_shape).double()
    assert torch.allclose(Projector(g)(x).sum(-1) * g.detector_pixel, x.sum())


def test_wrong_input_is_named():
    A = Projector(GEOMETRIES["parallel"])
    with pytest.raises(InputError, match=r"must end in \(2, 4, 27\); is it transposed"):
        A.H(torch.zeros(2, 27, 4))
    with pytest.raises(InputError, match="did you mean 'astra'"):
        Projector(A.geometry, "astro")
    with pytest.raises(InputError, match="needs a geometry"):
        Projector(A)
    with pytest.raises(InputError, match="runs on the CPU"):
        Projector(A.geometry, "native").engine(torch.device("cuda", 0), torch.float32)


def strip_areas(g):
    """`(views, bins, pixels)` for one frame, by integrating each pixel's trapezoid in closed form."""
    (height, width), angles = g.image_shape, g.angles_rad[0][:, None, None]
    x, y = np.meshgrid(np.arange(width) - (width - 1) / 2, (height - 1) / 2 - np.arange(height))
    edges = (np.arange(g.bins + 1)[:, None] - g.bins / 2 - g.axis_offset_bins) * g.detector_pixel
    past = edges - (x.ravel() * np.cos(angles) + y.ravel() * np.sin(angles))
    narrow, wide = np.sort([np.abs(np.cos(angles)), np.abs(np.sin(angles))], 0)

    def ramp(s):
        return s.clip(0) + (narrow / 2 - np.abs(s)).clip(0) ** 2 / (2 * narrow + 1e-300)

    return np.diff((ramp(past + wide / 2) - ramp(past - wide / 2)) / wide, axis=1) / g.detector_pixel


@pytest.mark.parametrize("detector_pixel", [0.3, 1, 2.5])
@pytest.mark.parametrize("offset", [0, 0.37])
@pytest.mark.parametrize("band", [512, 7], ids=["one band", "many bands"])
def test_parallel_weights_are_exact_at_every_slope(detector_pixel, offset, band, monkeypatch):
    """Near an axis the quadratics are steep, and with no offset the edges fall on the pixels' sides."""
    monkeypatch.setattr("mrlr_torch.kernels.cpu.shear.BAND", band)
    tilts = np.array([0, 1e-13, 1e-10, -1e-7, 1e-4, -0.02, 0.03, np.arctan(0.5), np.pi / 4])
    angles = (tilts + np.pi / 2 * np.arange(4)[:, None]).ravel()
    detector = {"bins": 40, "detector_pixel": detector_pixel, "axis_offset_bins": offset}
    g = ParallelBeam(angles_rad=angles, image_shape=(38, 52), **detector)
    A, matrix = Projector(g), torch.from_numpy(strip_areas(g))
    x, y = torch.rand(g.sequence_shape).double(), torch.randn(g.sinogram_shape).double()
    projected, smeared = matrix @ x.flatten(), torch.tensordot(y[0], matrix).view_as(x)
    for dtype, tolerance in (torch.float64, 1e-9), (torch.float32, 1e-5):
        assert (A(x.to(dtype))[0] - projected).abs().max() < tolerance * projected.max()
        assert (A.H(y.to(dtype)) - smeared).abs().max() < tolerance * smeared.max()


def test_a_mask_before_a_projector_of_volumes_leaves_it_one_of_volumes():
    g = ParallelBeam(angles_rad=np.linspace(0, 3, 5), bins=8, rows=3, image_shape=(3, 6, 6))
    masked = Projector(g) @ Diagonal(torch.eye(6))
    image = reconstruct(masked, masked(torch.ones(g.sequence_shape)), iterations=200, tolerance=0).image
    assert torch.allclose(image, torch.eye(6).expand(g.sequence_shape), atol=1e-3)
