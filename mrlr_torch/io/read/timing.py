"""Read the times and the logged signal that a file or a user gives, and find each view's."""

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

DATE_THRESHOLD_S = 1e8
"""A time beyond this, about three years, is a date. Such times are counted from the first view instead."""

_PAUSE_TICKS = 2
"""A gap of more than this many ticks of a coarse clock is a pause in the scan."""

_LOCAL_DATE = re.compile(r"(\d{1,4}[./]\d\d?[./]\d{1,4}|\d\d? [^\W\d]+ \d{4}) +(?=\d\d?:\d\d:)")
"""A date such as 14.03.2026 or 14 March 2026, before a time of day."""

_CLOCK = re.compile(r"(?:(\d{4}-\d\d-\d\d)[T ])?(\d\d?:\d\d:\d\d(?:\.\d+)?)(Z|[-+]\d\d:?\d\d)?")
"""A time of day as ISO 8601 writes it. The groups are the date, if any, the time, and the zone, if any."""


def stated_times(tree: Tree, paths: Sequence[str], projected: NDArray | None = None) -> NDArray | None:
    """Return the seconds of the projections, from the first array at `paths` that holds several times."""
    for path in paths:
        node = tree.get(path)
        if np.prod(getattr(node, "shape", ())) > 1:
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
        found = [_CLOCK.fullmatch(text(value).strip()) for value in values]
        if not all(found):
            raise InputError(f"{text(values[found.index(None)])!r} is no date or time of day")
        return np.array([_since_1970(each) for each in found if each])
    require_real("the times", values)
    unit = hdf5.units(array)
    factor = seconds_in(unit)
    if factor is None and unit:
        raise InputError(f"{unit!r} is no unit of time")
    return values.astype(np.float64) * (factor or 1)


def read_timing(
    options: ReadOptions,
    parts: Sequence[Recording],
    counts: Sequence[int],
    frames: Sequence[int],
    stated_signal: NDArray | None,
) -> Timing | None:
    """Return the time and the signal of each view, or None if nothing is known of them.

    Args:
        options: The user's options, of which `times` and `signal` override the files.
        parts: The recordings of the scan's parts.
        counts: The number of views in each part.
        frames: The number of views in each frame.
        stated_signal: The signal that the files have logged, if any.
    """
    seams = tuple(np.cumsum(counts[:-1], dtype=int).tolist())
    masks = []
    for part, count in zip(parts, counts, strict=True):
        masks.append(np.ones(count, bool) if part.projected is None else part.projected)
    projected = np.concatenate(masks)
    seconds = None
    source = options.times
    if source is None:
        seconds, seams = _times_of_files(parts, counts, frames, seams)
    elif (step := _step(source)) is not None:
        seconds = step * np.arange(sum(counts))
    elif not (isinstance(source, str) and source.strip() == "none"):
        listed = _read(source, TIME, {sum(counts), len(projected), len(frames)})
        seconds = _spread_within_ticks(_of_each_view("times", listed, projected, frames), frames)
        seams = ()
        require_clock(seconds)
        if not np.ptp(seconds) > 0:
            raise InputError(f"all the times are {seconds[0]:g}, so they were not recorded")
    if seconds is not None and not Timing(seconds).step:
        seams = tuple((1 + np.flatnonzero(np.diff(seconds))).tolist())
    logged = stated_signal if options.signal is None else options.signal
    signal = None if logged is None else _signal(logged, seconds, projected, frames)
    if seconds is not None and seconds[0] > DATE_THRESHOLD_S:
        seconds = seconds - seconds[0]
    if seconds is None and signal is None and not seams:
        return None
    return Timing(seconds, signal, seams)


def _times_of_files(
    parts: Sequence[Recording], counts: Sequence[int], frames: Sequence[int], seams: tuple[int, ...]
) -> tuple[NDArray | None, tuple[int, ...]]:
    """Return the seconds that the files state, and the `seams` at which the pause stays unknown.

    A seam is the number of a part's first view. A part whose clock begins anew is put right after the last.
    """
    known = [part.times for part in parts if part.times is not None and np.ptp(part.times) != 0]
    if len(known) < len(parts):
        if known:
            log.warning("only %d of the %d parts have times, so none are used", len(known), len(parts))
        return None, seams
    of_parts = []
    try:
        for times, count in zip(known, counts, strict=True):
            own_frames = frames if len(parts) == 1 else [count]
            seconds = _of_each_view("times", times, np.ones(count, bool), own_frames)
            of_parts.append(_spread_within_ticks(seconds, own_frames))
            require_clock(of_parts[-1])
    except InputError as error:
        log.warning("ignoring the file's times: %s", error)
        return None, seams
    unknown = []
    for n, seam in enumerate(seams):
        earlier, later = of_parts[n : n + 2]
        if later[0] < earlier[-1]:
            if later[0] > DATE_THRESHOLD_S and known[n + 1][0] != known[n][0]:
                raise InputError(
                    f"part {n + 2} was begun before part {n + 1} ended; list them in their order"
                )
            of_parts[n + 1] = later - later[0] + earlier[-1] + Timing(earlier).step
            unknown.append(seam)
    if unknown:
        log.warning(
            "the times begin anew in each part, so the parts are laid end to end; --times gives the pauses"
        )
    return np.concatenate(of_parts), tuple(unknown)


def _step(source: Any) -> float | None:
    """Return the seconds between views if the option `times` gives a step, and else None."""
    if isinstance(source, str) and re.fullmatch(rf"\s*-?{NUMBER}\s*", source):
        source = float(source.replace(",", "."))
    elif isinstance(source, str) and re.fullmatch(rf"\s*-?{NUMBER}\s*[^\W\d]+\s*", source):
        found = with_unit(source)
        if not found or found[1] != "s":
            raise InputError(f"the step between views must be a time above 0, such as 50ms, not {source!r}")
        source = found[0]
    if not isinstance(source, int | float):
        return None
    return require_number("the step between views", source, above=0)


