"""Read the times and the logged signal that a file or a user gives, and find each view's."""

import logging
import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, reading, require_number
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers import find_opener, hdf5, locate, name_of_array, open_array, open_tree
from mrlr_torch.io.read.dates import are_packed_times_of_day, with_seconds
from mrlr_torch.io.read.recording import Recording, of_projections
from mrlr_torch.io.read.text import CLOCK, SIGNAL, TIME, Listed, NoColumn, Quantity, parse_list, read_text
from mrlr_torch.io.read.tree import Tree, arrays, require_real, some_names, text, whole
from mrlr_torch.scan.timing import Timing, require_clock
from mrlr_torch.units import NUMBER, seconds_in, unit_of_times, with_unit

log = logging.getLogger(__name__)

DATE_THRESHOLD_S = 1e8
"""A time beyond this, about three years, is a date. Such times are counted from the first view instead."""

LATEST_DATE_S = 1e10
"""No clock shows more seconds than this, which are three centuries. Larger numbers have a smaller unit."""

DAY_NUMBERS = {
    "a spreadsheet's dates": (36526, 73050),
    "MATLAB's dates": (730486, 767010),
    "Julian dates": (2451544, 2488069),
}
"""The numbers that programs which count in days give to the years 2000 to 2099."""

SHORTEST_USUAL_STEP_S = 1e-4
"""Hardly any scan has less time between its views, so a clock with smaller steps counts something else."""

_PAUSE_TICKS = 2
"""A gap of more than this many ticks of a coarse clock is a pause in the scan."""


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


def in_seconds(array: Any, name: str = "") -> NDArray:
    """Return an array of dates, or of numbers in any unit that it or its `name` states, as seconds."""
    values = whole(array).ravel()
    if values.dtype.kind in "Mm":
        origin = np.zeros((), values.dtype)
        return np.asarray((values - origin) / np.timedelta64(1, "s"))
    if values.dtype.kind in "OSU":
        return _dates([text(value).strip() for value in values])
    require_real("the times", values)
    values = values.astype(np.float64)
    unit = hdf5.units(array)
    factor = unit_of_times(f"time ({unit})" if unit else name)
    if factor is None and unit:
        raise InputError(f"{unit!r} is no unit of time")
    if factor is None:
        _require_plausible_seconds(values, "convert them to seconds", insist=False)
    return values * (factor or 1)


def _dates(entries: list[str]) -> NDArray:
    converted, moments = with_seconds("\n".join(entries))
    lines = converted.split("\n")
    for entry, line in zip(entries, lines, strict=False):
        if not re.fullmatch(r"-?\d+\.\d+", line) or float(line) not in moments:
            raise InputError(f"{entry!r} is no date or time of day")
    return np.array(lines, float)


def _require_plausible_seconds(values: NDArray, mend: str, insist: bool) -> None:
    """Refuse times without a unit that cannot be seconds, and warn of unlikely ones or `insist` on a unit."""
    if len(values) < 2 or not np.isfinite(values).all():
        return
    first = values[0]
    if abs(first) > LATEST_DATE_S:
        raise InputError(f"{first:.15g} is too large for seconds, so it may be ms, us or ns; {mend}")
    doubt = _other_reading(values)
    if doubt and insist:
        raise InputError(f"{doubt}; {mend}")
    if doubt:
        log.warning("%s, but are taken as seconds; if that is wrong, %s", doubt, mend)
    elif 0 < (step := np.ptp(values) / (len(values) - 1)) < SHORTEST_USUAL_STEP_S:
        log.warning("the times have no unit, and are only %.3g s apart; if they are days, %s", step, mend)


