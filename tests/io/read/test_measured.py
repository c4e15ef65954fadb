"""Measured scans, against images that other software made of them."""

import h5py
import numpy as np
import pytest
import scipy.io

from mrlr_torch import load
from mrlr_torch.errors import InputError


def misfit(scan, image):
    """The relative error of ASTRA's projection of the image, on some views of the first frame."""
    astra = pytest.importorskip("astra")
    geometry, views = scan.geometry, slice(None, None, scan.geometry.views // 18)
    vectors = geometry.vectors()[0, views] / geometry.pixel_size
    rays = astra.create_proj_geom("fanflat_vec", geometry.bins, vectors)
    projector = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(*image.shape))
    predicted = astra.OpTomo(projector).FP(image.astype("f4")) * geometry.pixel_size
    astra.projector.delete(projector)
    measured = scan.sinogram[0, views].numpy()
    return np.linalg.norm(predicted - measured) / np.linalg.norm(measured)


def test_the_gel_has_the_orientation_of_its_pre_scan(shared):
    scan = load(shared / "gel/data_72.nxs")
    with h5py.File(shared / "gel/FBP_pre_scan.nxs") as file:
        image = file["entry1/tomo_entry/data/data"][()]
    assert scan.sinogram.shape == (17, 72, 282)
    assert misfit(scan, image) < min(0.03, *(misfit(scan, np.flip(image, axes)) for axes in (0, 1, (0, 1))))


@pytest.mark.parametrize("name", ["full", "sparse_example"])
def test_htc2022_has_the_orientation_and_scale_of_its_reference(shared, name):
    scan = load(shared / f"heltomo/htc2022_ta_{name}.mat")
    per_pixel = scipy.io.loadmat(shared / "heltomo/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    assert misfit(scan, per_pixel / scan.geometry.pixel_size) < 0.04


def test_the_quail_has_the_older_field_names(shared):
    geometry = load(next(shared.glob("heltomo/Quail*.mat"))).geometry
    assert (geometry.sinogram_shape, geometry.pixel_size) == ((1, 720, 552), pytest.approx(0.12))


@pytest.mark.parametrize("options", [{}, {"rows": 0}, {"rows": "0:2"}, {"binning": 3}])
def test_the_tooths_axis(shared, options):
    geometry = load(shared / "synchrotron/tooth.h5", **options).geometry
    column = (geometry.bins / 2 + geometry.axis_offset_bins) * geometry.detector_pixel - 0.5
    assert column == pytest.approx(296, abs=1)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("paper/simulated", (1, 256, 256)),
        ("gel/six_views", (17, 256, 256)),
        ("mri/dce_8coil", (20, 154, 112)),
    ],
)
def test_the_npz_scans(shared, name, shape):
    assert load(shared / f"{name}.npz").sequence_shape == shape


@pytest.mark.parametrize("name", ["gel/FBP_pre_scan.nxs", "heltomo/htc2022_ta_full_recon_fbp.mat"])
def test_images_are_no_scans(shared, name):
    with pytest.raises(InputError, match="not a scan"):
        load(shared / name)


@pytest.mark.parametrize(("name", "shape"), [("lung", (10, 48, 64, 64)), ("twist", (16, 48, 48, 48))])
def test_the_moving_volumes_have_their_references(shared, name, shape):
    scan = load(shared / f"moving/{name}.npz")
    assert (scan.reference.shape, scan.geometry.image_shape) == (shape, shape[1:])
