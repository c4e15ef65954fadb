"""The OME-Zarr of a region overlays that of the overview."""

import json
from contextlib import ExitStack

import numpy as np
import pytest

import mrlr_torch as mrlr
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.layout import open_scan
from mrlr_torch.io.write.origin import origin_of
from tests.io.files import write_hdf5

zarr = pytest.importorskip("zarr")

BALL = np.array([3.0, -2.0, 2.5])  # x, y and z in mm, from the middle of the volume
PIXEL = 0.5


def place_of_ball(folder, name, settings, scan="scan.npz"):
    """Reconstruct, and return the ball's centroid in the coordinates that a viewer shows."""
    path = folder / f"{name}.zarr"
    mrlr.run_file(folder / scan, path, {"method": "fbp", "detector_pixel": PIXEL, "rows": ":"} | settings)
    level = json.loads((path / ".zattrs").read_text())["multiscales"][0]["datasets"][0]
    scale, translation = (each[each["type"]][1:] for each in level["coordinateTransformations"])
    image = zarr.open_group(path, mode="r")["0"][0]
    image = image * (image > image.max() / 4)
    centroid = (np.indices(image.shape) * image).sum((1, 2, 3)) / image.sum()
    return translation + scale * centroid, translation


def test_a_ball_lies_at_one_place_in_all_results(tmp_path):
    angles = np.linspace(0, np.pi, 60, endpoint=False)[:, None, None]
    across = PIXEL * (np.arange(40) - 19.5) - BALL[0] * np.cos(angles) - BALL[1] * np.sin(angles)
    along = PIXEL * (np.arange(24)[:, None] - 11.5) - BALL[2]
    views = 0.2 * np.sqrt((2**2 - across**2 - along**2).clip(0))
    np.savez(tmp_path / "scan.npz", projections=views.astype("f4"), angles_rad=angles.ravel())
    expected = PIXEL * np.array([11.5, 19.5, 19.5]) + BALL[::-1] * [1, -1, 1]
    overview, translation = place_of_ball(tmp_path, "whole", {})
    assert translation == [0, 0, 0]
    np.testing.assert_allclose(overview, expected, atol=0.1)
    others = [
        {"binning": 2},
        {"rows": "10:24", "centre": "2,-3", "size": 18},
        {"centre": "3,-2,2", "size": "24x24x24", "pixel_size": 0.25},
    ]
    for number, settings in enumerate(others):
        np.testing.assert_allclose(place_of_ball(tmp_path, number, settings)[0], expected, atol=0.1)
    detector = {"e/instrument/detector/data": views[:, ::-1], "e/instrument/detector/y_flipped": True}
    write_hdf5(tmp_path / "flipped.nx", detector | {"e/sample/rotation_angle": np.rad2deg(angles.ravel())})
    found, _ = place_of_ball(tmp_path, "flipped", {"rows": "0:14", "axis": 19.5}, "flipped.nx")
    np.testing.assert_allclose(found, expected, atol=0.1)


def test_a_helix_begins_at_the_chosen_row_although_further_ones_are_read(tmp_path):
    np.savez(tmp_path / "scan.npz", projections=np.zeros((12, 24, 16)), angles_deg=30.0 * np.arange(12))
    options = ReadOptions(rows="1:7", rise=PIXEL * 10, detector_pixel=PIXEL)
    with ExitStack() as files:
        layout = open_scan(tmp_path / "scan.npz", options, files)
        assert layout.geometry.rows > 6
        assert origin_of(layout, layout.geometry) == [PIXEL, 0, 0]
