"""A unit that is stated for the angles is obeyed. Golden-angle radians over many turns pass for degrees."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch import InputError, load
from tests.io.files import disc_sinogram, write_hdf5, write_npy, write_npz

DEGREES = 111.246117975 * np.arange(20)
RADIANS = np.deg2rad(DEGREES)
SINOGRAM = disc_sinogram(DEGREES)

LAYOUTS = {
    "named arrays": ("theta", {"sinogram": SINOGRAM}),
    "Data Exchange": ("exchange/theta", {"exchange/data": SINOGRAM}),
    "NXtomo": ("e/sample/rotation_angle", {"e/instrument/detector/data": SINOGRAM[:, None]}),
    "keyed": ("e/stage/rot", {"e/camera/data": SINOGRAM[:, None], "e/camera/image_key": np.zeros(20)}),
}


def assert_angles(path, **options):
    scan = load(path, axis=23.5, corrections="none", **options)
    assert_allclose(scan.geometry.angles_rad[0], RADIANS, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("unit", "angles"), [("rad", RADIANS), ("mrad", 1e3 * RADIANS), ("turns", DEGREES / 360), ("", DEGREES)]
)
def test_the_unit_in_an_attribute(tmp_path, layout, unit, angles):
    name, others = LAYOUTS[layout]
    assert_angles(write_hdf5(tmp_path / "scan.h5", others | {name: angles}, {name: {"units": unit}}))


@pytest.mark.parametrize(
    ("name", "angles"),
    [
        ("angles_rad", RADIANS),
        ("anglesRad", RADIANS),
        ("scan3_theta_in_radians", RADIANS),
        ("angles_deg", DEGREES),
        ("rad_angles", DEGREES),
        ("angles_radial", DEGREES),
        ("angles_grad", DEGREES),
    ],
)
def test_the_unit_at_the_end_of_a_name(tmp_path, name, angles):
    scan = write_npy(tmp_path / "scan.npy", SINOGRAM)
    np.savetxt(tmp_path / f"{name}.txt", angles)
    assert_angles(scan, angles=tmp_path / f"{name}.txt")
    assert_angles(scan, angles=write_npy(tmp_path / f"{name}.npy", angles))
    assert_angles(scan, angles=write_npz(tmp_path / "one.npz", **{name: angles}))
    assert_angles(scan, angles=f"{write_npz(tmp_path / 'two.npz', other=DEGREES, **{name: angles})}:{name}")


def test_a_header_and_the_option_come_before_the_name(tmp_path):
    scan = write_npy(tmp_path / "scan.npy", SINOGRAM)
    listed = tmp_path / "angles_rad.txt"
    np.savetxt(listed, DEGREES, header="angle (deg)")
    assert_angles(scan, angles=listed)
    np.savetxt(listed, DEGREES)
    assert_angles(scan, angles=listed, angle_unit="deg")
    np.savetxt(listed, 9.0 * np.arange(20))
    with pytest.raises(InputError, match="look like degrees"):
        load(scan, angles=listed)
