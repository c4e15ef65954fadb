"""Times, signals and angles as people type them and as beamlines log them."""

from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mrlr_torch import InputError, load
from mrlr_torch.errors import collecting_warnings
from mrlr_torch.io.read.dates import with_seconds
from mrlr_torch.io.read.text import parse_angles
from mrlr_torch.units import unit_of_times

SECONDS = 2.0 * np.arange(8)
VIEW = 0.02 * np.sqrt(np.maximum(36 - (np.arange(16) - 7.5) ** 2, 0))


@pytest.fixture
def scan(tmp_path):
    np.savez(tmp_path / "scan.npz", sinogram=[VIEW] * 8, angles_deg=22.5 * np.arange(8), times=SECONDS)
    return tmp_path / "scan.npz"


def write(scan, header, row, name="list.csv"):
    """A list with a line for each view, which was taken `s` seconds after the first, at the date `d`."""
    start = datetime(2026, 3, 4, 23, 59, 55)
    rows = [row(n, s, start + timedelta(seconds=s)) for n, s in enumerate(SECONDS)]
    (path := scan.with_name(name)).write_text("\n".join([header, *map(str, rows)]), "utf-8")
    return path


def quietly(scan, **options):
    with collecting_warnings() as warnings:
        loaded = load(scan, corrections="none", **options)
    assert not warnings
    return loaded


UNITS = {
    1: "time (s)|t/s|Time [sec]|seconds|time (s) of day 2|Zeit (Sekunden)|time (seconds since 1970)",
    1e-3: "TimeMs|time_ms|TIMEMS|time (mSec)|tms|Millisekunden|"
    "Zeit_ms|t [ms]|time in milli seconds|ElapsedMs|ms|(ms)|timestampMillis",
    1e-6: "time (µs)|time (usec)|time/us|microseconds since the start",
    60: "time, min|elapsed minutes|Time (min.)",
    3600: "Time (hrs)|t / h|acquisition time in hours",
    86400: "time (days)|time_d",
    None: "time|times|Zeit|time stamp|TimeStamp|times of the 20 min scan|time of day|Time (UTC)|time_rel|"
    "times of the second scan|acquisition time|time since start|scan 3|times of all the frames",
}


@pytest.mark.parametrize("seconds", UNITS)
def test_units_in_titles(seconds):
    titles = UNITS[seconds].split("|")
    assert {title: unit_of_times(title) for title in titles} == dict.fromkeys(titles, seconds)


