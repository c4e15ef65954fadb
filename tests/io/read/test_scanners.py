"""Laboratory scanners. Balls are projected in the laboratory's terms, and predicted from what we read."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from mrlr_torch import load
from mrlr_torch.errors import InputError, collecting_warnings
from mrlr_torch.geometry import ConeBeam, FanBeam, ParallelBeam
from mrlr_torch.io.read.containers import open_tree
from mrlr_torch.io.read.formats import describe
from tests.io.files import chords, write_ole, write_tiffs

BALLS = np.array([(0.5, 1, 0.3, 2.5, 0.1), (-2, 0.5, -0.4, 1, 0.2)])
ANGLES, ROWS, BINS, PIXEL, SOURCE, SPAN = np.arange(0, 360, 30.0), 12, 32, 0.5, 40, 60
COLUMNS, LINES = (np.arange(BINS) - (BINS - 1) / 2) * PIXEL, (np.arange(ROWS) - (ROWS - 1) / 2) * PIXEL


def transmission(turns_deg, axis=0.0, across=0.0, up=0.0, source=SOURCE, span=SPAN):
    """Balls that turn anticlockwise about z. Columns grow with x and rows with z; rays run along y.

    The axis and the detector's centre lie beside the source's ray. The latter may move with each view.
    """
    views = []
    for turn, x, z in np.broadcast(turns_deg, across, up):
        pixels = np.stack(np.broadcast_arrays(COLUMNS + x, span - source, LINES[:, None] + z), -1)
        centres = Rotation.from_euler("z", turn, degrees=True).apply(BALLS[:, :3]) + np.array([axis, 0, 0])
        views.append(chords(pixels, np.array([0, -source, 0]), np.c_[centres, BALLS[:, 3:]]))
    return np.exp(-np.array(views))


def assert_explained(scan, tolerance=1e-3, inner=np.s_[:]):
    """The geometry projects the balls onto the sinogram."""
    geometry = scan.geometry
    source, centre, step = (
        np.pad(v, [(0, 0), (0, 1)])[:, None, None] for v in np.hsplit(geometry.vectors()[0], 3)
    )
    lines = np.arange(geometry.rows) - (geometry.rows - 1) / 2 - geometry.plane_offset_rows
    pixels = centre + COLUMNS[:, None] / PIXEL * step + lines[:, None, None] * [0, 0, geometry.detector_pixel]
    assert_allclose(scan.sinogram[0][inner], chords(pixels, source, BALLS)[inner], atol=tolerance)


def stated_axis(path):
    with open_tree(path) as tree:
        return describe(tree, None).axis


def write_settings(path, section, values, encoding="cp1252"):
    lines = [f"{key}={value}" for key, value in values.items() if value is not None]
    path.write_bytes("\r\n".join([f"[{section}]", *lines]).encode(encoding))
    return path


def write_nikon(folder, images, section="XTekCT", encoding="cp1252", **changes):
    write_tiffs(folder, "Käpy 2_{:04}.tif", np.round(60000 * images).astype("u2"), first=1)
    values = {"Name": "Käpy 2", "InputSeparator": "_", "SrcToObject": SOURCE, "SrcToDetector": SPAN}
    values |= {"DetectorPixelsX": BINS, "DetectorPixelsY": ROWS, "DetectorPixelSizeX": PIXEL}
    values |= {"WhiteLevel": 60000, "Projections": 12, "InitialAngle": 7, "AngularStep": 30}
    return write_settings(folder / "Käpy 2.xtekct", section, values | changes, encoding)


@pytest.mark.parametrize(
    ("keys", "setup"),
    [
        ({"CentreOfRotationTop": 0, "CentreOfRotationBottom": 0}, {}),
        ({"CentreOfRotationTop": 0.9, "CentreOfRotationBottom": 0.9}, {"axis": 0.6}),
        ({"ObjectOffsetX": "-0,4", "encoding": "utf-16"}, {"axis": -0.4}),
        ({"DetectorOffsetX": 1.2, "DetectorOffsetY": 0.7}, {"across": 1.2, "up": -0.7}),
    ],
)
def test_nikon(tmp_path, keys, setup):
    path = write_nikon(tmp_path, transmission(np.r_[ANGLES, 360] + 7, **setup), **keys)
    assert_explained(load(path, rows=":"))
    assert (stated_axis(path) is None) == (not setup)
    row = load(tmp_path)
    assert (type(row.geometry), row.unit, row.geometry.pixel_size) == (FanBeam, "mm", pytest.approx(1 / 3))


@pytest.mark.parametrize(
    ("name", "header", "row", "sense"),
    [
        ("_ctdata.txt", "Projections\tFrames\n12\t1\nProjection\tAngle(deg)\tTime(s)\n", "{}\t{}\t0.5\n", 1),
        ("Käpy 2.ang", "Proj Angle\n", "{}: {}\n", 1),
        ("Käpy 2.ang", "Proj Angle\n", "{}:{}\n", -1),
    ],
)
def test_nikons_lists_of_angles(tmp_path, name, header, row, sense):
    angles = ANGLES + 3 * np.sin(ANGLES)
    path = write_nikon(tmp_path, transmission(angles + 7))
    rows = [row.format(n, sense * angle % 360) for n, angle in enumerate(angles, 1)]
    (tmp_path / name).write_text(header + "".join(rows))
    assert_explained(load(path, rows=":"))
    (tmp_path / name).write_text(header + "".join(rows[:-1]))
    with pytest.raises(InputError, match="lists 11 angles for 12 projections"):
        load(path)


def test_nikons_times(tmp_path):
    path, rows = (
        write_nikon(tmp_path, transmission(ANGLES + 7)),
        (f"{n + 1}\t{30 * n}\t{n},5\n" for n in range(12)),
    )
    (tmp_path / "_ctdata.txt").write_text("Projection\tAngle(deg)\tTime(s)\n" + "".join(rows))
    assert_allclose(load(path).windows(6).frame_times(), [3, 9])


@pytest.mark.parametrize(
    ("title", "last"),
    [
        ("Time (ms)", 0.0115),
        ("Exposure time (s)", None),
        ("Current\tStart time", None),
        ("Time (ticks)", None),
    ],
)
def test_only_a_clock_in_nikons_list_gives_times(tmp_path, title, last):
    path = write_nikon(tmp_path, transmission(ANGLES + 7))
    rows = (f"{n + 1}\t{30 * n}\t{n}.5" + "\t7" * title.count("\t") + "\n" for n in range(12))
    (tmp_path / "_ctdata.txt").write_text(f"Projection\tAngle (deg)\t{title}\n" + "".join(rows))
    timing = load(path).timing
    assert (timing and timing.seconds[-1]) == pytest.approx(last)


@pytest.mark.parametrize(("row", "seconds"), [("{}\t\t{}\n", 0.5), ("{}\t\t{}\n", 30), ("{}  {}\n", 0.5)])
def test_nikons_times_are_not_taken_for_angles(tmp_path, row, seconds):
    path, header = write_nikon(tmp_path, transmission(ANGLES + 7)), "Projection\tAngle(deg)\tTime(s)\n"
    (tmp_path / "_ctdata.txt").write_text(header + "".join(row.format(n + 1, seconds * n) for n in range(12)))
    with pytest.raises(InputError, match="a time but no angle"):
        load(path)
    (tmp_path / "_ctdata.txt").write_text(header + "".join(f"{n + 1}\t{30 * n}\n" for n in range(12)))
    assert_explained(load(path, rows=":"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"section": "XTekHelixCT"}, "helical"),
        ({"DetectorPixelsX": 64}, "states 12 rows of 64 pixels"),
        ({"Projections": 20}, "states 20 images, but there are 12"),
        ({"SrcToObject": None}, "has no SrcToObject"),
        ({"AngularStep": "fast"}, "AngularStep must be a number"),
    ],
)
def test_nikon_refusals(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load(write_nikon(tmp_path, transmission(ANGLES), **keys))


@pytest.mark.parametrize(
    ("keys", "name", "value"),
    [
        ({"ObjectTilt": 30}, "axis_lean", 30),
        ({"CentreOfRotationTop": 0.3}, "detector_roll", 2.86),
        ({"DetectorPixelSizeY": 0.6}, "aspect", 1.2),
    ],
)
def test_a_nikon_that_is_no_plain_circle(tmp_path, keys, name, value):
    with open_tree(write_nikon(tmp_path, transmission(ANGLES), **keys)) as tree:
        assert describe(tree, None).readings[0].setup == {name: pytest.approx(value, abs=0.01)}


def test_a_missing_image_is_named(tmp_path):
    path = write_nikon(tmp_path, transmission(np.r_[ANGLES, 360]))
    (tmp_path / "Käpy 2_0005.tif").unlink()
    with pytest.raises(InputError, match="image 5 of"):
        load(path)


def test_a_folder_is_bare_under_the_users_own_geometry(tmp_path):
    write_nikon(tmp_path, transmission(ANGLES), ObjectTilt=30)
    scan = load(tmp_path, angles="0:360", source_origin=80, origin_detector=40, values="counts")
    assert scan.metadata["format"] == "plain arrays"


def write_skyscan(folder, images, prefix="bone_", name=None, **changes):
    counts = np.round(57000 * images).astype("u2")
    write_tiffs(folder, prefix + "{:08}.tif", counts)
    for preview in ("arc", "_spr", "_rec0001"):
        write_tiffs(folder, f"{prefix}{preview}.tif", counts[:1, :5])
    values = {"Filename Prefix": prefix, "Number of Files": 12, "Optical Axis (line)": 4}
    values |= {"Object to Source (mm)": SOURCE, "Camera to Source (mm)": SPAN, "Reference Intensity": 57000}
    values |= {"Image Pixel Size (um)": 1000 / 3, "Rotation Step (deg)": 30, "Rotation Direction": "CC"}
    return write_settings(folder / f"{name or prefix}.log", "Acquisition", values | changes)


@pytest.mark.parametrize(("direction", "sense"), [("CC", -1), ("CW", 1)])
def test_skyscan(tmp_path, direction, sense):
    # Line 4 from the bottom is two rows past the middle.
    images = transmission(sense * ANGLES, up=-2 * PIXEL)
    for name in ("bone__rec", None):
        path = write_skyscan(tmp_path, images, name=name, **{"Rotation Direction": direction})
    assert_explained(load(tmp_path, rows=":"))
    assert_allclose(load(path).sinogram[0], -np.log(images[:, 8]), atol=1e-3)
    assert stated_axis(path) is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"Scanning Trajectory": "SPIRAL"}, "SPIRAL"),
        ({"Number Of Horizontal Offset Positions": 2}, "2 positions"),
        ({"Number of connected scans": 3}, "joins 3 scans"),
    ],
)
def test_skyscan_refusals(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        load(write_skyscan(tmp_path, transmission(ANGLES), **keys))


def test_the_views_settle_the_sense_of_a_clockwise_skyscan(tmp_path):
    images = transmission(-np.arange(0, 360, 5.0), up=-2 * PIXEL)
    keys = {"Rotation Direction": "CW", "Rotation Step (deg)": 5, "Number of Files": 72}
    assert_explained(load(write_skyscan(tmp_path, images, **keys), rows=":", axis=15.5))


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1)])
@pytest.mark.parametrize("name", ["bone__TS.csv", "bone__2DTransform.csv"])
def test_a_skyscans_drift_is_undone_whatever_its_signs(tmp_path, name, signs):
    across, up = np.linspace(0, 1.5, 72), np.linspace(-1, 0.5, 72)
    images = transmission(-np.arange(0, 360, 5.0), across=PIXEL * across, up=PIXEL * (up - 2))
    path = write_skyscan(
        tmp_path, images, **{"Rotation Step (deg)": 5, "Number of Files": 72, "Maximum vertical TS": 2}
    )
    with collecting_warnings() as warnings:
        load(path)
    assert any("drift of up to 2 pixels" in warning for warning in warnings)
    table = np.c_[range(72), signs[0] * across, signs[1] * up]
    table = table if "TS" in name else np.c_[range(2), table[[0, -1]], 0 * table[:2]]
    np.savetxt(tmp_path / name, table, "%f", ", ", header="Format,  CSV\nCURVE, Y1, Y2", comments="")
    assert_explained(load(path, rows=":", axis=15.5), 0.16, np.s_[:, 2:-2])


def test_one_part_of_an_oversize_skyscan(tmp_path):
    keys = {"Number of connected scans": 2, "Optical Axis (line)": 6}
    for prefix, name, start in (("a~00", "a", 0), ("a~00", None, 0), ("a~01", None, 90)):
        write_skyscan(tmp_path, transmission(start - ANGLES), prefix, name, **keys)
    assert_explained(load(tmp_path / "a~00.log", rows=":"))
    for path, message in ((tmp_path, "a~00.log, a~01.log"), (tmp_path / "a.log", "joins 2 scans")):
        with pytest.raises(InputError, match=message):
            load(path)


def write_zeiss(path, images, references=("ReferenceData/Image",), **changes):
    gain = np.random.default_rng(0).uniform(3e4, 4e4, (ROWS, BINS))
    views = len(images)
    info = {"NoOfImages": views + 3, "ImagesTaken": views, "ImageHeight": ROWS, "ImageWidth": BINS}
    info |= {"DataType": 5, "XrayGeometry": 1, "PixelSize": 1000 / 3, "Angles": np.resize(ANGLES, views + 3)}
    info |= {"StoRADistance": np.full(views, -40.0), "DtoRADistance": np.full(views, 20.0)}
    streams = {f"ImageInfo/{name}": value for name, value in info.items()} | changes
    streams |= dict.fromkeys(references, gain) | {f"{name.split('/')[0]}/DataType": 10 for name in references}
    streams = {name: np.array(v, "<i4" if isinstance(v, int) else "<f4") for name, v in streams.items()}
    for n, image in enumerate(images):
        streams[f"ImageData{n // 100 + 1}/Image{n + 1}"] = np.round(gain * image).astype("<u2")
    return write_ole(path, streams)


@pytest.mark.parametrize(
    "references", [["ReferenceData/Image"], ["MultiReferenceData/Image1", "MultiReferenceData/Image2"]]
)
def test_zeiss(tmp_path, references):
    path = write_zeiss(tmp_path / "a.txrm", transmission(np.resize(ANGLES, 103)), references)
    scan = load(tmp_path, rows=":")
    assert (type(scan.geometry), scan.geometry.views, stated_axis(path)) == (ConeBeam, 103, None)
    assert_explained(scan)


def test_zeiss_shifts_move_the_detector(tmp_path):
    across, up = np.random.default_rng(0).integers(-2, 3, (2, 12))
    images = transmission(ANGLES, across=(across + 1.5) * PIXEL, up=up * PIXEL)
    shifts = {"Alignment/X-Shifts": across, "Alignment/Y-Shifts": up, "ReconSettings/CenterShift": 1.5}
    path = write_zeiss(tmp_path / "a.txrm", images, **shifts, **{"ImageInfo/YPosition": up * 1000 / 3})
    scan = load(path, rows="2:10")
    assert_explained(scan, inner=np.s_[..., 2:-2])
    assert scan.ray_weights is None


def test_a_zeiss_sample_that_rises(tmp_path):
    path = write_zeiss(tmp_path / "a.txrm", transmission(ANGLES), **{"ImageInfo/YPosition": ANGLES * 10})
    with open_tree(path) as tree:
        assert_allclose(
            describe(tree, None).readings[0].setup["travel"][:, 2], (ANGLES - 165) / 100, atol=1e-6
        )


def test_a_parallel_zeiss_scan_with_its_reference_apart(tmp_path):
    images, beam = transmission(ANGLES, source=1e5, span=1e5), {"ImageInfo/XrayGeometry": 2}
    flats = write_zeiss(tmp_path / "open.xrm", np.ones((1, ROWS, BINS)), ())
    scan = load(write_zeiss(tmp_path / "a.txrm", images, (), **beam), flats=flats, axis=15.5)
    assert (type(scan.geometry), scan.geometry.pixel_size) == (ParallelBeam, pytest.approx(1 / 3))
    assert_allclose(scan.sinogram[0], -np.log(images[:, 6]), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("StoRADistance", 40 + ANGLES / 30, "source moves"),
        ("AcquisitionMode", 10, "not a scan"),
        ("ImageWidth", 33, "truncated"),
    ],
)
def test_zeiss_refusals(tmp_path, name, value, message):
    with pytest.raises(InputError, match=message):
        load(write_zeiss(tmp_path / "a.txrm", transmission(ANGLES), **{f"ImageInfo/{name}": value}))


def test_a_real_zeiss_scan(shared):
    geometry = load(shared / "field/vendor/chip.txrm", rows=":").geometry
    assert (type(geometry), geometry.sinogram_shape) == (ParallelBeam, (1, 7, 256, 256))
    assert geometry.pixel_size == pytest.approx(0.156e-3, rel=0.01)
    assert_allclose(np.rad2deg(geometry.angles_rad[0]), np.arange(45, -46, -15), atol=0.05)


@pytest.mark.parametrize(
    ("name", "images", "first", "pixel", "step"),
    [
        ("radiogram.xtekct", "SNO20160626_R20_00_025Cu_{:04}.tif", 1, 0.013614838, -0.1145767),
        ("Tooth001~00.log", "Tooth001~00{:08}.tif", 0, 0.008559493, 0.6),
    ],
)
def test_real_settings_with_small_images(shared, tmp_path, name, images, first, pixel, step):
    source = shared / "field/vendor" / name
    with pytest.raises(InputError, match=r"images, .* are missing"):
        load(source)
    sizes = r"(?m)^(Projections|DetectorPixels[XY]|Number Of \w+s)=.*"
    (tmp_path / name).write_text(re.sub(sizes, r"\1=64", source.read_text()))
    geometry = load(
        write_tiffs(tmp_path, images, np.full((64, 64, 64), 30000, "u2"), first), rows=":"
    ).geometry
    assert geometry.pixel_size == pytest.approx(pixel)
    assert_allclose(np.rad2deg(np.diff(geometry.angles_rad)), step, rtol=1e-6)
