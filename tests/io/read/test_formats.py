"""The formats of scanners and beamlines."""

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose
from PIL import Image

from mrlr_torch import load
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import ConeBeam, FanBeam
from tests.io import files

ANGLES = np.arange(0, 180, 6.0)
SINOGRAM = files.disc_sinogram(ANGLES, axis=20.3, radius=20)
VOLUME = SINOGRAM[:, None] * np.linspace(0.5, 1, 6)[:, None]
COUNTS, FLATS, DARKS = files.raw_counts(VOLUME)
VERSIONS = pytest.mark.parametrize("version", ["5", "7.3"])


def assert_is_the_middle_row(scan):
    assert_allclose(scan.sinogram[0], VOLUME[:, 3], atol=1e-4)
    assert_allclose(scan.geometry.angles_rad[0], np.deg2rad(ANGLES), atol=1e-6)
    assert scan.geometry.axis_offset_bins + 23.5 == pytest.approx(20.3, abs=0.3)


@VERSIONS
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"pixelSizePost": None},
        {"pixelSizePost": None, "effectivePixelSizePost": None, "pixelSize": 0.4, "angles": ANGLES[:, None]},
    ],
)
def test_heltomo_in_2d(tmp_path, version, changes):
    struct = files.heltomo_struct(SINOGRAM, ANGLES, **changes) | {"type": "2d"}
    scan = load(files.write_mat(tmp_path / "scan.mat", {"Anything": struct}, version))
    geometry = scan.geometry
    assert (geometry.source_origin, geometry.origin_detector) == (200, 200)
    assert (geometry.detector_pixel, geometry.pixel_size, scan.unit) == (0.4, 0.2, "mm")
    assert scan.metadata["projectName"] == "discs"
    assert_allclose(scan.sinogram[0], SINOGRAM, atol=1e-6)


@VERSIONS
def test_heltomo_in_3d(tmp_path, version):
    struct = files.heltomo_struct(VOLUME.transpose(2, 0, 1), ANGLES)
    path = files.write_mat(tmp_path / "scan.mat", {"CtData": struct}, version)
    whole, part, row = load(path), load(path, rows="0:5", binning=2), load(path, rows=3)
    assert (type(whole.geometry), whole.sequence_shape, type(row.geometry)) == (
        ConeBeam,
        (1, 6, 48, 48),
        FanBeam,
    )
    assert_allclose(whole.sinogram[0], VOLUME, atol=1e-6)
    assert_allclose(part.sinogram[0], VOLUME[:, :4].reshape(30, 2, 2, 24, 2).mean((2, 4)), atol=1e-6)
    # The source's plane, row 2.5, is one row above the middle of rows 0 to 3.
    assert (part.geometry.plane_offset_rows, part.geometry.source_height) == (0.5, 0.2)


@VERSIONS
def test_a_heltomo_struct_array_has_a_frame_in_each_struct(tmp_path, version):
    frames = [files.heltomo_struct(SINOGRAM[views], ANGLES[views]) for views in np.s_[:12, 12:13, 13:]]
    scan = load(files.write_mat(tmp_path / "scan.mat", {"Gel": frames}, version))
    measured = scan.measured_views()
    assert measured.sum(1).tolist() == [12, 1, 17]
    assert_allclose(scan.sinogram[measured], SINOGRAM, atol=1e-6)
    assert_allclose(scan.geometry.angles_rad[measured.numpy()], np.deg2rad(ANGLES))


def test_one_of_several_scans_must_be_chosen(tmp_path):
    structs = {
        name: files.heltomo_struct(SINOGRAM[:n], ANGLES[:n]) for name, n in (("Full", 30), ("Part", 9))
    }
    path = files.write_mat(tmp_path / "scan.mat", structs)
    assert load(path, dataset="Part").geometry.views == 9
    with pytest.raises(InputError, match="several scans: Full, Part"):
        load(path)


def test_a_file_like_stempos(tmp_path):
    scan = load(files.write_stempo(tmp_path / "stempo.mat")).windows(19, 11)
    assert (scan.sinogram.shape, scan.sequence_shape) == ((32, 19, 280), (32, 280, 280))


