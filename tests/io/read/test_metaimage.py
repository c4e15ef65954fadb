"""MetaImage files, as ITK writes them and as RTK places their pixels."""

import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from mrlr_torch import InputError, load
from mrlr_torch.errors import collecting_warnings
from tests.geometry.orbits import BALLS, error, shadows

DEGREES = np.arange(0, 360, 30.0)
VIEWS = np.random.default_rng(0).integers(0, 100, (12, 5, 7)).astype("<f4")


def write(path, content=b"", shape=VIEWS.shape, data_file="LOCAL", **changes):
    values = {"ObjectType": "Image", "NDims": len(shape), "DimSize": shape[::-1], "ElementType": "MET_FLOAT"}
    values |= changes | {"ElementDataFile": data_file}
    lines = [f"{key} = {' '.join(map(str, np.ravel(value)))}\n" for key, value in values.items()]
    path.write_bytes("".join(lines).encode() + content)
    return path


def read(path, **options):
    usual = {"angles": DEGREES, "rows": ":", "values": "line-integrals", "corrections": "none"}
    return load(path, **usual | options)


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (VIEWS.tobytes(), {}),
        (VIEWS.astype(">u2").tobytes(), {"ElementType": "MET_USHORT", "BinaryDataByteOrderMSB": "True"}),
        (VIEWS.astype(">f8").tobytes(), {"ElementType": "MET_DOUBLE", "ElementByteOrderMSB": "True"}),
        (zlib.compress(VIEWS.tobytes()), {"CompressedData": "True"}),
    ],
    ids=["plain", "big-endian", "big-endian elements", "compressed"],
)
def test_pixels_after_the_header_or_beside_it(tmp_path, content, keys):
    (tmp_path / "my views.raw").write_bytes(content)
    beside = write(tmp_path / "a.mhd", data_file="my views.raw", **keys)
    for path in write(tmp_path / "a.mha", content, **keys), beside:
        assert_array_equal(read(path).sinogram[0], VIEWS)
        assert_array_equal(read(path, rows=None).sinogram[0], VIEWS[:, 2])


@pytest.mark.parametrize("skipped", [9, -1])
@pytest.mark.parametrize("data_file", ["LIST", "p%02d.raw 2 24 2"])
def test_a_file_for_each_view(tmp_path, skipped, data_file):
    names = [f"p{n:02}.raw" for n in range(2, 25, 2)]
    for name, view in zip(names, VIEWS, strict=True):
        (tmp_path / name).write_bytes(bytes(9) + view.tobytes())
    listed = "\n".join(names).encode() if data_file == "LIST" else b""
    path = write(tmp_path / "a.mhd", listed, data_file=data_file, HeaderSize=skipped)
    assert_array_equal(read(path, rows="1:4").sinogram[0], VIEWS[:, 1:4])


def test_two_axes_are_a_sinogram_and_four_have_frames(tmp_path):
    path = write(tmp_path / "a.mha", VIEWS[:, 0].tobytes(), (12, 7))
    assert_array_equal(read(path, rows=None, order="views,bins").sinogram[0], VIEWS[:, 0])
    frames = np.stack([VIEWS, 2 * VIEWS])
    assert_array_equal(read(write(path, frames.tobytes(), frames.shape)).sinogram, frames)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (VIEWS.tobytes()[:-4], {}, "1676 of the 1680 bytes"),
        (zlib.compress(VIEWS.tobytes())[:-9], {"CompressedData": "True"}, "truncated"),
        (zlib.compress(2 * VIEWS.tobytes()), {"CompressedData": "True"}, "unpacks to over"),
        (b"", {"data_file": "gone.raw"}, "gone.raw, which is missing"),
        (b"", {"ElementNumberOfChannels": 3}, "3 channels"),
        (b"", {"ElementType": "MET_STRING"}, "ElementType"),
        (b"", {"DimSize": "7 5"}, "DimSize must have 3 numbers"),
        (b"1 2 3", {"BinaryData": "False"}, "are text"),
        (VIEWS.tobytes(), {"TransformMatrix": np.eye(3)[::-1]}, "out of the detector's plane"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path / "a.mha", content, **keys))


def test_surplus_bytes_are_warned_of(tmp_path):
    with collecting_warnings() as warnings:
        read(write(tmp_path / "a.mha", VIEWS.astype("f8").tobytes()))
    assert any("only the first 1680" in warning for warning in warnings)


@pytest.mark.parametrize(
    "directions",
    [
        [(1, 0), (0, 1)],
        [(1, 0), (0, -1)],
        [(-1, 0), (0, 1)],
        [(0, 1), (-1, 0)],
        [(0, -1), (-1, 0)],
        [(0.96, 0.28), (-0.28, 0.96)],
    ],
)
def test_the_pixels_lie_where_rtk_puts_them(tmp_path, directions):
    spacing, counts, middle = np.array([1.5, 1.8]), np.array([30, 26]), np.array([2.7, -1.9])
    steps = spacing[:, None] * directions
    # RTK's source is on +z, and its gantry turns about y. Its (x, y, z) are our (x, z, -y).
    at_rest = [(0, 0, 60), (*middle, -30), (*steps[0], 0), (*steps[1], 0)]
    theirs = np.array([Rotation.from_euler("y", angle, True).apply(at_rest) for angle in DEGREES])
    views = shadows(theirs[..., [0, 2, 1]] * [1, -1, 1], *counts[::-1])
    matrix = np.eye(3)
    matrix[:2, :2] = directions
    placing = {"Offset": [*(middle - (counts - 1) / 2 @ steps), 0], "ElementSpacing": [*spacing, 1]}
    path = write(tmp_path / "a.mha", views.tobytes(), views.shape, TransformMatrix=matrix, **placing)
    scan = read(path, source_origin=60, origin_detector=30)
    g = scan.geometry
    along = max(np.array(directions), key=lambda direction: abs(direction[1]))
    height = np.sign(along[1]) * along @ middle * 60 / 90  # the volume is centred on the middle row
    found = shadows(g.all_poses()[0], g.rows, g.bins, balls=BALLS - [0, 0, height, 0, 0])
    assert error(found, scan.sinogram.numpy()) < 1e-4


@pytest.mark.parametrize(
    ("offset", "warned"),
    [((0, 0, 0), False), ((-6, -4, 0), False), ((0.5, 0.5, 0), True), ((40, 8, 0), True)],
)
def test_an_offset_that_says_nothing_of_the_axis(tmp_path, offset, warned):
    path = write(tmp_path / "a.mha", VIEWS.tobytes(), Offset=offset, ElementSpacing=(2, 2, 1))
    with collecting_warnings() as warnings:
        g = read(path).geometry
    assert_allclose([g.axis_offset_bins, g.detector_pixel], [0, 2])
    assert any("Offset" in warning for warning in warnings) == warned
