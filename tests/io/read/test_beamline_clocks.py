"""The times of the views in NXtomo and Data Exchange files."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrlr_torch import load
from mrlr_torch.errors import collecting_warnings
from tests.io.files import write_hdf5
from tests.io.read.test_beamlines import ALL_ANGLES, ANGLES, EXCHANGE, IMAGES, KEY, recording

BEGUN = datetime(2026, 3, 14, 10, tzinfo=UTC)
SECONDS = 0.1 * np.arange(35)
OF_VIEWS = SECONDS[KEY == 0]
ROUTES = np.array(["/exchange/data", "/exchange/data_white", "/exchange/data_dark"], "S")[KEY]


def date(seconds):
    return (BEGUN + timedelta(seconds=seconds)).isoformat()


def read_entries(tmp_path, entries):
    """Each entry has its detector's first time, that clock's `start`, and its own start and end, or None."""
    datasets, attributes = {}, {}
    for n, (first, start, *ends) in enumerate(entries):
        clock = f"entry{n}/instrument/detector/start_time"
        own = {"instrument/detector/data": IMAGES, "instrument/detector/image_key": KEY}
        own |= {
            "sample/rotation_angle": ALL_ANGLES,
            "instrument/detector/start_time": 1e3 * (first + SECONDS),
        }
        own |= {name: date(end) for name, end in zip(("start_time", "end_time"), ends, strict=False)}
        datasets |= {f"entry{n}/{name}": value for name, value in own.items()}
        attributes[clock] = {"units": "ms"} | ({} if start is None else {"start": date(start)})
    with collecting_warnings() as warnings:
        scan = load(write_hdf5(tmp_path / "a.nx", datasets, attributes), axis=20.3, corrections="none")
    return scan.timing.seconds, warnings


@pytest.mark.parametrize(
    ("entries", "gap"),
    [
        ([(0, 0), (0, 600.25)], 600.25),
        ([(0, 0, 0, 9), (2, 600, 50, 59)], 602),  # the attribute comes before the entry's start
        ([(0, None, 0, 4), (0, None, 600, 604)], 600),
        ([(0, None, 0, 4), (1, None, 600, 605)], 601),
        ([(0, None, 0), (0, None, 600)], 600),
        ([(77, None, 0, 4), (50, None, 600, 604)], 600),
        ([(9, None, 0, 3), (12.5, None, 3, 7)], 3.5),  # a clock that runs on is finer than the dates
        ([(0, None, 0), (600, None, 0)], 600),
    ],
)
def test_the_pause_between_nxtomos_entries(tmp_path, entries, gap):
    seconds, warnings = read_entries(tmp_path, entries)
    assert_allclose(seconds - seconds[0], np.r_[OF_VIEWS, OF_VIEWS + gap] - OF_VIEWS[0], atol=1e-5)
    assert not warnings


@pytest.mark.parametrize("ends", [[(), ()], [(0, 0), (60, 60)], [(0, 9), (0, 9)]])
def test_entries_whose_dates_do_not_tell_the_pause(tmp_path, ends):
    _, warnings = read_entries(tmp_path, [(0, None, *each) for each in ends])
    assert "begin anew" in warnings[0]


def test_a_single_entry_keeps_its_clock(tmp_path):
    assert_allclose(read_entries(tmp_path, [(100, None, 0, 4)])[0], 100 + OF_VIEWS)


def exchange_times(tmp_path, datasets):
    with collecting_warnings() as warnings:
        path = write_hdf5(tmp_path / "a.h5", EXCHANGE | {"exchange/theta": ANGLES} | datasets)
        return recording(path).times, warnings


def epics(seconds):
    since_1990 = (BEGUN - datetime(1990, 1, 1, tzinfo=UTC)).total_seconds() + seconds
    return {
        "defaults/NDArrayEpicsTSSec": since_1990.astype("u4"),
        "defaults/NDArrayEpicsTSnSec": (1e9 * (since_1990 % 1)).astype("u4"),
    }


@pytest.mark.parametrize(
    ("datasets", "origin"),
    [
        (epics(SECONDS) | {"defaults/HDF5FrameLocation": ROUTES}, BEGUN.timestamp()),
        (epics(OF_VIEWS) | {"defaults/NDArrayTimeStamp": 7 * OF_VIEWS}, BEGUN.timestamp()),
        (epics(0 * OF_VIEWS) | {"defaults/NDArrayTimeStamp": OF_VIEWS}, 0),
        (epics(2 * OF_VIEWS) | {"exchange/times": OF_VIEWS}, 0),
        ({"process/acquisition/time_stamp": 1e7 * (5000 + OF_VIEWS)}, 5000),
        (
            {
                "process/acquisition/time_stamp": 1e7 * OF_VIEWS,
                "process/acquisition/scan_date": [date(0)] * 30,
            },
            BEGUN.timestamp(),
        ),
        ({"process/acquisition/time_stamp": list(map(date, OF_VIEWS))}, BEGUN.timestamp()),
    ],
)
def test_data_exchanges_clocks(tmp_path, datasets, origin):
    seconds, warnings = exchange_times(tmp_path, datasets)
    assert_allclose(seconds - origin, OF_VIEWS, atol=1e-5)
    assert not warnings


def test_clocks_that_cannot_be_matched_or_have_no_unit_are_not_guessed(tmp_path):
    assert exchange_times(tmp_path, epics(SECONDS))[0] is None
    for scale in 1, 1000:
        seconds, warnings = exchange_times(tmp_path, {"process/acquisition/time_stamp": scale * OF_VIEWS})
        assert seconds is None
        assert "--times" in warnings[0]
