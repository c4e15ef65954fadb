"""A series of files is the scan that one file would be, and its times reach the result."""

import json
import logging

import h5py
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mrlr_torch as package
from mrlr_torch import InputError, load
from mrlr_torch.io.write import read_result
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.motion.levels import view_times
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.scan.frames import Frames
from mrlr_torch.scan.timing import Timing
from tests.io.files import write_hdf5
from tests.methods.insitu import Rock, arrays, frames_of

DEGREES = 15.0 * np.arange(12)
LINES = arrays(Rock(16), (1, 16, 16), 36, 15.0, noise=0)["projections"].reshape(3, 12, 1, 16)
BEAMS = 20000, 40000, 10000
SECONDS = 0.1 * np.arange(36) + 30 * (np.arange(36) // 12)


def counts(part):
    return (100 * part + BEAMS[part] * np.exp(-LINES[part])).round().astype("u2")


def plain(value):
    return np.full((2, 1, 16), value, "u2")


def exchange(path, part, flats=True):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts(part), DEGREES + 180 * part
        if flats:
            file["exchange/data_white"], file["exchange/data_dark"] = (
                plain(BEAMS[part] + 100 * part),
                plain(100 * part),
            )
    return path


def entries(path, **more):
    with h5py.File(path, "w") as file:
        for part in range(3):
            entry = file.create_group(f"entry{part + 9}")
            entry["instrument/detector/data"] = np.r_[
                plain(100 * part), plain(BEAMS[part] + 100 * part), counts(part)
            ]
            entry["instrument/detector/image_key"] = [2, 2, 1, 1] + [0] * 12
            entry["sample/rotation_angle"] = np.r_[[0] * 4, DEGREES + 180 * part]
            entry.update({name.replace("__", "/"): value(part) for name, value in more.items()})
    return path


def subfolders(root):
    for part in range(3):
        (folder := root / f"step_{part + 9}").mkdir(parents=True)
        for view, image in enumerate(counts(part) - 100 * part):
            tifffile.imwrite(folder / f"p_{view}.tif", image.repeat(2, 0))
        tifffile.imwrite((root if part == 1 else folder) / "flat.tif", plain(BEAMS[part])[:, 0])
    return root


LAYOUTS = {
    "files": lambda root: [exchange(root / name, part) for part, name in enumerate(["c.h5", "a.h5", "b.h5"])],
    "folder": lambda root: max(exchange(root / "all" / f"s{part + 9}.h5", part) for part in range(3)).parent,
    "entries": lambda root: entries(root / "series.nx"),
    "subfolders": lambda root: subfolders(root / "all"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_one_scan_with_each_parts_own_flats(layout, tmp_path):
    angles = {"angles": 15.0 * np.arange(36)} if layout == "subfolders" else {}
    scan = load(source := LAYOUTS[layout](tmp_path), axis=7.5, **angles)
    assert_allclose(scan.sinogram, LINES[:, :, 0], atol=3e-4)
    assert_allclose(np.rad2deg(scan.geometry.angles_rad).ravel(), 15 * np.arange(36), atol=1e-4)
    assert scan.windows(8).view_index[:, 0].tolist() == [0, 12, 24]
    assert scan.windows(18).view_index[:, 0].tolist() == [0, 18]  # no part is that long
    some = load(source, axis=7.5, views="10:27", **angles).joined()
    assert_allclose(some.sinogram[0], LINES.reshape(36, 16)[10:27], atol=3e-4)
    assert_allclose(np.rad2deg(some.geometry.angles_rad[0]), 15 * np.arange(10, 27), atol=1e-4)


def test_a_part_without_flats_takes_those_before_it(tmp_path):
    scan = load([exchange(tmp_path / f"{n}.h5", 0, flats=n == 0) for n in range(2)], axis=7.5)
    assert_allclose(scan.sinogram[1], LINES[0, :, 0], atol=3e-4)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"sample__z_translation": lambda n: 2.0 * n}, "z_translation has moved by 2 mm"),
        ({"sample__name": lambda n: "abc"[n]}, "of the sample 'a'"),
    ],
)
def test_entries_of_other_places_or_samples_are_no_series(more, cause, tmp_path):
    with pytest.raises(InputError, match=f"several scans.*{cause}.*--dataset"):
        load(path := entries(tmp_path / "scans.nx", **more))
    assert load(path, dataset="entry10", axis=7.5).geometry.frames == 1


def test_parts_that_differ_are_refused(tmp_path):
    for name, pixel in ("a", 1), ("b", 2):
        np.savez(tmp_path / name, sinogram=LINES[0, :, 0], angles_deg=DEGREES, detector_pixel=pixel)
    with pytest.raises(InputError, match=r"differ in detector_pixel: a.npz has 1.0, and b.npz has 2.0"):
        load([tmp_path / "a.npz", tmp_path / "b.npz"])


