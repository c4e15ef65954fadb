"""Find other ways to read the numbers in the names of a series, where the names give cause for one.

Each way gives a key for each name to sort it by, or None if the names do not look as if it were meant.
The names are in lower case, and have one template.
"""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

Keys = list[tuple[float, ...]]

_DECIMAL = r"\d+(?:[.,p]\d+)?"
_DATE = re.compile(r"(?<!\d)(\d\d)([-._]?)(\d\d)\2(?:20)?(\d\d)(?!\d)")
_TIME_OF_DAY = re.compile(
    r"(?<!\d)([01]\d|2[0-3])(?:[-._:h]([0-5]\d)(?:[-._:m][0-5]\d)?|([0-5]\d)[0-5]\d)(?!\d)"
)
_OUTER_LABEL = re.compile(r"(?<![a-z])(?:t|time|frame|turn|scan)[-_ ]?(\d+)")

LONGEST_SERIES = timedelta(days=365)
"""Numbers are hardly dates if as such they span more than this."""


def rival_order(names: Sequence[str], order: list[int]) -> str | None:
    """Return what the numbers may be, if that gives another order than the one which was found."""
    plain = _sorted(_keys(names))
    for meaning, read in _READINGS.items():
        keys = read(names)
        if keys is not None and _sorted(keys) not in (order, plain):
            return f"their numbers may be {meaning}, which gives another order"
    return None


def _sorted(keys: Keys) -> list[int]:
    return sorted(range(len(keys)), key=keys.__getitem__)


def _keys(names: Sequence[str], number: str = _DECIMAL) -> Keys:
    return [tuple(float(re.sub("[,p]", ".", each)) for each in re.findall(number, name)) for name in names]


def _negative(names: Sequence[str]) -> Keys:
    """Read a dash as a sign where it joins nothing, as in `T_-20`."""
    return _keys(names, rf"(?:(?<![^\W_])-)?{_DECIMAL}")


def _powers_of_ten(names: Sequence[str]) -> Keys:
    return _keys(names, rf"{_DECIMAL}(?:e[-+]\d\d?(?!\d))?")


def _thousands(names: Sequence[str]) -> Keys:
    return _keys([re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", name) for name in names])


def _decimals_after_a_mark(names: Sequence[str]) -> Keys | None:
    """Read `0_25` as 0.25, unless a number such as `1_10` ends in a zero that decimals would not have."""
    mark = re.compile(r"(?<=\d)[-_](?=\d+\D*$)")
    if any(re.search(r"\d[-_]\d+0\D*$", name) for name in names):
        return None
    return _keys([mark.sub(".", name) for name in names])


def _decimals_without_a_mark(names: Sequence[str]) -> Keys | None:
    """Read `025` as 0.25 beside `05`: zeros in front that do not pad the numbers to one width."""
    last = [re.findall(r"\d+", name)[-1] for name in names]
    padded = {len(digits) for digits in last if re.match(r"0\d", digits)}
    if not padded or (len(padded) == 1 and min(padded) == min(map(len, last))):
        return None
    return _keys([re.sub(r"(?<![\d.,])0(?=\d+\D*$)", "0.", name) for name in names])


def _two_numbers(names: Sequence[str]) -> Keys | None:
    """Read `1.10` as 1 and 10 beside `1.5`, since decimals of unequal length would not end in a zero."""
    has_zero = any(re.search(r"\d[.,p][1-9]\d*0(?!\d)", name) for name in names)
    return _keys(names, r"\d+") if has_zero else None


def _dates_with_the_year_last(names: Sequence[str]) -> Keys | None:
    """Read `311225` or `31.12.25` as a date, if the series is then shorter than with the year first."""
    found = [_DATE.search(name) for name in names]
    digits = [date[1] + date[3] + date[4] for date in found if date]
    if len(digits) < len(names):
        return None
    readings = {}
    for form in "%y%m%d", "%d%m%y", "%m%d%y":
        try:
            days = [datetime.strptime(each, form) for each in digits]
        except ValueError:
            continue
        readings[form] = max(days) - min(days), days
    form = min(readings, key=lambda form: readings[form][0], default="%y%m%d")
    if form == "%y%m%d" or readings[form][0] > LONGEST_SERIES:
        return None
    return [(day.toordinal(), *key) for day, key in zip(readings[form][1], _keys(names), strict=True)]


def _past_midnight(names: Sequence[str]) -> Keys | None:
    """Begin times of day after their gap of over half a day, if no number before them changes."""
    found = [time for name in names if (time := _TIME_OF_DAY.search(name))]
    if len(found) < len(names) or len({time.string[: time.start()] for time in found}) > 1:
        return None
    hours = [int(time[1]) + int(time[2] or time[3]) / 60 for time in found]
    gap, start = max((later - earlier, later) for earlier, later in pairwise(sorted(hours)))
    if gap <= 24 / 2:
        return None
    return [(hour < start, *key) for hour, key in zip(hours, _keys(names), strict=True)]


def _time_last(names: Sequence[str]) -> Keys | None:
    """Sort `p_0001_t02` by its time first, if the numbers before that count more, as those of views do."""
    found = [label for name in names if (label := _OUTER_LABEL.search(name))]
    times = [int(label[1]) for label in found]
    before = {label.string[: label.start()] for label in found}
    if len(found) < len(names) or not len(set(times)) < len(before) < len(names):
        return None
    return [(time, *key) for time, key in zip(times, _keys(names), strict=True)]


_READINGS: dict[str, Callable[[Sequence[str]], Keys | None]] = {
    "negative": _negative,
    "powers of ten": _powers_of_ten,
    "thousands with a comma": _thousands,
    "decimals with another mark for the point": _decimals_after_a_mark,
    "decimals without a point": _decimals_without_a_mark,
    "two counts with a point between them": _two_numbers,
    "dates with the year last": _dates_with_the_year_last,
    "times of day that pass midnight": _past_midnight,
    "the view first and then the time": _time_last,
}
