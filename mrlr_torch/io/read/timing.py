"""Turn the times and the logged signal that a file or a user gives into one of each for every view."""

import logging
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading, require_number
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers import find_opener, hdf5, locate, open_array
from mrlr_torch.io.read.recording import Recording, of_projections
from mrlr_torch.io.read.text import SIGNAL, TIME, Quantity, parse_list, read_text
from mrlr_torch.io.read.tree import Tree, require_real, text, whole
from mrlr_torch.scan.timing import Timing, require_clock
from mrlr_torch.units import NUMBER, seconds_in, with_unit

log = logging.getLogger(__name__)

CALENDAR = 1e8
"""Seconds beyond this, which is three years, are a date. They are counted from the first view instead."""

_LOCAL_DATE = re.compile(r"(\d{1,4}[./]\d\d?[./]\d{1,4}|\d\d? [^\W\d]+ \d{4}) +(?=\d\d?:\d\d:)")
_CLOCK = re.compile(r"(?:(\d{4}-\d\d-\d\d)[T ])?(\d\d?:\d\d:\d\d(?:\.\d+)?)(Z|[-+]\d\d:?\d\d)?")


def stated_times(tree: Tree, paths: Sequence[str], projected: NDArray | None = None) -> NDArray | None:
    """Return the seconds in the first of these arrays that has several, for the projections alone."""
    for path in paths:
        if np.prod(getattr(node := tree.get(path), "shape", ())) > 1:
            try:
                values = in_seconds(node)
            except InputError as error:
                log.warning("ignoring the times in %s: %s", path, error)
                continue
            return of_projections(values, projected)
    return None


