"""Scans that are no plain circle, from their files to their images."""

import re
import tarfile

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import mrlr_torch as mrlr
from mrlr_torch import InputError, load
from mrlr_torch.errors import collecting_warnings
from tests.geometry.orbits import BALLS, error, noisy, picture, poses, shadows
from tests.io.files import write_hdf5, write_npz, write_tiffs

TURN, HELIX, SHAPE = np.arange(0, 360, 7.5), np.arange(0, 1080, 9.0), (20, 22, 22)
ENDS = {"source_origin": 50.0, "origin_detector": 0.0, "detector_pixel": 1.0}
TRUTH, TV = picture(SHAPE), mrlr.Method(name="tv", weight=2e-4)


def solved(path, method=TV, **options):
    return mrlr.run(load(path, **{"size": SHAPE} | options), method).image


@pytest.fixture(scope="module")
def circle(tmp_path_factory):
    """The file of a plain cone beam, and the error of its image."""
    views = noisy(shadows(poses(TURN, 50), 24, 26))
    path = write_npz(tmp_path_factory.mktemp("circle") / "a.npz", projections=views, angles_deg=TURN, **ENDS)
    return path, error(solved(path), TRUTH)


@pytest.mark.parametrize("flips", [(1, 1), (-1, 1), (1, -1)])
def test_a_circle_given_as_vectors_equals_the_plain_run(circle, tmp_path, flips):
    views = np.load(circle[0])["projections"][:, :: flips[1], :: flips[0]]
    vectors = (poses(TURN, 50) * np.array([1, 1, *flips])[:, None]).reshape(-1, 12).astype("f4")
    path = write_npz(tmp_path / "a.npz", projections=views, cone_vec=vectors, image_size=SHAPE, pixel_size=1)
    assert type(load(path).geometry) is mrlr.ConeBeam
    assert error(solved(path), solved(circle[0]).numpy()) < 1e-4


@pytest.mark.parametrize(("key", "source"), [("fanflat_vec", 50), ("parallel_vec", None)])
def test_vectors_of_a_moving_stage_in_2d(tmp_path, key, source):
    flat = BALLS * [1, 1, 0, 1, 1]
    views = poses(TURN, source, shifts=np.outer(2 * np.sin(TURN), [1, 0]))
    arrays = {
        "sinogram": shadows(views, 1, 30, not source, balls=flat)[:, 0],
        key: views[:, :3, :2].reshape(-1, 6),
    }
    path, truth = write_npz(tmp_path / "a.npz", **arrays, image_size=22), picture((1, 22, 22), balls=flat)
    assert error(mrlr.run(load(path), TV).image, truth) < 0.07
    assert error(mrlr.run(load(path), mrlr.Method(name="fbp")).image, truth) < 0.13


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degrees", "rows", "setup", "options"),
    [
        (HELIX, 10, {"rise": 8}, {"rise": 8}),
        (TURN, 26, {"lean": 10}, {"axis_lean": 10}),
        (TURN, 28, {"roll": 12}, {"detector_roll": 12}),
        (TURN, 40, {"pixel": (1, 0.6)}, {"detector_pixel": "1,0.6"}),
        (TURN, 30, {"shifts": (0, 3)}, {"plane_row": 17.5, "centre": "0,0,3"}),
    ],
)
def test_other_orbits_do_about_as_well_as_the_circle(circle, tmp_path, degrees, rows, setup, options):
    views = noisy(shadows(stated := poses(degrees, 50, **setup), rows, 26))
    by_flags = solved(write_npz(tmp_path / "a.npz", projections=views, angles_deg=degrees, **ENDS), **options)
    by_vectors = solved(
        write_npz(tmp_path / "b.npz", projections=views, cone_vec=stated.reshape(-1, 12), pixel_size=1)
    )
    assert error(by_flags, TRUTH) < 1.25 * circle[1] and error(by_vectors, by_flags.numpy()) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degrees", "setup", "rows"), [(np.arange(0, 2160, 12.0), {"rise": 8}, 10), (TURN, {"lean": 8}, 52)]
)
def test_other_orbits_in_pieces(mrlr, degrees, setup, rows):
    balls = np.concatenate([BALLS + np.array([0, 0, z, 0, 0]) for z in (-12, 12)])
    views = noisy(shadows(stated := poses(degrees, 100, **setup), rows, 26, balls=balls))
    write_npz(
        "a.npz", projections=views, cone_vec=stated.reshape(-1, 12), image_size=(48, 22, 22), pixel_size=1
    )
    mrlr("reconstruct a.npz -o whole.npy --method tv --weight 2e-4")
    assert "slabs" in mrlr("reconstruct a.npz -o cut.npy --method tv --weight 2e-4 --memory 14MB").err
    whole, cut = (
        error(np.load(f"{name}.npy"), picture((48, 22, 22), balls=balls)) for name in ("whole", "cut")
    )
    assert cut < 1.1 * whole < 0.1