@pytest.mark.parametrize(
    "title",
    [
        *["time (fortnights)", "time_ticks", "TimeTicks", "ticks", "time [m]", "t/beats", "time in shakes"],
        *["time (10 ms)", "time_100ns", "time (1e-3 s)", "time (min:s)", "ms times of the scan", "time (ps)"],
        *["elapsed_time_ks", "acq_time_m", "time x1000", "Mikrosekunden"],
    ],
)
def test_an_unknown_unit_is_refused(title):
    with pytest.raises(InputError, match="no known unit of time"):
        unit_of_times(title)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("view  time (ms)", lambda n, s, d: f"{n}  {1e3 * s:g}"),
        ("view time in ms angle", lambda n, s, d: f"{n} {1e3 * s:g} {9 * n}"),
        ("# unit: ms\ntime", lambda n, s, d: 1e3 * s),
        ("# Exposure time (ms): 50\n# force unit: kN\ntime", lambda n, s, d: s),
        ("# all values in ms\ntime", lambda n, s, d: 1e3 * s),
        ("# times in ms, scan 3\nview,time", lambda n, s, d: f"{n},{1e3 * s}"),
        ("# exposure in ms\n# 5 min\n# degrees\ntime", lambda n, s, d: s),
        ("90kV 200uA\ntime", lambda n, s, d: s),
        ("", lambda n, s, d: f"{1e3 * s} # ms"),
        ("", lambda n, s, d: f"{1e3 * s:g}ms"),
        ("", lambda n, s, d: f"{s / 60:.7f} min".replace(".", ",")),
        ("view time", lambda n, s, d: f"{n} {1e3 * s:g} ms"),
        ("view,time,unit,load", lambda n, s, d: f"{n},{1e3 * s:g},ms,3"),
        ("view,time,kind", lambda n, s, d: f"{n},{s},{'d' if n else 'flat'}"),
        ("view time load\n[-] [ms] [N]", lambda n, s, d: f"{n} {1e3 * s} 4"),
        ("time (ms)", lambda n, s, d: f'"{1e3 * s:,.1f}"'),
        ("n;time (ms)", lambda n, s, d: f"{n};{1e3 * s:,.0f}".replace(",", " ")),
        ("n;time (ms)", lambda n, s, d: f"{n};{993e3 + 1e3 * s:,.0f}".replace(",", ".")),
        ("n;time", lambda n, s, d: f"{n};{d:%H:%M:%S},5"),
        ("time,load", lambda n, s, d: f"{d:%H:%M:%S},{100 + 100 * n}"),
        ("time", lambda n, s, d: 105930 + s),
        ("time\nmin", lambda n, s, d: s / 60),
        ("Rate,5\nOperator,Ann\n\nview,time (ms)", lambda n, s, d: f"{n},{1e3 * s}"),
        ("date,time (us)", lambda n, s, d: f"{d},{2e8 + 1e6 * s}"),
        ("time (d)", lambda n, s, d: 46085.5 + s / 86400),
        ("time", lambda n, s, d: 46085.5 + s),
        ("T (°C);time (ms)", lambda n, s, d: f"20,5;{1e3 * s:.1f}".replace(".", ",")),
        ("time", lambda n, s, d: f"{d:%H:%M:%S}"),
        ("time", lambda n, s, d: f"{d:%I:%M:%S %p}"),
        ("date time load", lambda n, s, d: f"{d:%Y/%m/%d %H:%M:%S} {n * n}"),
        ("", lambda n, s, d: f"view={n} time={1e3 * s}ms exposure time=5 ms"),
        ("", lambda n, s, d: f'{{"time_ms": {1e3 * s}, "angle": {n}}}'),
    ],
)
def test_ways_to_list_times(header, row, scan):
    seconds = quietly(scan, times=write(scan, header, row)).timing.seconds
    assert_allclose(seconds - seconds[0], SECONDS, atol=1e-4)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("time (ms)", lambda n, s, d: f'"{1e5 + 1e3 * s:,.0f}"', "divide thousands"),
        ("n;time (ms)", lambda n, s, d: f"{n};{1e5 + 1e3 * s:,.0f}".replace(",", "."), "divide thousands"),
        ("timestamp", lambda n, s, d: f"{1.77e12 + 1e3 * s:.0f}", "too large for seconds"),
        ("timestamp", lambda n, s, d: 46085.5 + s / 86400, "spreadsheet's dates"),
        ("time", lambda n, s, d: f"{d - timedelta(hours=1):%H%M%S}", "times of day"),
        ("view,time,unit", lambda n, s, d: f"{n},{s},ticks", "'ticks'"),
        ("time (s)", lambda n, s, d: f"{s} ms", "not plainly one"),
        ("time", lambda n, s, d: f"{s} {'ms' if n < 3 else 's'}", "line 5 has '6.0 s'; use one unit"),
        ("time,load\nticks,N", lambda n, s, d: f"{s},{n}", "'ticks'"),
        ("# time unit: ticks\ntime", lambda n, s, d: s, "'ticks'"),
        ("view,angle", lambda n, s, d: f"{n},{9 * n}", "has angles and no times"),
        ("time,load", lambda n, s, d: f"{'#DIV/0!' if n == 3 else s},{n}", "line 5 has '#DIV/0!'"),
        ("n time load", lambda n, s, d: f"{n} {'' if n == 3 else s} {n}", "line 5 has 2 of 3 cells"),
        ("", lambda n, s, d: f"time: {s} {'ms' if n else 's'}", "use one unit"),
    ],
)
def test_doubtful_times_are_refused(header, row, cause, scan):
    with pytest.raises(InputError, match=cause):
        load(scan, times=write(scan, header, row))


def test_units_in_the_names_of_arrays_and_files(scan):
    np.savez(arrays := scan.with_name("log.npz"), time_ms=1e3 * SECONDS)
    np.save(bare := scan.with_name("run_times_ms.npy"), 1e3 * SECONDS)
    text = write(scan, "", lambda n, s, d: s / 60, "times_min.txt")
    for source in arrays, f"{arrays}:time_ms", bare, text, SECONDS.astype("m8[s]").astype("m8[ms]"):
        assert_allclose(quietly(scan, times=source).timing.seconds, SECONDS)
    with h5py.File(path := scan.with_name("log.h5"), "w") as file:
        file.create_dataset("times", data=SECONDS).attrs["units"] = "10 ms"
    with pytest.raises(InputError, match="'10 ms'"):
        load(scan, times=path)


@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2090, 1, 1)),
    st.sampled_from(
        ["%a %b %d %H:%M:%S %Y", "%d %B %Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p", "%Y:%m:%d %H:%M:%S"]
    ),
)
def test_any_date_comes_back(moment, form):
    since_1970 = moment.replace(microsecond=0) - datetime(1970, 1, 1)
    assert float(with_seconds(moment.strftime(form))[0]) == since_1970.total_seconds()


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time (s),force (N)", lambda n, s, d: f"{2 * s},{20 * s}"),  # its own clock
        ("time (s),force (N)", lambda n, s, d: f"{500 + s + 0.3 * (n % 2)},{10 * s}"),  # a line for each view
        ("Zeit (s);force", lambda n, s, d: f"{2 * s};{20 * s}"),
        ("Laufzeit [ms],force,load setpoint", lambda n, s, d: f"{2e3 * s},{20 * s},{n}"),
        ("Time,Total Time,Load", lambda n, s, d: f"{2 * s},{9 + s},{20 * s}"),
        ("time,force", lambda n, s, d: f"{2e3 * s} ms,{20 * s} N"),
        ("time,AxialLoad,unloading,load step", lambda n, s, d: f"{s},{10 * s},{n % 2},{n}"),
        ("", lambda n, s, d: f"t = {2e3 * s} ms, force = {20 * s} N"),
    ],
)
def test_ways_to_log_a_signal(header, row, scan):
    assert_allclose(quietly(scan, signal=write(scan, header, row)).timing.signal, 10 * SECONDS)