def in_seconds(array: Any) -> NDArray:
    """Return an array of dates, or of numbers with any unit that it states, as a list of seconds."""
    values = whole(array).ravel()
    if values.dtype.kind == "M":
        return np.asarray((values - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    if values.dtype.kind in "OSU":
        if not all(found := [_CLOCK.fullmatch(text(value).strip()) for value in values]):
            raise InputError(f"{text(values[found.index(None)])!r} is no date or time of day")
        return np.array([_since_1970(each) for each in found if each])
    require_real("the times", values)
    if (factor := seconds_in(unit := hdf5.units(array))) is None and unit:
        raise InputError(f"{unit!r} is no unit of time")
    return values.astype(np.float64) * (factor or 1)


def read_timing(
    options: ReadOptions,
    parts: Sequence[Recording],
    counts: Sequence[int],
    frames: Sequence[int],
    stated_signal: NDArray | None,
) -> Timing | None:
    """Return that of a scan whose parts have these `counts` of views, and whose `frames` have those."""
    seams = tuple(np.cumsum(counts[:-1], dtype=int).tolist())
    kept = np.concatenate(
        [np.ones(n, bool) if p.projected is None else p.projected for p, n in zip(parts, counts, strict=True)]
    )
    seconds = None
    source = options.times
    if source is None:
        seconds, seams = _stated(parts, counts, frames, seams)
    elif (step := _step(source)) is not None:
        seconds = step * np.arange(sum(counts))
    elif not (isinstance(source, str) and source.strip() == "none"):
        listed = _read(source, TIME, {sum(counts), len(kept), len(frames)})
        seconds = _resolved(_of_each_view("times", listed, kept, frames), frames)
        seams = ()
        require_clock(seconds)
        if not np.ptp(seconds) > 0:
            raise InputError(f"all the times are {seconds[0]:g}, so they were not recorded")
    if seconds is not None and not Timing(seconds).step:
        seams = tuple((1 + np.flatnonzero(np.diff(seconds))).tolist())
    logged = stated_signal if options.signal is None else options.signal
    signal = None if logged is None else _signal(logged, seconds, kept, frames)
    if seconds is not None and seconds[0] > CALENDAR:
        seconds = seconds - seconds[0]
    return Timing(seconds, signal, seams) if seams or seconds is not None or signal is not None else None


def _stated(
    parts: Sequence[Recording], counts: Sequence[int], frames: Sequence[int], seams: tuple[int, ...]
) -> tuple[NDArray | None, tuple[int, ...]]:
    """Return the times that the files state, and those `seams` across which the times do not reach."""
    known = [part.times for part in parts if part.times is not None and np.ptp(part.times) != 0]
    if len(known) < len(parts):
        if known:
            log.warning("only %d of the %d parts have times, so none are used", len(known), len(parts))
        return None, seams
    each = []
    try:
        for times, count in zip(known, counts, strict=True):
            own = frames if len(parts) == 1 else [count]
            each.append(_resolved(_of_each_view("times", times, np.ones(count, bool), own), own))
            require_clock(each[-1])
    except InputError as error:
        log.warning("ignoring the file's times: %s", error)
        return None, seams
    unknown = []
    for n, seam in enumerate(seams):
        if each[n + 1][0] < each[n][-1]:
            if each[n + 1][0] > CALENDAR and known[n + 1][0] != known[n][0]:
                raise InputError(
                    f"part {n + 2} was begun before part {n + 1} ended; list them in their order"
                )
            each[n + 1] = each[n + 1] - each[n + 1][0] + each[n][-1] + Timing(each[n]).step
            unknown.append(seam)
    if unknown:
        log.warning(
            "the times begin anew in each part, so the parts are laid end to end; --times gives the pauses"
        )
    return np.concatenate(each), tuple(unknown)


def _step(source: Any) -> float | None:
    """Return the seconds between views, if that is what the option gives."""
    if isinstance(source, str) and re.fullmatch(rf"\s*-?{NUMBER}\s*", source):
        source = float(source.replace(",", "."))
    elif isinstance(source, str) and re.fullmatch(rf"\s*-?{NUMBER}\s*[^\W\d]+\s*", source):
        if not (found := with_unit(source)) or found[1] != "s":
            raise InputError(f"the step between views must be a time above 0, such as 50ms, not {source!r}")
        source = found[0]
    return (
        require_number("the step between views", source, above=0) if isinstance(source, int | float) else None
    )


def _signal(source: Any, seconds: NDArray | None, kept: NDArray, frames: Sequence[int]) -> NDArray:
    """A log that has another number of lines is interpolated by its own times."""
    values = _read(source, SIGNAL, counts := {sum(frames), len(kept), len(frames)})
    if not np.ptp(values) != 0:
        raise InputError(f"the signal is {values[0]:g} throughout; is it the right column?")
    clock = None
    if seconds is not None and isinstance(source, str | Path) and len(values) != sum(frames):
        path, name = locate(source)
        beside = [f"{path}:{(name or '').rpartition('/')[0]}/{key}" for key in ("time", "times")]
        for where in beside if find_opener(path) else [path]:
            with suppress(InputError):
                clock = _read(where, TIME, counts, titled=True)
    if seconds is None or clock is None or len(clock) != len(values):
        return _of_each_view("values of the signal", values, kept, frames)
    require_clock(clock)
    if (clock[0] > CALENDAR) != (seconds[0] > CALENDAR):
        log.warning("only one of the log and the views has dates, so both are taken to begin together")
        clock = clock - clock[0] + seconds[0]
    if seconds[0] < 2 * clock[0] - clock[1] or seconds[-1] > 2 * clock[-1] - clock[-2]:
        raise InputError(
            f"the signal was logged from {clock[0]:.10g} s to {clock[-1]:.10g} s, but the views run from "
            f"{seconds[0]:.10g} s to {seconds[-1]:.10g} s; do their clocks agree?"
        )
    return np.interp(seconds, clock, values)


def _read(source: Any, quantity: Quantity, counts: set[int], titled: bool = False) -> NDArray:
    """Return an array, or a column of a table. Times are in seconds."""
    path, name = locate(source) if isinstance(source, str | Path) else (None, None)
    if path:
        with reading(path):
            if find_opener(path) is None:
                return _column(read_text(path), quantity, name, counts, titled)
    with ExitStack() as files:
        array = open_array(source, quantity.key, files)
        if quantity is TIME:
            return in_seconds(array)
        require_real("the signal", array)
        return whole(array).astype(np.float64).ravel()


def _column(content: str, quantity: Quantity, name: str | None, counts: set[int], titled: bool) -> NDArray:
    wanted = quantity._replace(title=rf"^{re.escape(name.strip())}(?![^\W_])") if name else quantity
    if len(days := set(_LOCAL_DATE.findall(content))) > 1:
        raise InputError(
            f"in dates such as {min(days)!r} the day and the month are in doubt; write 2026-03-14"
        )
    content, dates = _CLOCK.subn(
        lambda found: f"{_since_1970(found):.6f}", _LOCAL_DATE.sub("", _with_units(content))
    )
    rows, title, _ = parse_list(content, counts, wanted)
    if (name or titled) and not re.search(wanted.title, title, re.IGNORECASE):
        raise InputError(f"no one column is called {name or quantity.name!r}; its header is {title!r}")
    if quantity is SIGNAL and not name and len(rows[0]) == 1 and re.search(TIME.title, title, re.IGNORECASE):
        raise InputError(f"its only column, {title!r}, has times and no signal")
    if len(rows) > 1 and max(map(len, rows)) > 1:
        raise InputError(
            f"which column of {title[:80]!r} has the {quantity.key}? Name its title, as in FILE:TITLE"
        )
    values = np.concatenate(rows)
    return (
        values * (seconds_in(title) or 1)
        if quantity is TIME and not (dates and values[0] > CALENDAR)
        else values
    )


def _with_units(content: str) -> str:
    """Return a table with any row of units joined to the titles above it, as testing machines write them."""
    lines = content.split("\n")
    for number, (above, line) in enumerate(pairwise(lines)):
        titles, units = (re.split("([,;\t|])", each) for each in (above, line))
        if len(titles) == len(units) > 1 and not re.search(r"\d", line) and any(map(seconds_in, units)):
            cells = (
                a if n % 2 else " ".join((a, b)).replace('"', "")
                for n, (a, b) in enumerate(zip(titles, units, strict=True))
            )
            return "\n".join([*lines[:number], "", "".join(cells), *lines[number + 2 :]])
    return content


def _since_1970(found: re.Match[str]) -> float:
    """A time of day without a date is put on one fixed day."""
    day = found[1] or "2000-01-01"
    clock = found[2]
    zone = found[3] or ""
    try:
        moment = datetime.fromisoformat(f"{day}T{'0' * (clock[1] == ':')}{clock}{zone}")
    except ValueError:
        raise InputError(f"{found[0]!r} is no date or time of day") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _of_each_view(name: str, values: NDArray, kept: NDArray, frames: Sequence[int]) -> NDArray:
    """The list may count flats and darks too, which are not `kept`, or have one entry for each frame."""
    if len(values) == sum(frames):
        return values
    if len(values) == len(kept):
        return values[kept]
    if len(values) == len(frames) > 1:
        return np.repeat(values, frames)
    each = f" in {len(frames)} frames" * (len(frames) > 1)
    raise InputError(f"there are {len(values)} {name}, but {sum(frames)} views{each}; give one for each")


def _resolved(seconds: NDArray, frames: Sequence[int]) -> NDArray:
    """Spread the views that a coarse clock has given one time. Frames that have one time each keep it."""
    ticks, first, counts = np.unique(seconds, return_index=True, return_counts=True)
    as_frames = counts.tolist() == list(frames)
    if as_frames or len(ticks) in (1, len(seconds)) or not (np.diff(seconds) >= 0).all():
        return seconds
    tick = np.median(np.diff(ticks))
    room = np.append(np.diff(ticks), tick).clip(max=tick)
    steps = np.minimum(room / counts, tick / np.median(counts))
    pause_before = np.insert(np.diff(ticks) > 2 * tick, 0, True)  # then the views came late in their tick
    late = pause_before * (room - steps * counts)
    return (
        seconds
        + np.repeat(late, counts)
        + (np.arange(len(seconds)) - np.repeat(first, counts)) * np.repeat(steps, counts)
    )