@pytest.mark.parametrize(
    ("setup", "options"),
    [({"roll": 4}, {"detector_roll": 4}), ({"pixel": (1, 0.6)}, {"detector_pixel": (1, 0.6)})],
)
def test_fbp_takes_any_detector(circle, tmp_path, setup, options):
    path = write_npz(
        tmp_path / "a.npz",
        projections=noisy(shadows(poses(TURN, 50, **setup), 40, 26)),
        angles_deg=TURN,
        **ENDS,
    )
    direct = mrlr.Method(name="fbp")
    assert error(solved(path, direct, **options), TRUTH) < 1.1 * error(solved(circle[0], direct), TRUTH)


@pytest.mark.parametrize("options", [{"rise": 8}, {"axis_lean": 20}])
def test_fbp_says_what_to_use_instead(circle, options):
    with pytest.raises(InputError, match="--method tv"):
        solved(circle[0], mrlr.Method(name="fbp"), **options)


@pytest.mark.parametrize(("method", "limit"), [(TV, 0.09), (mrlr.Method(name="fbp"), 0.12)])
def test_an_image_away_from_the_axis(circle, method, limit):
    assert (
        error(solved(circle[0], method, size=(8, 10, 10), centre=(4, 2, 3)), picture((8, 10, 10), (4, 2, 3)))
        < limit
    )


@pytest.mark.parametrize("curved", [False, True])
def test_a_curved_detector_is_taken_as_one_or_warned_of(tmp_path, curved):
    balls, degrees = BALLS * [5, 5, 0, 5, 0.2], np.arange(0, 360, 2.0)
    views = noisy(shadows(poses(degrees, 110), 1, 110, curved=curved, balls=balls))[:, 0]
    path = write_npz(
        tmp_path / "a.npz", sinogram=views, angles_deg=degrees, **ENDS | {"source_origin": 110.0}
    )
    with collecting_warnings() as warnings:
        mrlr.run(load(path), direct := mrlr.Method(name="fbp"))
    assert ["--detector curved" in warning for warning in warnings] == [True] * curved
    for method in TV, direct:
        image = solved(path, method, size=100, detector="curved" if curved else "flat")
        assert error(image, picture((1, 100, 100), balls=balls)) < 0.085


def test_a_horizontal_axis_is_turned_or_warned_of(tmp_path):
    views = noisy(shadows(poses(TURN), 24, 26, parallel=True))
    for name, images in ("upright", views), ("sideways", views.transpose(0, 2, 1)):
        tifffile.imwrite(tmp_path / f"{name}.tif", images)
        with collecting_warnings() as warnings:
            load(tmp_path / f"{name}.tif", angles="0:360", values="line-integrals")
        assert any("--order" in warning for warning in warnings) == (name == "sideways")
    turned = load(tmp_path / "sideways.tif", angles="0:360", rows=":", axis_direction="horizontal")
    assert_allclose(turned.sinogram[0], views)


def write_nxtomo(path, views, **sample):
    counts = 1e4 * np.exp(-np.concatenate([0 * views[:1], views]))
    lists = {f"e/sample/{name}": np.r_[values[0], values] for name, values in sample.items()}
    detector = {"data": counts, "image_key": [1] + [0] * len(views), "x_pixel_size": 1.0}
    datasets = {f"e/instrument/detector/{name}": value for name, value in detector.items()} | lists
    return write_hdf5(path, datasets, {"e/instrument/detector/x_pixel_size": {"units": "mm"}})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "sample", "note"),
    [
        ({"rise": 9}, {"z_translation": TURN / 40}, "later rows"),
        ({"rise": -9}, {"y_translation": TURN / 40}, "earlier rows"),
        ({}, {"z_translation": TURN / 40}, "no travel"),
        ({"lean": -15}, {"lamino_angle": 0 * TURN + 75}, "--axis-lean -15"),
        ({"lean": 15}, {"lamino_angle": 0 * TURN + 75}, "--axis-lean 15"),
    ],
)
def test_the_views_tell_what_a_beamlines_stages_mean(circle, tmp_path, setup, sample, note):
    views = noisy(shadows(poses(TURN, shifts=(1.3, 0), **setup), 30, 28, parallel=True))
    scan = load(write_nxtomo(tmp_path / "a.nx", views, rotation_angle=TURN, **sample), size=SHAPE)
    assert note in dict(scan.notes)["orbit"]
    assert error(mrlr.run(scan, TV).image, TRUTH) < 1.4 * circle[1]