def _other_reading(values: NDArray) -> str | None:
    """Return what times without a unit look like, if they look like something other than seconds."""
    first = values[0]
    span = np.ptp(values)
    for kind, (earliest, latest) in DAY_NUMBERS.items():
        if earliest <= first <= latest and 0 < span < 1:
            return f"the times from {first:.15g} span only {span:.3g}, and may be {kind}, which count days"
    if are_packed_times_of_day(values):
        return f"the times from {first:.15g} may be times of day, which need colons as in 10:59:57"
    return None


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
    if options.signal is None and stated_signal is not None and len(np.unique(stated_signal)) == 1:
        log.warning("ignoring the file's signal, which is %g throughout", stated_signal[0])
        stated_signal = None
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
    _check_order(parts)
    known = [part.times for part in parts if part.times is not None and np.ptp(part.times) != 0]
    if len(known) < len(parts):
        if known:
            log.warning("only %d of the %d parts have times, so none are used", len(known), len(parts))
        return None, seams
    of_parts = []
    frame_bounds = np.cumsum([0, *frames])
    try:
        for times, count, start in zip(known, counts, (0, *seams), strict=True):
            own_frames = [int(n) for n in np.diff(frame_bounds.clip(start, start + count)) if n]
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
                    f"{parts[n + 1].name} was begun before {parts[n].name} ended; list the parts in their "
                    "order, or give --times none"
                )
            of_parts[n + 1] = later - later[0] + earlier[-1] + Timing(earlier).step
            unknown.append(seam)
    if unknown:
        log.warning(
            "the times begin anew in each part, so the parts are laid end to end; --times gives the pauses"
        )
    return np.concatenate(of_parts), tuple(unknown)


def follow_by_their_clocks(parts: Sequence[Recording]) -> bool:
    """Tell whether all parts have times, and each begins after the one before it has ended."""
    times = [part.times for part in parts if part.times is not None]
    in_turn = all(
        np.max(earlier) <= np.min(later) and np.min(earlier) < np.min(later)  # a coarse clock may tie them
        for earlier, later in pairwise(times)
    )
    return len(times) == len(parts) and in_turn


def _check_order(parts: Sequence[Recording]) -> None:
    """Warn if the parts' times follow one another, but in another order. With dates that is refused."""
    begins = [(np.min(part.times), n) for n, part in enumerate(parts) if part.times is not None]
    by_clock = sorted(begins)
    in_order = [parts[n] for _, n in by_clock]
    if by_clock != begins and follow_by_their_clocks(in_order):
        finding = f"by their clocks the parts' order is {some_names([part.name for part in in_order])}"
        if by_clock[0][0] > DATE_THRESHOLD_S:
            raise InputError(f"{finding}; list them in that order, or give --times none")
        log.warning("%s, but they are read in another; list them so, unless a clock was set back", finding)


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
    """Return the signal at each view. A log whose own times are not the views' is interpolated."""
    counts = {sum(frames), len(projected), len(frames)}
    values = _read(source, SIGNAL, counts)
    if not np.ptp(values) != 0:
        raise InputError(f"the signal is {values[0]:g} throughout; is it the right column?")
    if seconds is not None and isinstance(source, str | Path):
        line_for_each_view = len(values) == sum(frames)
        try:
            clock = _clock_of_log(source, counts)
            if clock is not None and len(clock) == len(values):
                if line_for_each_view and _keep_pace(_spread_within_ticks(clock, frames), seconds):
                    return values
                return _interpolated(seconds, clock, values)
        except InputError as error:
            if len(values) not in counts:
                raise
            log.warning("the signal is taken line by line, without its own times: %s", error)
    return _of_each_view("values of the signal", values, projected, frames)


def _clock_of_log(source: str | Path, counts: set[int]) -> NDArray | None:
    """Return the seconds that are logged beside a signal, in its table or in its group, if there are any."""
    path, name = locate(source)
    group = (name or "").strip("/").rpartition("/")[0]
    with reading(path):
        if find_opener(path) is None:
            for quantity in TIME, CLOCK:
                with suppress(NoColumn):
                    return _column(path, quantity._replace(titled=TIME.name), counts)
            return None
        with open_tree(path) as tree:
            for where, array in arrays(tree).items():
                home, _, key = where.rpartition("/")
                if home == group and re.match(r"(times?|t)(stamps?)?(_|$)", key, re.IGNORECASE):
                    return in_seconds(array, key)
    return None


