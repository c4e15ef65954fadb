"""Files that are still being written, and scans that were stopped before their file was full."""

import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrlr_torch as mrlr
from mrlr_torch.errors import collecting_warnings

DEGREES = 15.0 * np.arange(24)
LINES = (1 + np.arange(24) / 50)[:, None] * 0.05 * np.sqrt(np.maximum(36 - (np.arange(16) - 7.5) ** 2, 0))
COUNTS = 5000 * np.exp(-LINES[:, None])
FLATS = np.full((3, 1, 16), 5000.0)


def left_open(folder, arrays, swmr=True):
    """A copy that is made while the writer has the file open is what another process would see."""
    with h5py.File(folder / "writing.h5", "w", libver="latest") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, maxshape=(None, *np.shape(values)[1:]))
        if swmr:
            file.swmr_mode = True
        file.flush()
        return shutil.copy(folder / "writing.h5", folder / "scan.h5")


def load(path, **options):
    with collecting_warnings() as warnings:
        return mrlr.load(path, **{"axis": 7.5, "corrections": "none"} | options), " ".join(warnings)


@pytest.mark.parametrize(("images", "angles"), [(14, 14), (14, 24), (14, 12)])
@pytest.mark.parametrize("kind", ["exchange", "nxtomo"])
def test_a_file_is_read_as_far_as_it_goes(kind, images, angles, tmp_path):
    arrays = {
        "exchange/data": COUNTS[:images],
        "exchange/theta": DEGREES[:angles],
        "exchange/data_white": FLATS,
    }
    if kind == "nxtomo":
        arrays = {
            "entry/instrument/detector/data": np.r_[FLATS, COUNTS[:images]],
            "entry/instrument/detector/image_key": [1] * 3 + [0] * (angles + 1),
            "entry/sample/rotation_angle": np.r_[[0] * 3, DEGREES[:angles]],
        }
    scan, warnings = load(left_open(tmp_path, arrays))
    count = min(images, angles)
    assert f"only its first {count} views" in warnings
    assert_allclose(scan.sinogram[0], LINES[:count], atol=1e-5)
    assert_allclose(np.rad2deg(scan.geometry.angles_rad[0]), DEGREES[:count], atol=1e-4)


@pytest.mark.parametrize("virtual", [False, True])
def test_a_link_to_a_file_that_is_being_written(virtual, tmp_path):
    left_open(tmp_path, {"data": COUNTS[:14]})
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file.update({"exchange/theta": DEGREES, "exchange/data_white": FLATS})
        if virtual:
            layout = h5py.VirtualLayout((14, 1, 16), "f8")
            layout[:] = h5py.VirtualSource("scan.h5", "data", (14, 1, 16))
            file.create_virtual_dataset("exchange/data", layout)
        else:
            file["exchange/data"] = h5py.ExternalLink("scan.h5", "data")
    scan, warnings = load(tmp_path / "master.h5")
    assert "only its first 14 views" in warnings
    assert_allclose(scan.sinogram[0], LINES[:14], atol=1e-5)


def test_a_finished_file_gets_no_word_and_no_allowance(tmp_path):
    left_open(tmp_path, {"sinogram": LINES, "angles_deg": DEGREES})
    assert load(tmp_path / "writing.h5")[1] == ""
    left_open(tmp_path, {"sinogram": LINES[:14], "angles_deg": DEGREES})
    with pytest.raises(mrlr.InputError, match="24 angles but"):
        load(tmp_path / "writing.h5")


def test_a_writer_that_admits_no_reader_is_named(tmp_path):
    path = left_open(tmp_path, {"sinogram": LINES, "angles_deg": DEGREES}, swmr=False)
    with pytest.raises(mrlr.InputError, match="another program is writing it"):
        load(path)


@pytest.mark.parametrize(
    ("blank", "named"),
    [(slice(12, 24), "frames 2-3 have"), (slice(6, 12), "frame 1 has"), (slice(7, 17), None)],
)
def test_frames_without_views_are_marked(blank, named, tmp_path):
    counts = COUNTS[:, 0].copy()
    counts[blank] = 0
    np.savez(tmp_path / "scan.npz", sinogram=counts, flats=FLATS[:, 0], angles_deg=DEGREES)
    settings = {"window": 6, "method": "tv", "weight": 1e-4, "iterations": 2, "corrections": "none"}
    with collecting_warnings() as warnings:
        mrlr.run_file(tmp_path / "scan.npz", tmp_path / "x.h5", settings)
    note = mrlr.io.write.read_result(tmp_path / "x.h5").notes.get("empty frames")
    assert sum("no measured views" in warning for warning in warnings) == bool(named)
    assert note.startswith(named) if named else note is None


@pytest.mark.parametrize(("noise", "masked"), [(1e-3, 8), (0, 0)])
def test_line_integrals_that_were_never_written(noise, masked, tmp_path):
    """Without noise, the views of nothing may be a simulation's."""
    lines = LINES + np.random.default_rng(0).normal(0, noise, LINES.shape)
    lines[16:] = 0
    np.savez(tmp_path / "scan.npz", sinogram=lines, angles_deg=DEGREES)
    scan, warnings = load(tmp_path / "scan.npz")
    assert (~scan.measured_views()).sum() == masked and ("never written" in warnings) == bool(masked)
    with collecting_warnings() as warnings:
        outcome = mrlr.run(scan.windows(8), mrlr.Method(name="fbp", corrections="none"))
    assert ("empty frames" in outcome.notes) == bool(masked)