@pytest.mark.parametrize(("axes", "order"), [("theta:y:x", (0, 1, 2)), ("y:theta:x", (1, 0, 2))])
def test_data_exchange(tmp_path, axes, order):
    images = {"data": COUNTS, "data_white": FLATS, "data_dark": DARKS}
    pixel = "measurement/instrument/detector/actual_pixel_size_x"
    path = files.write_hdf5(
        tmp_path / "scan.h5",
        {f"exchange/{name}": stack.transpose(order) for name, stack in images.items()}
        | {"exchange/theta": np.deg2rad(ANGLES), pixel: 0.65},
        {
            "exchange/data": {"axes": axes},
            "exchange/theta": {"units": np.bytes_("rad")},
            pixel: {"units": "microns"},
        },
    )
    assert_is_the_middle_row(load(path))
    volume = load(path, rows="2:", axis=20)
    assert_allclose(volume.sinogram[0], VOLUME[:, 2:], atol=1e-4)
    assert (volume.geometry.axis_offset_bins, volume.geometry.pixel_size) == (-3.5, pytest.approx(0.00065))


@pytest.mark.parametrize("storage", ["inside", "virtual", "external"])
def test_nxtomo(tmp_path, storage):
    nxtomo, pint, url = (pytest.importorskip(name) for name in ("nxtomo", "pint", "silx.io.url"))
    units = pint.get_application_registry()
    images = np.concatenate([DARKS, FLATS[:1], COUNTS[:10], FLATS[1:], COUNTS[10:], COUNTS[:1]])
    raw = files.write_hdf5(tmp_path / "raw.h5", {"images": images})
    entry = nxtomo.NXtomo()
    detector = entry.instrument.detector
    link = url.DataUrl(file_path=str(raw), data_path="images", scheme="silx")
    detector.data = (link,) if storage == "virtual" else images
    detector.image_key_control = [2] * 3 + [1] + [0] * 10 + [1] + [0] * 20 + [-1]
    detector.x_pixel_size = detector.y_pixel_size = 2e-6 * units.meter
    entry.sample.rotation_angle = np.r_[[0] * 4, ANGLES[:10], 0, ANGLES[10:], 0] * units.degree
    path = tmp_path / "scan.nx"
    entry.save(str(path), "entry0000")
    if storage == "external":
        with h5py.File(path, "r+") as file:
            del file["entry0000/instrument/detector/data"]
            file["entry0000/instrument/detector/data"] = h5py.ExternalLink("raw.h5", "images")
    scan = load(path)
    assert_is_the_middle_row(scan)
    assert scan.geometry.pixel_size == pytest.approx(0.002)
    if storage != "inside":
        raw.unlink()
        with pytest.raises(InputError, match=r"links to .*raw.h5, which is missing"):
            load(path)


@pytest.mark.parametrize("style", [{}, {"compression": "zlib"}, {"imagej": True}, {"byteorder": ">"}, None])
def test_tiff_stacks(tmp_path, style):
    path = tmp_path / "scan.tif"
    if style is None:
        for page in COUNTS:
            tifffile.imwrite(path, page, append=True)
    else:
        tifffile.imwrite(path, COUNTS.astype("f4"), **style)
    tifffile.imwrite(tmp_path / "flat.tif", FLATS.mean(0))
    assert_is_the_middle_row(load(path, angles="0:180", flats=tmp_path / "flat.tif", darks=DARKS))


def test_a_tiff_folder_is_in_natural_order_with_its_flats_and_darks(tmp_path):
    for name, stack in (("Kuva ä_", COUNTS), ("flat", FLATS), ("scan_dark_", DARKS)):
        for n, page in enumerate(stack):
            tifffile.imwrite(tmp_path / f"{name}{n}.TIF", page)
    (tmp_path / "._Kuva ä_0.tif").write_text("a resource fork")
    assert_is_the_middle_row(load(tmp_path, angles="0:180"))
    tifffile.imwrite(tmp_path / "Kuva ä_7.TIF", COUNTS[0, 1:])
    with pytest.raises(InputError, match=r"Kuva ä_7.TIF has shape \(5, 48\)"):
        load(tmp_path, angles="0:180")


def test_an_lzw_tiff(tmp_path):
    first, *rest = (Image.fromarray(page) for page in VOLUME.astype("f4"))
    first.save(tmp_path / "scan.tif", save_all=True, append_images=rest, compression="tiff_lzw")
    assert_is_the_middle_row(load(tmp_path / "scan.tif", angles="0:180", axis="auto"))


def test_a_colour_tiff_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "photo.tif", np.zeros((30, 48, 3), "u1"), photometric="rgb")
    with pytest.raises(InputError, match="colour image"):
        load(tmp_path / "photo.tif", angles="0:180")
