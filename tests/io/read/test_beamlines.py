"""What beamlines' HDF5 files state beside their images."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch import load
from mrlr_torch.errors import InputError
from mrlr_torch.io.read.containers import open_tree
from mrlr_torch.io.read.formats import describe
from tests.io.files import disc_sinogram, raw_counts, write_hdf5

ANGLES = np.arange(0, 180, 6.0)
VOLUME = disc_sinogram(ANGLES, axis=20.3, radius=20)[:, None] * np.linspace(0.5, 1, 6)[:, None]
COUNTS, FLATS, DARKS = raw_counts(VOLUME)
IMAGES = np.concatenate([DARKS, FLATS[:1], COUNTS, FLATS[1:]])
KEY = np.array([2] * 3 + [1] + [0] * 30 + [1])
ALL_ANGLES = np.r_[[0] * 4, ANGLES, 0]
EXCHANGE = {"exchange/data": COUNTS, "exchange/data_white": FLATS, "exchange/data_dark": DARKS}
DETECTOR = "e/instrument/detector/"


def write_nxtomo(tmp_path, datasets, attributes=None, images=IMAGES):
    plain = {DETECTOR + "data": images, DETECTOR + "image_key": KEY, "e/sample/rotation_angle": ALL_ANGLES}
    return write_hdf5(tmp_path / "scan.nx", plain | datasets, attributes)


def turning(*vector):
    return {"transformation_type": "rotation", "vector": vector, "units": "deg"}


def recording(path):
    with open_tree(path) as tree:
        return describe(tree, None)


def assert_reads(path, **options):
    scan = load(path, rows=":", **options)
    assert_allclose(scan.sinogram[0], VOLUME, atol=1e-4)
    assert_allclose(scan.geometry.angles_rad[0], np.deg2rad(ANGLES), atol=1e-6)
    assert scan.geometry.axis_offset_bins + 23.5 == pytest.approx(20.3, abs=0.3)


@pytest.mark.parametrize(
    ("name", "vector", "version", "axes"),
    [
        ("x_flipped", None, 1.1, 2),
        ("y_flipped", None, 1.1, 1),
        ("transformations/ry", (0, 1, 0), 2.0, 2),
        ("transformations/rx", (1, 0, 0), 2.0, 1),
        ("transformations/rz", (0, 0, 1), 2.0, (1, 2)),
        ("transformations/rz", (0, 0, 1), 1.4, 2),
        ("transformations/ry", (0, 1, 0), 1.4, 1),
    ],
)
def test_a_flipped_detector(tmp_path, name, vector, version, axes):
    attributes = {"e": {"version": version}, DETECTOR + name: turning(*vector) if vector else {}}
    flip = {DETECTOR + name: 180 if vector else True}
    assert_reads(write_nxtomo(tmp_path, flip, attributes, np.flip(IMAGES, axes)))


@pytest.mark.parametrize(
    ("value", "axis"),
    [(20.3, 20.3), (-3.2, "auto"), (3.2, "auto"), (0, "auto"), (np.nan, "auto"), ("NaN", "auto")],
)
def test_a_stated_axis_counts_if_it_can_only_be_a_column(tmp_path, value, axis):
    path = write_nxtomo(tmp_path, {DETECTOR + "x_rotation_axis_pixel_position": value})
    assert recording(path).axis == axis
    assert_reads(path)


@pytest.mark.parametrize(
    ("datasets", "attributes", "note"),
    [
        (
            {"e/sample/z_translation": ALL_ANGLES / 18},
            {},
            "z_translation as a travel of 9.67 towards the later rows",
        ),
        (
            {"e/sample/x_translation": ALL_ANGLES * 1e-6},
            {"e/sample/x_translation": {"units": "m"}},
            "0.174 towards the later bins",
        ),
        ({"e/sample/lamino_angle": 60}, {}, "--axis-lean -30"),
        (
            {DETECTOR + "transformations/r": 2},
            {DETECTOR + "transformations/r": turning(0, 0, 1)},
            "--detector-roll 2",
        ),
        (
            {"e/sample/cradle": 20},
            {"e/sample/cradle": turning(1, 0, 0), "e/sample/rotation_angle": {"depends_on": "cradle"}},
            "--axis-lean 20",
        ),
    ],
)
def test_an_nxtomo_that_is_no_circle(tmp_path, datasets, attributes, note):
    assert note in recording(write_nxtomo(tmp_path, datasets, attributes)).readings[0].note


def test_a_helix_that_does_not_say_how_far_it_rises(tmp_path):
    helix = EXCHANGE | {"exchange/theta": ANGLES, "process/acquisition/scan_type": "Helical"}
    with pytest.raises(InputError, match="'Helical', but it does not say by how much; give --rise"):
        load(write_hdf5(tmp_path / "a.h5", helix))


def test_a_stage_may_jitter_and_move_for_the_flats(tmp_path):
    stage = {"e/sample/x_translation": 5.0 * (KEY == 1) + 1e-4 * np.sin(ALL_ANGLES)}
    path = write_nxtomo(tmp_path, stage | {"e/instrument/mirror/tilt": 3.0, "e/sample/pitch": 1.7})
    assert_reads(path)
    assert recording(path).flat_places.tolist() == [0, 30]


def test_an_image_key_outside_nxtomos_paths(tmp_path):
    camera, decoy = "entry/instrument/camera/", {"entry/instrument/bus/image_key": 0 * KEY}
    motors = {"entry/stage/theta_set": ALL_ANGLES + 0.1, "entry/theta": ALL_ANGLES}
    motors["entry/mirror/angle"] = 1e-3 * np.sin(ALL_ANGLES)
    path = write_hdf5(
        tmp_path / "a.nxs", {camera + "data": IMAGES, camera + "image_key": KEY} | motors | decoy
    )
    with h5py.File(path, "r+") as file:
        file["entry/camera/data"] = file[camera + "data"]
    assert_reads(tmp_path)
    assert_reads(path, dataset="entry/camera/data", angles=f"{path}:entry/theta")
    assert recording(path).flat_places.tolist() == [0, 30]


def test_a_link_to_an_nxtomos_images_stands_for_the_scan(tmp_path):
    link = {"e/data/data": h5py.SoftLink(f"/{DETECTOR}data"), DETECTOR + "x_flipped": True}
    assert_reads(write_nxtomo(tmp_path, link, images=IMAGES[..., ::-1]), dataset="e/data/data")


def test_a_real_image_key(shared):
    scan = load(shared / "field/k11_diad")
    assert scan.sinogram.shape == (1, 3001, 26)
    assert np.rad2deg(np.ptp(scan.geometry.angles_rad)) == pytest.approx(180, abs=0.1)
    assert 0 < scan.sinogram.median() < scan.sinogram.max() < 1


@pytest.mark.parametrize("prefix", ["", "rotation_"])
@pytest.mark.parametrize("theta", [{}, {"exchange/theta": 0 * ANGLES}])
def test_data_exchange_angles_from_start_and_step(tmp_path, prefix, theta):
    plan = {f"process/acquisition/rotation/{prefix}{name}": [v] for name, v in (("start", 0), ("step", 6.0))}
    assert_reads(write_hdf5(tmp_path / "a.h5", EXCHANGE | plan | theta))
    plan["process/acquisition/rotation/num_angles"] = 31
    with pytest.raises(InputError, match="give --angles"):
        load(write_hdf5(tmp_path / "a.h5", EXCHANGE | plan | theta))


@pytest.mark.parametrize("axes", ["theta:y:x", "y:theta:x"])
@pytest.mark.parametrize(
    "angles", [{"exchange/theta": ANGLES}, {"process/acquisition/image_theta": ALL_ANGLES}]
)
def test_flats_and_darks_among_data_exchanges_projections(tmp_path, axes, angles):
    datasets = {"exchange/data": IMAGES.swapaxes(0, axes.split(":").index("theta"))}
    datasets["process/acquisition/image_type"] = np.array([1, 0, 2])[KEY]
    path = write_hdf5(tmp_path / "a.h5", datasets | angles, {"exchange/data": {"axes": axes}})
    assert_reads(path)
    assert recording(path).flat_places.tolist() == [0, 30]


@pytest.mark.parametrize(
    ("types", "message"),
    [
        ([1] * 30, None),
        ([0] * 30, None),
        (np.array([1, 0, 2])[KEY], None),
        ([1] * 29 + [5], "image_type has 5"),
        ([0] + [1] * 9, "10 entries, but there are 30 images"),
    ],
)
def test_image_types_that_sort_nothing(tmp_path, types, message):
    datasets = EXCHANGE | {"exchange/theta": ANGLES, "process/acquisition/image_type": types}
    path = write_hdf5(tmp_path / "a.h5", datasets)
    if message is None:
        assert_reads(path)
    else:
        with pytest.raises(InputError, match=message):
            load(path)


def test_when_data_exchanges_flats_were_taken(tmp_path):
    routes = np.array(["/exchange/data", "/exchange/data_white", "/exchange/data_dark"], "S")[KEY]
    path = write_hdf5(tmp_path / "a.h5", EXCHANGE | {"defaults/HDF5FrameLocation": routes})
    assert recording(path).flat_places.tolist() == [0, 30]


@pytest.mark.parametrize("name", ["exchange/data", "projections"])
@pytest.mark.parametrize(
    ("source", "message"),
    [
        (("raw.h5", "late"), None),
        ((".", "own/late"), None),
        (("/moved/raw.h5", "late"), None),
        (("../moved/raw.h5", "late"), "moved/raw.h5, which is missing"),
        (("raw.h5", "gone"), "gone is missing"),
        (("raw.h5", "link"), "link is missing"),
        (("raw.h5", "short"), "unfinished"),
    ],
)
def test_virtual_sources(tmp_path, name, source, message):
    parts = {"early": VOLUME[:15], "late": VOLUME[15:], "short": VOLUME[20:]}
    write_hdf5(tmp_path / "raw.h5", parts | {"link": h5py.ExternalLink("absent.h5", "d")})
    layout = h5py.VirtualLayout(VOLUME.shape, float)
    layout[:15], layout[15:] = (h5py.VirtualSource(*s, (15, 6, 48)) for s in (("raw.h5", "early"), source))
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["own/late"] = VOLUME[15:]
        file.create_virtual_dataset(name, layout)
    if message is None:
        assert_reads(path, angles=ANGLES, axis="auto")
    else:
        with pytest.raises(InputError, match=message):
            load(path, angles=ANGLES)


def test_a_plugins_filter_is_read_or_named(tmp_path):
    plugin = pytest.importorskip("hdf5plugin")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("exchange/data", data=VOLUME, **plugin.Bitshuffle())
    assert_reads(path, angles=ANGLES)
    h5py.h5z.unregister_filter(plugin.BSHUF_ID)
    try:
        with pytest.raises(InputError, match=r"HDF5 filter 32008 bitshuffle, which .*hdf5plugin"):
            load(path, angles=ANGLES)
    finally:
        plugin.register("bshuf")
