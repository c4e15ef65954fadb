"""A geometry's own methods leave every ray where it was, or move it as they say."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mrlr_torch import ConeBeam, InputError, ParallelBeam, Projector, VectorBeam
from mrlr_torch.geometry.binning import block_means
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.geometry.slabs import Sight, part
from tests.geometry import orbits
from tests.operators.exact import GEOMETRIES, distance

DEGREES = np.array([10, 75, 160, 250, 300, 410.0])
GRID = {"bins": 14, "rows": 10, "image_shape": (8, 9, 10)}
CONE = ConeBeam(angles_rad=np.deg2rad(DEGREES), source_origin=40, origin_detector=0, **GRID)


def as_vectors(g):
    grid = {name: getattr(g, name) for name in ("bins", "rows", "image_shape", "pixel_size", "parallel")}
    return VectorBeam(poses=g.vectors(len(g.image_shape)), **grid)


def beam(curved=False, **setup):
    return VectorBeam(
        poses=orbits.poses(DEGREES, **setup).reshape(-1, 12),
        parallel="source" not in setup,
        curved=curved,
        **GRID,
    )


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_circle_given_as_vectors_is_the_same_circle(name):
    circle = GEOMETRIES[name]
    vectors, x = as_vectors(circle), torch.rand(circle.sequence_shape)
    assert distance(Projector(vectors)(x), Projector(circle)(x)) < 1e-6
    assert_allclose(vectors.ray_distances(), circle.ray_distances(), atol=1e-9)
    assert_allclose(np.exp(1j * vectors.angles_rad), np.exp(1j * circle.angles_rad), atol=1e-9)
    assert vectors.orbit.steady and vectors.bins_a_pixel == pytest.approx(circle.bins_a_pixel)


@pytest.mark.parametrize("source", [None, 40])
def test_the_named_departures_are_those_of_the_laboratory(source):
    circle = CONE if source else ParallelBeam(angles_rad=CONE.angles_rad, **GRID)
    setup = Setup(axis_lean=25, detector_roll=8, rise=6, aspect=0.7)
    expected = orbits.poses(DEGREES, source, (1, 0.7), lean=25, roll=8, rise=6)
    assert_allclose(setup.applied_to(circle, 0).all_poses()[0], expected, atol=1e-12)


@pytest.mark.parametrize(("name", "step"), [("detector_yaw", 2), ("detector_tilt", 3)])
def test_later_pixels_of_a_turned_detector_lie_further_from_the_source(name, step):
    pose = Setup(**{name: 30}).applied_to(replace(CONE, angles_rad=[0.0]), 0).all_poses()[0, 0]
    assert pose[step, 1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("setup", "on_circle", "steady"),
    [
        ({"source": 40, "pixel": (1, 0.5), "curved": True}, True, True),
        ({"source": 40, "shifts": np.arange(12).reshape(6, 2) % 3}, True, False),
        ({"rise": 5}, True, False),
        ({"source": 40, "rise": 5}, False, False),
        ({"source": 40, "lean": 20}, False, False),
        ({"lean": 20}, False, False),
    ],
)
def test_how_near_an_orbit_is_to_a_circle(setup, on_circle, steady):
    orbit = beam(**setup).moved([3, -2, 1]).orbit
    assert (orbit.on_circle, orbit.steady) == (on_circle, steady)
    assert orbit.centre == pytest.approx(-3 + 2j)


def test_slicing_and_joining():
    g, x = beam(source=40, lean=20), torch.rand(1, 8, 9, 10)
    whole = Projector(g)(x)
    assert torch.equal(Projector(g[:, 4:].joined(g[:, :4]))(x), whole.roll(2, 1))
    assert torch.equal(
        Projector(g.take([[5, 0], [1, 1]]))(x.expand(2, -1, -1, -1)),
        whole[
            0,
            [[5, 0], [1, 1]],
        ].view(2, 2, 10, 14),
    )
    assert type(CONE.joined(CONE[:, :2])) is ConeBeam
    assert distance(Projector(CONE.joined(g))(x), torch.cat([Projector(CONE)(x), whole], 1)) < 3e-3
    with pytest.raises(InputError, match="differ in bins"):
        CONE.joined(replace(CONE, bins=3))


@pytest.mark.parametrize("curved", [False, True])
def test_a_binned_detector_sees_the_means(curved):
    g, x = (
        beam(curved, source=40, rise=3),
        torch.from_numpy(orbits.picture((8, 9, 10), balls=[(0, 0, 0, 2.4, 1)]))[None],
    )
    assert distance(Projector(g.binned(3))(x)[0], block_means(Projector(g)(x)[0], 3)) < 0.05


def test_a_moved_image_is_a_part_of_a_larger_one():
    x, large = torch.rand(1, 8, 9, 10), torch.zeros(1, 12, 15, 18)
    large[:, 3:11, 1:10, 7:17] = x
    expected = Projector(replace(CONE, image_shape=(12, 15, 18)))(large)
    assert distance(Projector(CONE.moved([3, 2, 1]))(x), expected) < 1e-5


@given(
    st.integers(0, 7),
    st.integers(1, 4),
    st.sampled_from([{"rise": 14}, {"lean": 25}, {"roll": 20}]),
    st.booleans(),
)
def test_a_slab_casts_its_shadow_on_its_views_and_rows_alone(first, count, setup, parallel):
    g, slices = beam(**setup, **{} if parallel else {"source": 40}), range(first, min(first + count, 8))
    x = torch.zeros(g.sequence_shape)
    x[:, slices] = 1
    whole, rows, views = Projector(g)(x), Sight(g).rows(slices), Sight(g).views(slices)
    inside = Projector(part(g, slices, rows))(x[:, slices])[views]
    assert distance(inside, whole[:, :, rows][views]) < 1e-5 and inside.sum() > 0.995 * whole.sum()


@pytest.mark.parametrize(
    ("kind", "numbers"),
    [("parallel", (0.8, 30)), ("fanflat", (1.1, 30, 50.0, 20.0)), ("parallel_vec", (0.8, 30))],
)
def test_astras_dictionaries_give_astras_projections(kind, numbers):
    astra = pytest.importorskip("astra")
    volume = astra.create_vol_geom(16, 20, -4, 6, -3, 5)
    projection = astra.create_proj_geom(
        kind.removesuffix("_vec"), *numbers[:2], np.deg2rad(DEGREES), *numbers[2:]
    )
    projector = astra.create_projector("strip" if "parallel" in kind else "strip_fanflat", projection, volume)
    x = np.random.default_rng(0).random((16, 20), "f4")
    g = VectorBeam.from_astra(astra.geom_2vec(projection) if "vec" in kind else projection, volume)
    assert distance(Projector(g)(torch.from_numpy(x)[None])[0], astra.create_sino(x, projector)[1]) < 0.01


def test_a_volume_that_astra_hands_back_keeps_its_window():
    astra = pytest.importorskip("astra")
    volume = astra.create_vol_geom(16, 20, -4, 6, -3, 5)
    projection = astra.create_proj_geom("parallel", 0.5, 30, np.deg2rad(DEGREES))
    x = np.random.default_rng(0).random((16, 20), "f4")
    g = VectorBeam.from_astra(projection, astra.data2d.get_geometry(astra.data2d.create("-vol", volume)))
    theirs = astra.create_sino(x, astra.create_projector("strip", projection, volume))[1]
    assert g.pixel_size == 0.5 and distance(Projector(g)(torch.from_numpy(x)[None])[0], theirs) < 0.01


@pytest.mark.parametrize("g", [CONE, as_vectors(CONE)], ids=["circle", "vectors"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g: g.shifted(np.zeros(5)), r"shifts have shape \(5,\).* 6 views"),
        (lambda g: g.shifted(0, np.zeros(5)), "shifts have shape"),
        (lambda g: g.turned(np.zeros(5)), "angles have shape"),
        (lambda g: g.moved(np.zeros((5, 3))), "offsets have shape"),
        (lambda g: g.binned(0), "binning factor"),
    ],
)
def test_a_change_that_does_not_suit_the_views_is_refused(g, change, message):
    with pytest.raises(InputError, match=message):
        change(g)


def test_frames_of_unequal_length_are_refused():
    with pytest.raises(InputError, match="same number of views"):
        ParallelBeam(angles_rad=[[0, 1], [2]], **GRID)


@pytest.mark.parametrize(("kind", "ends"), [("cone", (50.0, 20.0)), ("parallel3d", ())])
def test_astras_volumes_have_y_along_their_rows(kind, ends):
    astra = pytest.importorskip("astra")
    projection = astra.create_proj_geom(kind, 1.2, 0.9, 26, 24, np.deg2rad(DEGREES), *ends)
    g = VectorBeam.from_astra(projection, astra.create_vol_geom(22, 24, 20))
    theirs = astra.geom_2vec(projection)["Vectors"].reshape(-1, 4, 3)
    x = torch.from_numpy(orbits.picture((20, 22, 24))[:, ::-1].copy())
    assert distance(Projector(g)(x[None])[0], orbits.shadows(theirs, 26, 24, parallel=not ends)) < 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: v[:, :6], r"must have shape \(views, 12\)"),
        (lambda v: v * np.r_[[1] * 11, np.nan], "NaN"),
        (lambda v: v * np.r_[[1] * 9, 0, 0, 0], "steps along the detector"),
        (lambda v: np.hstack([v[:, :3], v[:, :3], v[:, 6:]]), "no ray crosses"),
        (lambda v: np.hstack([v[:, :3], 2 * v[:, :3], v[:, 6:]]), "behind every source"),
    ],
)
def test_wrong_vectors(change, message):
    with pytest.raises(InputError, match=message):
        VectorBeam(poses=change(CONE.vectors(3)[0]), **GRID)
