"""MRC stacks as SerialEM, IMOD and FEI write them, and the direction of the rotation axis in images."""

import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from mrlr_torch import InputError, load
from mrlr_torch.errors import collecting_warnings
from tests.geometry.orbits import BALLS, error, noisy, poses, shadows

mrcfile = pytest.importorskip("mrcfile")

TILTS = np.arange(-60, 61, 7.5)
VIEWS = np.random.default_rng(0).random((len(TILTS), 5, 7), "f4")
IMOD = 1146047817


def write_mrc(path, images=VIEWS, titles=(), extended=b"", kind=b"", fields=None):
    """A stack, with `fields` as bytes by their place in the header."""
    with mrcfile.new(path, images) as file:
        file.set_extended_header(np.frombuffer(extended, "V1"))
        file.header.exttyp = kind
        file.header.nlabl = len(titles)
        file.header.label[: len(titles)] = titles
    with path.open("r+b") as file:
        for place, content in (fields or {}).items():
            file.seek(place)
            file.write(content)
    return path


def write_mdoc(stack, sections, titles=()):
    """`sections` has each one's ZValue and its values by key."""
    lines = ["PixelSpacing = 2", *(f"[T = {title}]" for title in titles)]
    for number, values in sections:
        lines += ["", f"[ZValue = {number}]", *(f"{key} = {value}" for key, value in values.items())]
    stack.with_name(stack.name + ".mdoc").write_text("\r\n".join(lines))


def read(path, **options):
    with collecting_warnings() as warnings:
        scan = load(path, **{"rows": ":", "values": "line-integrals", "corrections": "none"} | options)
    return scan, warnings


def tilts_of(path):
    scan, warnings = read(path)
    assert not warnings
    return np.rad2deg(scan.geometry.angles_rad[0])


def test_a_stack_without_tilts_takes_the_users_and_gives_its_middle_row(tmp_path):
    path = write_mrc(tmp_path / "a.mrc")
    assert_array_equal(read(path, angles=TILTS, rows=None)[0].sinogram[0], VIEWS[:, 2])
    assert_array_equal(read(path, angles=TILTS, dataset="projections")[0].sinogram[0], VIEWS)
    with pytest.raises(InputError, match=r"no angles.*--angles"):
        load(path)


@pytest.mark.parametrize("kind", [b"SERI", b""])
@pytest.mark.parametrize(("size", "bits"), [(2, 1), (8, 1 + 4 + 8), (8, 1 + 2), (14, 1 + 4 + 8 + 16 + 32)])
def test_serialems_tilts(tmp_path, kind, size, bits):
    records = b"".join(struct.pack("<h", round(100 * tilt)).ljust(size, b"\7") for tilt in TILTS)
    layout = {128: struct.pack("<hh", size, bits)}
    path = write_mrc(tmp_path / "a.st", extended=records + bytes(64), kind=kind, fields=layout)
    assert_allclose(tilts_of(path), TILTS, atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "layout", "message"),
    [
        (b"SERI", (4, 4), "no angles"),  # stage positions alone
        (b"SERI", (400, 1), "no angles"),  # more than is there
        (b"CCP4", (2, 1), "no angles"),
        (b"SERI", (8, 3), "montage"),
    ],
)
def test_other_records_are_not_taken_for_tilts(tmp_path, kind, layout, message):
    records = (100 * np.arange(4 * len(TILTS))).astype("<i2").tobytes()
    path = write_mrc(
        tmp_path / "a.st", extended=records, kind=kind, fields={128: struct.pack("<hh", *layout)}
    )
    with pytest.raises(InputError, match=message):
        read(path)


@pytest.mark.parametrize("integers", [0, 3])
def test_tilts_among_floats(tmp_path, integers):
    records = np.zeros((1024, integers + 32), "<f4")
    records[: len(TILTS), integers] = TILTS
    layout = {128: struct.pack("<hh", integers, 32)}
    path = write_mrc(tmp_path / "a.mrc", extended=records.tobytes(), fields=layout)
    assert_allclose(tilts_of(path), TILTS, atol=1e-9)