def _keep_pace(clock: NDArray, seconds: NDArray) -> bool:
    """Tell whether two lists of times are the same but for their origin, to within half a step."""
    half_step = np.ptp(seconds) / max(len(seconds) - 1, 1) / 2
    return bool(np.abs((clock - clock[0]) - (seconds - seconds[0])).max() <= half_step)


def _interpolated(seconds: NDArray, clock: NDArray, values: NDArray) -> NDArray:
    """Return the `values` of a log, whose times are `clock`, at the views' `seconds`."""
    require_clock(clock)
    if (clock[0] > DATE_THRESHOLD_S) != (seconds[0] > DATE_THRESHOLD_S):
        log.warning("only one of the log and the views has dates, so both are taken to begin together")
        clock = clock - clock[0] + seconds[0]
    earliest = 2 * clock[0] - clock[1]  # the views may reach one step of the log beyond either end
    latest = 2 * clock[-1] - clock[-2]
    if seconds[0] < earliest or seconds[-1] > latest:
        raise InputError(
            f"the signal was logged from {clock[0]:.13g} s to {clock[-1]:.13g} s, but the views run from "
            f"{seconds[0]:.13g} s to {seconds[-1]:.13g} s; do their clocks agree?"
        )
    return np.interp(seconds, clock, values)


def _read(source: Any, quantity: Quantity, counts: set[int]) -> NDArray:
    """Return the times in seconds, or the signal, from an array, an array file or a text table.

    `counts` has the lengths that would fit.
    """
    if isinstance(source, str | Path):
        path, name = locate(source)
        with reading(path):
            if find_opener(path) is None:
                return _column(path, quantity.called(name), counts)
    with ExitStack() as files:
        array = open_array(source, quantity.key, files)
        if quantity is TIME:
            return in_seconds(array, _name_of_times(source))
        require_real("the signal", array)
        return whole(array).astype(np.float64).ravel()


def _name_of_times(source: Any) -> str:
    """Return the name of the array that `--times` gives, if that states a unit, as `time_ms` does."""
    if not isinstance(source, str | Path):
        return ""
    name = name_of_array(source, TIME.key)
    return name if TIME.is_title(name) else _unit_in_file_name(locate(source)[0])


def _unit_in_file_name(path: Path) -> str:
    """Return the end of a file's name if it is a title with a unit, as in `scan_times_ms.txt`."""
    found = re.search(r"(times?|timestamps?)[-_ ](in[-_ ])?([^\W\d_]+)$", path.stem, re.IGNORECASE)
    return f"time ({found[3]})" if found and seconds_in(found[3]) else ""


def _column(path: Path, quantity: Quantity, counts: set[int]) -> NDArray:
    """Return the times in seconds, or the signal, from a text table or a log."""
    content, moments = with_seconds(read_text(path))
    listed = parse_list(content, counts, quantity)
    if len(listed.rows) > 1 and max(map(len, listed.rows)) > 1:
        raise InputError(
            f"which column of {listed.title[:80]!r} has the {quantity.key}? Name its title, as in FILE:TITLE"
        )
    values = np.concatenate(listed.rows)
    if quantity.key == SIGNAL.key and listed.title:
        log.info("the signal is %r in %s", listed.title[:80], path.name)
    if quantity.key != TIME.key or moments.issuperset(values.tolist()):
        return values
    factor = _stated_unit(listed) or unit_of_times(_unit_in_file_name(path))
    if factor is None:
        _require_plausible_seconds(
            values, "name their unit in the header, as in 'time (ms)' or 'time (d)'", insist=True
        )
    return values * (factor or 1)


def _stated_unit(listed: Listed) -> float | None:
    """Return the seconds in the unit that a list's title states, or else a remark above it."""
    return next(filter(None, map(unit_of_times, [listed.title, *listed.remarks])), None)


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