def test_doubtful_signals(scan, caplog):
    with pytest.raises(InputError, match="which column"):
        load(scan, signal=write(scan, "time,Kraft,unloading", lambda n, s, d: f"{s},{s * s},{n % 2}"))
    for header, factor in ("time (ticks),load", 1), ("time,load", 0.1):
        caplog.clear()
        path = write(scan, header, lambda n, s, d, factor=factor: f"{factor * s},{n * n}")
        assert_allclose(load(scan, signal=path).timing.signal, np.arange(8) ** 2)
        assert "line by line" in caplog.text


@pytest.mark.parametrize(
    ("header", "line"),
    [
        (
            " TIME STAMP  IMAGE TYPE   IMAGE COUNTER\n",
            "{d}   Projection:  {n}  angle: {a}   Monitor 3 before:  45{n}",
        ),
        (
            "TIME STAMP,IMAGE TYPE,IMAGE COUNTER,COUNTS",
            "{d},Projection,{n},angle: {a},Monitor 3 before: 45{n}",
        ),
        ("TIME STAMP,IMAGE TYPE,IMAGE COUNTER,PROJECTION ANGLE DEG,COUNTS", "{d},Projection,{n},{a},45{n}"),
        (
            "Wed Mar  4 23:00:00 2026   Flat:  0   Monitor: 7",
            "{d}   Projection:  {n}  angle: {a}   Monitor: 4",
        ),
        ("scan 7 begins", "[{d}] INFO saved p_{n}.tif theta={r}rad ring current=200 mA"),
    ],
)
def test_beamline_logs(header, line, scan):
    path = write(scan, header, lambda n, s, d: line.format(d=d.ctime(), n=n, a=-7.5 * n, r=-np.pi * n / 24))
    loaded = quietly(scan, angles=path, times=path)
    assert_allclose(np.rad2deg(loaded.geometry.angles_rad[0]), -7.5 * np.arange(8), atol=1e-4)
    assert_allclose(loaded.timing.seconds, SECONDS)


def test_a_log_with_two_angles(scan):
    path = write(scan, "", lambda n, s, d: f"set angle: {9 * n}  read angle: {9.5 * n}")
    with pytest.raises(InputError, match="both 'set angle' and 'read angle'"):
        load(scan, angles=path)
    radians = quietly(scan, angles=f"{path}:read angle").geometry.angles_rad[0]
    assert_allclose(np.rad2deg(radians), 9.5 * np.arange(8), atol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "angle (mdeg)\n0\n45000\n90000",
        "angle [gon]\n0\n50\n100",
        "angle (arcmin)\n0\n2700\n5400",
        "# unit: mdeg\nangle\n0\n45000\n90000",
        "n,angle,unit\n0,0,gon\n1,50,gon\n2,100,gon",
        "0deg\n45deg\n90deg",
        "Proj Angle(deg)\n1: 0\n2: 45\n3: 90",
        "angles in 10 deg steps\n0\n45\n90",
        "theta_turns\n0\n0.125\n0.25",
        "view,angle,T (°C)\n-,deg,\n0,0,20\n1,45,20\n2,90,21",
        "start angle: 0\nend angle: 90\nangle (deg)\n0\n45\n90",
    ],
)
def test_units_of_angles(text):
    rows, unit = parse_angles(text, {3})
    assert (np.concatenate(rows).tolist(), unit) == ([0, 45, 90], "deg")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("view\n0\n1\n2", "counts the views"),
        ("n,time\n0,0\n1,5", "has times"),
        ("angle (steps)\n0\n500", "'steps'"),
        ("angle (0.01 deg)\n0\n500", "'0.01 deg'"),
        ("angle\n0 s\n5 s", "no unit of angle"),
        ("angle\n(30)\n0\n30", "line 2 has"),
    ],
)
def test_doubtful_angles_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_angles(text, {2, 3})


def test_the_unit_of_an_array_of_angles(scan):
    with h5py.File(path := scan.with_name("angles.h5"), "w") as file:
        file.create_dataset("angles", data=1000 * np.pi / 8 * np.arange(8)).attrs["units"] = "mrad"
    assert_allclose(quietly(scan, angles=path).geometry.angles_rad[0], np.pi / 8 * np.arange(8), atol=1e-6)


@pytest.mark.parametrize("line", ["{d:%F %T},{ms} INFO angle: {n}", "[{d:%F %T},{ms}] angle={n}"])
def test_a_log_keeps_its_milliseconds(line, scan):
    path = write(scan, "", lambda n, s, d: line.format(d=d, ms=100 + 100 * n, n=n))
    assert_allclose(quietly(scan, times=path).timing.seconds, 2.1 * np.arange(8), atol=1e-5)