def test_some_rows_of_a_rising_sample_are_its_slices_in_mid_scan(tmp_path):
    views = noisy(shadows(poses(TURN, rise=9), 34, 26, parallel=True))
    path = write_npz(tmp_path / "a.npz", projections=views, angles_deg=TURN, detector_pixel=1, image_size=22)
    image = mrlr.run(load(path, rise=9, rows="17:23"), mrlr.Method(name="fbp")).image
    assert error(image, picture((6, 22, 22), (0, 0, 3))) < 0.13
    assert load(path, rise=9).geometry.image_shape == (43, 22, 22)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"angles_deg": TURN}, {}, "cannot have angles_deg too"),
        ({"parallel3d_vec": np.ones((48, 12))}, {}, "both cone_vec and parallel3d_vec"),
        ({"cone_vec": np.ones((48, 6))}, {}, "12 numbers for each view"),
        ({"cone_vec": poses(TURN[:9], 50).reshape(-1, 12)}, {}, "vectors for 9 views"),
        ({}, {"axis": 3}, "--axis does not apply"),
        ({}, {"rows": 2}, "no 2D scan"),
        ({}, {"calibrate": "auto"}, "no named parameters"),
        ({}, {"centre": "1"}, "X,Y or X,Y,Z"),
        ({}, {"axis_lean": 95}, "between -89 and 89"),
        ({}, {"calibrate": "axis-leen"}, "did you mean 'axis_lean'"),
    ],
)
def test_refusals(tmp_path, arrays, options, message):
    usual = {"projections": np.ones((48, 4, 6)), "cone_vec": poses(TURN, 50, rise=9).reshape(-1, 12)}
    with pytest.raises(InputError, match=message):
        load(write_npz(tmp_path / "a.npz", **usual | arrays), **options)


def test_a_decimal_comma_keeps_its_meaning_but_is_told(mrlr, caplog):
    said = mrlr("info scan.npz --detector-pixel 2,5")
    assert re.search(r"detector pixel +2\.5\n", said.out) and "write two as 2x5" in caplog.text


@pytest.mark.parametrize("tilts", ["a.rawtlt", "a.tlt", "a.mrc.mdoc"])
def test_an_mrc_stack_with_its_tilts(tmp_path, tilts):
    mrcfile = pytest.importorskip("mrcfile")
    views, degrees = np.random.default_rng(0).random((41, 5, 7), "f4"), np.arange(-60, 61, 3.0)
    mrcfile.write(tmp_path / "a.mrc", views, voxel_size=12.5)
    line = "[ZValue = {1}]\r\nTiltAngle = {0}\r\nMagnification = 9\r\n" if "mdoc" in tilts else " {:7.2f}\n"
    (tmp_path / tilts).write_text("".join(map(line.format, degrees, range(41))))
    scan = load(tmp_path / "a.mrc", rows=":", corrections="none")
    assert_allclose(scan.sinogram[0], views)
    assert_allclose(np.rad2deg(scan.geometry.angles_rad[0]), degrees, atol=1e-9)
    assert scan.pixel_size == pytest.approx(12.5e-7)
    (tmp_path / "a.mrc").write_bytes((tmp_path / "a.mrc").read_bytes()[:-99])
    with pytest.raises(InputError, match=r"a\.mrc"):
        load(tmp_path / "a.mrc")


@pytest.mark.parametrize("sense", [1, -1])
def test_a_tescan_folder(tmp_path, sense):
    flat, degrees = BALLS * [1, 1, 0, 1, 1], np.linspace(0, 360, 91)
    views = shadows(poses(sense * degrees, 30, shifts=(1.5, 0)), 1, 30, balls=flat)
    for name, images in ("scan_", np.exp(-views)), ("io", 1 + 0 * views[:2]), ("di", 0 * views[:1]):
        write_tiffs(tmp_path, name + "{:06}.tif", (100 + 1e4 * images).astype("u2"))
    values = {
        "Start angle": 0,
        "Last angle": 360,
        "SOD": 30,
        "SDD": 60,
        "COR": 16,
        "HC": 14.5,
        "Pixel size": 2,
    }
    lines = [f'{key} = "{value:f}"' for key, value in values.items()]
    (tmp_path / "data settings XRE.txt").write_text("\n".join(["[CT-parameters IN]", *lines]))
    assert error(mrlr.run(load(tmp_path, size=22), TV).image, picture((1, 22, 22), balls=flat)) < 0.07


@pytest.mark.slow
def test_a_real_tescan_folder(shared, tmp_path):
    with tarfile.open(shared / "field/vendor/xre.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    g = load(tmp_path / "xre", binning=8).geometry
    assert np.rad2deg(g.angles_rad[0, [1, -1]]) == pytest.approx([0.1, 360])
    assert (g.source_origin, g.origin_detector) == pytest.approx((423.56, 104.45), abs=0.01)
    assert 8 * g.axis_offset_bins + 971.5 == pytest.approx(967.3, abs=1)
