from dataclasses import replace

import numpy as np
import pytest

from mrlr_torch.errors import InputError
from mrlr_torch.geometry import ConeBeam, FanBeam, ParallelBeam, look_like_degrees

COMMON = {"angles_rad": np.linspace(-1, 7, 9), "bins": 12, "image_shape": (8, 6), "detector_pixel": 0.7}
FAN = COMMON | {"source_origin": 30, "origin_detector": 15}


@pytest.mark.parametrize("offset", [0, 2.5])
def test_vectors_are_astras(offset):
    astra = pytest.importorskip("astra")
    for ours, theirs in (
        (ParallelBeam(**COMMON, axis_offset_bins=offset), ("parallel", 0.7, 12, COMMON["angles_rad"])),
        (FanBeam(**FAN, axis_offset_bins=offset), ("fanflat", 0.7, 12, COMMON["angles_rad"], 30, 15)),
    ):
        expected = astra.geom_postalignment(astra.create_proj_geom(*theirs), -offset)["Vectors"]
        np.testing.assert_allclose(ours.vectors()[0], expected, atol=1e-12)


def test_the_source_offset_is_towards_the_higher_bins():
    geometry = FanBeam(**FAN | {"angles_rad": [0]}, source_offset=2)
    np.testing.assert_allclose(geometry.vectors()[0, 0], [2, -30, 0, 15, 0.7, 0])


def test_shapes_and_magnification():
    cone = ConeBeam(**FAN | {"angles_rad": np.zeros((4, 3)), "image_shape": (5, 8, 6)}, rows=7)
    assert (cone.sequence_shape, cone.sinogram_shape) == ((4, 5, 8, 6), (4, 3, 7, 12))
    assert (cone.magnification, ParallelBeam(**COMMON).magnification) == (1.5, 1)
    assert repr(cone).startswith("ConeBeam(4 frames × 3 views, bins=12")


def test_a_geometry_keeps_its_own_angles():
    angles = np.zeros(3)
    geometry = ParallelBeam(**COMMON | {"angles_rad": angles})
    angles += 1
    assert not geometry.angles_rad.any()


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        (FanBeam, {"angles_rad": []}, "angles must have shape"),
        (FanBeam, {"angles_rad": [0, np.nan]}, "1 of the angles are NaN"),
        (FanBeam, {"bins": 2.5}, "bins must be a whole number"),
        (FanBeam, {"pixel_size": 0}, "pixel_size must be greater than 0"),
        (FanBeam, {"image_shape": (2, 3, 4)}, "does not go with rows=None"),
        (FanBeam, {"rows": 3}, "use ConeBeam"),
        (FanBeam, {"source_origin": 4}, "inside the image"),
        (FanBeam, {"origin_detector": -1}, "must not be negative"),
        (ConeBeam, {}, "needs rows"),
    ],
)
def test_wrong_values_are_named(kind, change, message):
    with pytest.raises(InputError, match=message):
        kind(**FAN | change)


@pytest.mark.parametrize("degrees", [np.arange(180.0), np.linspace(0, 360, 133, endpoint=False)])
def test_degrees_are_pointed_out_once(caplog, degrees):
    geometry = ParallelBeam(**COMMON | {"angles_rad": degrees})
    replace(replace(geometry, bins=5), angles_rad=degrees[:20])
    assert caplog.text.count("look like degrees") == 1


@pytest.mark.parametrize("step_deg", [1, 8, 360 / 133, 111.24611797, 137.50776405])
def test_radians_of_many_turns_pass_in_silence(caplog, step_deg):
    for views in range(2, 400):
        angles = np.deg2rad(step_deg) * np.arange(views)
        for kept in (angles, angles % (2 * np.pi), np.delete(angles, np.s_[2::7])):
            ParallelBeam(**COMMON | {"angles_rad": kept})
    assert not caplog.text


def test_some_views_of_a_good_geometry_are_not_taken_for_degrees(caplog):
    whole = ParallelBeam(angles_rad=np.deg2rad(111.246 * np.arange(200)), bins=4, image_shape=(4, 4))
    part = ParallelBeam(angles_rad=whole.angles_rad[:, [0, 2, 5, 40, 93]], bins=4, image_shape=(4, 4))
    assert look_like_degrees(part.angles_rad) and not caplog.text
