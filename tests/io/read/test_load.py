"""What every format shares, tested on plain arrays."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mrlr_torch import load
from mrlr_torch.errors import InputError
from mrlr_torch.geometry import FanBeam
from mrlr_torch.io.read.angles import to_radians
from mrlr_torch.numerics import blocks
from tests.io.files import disc_sinogram, raw_counts, write_hdf5, write_mat, write_npy, write_npz

ANGLES = np.arange(0, 180, 6.0)
SINOGRAM = disc_sinogram(ANGLES)
VOLUME = SINOGRAM[:, None] * np.linspace(0.5, 1, 6)[:, None]

WRITERS = {
    "npz": lambda path, arrays: write_npz(path.with_suffix(".npz"), **arrays).rename(path),
    "h5": write_hdf5,
    "v5": write_mat,
    "v7.3": lambda path, arrays: write_mat(path, arrays, "7.3"),
}


@pytest.fixture
def save(tmp_path):
    def save(sinogram=SINOGRAM, **arrays):
        angles = {} if "angles_rad" in arrays else {"angles_deg": ANGLES}
        return write_npz(tmp_path / "scan.npz", sinogram=sinogram, **angles | arrays)

    return save


@pytest.mark.parametrize("kind", WRITERS)
def test_the_plain_layout_in_any_container_under_any_name(tmp_path, kind):
    lengths = {"pixel_size": 0.1, "detector_pixel": 0.4, "source_origin": 50, "origin_detector": 25}
    arrays = {
        "sinogram": SINOGRAM.reshape(3, 10, 48),
        "angles_deg": ANGLES.reshape(3, 10),
        "image_size": 20.0,
    }
    scan = load(
        WRITERS[kind](tmp_path / "mätning 1.dat", arrays | lengths | {"reference": np.ones((3, 20, 20))})
    )
    assert isinstance(scan.geometry, FanBeam)
    assert {name: getattr(scan.geometry, name) for name in lengths} == lengths
    assert (scan.sequence_shape, scan.reference.shape, scan.unit) == ((3, 20, 20), (3, 20, 20), "mm")
    assert scan.ray_weights is scan.view_index is None
    assert_allclose(scan.sinogram, arrays["sinogram"], atol=1e-6)
    assert_allclose(scan.geometry.angles_rad, np.deg2rad(arrays["angles_deg"]))


@pytest.mark.parametrize("kind", WRITERS)
def test_a_bare_array_is_found_or_named(tmp_path, kind):
    path = WRITERS[kind](tmp_path / "one", {"m": SINOGRAM, "note": 3})
    assert_allclose(load(path, angles="0:180").geometry.angles_rad[0], np.deg2rad(ANGLES))
    path = WRITERS[kind](tmp_path / "two", {"first": SINOGRAM, "second": 2 * SINOGRAM, "turn": ANGLES})
    assert_allclose(load(path, angles=f"{path}:turn", dataset="second").sinogram[0], 2 * SINOGRAM, atol=1e-6)
    for options, message in (({}, "several arrays: first"), ({"dataset": "secnd"}, "did you mean 'second'")):
        with pytest.raises(InputError, match=message):
            load(path, angles="0:180", **options)


@pytest.mark.parametrize("dtype", ["u1", "<i2", ">u2", ">i8", "f2", ">f4", "f8"])
@pytest.mark.parametrize("memory_order", "CF")
def test_any_type_byte_order_and_memory_order(save, dtype, memory_order):
    values = np.round(50 * SINOGRAM)
    scan = load(save(np.array(values, dtype, order=memory_order), angles_deg=ANGLES.astype(dtype)[:, None]))
    np.testing.assert_array_equal(scan.sinogram[0].numpy(), values.astype("f4"), strict=True)
    assert scan.sinogram.is_contiguous()
    assert_allclose(scan.geometry.angles_rad[0], np.deg2rad(ANGLES))


@given(order=st.permutations(range(4)), start=st.integers(0, 4), count=st.integers(1, 2))
def test_any_order_of_axes_and_range_of_rows(tmp_path_factory, order, start, count):
    data = VOLUME.reshape(3, 10, 6, 48)
    path = write_npy(tmp_path_factory.mktemp("order") / "scan.npy", data.transpose(order))
    names = ",".join(["frames", "views", "rows", "bins"][n] for n in order)
    scan = load(path, angles=ANGLES, order=names, rows=f"{start}:{start + count}")
    assert_allclose(scan.sinogram, data[:, :, start : start + count], atol=1e-6)
    assert scan.sequence_shape == (3, count, 48, 48)


def test_the_angles_tell_frames_from_rows(tmp_path):
    path = write_npy(tmp_path / "scan.npy", VOLUME)
    assert_allclose(load(path, angles=ANGLES).sinogram[0], VOLUME[:, 3], atol=1e-6)
    frames = load(path, angles=ANGLES[::5])
    assert_allclose(frames.geometry.angles_rad, np.tile(np.deg2rad(ANGLES[::5]), (30, 1)))
    with pytest.raises(InputError, match="which axis"):
        load(path, angles="0:180")


def test_angle_files(save, tmp_path):
    lines = ["Angle (rad)", *(f"{angle:.9f}".replace(".", ",") for angle in np.deg2rad(-ANGLES))]
    (tmp_path / "list.csv").write_text("\r\n".join(lines), "utf-16")
    for source in (tmp_path / "list.csv", str(write_npy(tmp_path / "list.npy", -ANGLES)), "0:-180"):
        assert_allclose(load(save(), angles=source).geometry.angles_rad[0], np.deg2rad(-ANGLES), atol=1e-8)


def test_options_override_the_file(save):
    path = save(image_size=20, detector_pixel=0.5, axis=20, reference=np.ones((20, 20)))
    scan = load(path, size="10,12", source_origin=100, origin_detector=100, axis=25.5)
    assert (scan.sequence_shape, scan.geometry.pixel_size, scan.geometry.axis_offset_bins) == (
        (1, 10, 12),
        0.25,
        2,
    )
    assert scan.reference is None


def test_binning_keeps_the_field_of_view_and_the_axis(save):
    scan = load(save(disc_sinogram(ANGLES, 200, axis=90, radius=75), image_size=150, axis=90), binning=3)
    geometry = scan.geometry
    assert (geometry.bins, geometry.image_shape, geometry.pixel_size) == (66, (50, 50), 3)
    coarse = disc_sinogram(ANGLES, 66, axis=32.5 + geometry.axis_offset_bins, radius=25)
    assert np.abs(scan.sinogram[0].numpy() - coarse).mean() < 0.005


def test_short_frames_are_padded_with_their_own_views(save):
    scan = load(save(views_per_frame=[4, 14, 12]))
    assert scan.measured_views().sum(1).tolist() == [4, 14, 12]
    assert scan.view_index[0].tolist() == [0, 1, 2, 3] * 3 + [0, 1]
    assert_allclose(scan.sinogram, SINOGRAM[scan.view_index], atol=1e-6)
    assert_allclose(scan.windows(30).sinogram[0], SINOGRAM, atol=1e-6)


def test_raw_counts_in_small_blocks(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(blocks, "BLOCK", 500)
    counts, flats, darks = raw_counts(VOLUME)
    counts[7, 2, 20], flats[:, 3, 25] = 0, darks[0, 3, 25] + 1
    path = write_hdf5(tmp_path / "raw.h5", {"projections": counts, "open": flats})
    scan = load(path, angles=ANGLES, flats=f"{path}:open", darks=darks[0], rows="1:5", axis=23.5)
    masked = np.zeros(VOLUME.shape, bool)
    masked[7, 2, 20] = masked[:, 3, 25] = True
    assert ((scan.ray_weights[0] == 0).numpy() == masked[:, 1:5]).all()
    assert "31 of 5760 rays are masked" in caplog.text
    error = np.abs(scan.sinogram[0].numpy() - VOLUME[:, 1:5])
    assert error[~masked[:, 1:5]].max() < 1e-5
    assert error.max() < 0.15


@pytest.mark.parametrize(("values", "level"), [("transmission", 1), ("counts", 40_000), ("counts", 200)])
def test_intensities_must_be_declared(save, values, level):
    path = save(level * np.exp(-SINOGRAM))
    with pytest.raises(InputError, match=f"look like .*{values}.*--values {values}"):
        load(path)
    assert_allclose(load(path, values=values).sinogram[0], SINOGRAM, atol=1e-5)
    assert load(path, values="line-integrals").sinogram.max() == level


@pytest.mark.parametrize(
    "sinogram",
    [
        pytest.param(np.round(9000 * SINOGRAM), id="large"),
        pytest.param(100 * disc_sinogram(ANGLES, radius=60), id="wider than the detector"),
        pytest.param(disc_sinogram(ANGLES, discs=[(0, 0, 0.95, 300), (0, 0, 0.85, -300)]), id="a tube"),
        pytest.param(100 * disc_sinogram(ANGLES, axis=4, radius=50), id="axis near the edge"),
        pytest.param(np.zeros((30, 48)), id="empty"),
    ],
)
def test_unusual_line_integrals_are_accepted(save, sinogram):
    assert_allclose(load(save(sinogram), angles="0:180").sinogram[0], sinogram, atol=1e-4)


def test_ray_weights_broadcast_and_hide_nan(save, tmp_path):
    sinogram, weights = SINOGRAM.copy(), np.linspace(1, 2, 48)
    sinogram[:, 2], weights[2] = np.nan, 0
    for shape in ((48,), (48, 1), (1, 48)):
        scan = load(save(sinogram), ray_weights=write_npy(tmp_path / "w.npy", weights.reshape(shape)))
        assert_allclose(scan.ray_weights[0], np.tile(weights, (30, 1)), rtol=1e-6)
        assert_allclose(scan.sinogram[0], SINOGRAM, atol=1e-6)


@pytest.mark.parametrize(
    "degrees",
    [
        np.arange(0, 2880, 8.0),
        np.arange(0, 5.1, 0.5),
        np.linspace(0, 180, 181, endpoint=False),
        np.arange(360, 0, -7.0) % 180,
        *(np.arange(n) * step for n in (75, 93, 185, 4000) for step in (111.24611797, 137.50776405)),
        np.random.default_rng(0).uniform(0, 1000, 50),
        np.array([0.0, 90]),
    ],
)
def test_valid_angles_are_accepted_in_either_unit(degrees):
    radians = np.deg2rad(degrees)
    assert_allclose(to_radians(degrees, "deg", None), radians)
    assert_allclose(to_radians(radians, "rad", None), radians)


@pytest.mark.parametrize(
    "degrees",
    [ANGLES, np.linspace(0, 180, 19 * 7), np.arange(0, 2880, 8.0), ANGLES + np.sin(ANGLES) / 50, ANGLES[:9]],
)
def test_the_wrong_unit_is_refused_unless_the_user_insists(degrees):
    with pytest.raises(InputError, match="look like degrees"):
        to_radians(degrees, "rad", None)
    with pytest.raises(InputError, match="look like radians"):
        to_radians(np.deg2rad(degrees), None, None)
    assert_allclose(to_radians(degrees, "rad", "rad"), degrees)
    assert_allclose(to_radians(degrees, "rad", "deg"), np.deg2rad(degrees))


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        (
            {"sinogram": SINOGRAM.T},
            {},
            "30 angles but the sinogram has 48 views of 30 bins; is it transposed",
        ),
        ({"sinogram": SINOGRAM.T}, {"angles": "0:180"}, "is the sinogram transposed"),
        ({"sinogram": disc_sinogram(ANGLES, 30).T}, {}, "is the sinogram transposed"),
        (
            {"sinogram": SINOGRAM.reshape(3, 10, 48), "angles_deg": ANGLES.reshape(10, 3)},
            {},
            "angles transposed",
        ),
        ({"sinogram": np.where(SINOGRAM > 1, np.nan, 0)}, {}, "NaN or infinite values, the first in view 0"),
        ({"sinogram": 1j * SINOGRAM}, {}, "real numbers"),
        ({"sinogram": SINOGRAM[0]}, {}, "2 to 4 axes"),
        ({"sinogram": SINOGRAM[:0]}, {}, "is empty"),
        ({"sinogram": np.array([{}, {}])}, {"order": "views,bins"}, "pickled"),
        ({"angles_deg": np.array([None])}, {}, "pickled"),
        ({"angles_deg": ANGLES[1:]}, {}, "29 angles but"),
        ({"angles_rad": ANGLES}, {}, "look like degrees"),
        ({"angles_rad": ANGLES, "angles_deg": ANGLES}, {}, "disagree"),
        ({"source_origin": 100}, {}, "needs both"),
        ({"pixel_size": [1, 2]}, {}, "pixel_size must be one number"),
        ({"image_size": 2.5}, {}, "image_size must be a whole number"),
        ({}, {"rows": 1}, "row 1 is not on the detector"),
        ({}, {"axis": 48}, "not on the detector"),
        ({}, {"size": "4,4,4"}, "give --rows"),
        ({}, {"binning": 49}, "binning 49 is more"),
        ({}, {"views_per_frame": "10,10"}, "adds up to 20"),
        ({}, {"flats": np.ones(47)}, "flats of shape"),
        ({}, {"flats": np.zeros(48)}, "every ray is masked"),
        ({}, {"ray_weights": -np.ones(48)}, "not negative"),
        ({}, {"angles": "absent.txt"}, "absent.txt: .*No such file"),
    ],
)
def test_what_is_wrong_or_unclear_is_named(save, arrays, options, message):
    with pytest.raises(InputError, match=f"^scan.npz: .*{message}"):
        load(save(**arrays), **options)


def test_a_misspelt_key_is_pointed_out(save, caplog):
    load(save(pixelsize=2))
    assert "did you mean 'pixel_size'" in caplog.text


@pytest.mark.parametrize("kind", [*WRITERS, "npy", "tiff", "packed tiff"])
@pytest.mark.parametrize("kept", [0, 0.002, 0.5, 0.9])
def test_a_truncated_file_gets_one_line(tmp_path, capfd, caplog, kind, kept):
    path = tmp_path / "scan.npy"
    if kind in WRITERS:
        WRITERS[kind](path, {"projections": VOLUME})
    elif kind == "npy":
        write_npy(path, VOLUME)
    else:
        tifffile.imwrite(path, VOLUME, compression="zlib" if "packed" in kind else None)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=r"^scan.npy: [^\n]+\Z"):
        load(path, angles="0:180")
    assert not capfd.readouterr().err + caplog.text


def test_foreign_files_and_pickles(tmp_path):
    (tmp_path / "notes.npz").write_text("0 1 2")
    write_npy(tmp_path / "pickle.npy", np.array([{}]))
    for name, message in (("notes.npz", "not NumPy"), ("pickle.npy", "pickled"), ("absent", "No such file")):
        with pytest.raises(InputError, match=f"^{name}: .*{message}"):
            load(tmp_path / name)


def test_named_projections_and_a_3d_size_are_volumes(tmp_path):
    named = write_npz(tmp_path / "a.npz", projections=VOLUME, angles_deg=ANGLES)
    sized = write_npz(tmp_path / "b.npz", views=VOLUME, image_size=[4, 9, 9], reference=np.ones((4, 9, 9)))
    for scan, shape in ((load(named), (1, 6, 48, 48)), (load(sized, angles=ANGLES), (1, 4, 9, 9))):
        assert scan.sequence_shape == shape
        assert_allclose(scan.sinogram[0], VOLUME, atol=1e-6)
    assert scan.reference.shape == shape


def test_equal_angles_are_placeholders_but_one_view_a_frame_is_not(save):
    assert load(save(SINOGRAM[:, None], angles_deg=ANGLES[:, None])).geometry.frames == 30
    for sinogram in (SINOGRAM, SINOGRAM[:, None]):
        with pytest.raises(InputError, match=r"all 30 angles are 0.*--angles"):
            load(save(sinogram, angles_deg=0 * ANGLES))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("index,angle_deg", "{0},"),
        ("index;angle", "{0}"),
        ("Index", "{0}"),
        ("n\tangle", "{0}\t"),
        ("n,time,angle", "{0},{0}.5,"),
    ],
)
def test_an_empty_column_of_angles(save, tmp_path, header, row):
    (tmp_path / "a.csv").write_text("\n".join([header, *map(row.format, range(30))]))
    with pytest.raises(InputError, match="fill in the column of angles"):
        load(save(), angles=tmp_path / "a.csv")
