"""The variants of Tescan's settings files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch.errors import InputError, collecting_warnings
from mrlr_torch.io.read.containers import scan_file
from tests.io.files import write_tiffs
from tests.io.read.test_beamlines import recording

BEAM = {"SOD": 300, "SDD": 600, "Pixel size": 1, "COR": 21, "HC": 19.5, "VC": 3.5}
RANGE = {"Start angle": 0, "Last angle": 360}
DRIVEN = {"CT start angle": 10, "CT stop angle": 370, "total projections": 13}


def described(folder, files, views=13):
    write_tiffs(folder, "scan_{:06}.tif", np.ones((views, 8, 40), "u2"))
    for name, values in files.items():
        lines = ["[CT-parameters IN]", *(f'{key} = "{value}"' for key, value in values.items())]
        (folder / f"{name} settings XRE.txt").write_text("\n".join(lines))
    return recording(scan_file(folder, bare=False))


@pytest.mark.parametrize(
    ("region", "corner"),
    [
        ("0;0;40;8;", (0, 0)),
        ("8;100;48;108;", (0, 0)),
        ("1;1;40;8", (0, 0)),
        ("", (0, 0)),
        ("4;2;36;6;", (4, 2)),
    ],
)
def test_only_a_region_within_the_images_moves_the_axis(tmp_path, region, corner):
    found = described(tmp_path, {"data": BEAM | RANGE | {"import ROI": region}})
    assert (found.axis, found.plane_row) == (21 + corner[0], 3.5 + corner[1])


def test_an_uncalibrated_axis_is_searched_for_in_any_region(tmp_path):
    assert (
        described(tmp_path, {"data": BEAM | RANGE | {"COR": 19.5, "import ROI": "4;2;36;6"}}).axis == "auto"
    )


@pytest.mark.parametrize("views", [12, 13])
@pytest.mark.parametrize(
    "files",
    [
        {"Acquisition": BEAM | DRIVEN},
        {"Dataset": BEAM | DRIVEN | RANGE},
        {"Acquisition": BEAM | DRIVEN | {"COR": 19.5}, "Dataset": BEAM | RANGE},
    ],
)
def test_newer_settings_are_one_scan(tmp_path, files, views):
    with collecting_warnings() as warnings:
        found = described(tmp_path, files, views)
    assert_allclose(found.angles, 10 + 30 * np.arange(views))
    assert found.axis == 21
    assert not warnings


def test_ranges_that_disagree_and_missing_views(tmp_path):
    files = {"Acquisition": BEAM | RANGE | DRIVEN | {"CT stop angle": 730}}
    with pytest.raises(InputError, match="states 13 images, but there are 9"):
        described(tmp_path, files, 9)
    with collecting_warnings() as warnings:
        assert described(tmp_path, files).angles[-1] == 730
    assert "Last angle" in warnings[0]