def test_feis_newer_header(tmp_path):
    records = np.zeros(len(TILTS), mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    records["Metadata size"] = records.itemsize
    records["Alpha tilt"] = TILTS
    records["Tilt axis angle"] = -90
    path = write_mrc(tmp_path / "a.mrc", extended=records.tobytes(), kind=b"FEI1")
    assert_allclose(tilts_of(path), TILTS, atol=1e-9)
    assert_array_equal(read(path)[0].sinogram[0], np.rot90(VIEWS, 1, (1, 2)))


@pytest.mark.parametrize(
    ("fields", "kind"),
    [
        ({152: struct.pack("<ii", IMOD, 0)}, "u1"),
        ({152: struct.pack("<ii", IMOD, 4)}, "u1"),
        ({152: struct.pack("<ii", IMOD, 5)}, "i1"),
        ({}, "i1"),
        ({108: bytes(4)}, "i1"),  # from before MRC2014, so its stated minimum decides
        ({108: bytes(4), 76: struct.pack("<ff", 0, 255)}, "u1"),
    ],
)
def test_whether_bytes_have_a_sign(tmp_path, fields, kind):
    stored = (255 * VIEWS).astype("u1").view("i1")
    path = write_mrc(tmp_path / "a.mrc", stored, fields=fields)
    assert_array_equal(read(path, angles=TILTS)[0].sinogram[0], stored.view(kind))


@pytest.mark.parametrize(
    ("title", "least", "offset"),
    [("    Fei Company (c) 2003", -32000, 32768), ("Fei Company", -200, 0), ("SerialEM", -32000, 0)],
)
def test_the_offset_of_feis_counts(tmp_path, title, least, offset):
    stored = (least + 3000 * VIEWS).astype("i2")
    path = write_mrc(tmp_path / "a.mrc", stored, [title])
    assert_array_equal(read(path, angles=TILTS)[0].sinogram[0], stored.astype(int) + offset)


def test_a_single_image_serves_as_a_flat(tmp_path):
    flat = 900 + 100 * VIEWS[0]
    path = write_mrc(tmp_path / "a.mrc", flat * np.exp(-VIEWS))
    scan, _ = read(path, angles=TILTS, values="counts", flats=write_mrc(tmp_path / "gain.mrc", flat))
    assert_allclose(scan.sinogram[0], VIEWS, atol=1e-5)


def test_an_mdocs_sections_name_their_images(tmp_path):
    sections = [(n, {"TiltAngle": TILTS[n]}) for n in np.random.default_rng(0).permutation(len(TILTS))]
    write_mdoc(path := write_mrc(tmp_path / "a.mrc"), [(3, {"TiltAngle": 77}), *sections])
    assert_allclose(tilts_of(path), TILTS, atol=1e-9)
    write_mdoc(path, sections[1:])
    with pytest.raises(InputError, match=r"a\.mrc\.mdoc: it describes 16 images, but the stack has 17"):
        read(path)
    assert read(path, angles=TILTS)[0].geometry.views == 17


@pytest.mark.parametrize(
    ("listed", "warned"), [(TILTS + 9, False), (-TILTS, False), (np.roll(TILTS, 5), True)]
)
def test_a_list_comes_before_the_header_but_not_silently_against_it(tmp_path, listed, warned):
    records = (100 * TILTS).astype("<i2").tobytes()
    path = write_mrc(
        tmp_path / "a.st", extended=records, kind=b"SERI", fields={128: struct.pack("<hh", 2, 1)}
    )
    np.savetxt(tmp_path / "a.tlt", listed)
    scan, warnings = read(path)
    assert_allclose(np.rad2deg(scan.geometry.angles_rad[0]), listed, atol=1e-9)
    assert any("another order" in warning for warning in warnings) == warned


@pytest.mark.parametrize(
    ("degrees", "where"),
    [(85.3, "title"), (-11.5, "title"), (176, "mdoc's title"), (-100, "RotationAngle"), (-90, "title")],
)
def test_a_stated_tilt_axis_gives_the_true_rays(tmp_path, degrees, where):
    title = f"    Tilt axis angle = {degrees}, binning = 1  spot = 8  camera = 0"
    views = shadows(poses(TILTS, roll=degrees), 24, 26, parallel=True)
    path = write_mrc(tmp_path / "a.mrc", views, ["SerialEM", title] if where == "title" else [])
    rotation = {"RotationAngle": degrees + 90} if where == "RotationAngle" else {}
    sections = [(n, {"TiltAngle": tilt} | rotation) for n, tilt in enumerate(TILTS)]
    write_mdoc(path, sections, [title] if where == "mdoc's title" else [])
    scan, warnings = read(path)
    g = scan.geometry
    assert error(shadows(g.all_poses()[0], g.rows, g.bins, parallel=True), scan.sinogram.numpy()) < 1e-4
    assert not warnings


@pytest.mark.parametrize(
    ("name", "later", "options", "turns", "warning"),
    [
        ("a.mrc", [], {}, 1, None),
        ("a.mrc", [], {"order": "views,rows,bins"}, 1, None),
        ("a.mrc", [], {"order": "views,bins,rows"}, 1, None),
        ("a.mrc", [], {"axis_direction": "horizontal"}, 1, None),
        ("a.mrc", [], {"axis_direction": "vertical"}, 0, "as the options say"),
        ("a.mrc", ["NEWSTACK: Images copied"], {}, 1, None),
        ("a.mrc", ["NEWSTACK: Images copied, transformed"], {}, 0, "transformed since"),
        ("a_preali.mrc", ["NEWSTACK: Images copied, transformed"], {}, 1, None),
        ("a_ali.mrc", ["NEWSTACK: Images copied, transformed"], {}, 0, None),
        ("a.ali", [], {}, 0, None),
    ],
)
def test_when_a_stated_tilt_axis_holds(tmp_path, name, later, options, turns, warning):
    path = write_mrc(tmp_path / name, titles=["Tilt axis angle = 90.0", *later])
    np.savetxt(tmp_path / "a.rawtlt", TILTS)
    scan, warnings = read(path, **options)
    assert_array_equal(scan.sinogram[0], np.rot90(VIEWS, turns, (1, 2)))
    assert [warning in each for each in warnings] == ([True] if warning else [])


def needle(jitter_along):
    """Unaligned views of a layered needle that enters from the left."""
    rng = np.random.default_rng(0)
    pixels = np.arange(40) - 19.5
    along = pixels - jitter_along * rng.standard_normal((len(TILTS), 1, 1))
    across = pixels[:, None] - 1.5 * rng.standard_normal((len(TILTS), 1, 1))
    radius = np.clip((12 - along) / 2, 0, 6)
    density = np.where(along < -5, 0.2, 1)
    return noisy(0.1 * density * np.sqrt(np.clip(radius**2 - across**2, 0, None)))


def seems_sideways(path, **options):
    return any("horizontal" in warning for warning in read(path, rows=None, **options)[1])


@pytest.mark.parametrize("jitter_along", [0, 0.8])
@pytest.mark.parametrize("turns", range(4))
def test_a_needle_is_warned_of_if_it_lies_sideways(tmp_path, jitter_along, turns):
    path = write_mrc(tmp_path / "a.mrc", np.rot90(needle(jitter_along), turns, (1, 2)).copy())
    np.savetxt(tmp_path / "a.rawtlt", TILTS)
    assert seems_sideways(path) == (turns % 2 == 0)
    assert not seems_sideways(path, axis_direction="horizontal")


@pytest.mark.parametrize("source", [None, 30])
@pytest.mark.parametrize("balls", [BALLS, BALLS[:1]])
@pytest.mark.parametrize(("bins", "offset"), [(26, 0), (14, 0), (16, 5), (16, -5)])
def test_an_upright_sample_may_leave_the_detector_at_the_sides(tmp_path, source, balls, bins, offset):
    views = shadows(
        poses(np.arange(0, 360, 20), source, shifts=(offset, 0)), 26, bins, not source, balls=balls
    )
    tifffile.imwrite(tmp_path / "a.tif", noisy(views))
    assert not seems_sideways(tmp_path / "a.tif", angles="0:360")