def test_the_times_of_entries(tmp_path, caplog):
    def with_times(**more):
        return load(entries(tmp_path / "series.nx", **more), axis=7.5).timing.seconds

    own = lambda n: np.r_[[0] * 4, SECONDS[12 * n :][:12]]  # noqa: E731
    assert_allclose(with_times(instrument__detector__start_time=own), SECONDS)
    ends = {
        "start_time": lambda n: f"2026-03-01T10:0{n}:00Z",
        "end_time": lambda n: f"2026-03-01T10:0{n}:16Z",
    }
    assert_allclose(with_times(**ends), np.arange(36) + 48 * (np.arange(36) // 12), atol=1e-5)
    assert not [record for record in caplog.records if record.levelno > logging.INFO]
    assert_allclose(with_times(instrument__detector__start_time=lambda n: own(0)), 0.1 * np.arange(36))
    assert "laid end to end" in caplog.text


@pytest.fixture
def long(tmp_path):
    np.savez(
        tmp_path / "long.npz", sinogram=LINES.reshape(36, 16), angles_deg=15.0 * np.arange(36), times=SECONDS
    )
    return tmp_path / "long.npz"


@pytest.mark.parametrize(
    ("header", "line", "name"),
    [
        ("time_s,angle_deg,force_N", "{t:.3f},{n},{f}", ""),
        ("View;Exposure time;Time (ms);Load", "{n};5;{ms:.0f};{f}", ""),
        ('Time,Force\n"(ms)","(kN)"', "{ms:.0f},{f}.0", ""),
        ("time;load", "14.03.2026 10:{m:02.0f}:{s:06.3f};{f}", ""),
        ("clock\tp", "2026-03-01 10:{m:02.0f}:{s:06.3f}\t{f}", ":clock"),
    ],
)
def test_lists_of_times_and_signals(header, line, name, long, tmp_path):
    lines = [line.format(t=t, ms=1000 * t, m=t // 60, s=t % 60, n=n, f=n * n) for n, t in enumerate(SECONDS)]
    (path := tmp_path / "log.csv").write_text("\n".join([header, *lines]))
    timing = load(long, times=f"{path}{name}", signal=f"{path}{name and ':p'}").timing
    assert_allclose(timing.seconds, SECONDS, atol=1e-5)
    assert_array_equal(timing.signal, np.arange(36) ** 2)


def test_a_log_with_its_own_clock_is_interpolated(long, tmp_path):
    (path := tmp_path / "log.csv").write_text("t,load\n" + "".join(f"{t},{2 * t}\n" for t in range(0, 70, 5)))
    assert_allclose(load(long, signal=path).timing.signal, 2 * SECONDS)
    with pytest.raises(InputError, match="do their clocks agree"):
        load(long, signal=path, times=SECONDS + 100)
    with pytest.raises(InputError, match="no one column is called 'force'"):
        load(long, signal=f"{path}:force")


def test_times_are_no_signal(long, tmp_path):
    np.savetxt(path := tmp_path / "log.csv", SECONDS, header="time")
    with pytest.raises(InputError, match="has times and no signal"):
        load(long, signal=path)


def test_a_coarse_clock_makes_no_pauses(long):
    timing = load(long, times=np.arange(36) // 9 + 0.0).timing
    assert_allclose(timing.seconds, np.arange(36) / 9)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--window 13", "would span a pause, since at most 12"),
        ("--window 2s --times none", "the views have no times"),
        ("--window 3kg", "such as 180deg or 2s"),
        ("--window 1ms", "shorter than the 0.1 s"),
        ("--times -1", "greater than 0"),
        ("--times 5deg", "such as 50ms"),
        ("--times long.npz:sinogram", "576 times, but 36 views"),
        ("--views 40:50", "beyond the scan"),
        ("--views 7", "a range A:B"),
    ],
)
def test_refusals(flags, cause, long, mrlr):
    assert cause in mrlr("info long.npz", flags).refusal()


@pytest.mark.parametrize("window", ["6", "90deg", "0,6s", "600ms"])
def test_the_times_reach_the_result(window, long, mrlr):
    assert mrlr("reconstruct long.npz -o x.h5 --method fbp --window", window).code == 0
    assert_allclose(read_result("x.h5").extras["time"], SECONDS.reshape(6, 6).mean(1))


def test_the_times_reach_every_format(long, mrlr, tmp_path):
    pytest.importorskip("zarr")
    for suffix in "npy", "tif", "zarr":
        assert (
            mrlr(
                f"reconstruct long.npz -o x.{suffix} --method fbp --window 6 --times 50ms",
                f"--report x{suffix}.html",
            ).code
            == 0
        )
    assert_allclose(np.load("x.time.npy"), 0.125 + 0.3 * np.arange(6))
    with tifffile.TiffFile("x.tif") as file:
        assert file.imagej_metadata["finterval"] == pytest.approx(0.3)
    pyramid = json.loads((tmp_path / "x.zarr/.zattrs").read_text())["multiscales"][0]
    scale, shift = pyramid["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"][0], shift["translation"][0]) == pytest.approx((0.3, 0.125))
    assert pyramid["axes"][0]["unit"] == "second" and "seconds</text>" in (tmp_path / "xtif.html").read_text()


def test_the_times_space_the_frames(long):
    scan, x = load(long).windows(6), torch.rand(6, 16, 16)
    method, subject = (
        with_defaults(package.Method(name="tv", weight=0, time_weight=1), scan),
        ProblemSetup(scan),
    )
    problem, gaps = subject.pose(method), np.diff(SECONDS[::6]) / 0.6
    value = subject.with_prior(problem, method).objective(x) - problem.objective(x)
    assert value == pytest.approx(x.diff(dim=0).abs().sum((1, 2)).numpy() @ gaps**-0.5, rel=1e-3)
    assert_allclose(view_times(scan)[0].flatten(), (SECONDS + 0.05) / (SECONDS[-1] + 0.1), atol=1e-6)


@given(st.lists(st.integers(5, 30), min_size=1, max_size=5), st.integers(1, 5), st.integers(1, 7))
def test_no_window_spans_a_pause(lengths, size, stride):
    stretch, numbers = np.repeat(np.arange(len(lengths)), lengths), np.arange(sum(lengths))
    table = Frames.windows(
        numbers, size, stride, Timing(numbers + 20 * stretch).cuts(numbers, size)
    ).padded()[0]
    assert not np.ptp(stretch[table], axis=1).any() and len(table) == sum(
        (n - size) // stride + 1 for n in lengths
    )


@pytest.mark.slow
@pytest.mark.parametrize("fills", [True, False])
def test_the_automatic_window_has_about_the_least_true_error(fills, mrlr):
    rock = Rock(fills=fills)
    shape = (1, 32, 32)
    views = 192
    np.savez("rock.npz", **arrays(rock, shape, views, 180 / 32))
    chosen = int(mrlr("info rock.npz --window auto").err.partition("chose --window ")[2].split()[0])
    scan = load("rock.npz")
    truth = frames_of(rock, shape, views)

    def true_error(window):
        """Each frame is compared with the rock as it was at each of the frame's views."""
        frames = package.run(scan.windows(window), package.Method(name="tv")).image
        return float((frames.repeat_interleave(window, 0) - truth).norm())

    errors = {window: true_error(window) for window in {4, 8, 16, 32, 48, chosen}}
    least = min(errors.values())
    assert max(errors.values()) > 1.06 * least, "the choice has to matter"
    assert errors[chosen] < 1.03 * least, errors


def test_the_option_overrides_wrong_frames_in_each_part(tmp_path):
    for part in range(3):
        own = {"sinogram": LINES[part, :, 0], "angles_deg": DEGREES + 180 * part, "views_per_frame": [5, 5]}
        np.savez(tmp_path / f"step{part}.npz", **own)
    with pytest.raises(InputError, match="adds up to 10, but there are 12"):
        load(tmp_path)
    scan = load(tmp_path, views_per_frame=[18, 18], corrections="none")
    assert_allclose(scan.sinogram, LINES.reshape(2, 18, 16))


@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_the_parts_phases_are_joined(suffix, tmp_path):
    phase = (np.arange(36) / 7.3 % 1).reshape(3, 12)
    for n in range(3):
        named = {"projections": LINES[n], "angles_deg": DEGREES, "phase": phase[n], "phase_frames": 4}
        path = tmp_path / f"part{n}{suffix}"
        write_hdf5(path, named) if suffix == ".h5" else np.savez(path, **named)
    scan = load(tmp_path, corrections="none")
    assert (scan.periodic, scan.geometry.frames) == (True, 4)
    assert_allclose(scan.joined().phase[0], phase.ravel(), atol=1e-6)


def test_the_parts_tables_of_frames_are_joined(tmp_path, caplog):
    tables = [[0, 1, 2], [2, 3, -1]], [[0, 1], [10, 11]]
    for n, table in enumerate(tables):
        np.savez(tmp_path / f"part{n}.npz", projections=LINES[n], angles_deg=DEGREES, frame_views=table)
    scan = load(tmp_path, corrections="none")
    views = scan.view_index.where(scan.measured_views(), -1)
    assert views.tolist() == [[0, 1, 2], [2, 3, -1], [12, 13, -1], [22, 23, -1]]
    np.savez(tmp_path / "part2.npz", projections=LINES[2], angles_deg=DEGREES)
    assert load(tmp_path, corrections="none").data_shape[:2] == (3, 12)
    assert "into frames in different ways" in caplog.text


def test_each_part_may_have_a_time_for_each_frame(tmp_path):
    for n, times in enumerate([[0.0, 1.0], [5.0, 7.0]]):
        np.savez(tmp_path / f"part{n}.npz", sinogram=LINES[n : n + 2, :, 0], angles_deg=DEGREES, times=times)
    assert_allclose(load(tmp_path, corrections="none").frame_times(), [0, 1, 5, 7])
