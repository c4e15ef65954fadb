"""Projection in any pose, against closed forms and the plain path, and its gradient against differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mrlr_torch import ConeBeam, FanBeam, InputError, ParallelBeam, Projector, VectorBeam
from mrlr_torch.kernels.beams import is_separable
from mrlr_torch.operators import Warp
from mrlr_torch.operators.projection import native, plain
from tests.geometry import orbits
from tests.operators.exact import GEOMETRIES, distance

DEGREES = np.array([0, 37, 45, 160, 270, 400.0])


def random_beam(seed, ndim=3):
    """Any pose, with pixels from a third to three times as wide as voxels. The source may be in the image."""
    rng = np.random.default_rng(seed)
    parallel, curved = seed % 3 == 0, seed % 3 == 1
    pose = np.array([(0, -rng.uniform(3, 30), 0), (0, rng.uniform(0, 9), 0), (1, 0, 0), (0, 0, 1.0)])
    pose[2:] *= 3 ** rng.uniform(-1, 1, (2, 1))
    turns = Rotation.random(4, rng) if ndim == 3 else Rotation.from_euler("z", 7 * rng.random((4, 1)))
    poses = np.stack([turns.apply(vector) for vector in pose], 1)[:, : ndim + 1, :ndim].reshape(2, 2, -1)
    grid = {
        "image_shape": tuple(rng.integers(1, 20 - 4 * ndim, ndim)),
        "rows": None if ndim == 2 else rng.integers(1, 6),
    }
    g = VectorBeam(
        poses=poses, parallel=parallel, curved=curved, bins=rng.integers(1, 20), pixel_size=0.8, **grid
    )
    return g.moved(rng.uniform(-1, 1, ndim))


@pytest.mark.parametrize(
    ("setup", "fast"),
    [
        ({"source": 50, "rise": 9}, True),
        ({"rise": 9, "pixel": (1, 1.6)}, True),
        ({"source": 50, "shifts": np.arange(12).reshape(6, 2) % 5 - 2}, True),
        ({"source": 50, "lean": 35, "pixel": (0.8, 1.1)}, False),
        ({"lean": 60}, False),
        ({"roll": 45}, False),
        ({"source": 25, "curved": True}, False),
    ],
)
def test_balls_cast_their_exact_shadows(setup, fast):
    kind = {"parallel": "source" not in setup, "curved": setup.get("curved", False)}
    poses = orbits.poses(DEGREES, **{name: value for name, value in setup.items() if name != "curved"})
    g = VectorBeam(
        poses=poses.reshape(-1, 12), bins=28, rows=24, image_shape=(40, 44, 48), pixel_size=0.5, **kind
    )
    found = Projector(g)(
        torch.from_numpy(orbits.picture(g.image_shape, balls=orbits.BALLS * [2, 2, 2, 2, 1]))[None]
    )[0]
    assert distance(found, orbits.shadows(poses, 24, 28, **kind, parts=4)) < 0.015 and is_separable(g) == fast


def test_a_uniform_plate_casts_a_uniform_shadow_on_a_fine_rolled_detector():
    poses = orbits.poses([0], pixel=(0.3, 0.3), roll=45, lean=20).reshape(1, 12)
    g = VectorBeam(poses=poses, parallel=True, bins=9, rows=9, image_shape=(20, 4, 20))
    assert (
        distance(Projector(g)(torch.ones(g.sequence_shape)), torch.full((1, 1, 9, 9), 4 / np.cos(np.pi / 9)))
        < 1e-6
    )


@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_general_kernel_has_the_weights_of_the_fast_ones(name):
    x = torch.rand(1, *(g := GEOMETRIES[name]).sequence_shape)
    assert distance(native._Oblique(g).project(x), Projector(g)(x)) < (1e-5 if g.parallel else 3e-3)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_so_has_the_plain_path(name):
    x = torch.rand(1, *(g := GEOMETRIES[name]).sequence_shape, dtype=torch.float64)
    parts = plain.project(plain.volume_table(torch.from_numpy(g.all_poses()), g), g, x, separable=True)
    assert distance(torch.cat([integrals for *_, integrals in parts], 1), Projector(g)(x).flatten(1)) < 1e-5


@given(st.integers(0, 10_000), st.sampled_from([2, 3]), st.sampled_from([1, 3]))
def test_the_kernel_equals_the_plain_path_and_has_an_exact_adjoint(seed, ndim, batch):
    g = random_beam(seed, ndim)
    x, y = (torch.randn(batch, *shape, dtype=torch.float64) for shape in (g.sequence_shape, g.sinogram_shape))
    engine, expected = native._Oblique(g), torch.zeros_like(y).flatten(2)
    for frame, rays, integrals in plain.project(
        plain.volume_table(torch.from_numpy(g.poses), g), g, x, False
    ):
        expected[:, frame, rays] = integrals
    assert torch.allclose(found := engine.project(x), expected.view_as(y), atol=1e-7)
    assert abs((found * y).sum() - (x * engine.backproject(y)).sum()) < 1e-9


def differences(function, values, step=1e-6):
    ways = step * torch.eye(values.numel(), dtype=values.dtype).view(-1, *values.shape)
    return torch.stack([function(values + way) - function(values - way) for way in ways]).view_as(values) / (
        2 * step
    )


def assert_gradient(function, values, limit):
    values = torch.as_tensor(values, dtype=torch.float64)
    (found,) = torch.autograd.grad(function(leaf := values.clone().requires_grad_()), leaf)
    assert distance(found, differences(function, values)) < limit


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize(("seed", "ndim"), [(3, 3), (5, 3), (6, 2), (8, 2)])
def test_the_gradient_in_the_vectors(seed, ndim, adjoint):
    g = random_beam(seed, ndim)[:1]
    x, y = (torch.randn(2, *shape, dtype=torch.float64) for shape in (g.sequence_shape, g.sinogram_shape))

    def product(vectors):
        A = Projector(replace(g, poses=vectors))
        return (A.H(y) * x).sum() if adjoint else (A(x) * y).sum()

    assert_gradient(product, g.vectors(ndim), 1e-4)


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (ParallelBeam, "angles_rad", [0.2, 1.1, 2.9]),
        (ParallelBeam, "axis_offset_bins", 0.3),
        (FanBeam, "source_origin", 50.0),
        (FanBeam, "angles_rad", [[0.2, 1.1, 2.9]]),
        (ConeBeam, "origin_detector", 20.0),
        (ConeBeam, "plane_offset_rows", 0.7),
    ],
)
def test_the_gradient_in_a_circles_numbers(kind, name, value):
    fields = {"angles_rad": [0.2, 1.1, 2.9], "bins": 17, "image_shape": (9, 11)}
    fields |= {} if kind is ParallelBeam else {"source_origin": 50.0, "origin_detector": 20.0}
    fields |= {"rows": 9, "image_shape": (5, 9, 11)} if kind is ConeBeam else {}
    x = torch.rand(kind(**fields).sequence_shape, dtype=torch.float64)
    misfit = lambda given: Projector(kind(**fields | {name: given})[:, ::-1])(x).square().sum()  # noqa: E731
    assert_gradient(misfit, value, 5e-3)


def test_a_geometry_whose_tensor_has_changed_is_refused():
    angles = torch.zeros(3, requires_grad=True)
    A = Projector(ParallelBeam(angles_rad=angles, bins=4, image_shape=(3, 3)))
    with torch.no_grad():
        angles += 0.1
    with pytest.raises(InputError, match="angles_rad has changed"):
        A(torch.ones(1, 3, 3))


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("space", [(4, 5), (2, 3, 3)])
def test_a_warp_is_differentiable_in_its_field(space, adjoint):
    x, y = torch.randn(2, 3, 2, *space, dtype=torch.complex128)

    def product(field):
        return ((Warp(field).H if adjoint else Warp(field))(x) * y).sum().real

    assert_gradient(product, torch.randn(2, len(space), *space), 1e-6)