def _signal(source: Any, seconds: NDArray | None, projected: NDArray, frames: Sequence[int]) -> NDArray:
    """Return the signal at each view. A log with another number of lines is interpolated in time."""
    counts = {sum(frames), len(projected), len(frames)}
    values = _read(source, SIGNAL, counts)
    if not np.ptp(values) != 0:
        raise InputError(f"the signal is {values[0]:g} throughout; is it the right column?")
    clock = None
    if seconds is not None and isinstance(source, str | Path) and len(values) != sum(frames):
        path, name = locate(source)
        group = (name or "").rpartition("/")[0]
        beside = [f"{path}:{group}/{key}" for key in ("time", "times")]
        for where in beside if find_opener(path) else [path]:
            with suppress(InputError):
                clock = _read(where, TIME, counts, titled=True)
    if seconds is None or clock is None or len(clock) != len(values):
        return _of_each_view("values of the signal", values, projected, frames)
    require_clock(clock)
    if (clock[0] > DATE_THRESHOLD_S) != (seconds[0] > DATE_THRESHOLD_S):
        log.warning("only one of the log and the views has dates, so both are taken to begin together")
        clock = clock - clock[0] + seconds[0]
    earliest = 2 * clock[0] - clock[1]  # the views may reach one step of the log beyond either end
    latest = 2 * clock[-1] - clock[-2]
    if seconds[0] < earliest or seconds[-1] > latest:
        raise InputError(
            f"the signal was logged from {clock[0]:.10g} s to {clock[-1]:.10g} s, but the views run from "
            f"{seconds[0]:.10g} s to {seconds[-1]:.10g} s; do their clocks agree?"
        )
    return np.interp(seconds, clock, values)


def _read(source: Any, quantity: Quantity, counts: set[int], titled: bool = False) -> NDArray:
    """Return the times in seconds, or the signal, from an array, an array file or a text table.

    `counts` has the lengths that would fit. With `titled`, a column counts only if its title names the
    `quantity`.
    """
    if isinstance(source, str | Path):
        path, name = locate(source)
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
    """Return the column of a text table that is called `name`, or else the one with the `quantity`."""
    wanted = quantity._replace(title=rf"^{re.escape(name.strip())}(?![^\W_])") if name else quantity
    days = set(_LOCAL_DATE.findall(content))
    if len(days) > 1:
        raise InputError(
            f"in dates such as {min(days)!r} the day and the month are in doubt; write 2026-03-14"
        )
    content = _LOCAL_DATE.sub("", _with_units(content))
    content, dates = _CLOCK.subn(lambda found: f"{_since_1970(found):.6f}", content)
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
    if quantity is not TIME or (dates and values[0] > DATE_THRESHOLD_S):
        return values
    return values * (seconds_in(title) or 1)


def _with_units(content: str) -> str:
    """Return a table with any row of units joined to the titles above it, as testing machines write them."""
    lines = content.split("\n")
    for number, (above, line) in enumerate(pairwise(lines)):
        titles, units = (re.split("([,;\t|])", each) for each in (above, line))
        if len(titles) == len(units) > 1 and not re.search(r"\d", line) and any(map(seconds_in, units)):
            cells = list(titles)
            for n in range(0, len(cells), 2):  # the odd entries are the delimiters
                cells[n] = f"{titles[n]} {units[n]}".replace('"', "")
            return "\n".join([*lines[:number], "", "".join(cells), *lines[number + 2 :]])
    return content


def _since_1970(found: re.Match[str]) -> float:
    """Return a match of `_CLOCK` as seconds since 1970. A time without a date is put on one fixed day."""
    day = found[1] or "2000-01-01"
    hours, _, rest = found[2].partition(":")
    zone = found[3] or ""
    try:
        moment = datetime.fromisoformat(f"{day}T{hours.zfill(2)}:{rest}{zone}")
    except ValueError:
        raise InputError(f"{found[0]!r} is no date or time of day") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _of_each_view(name: str, values: NDArray, projected: NDArray, frames: Sequence[int]) -> NDArray:
    """Return a value for each view, from a list with one for each view, each image or each frame.

    `projected` marks the views among the images, which may include flats and darks.
    """
    if len(values) == sum(frames):
        return values
    if len(values) == len(projected):
        return values[projected]
    if len(values) == len(frames) > 1:
        return np.repeat(values, frames)
    in_frames = f" in {len(frames)} frames" if len(frames) > 1 else ""
    raise InputError(f"there are {len(values)} {name}, but {sum(frames)} views{in_frames}; give one for each")


def _spread_within_ticks(seconds: NDArray, frames: Sequence[int]) -> NDArray:
    """Spread out views to which a coarse clock has given the same time.

    If each frame has just one time, its views keep that.
    """
    ticks, first, counts = np.unique(seconds, return_index=True, return_counts=True)
    as_frames = counts.tolist() == list(frames)
    if as_frames or len(ticks) in (1, len(seconds)) or not (np.diff(seconds) >= 0).all():
        return seconds
    tick = np.median(np.diff(ticks))
    room = np.append(np.diff(ticks), tick).clip(max=tick)
    steps = np.minimum(room / counts, tick / np.median(counts))
    pause_before = np.insert(np.diff(ticks) > _PAUSE_TICKS * tick, 0, True)
    # The first views after a pause came at the end of their tick.
    late = pause_before * (room - steps * counts)
    place_in_tick = np.arange(len(seconds)) - np.repeat(first, counts)
    return seconds + np.repeat(late, counts) + place_in_tick * np.repeat(steps, counts)
