"""Read dates and times of day, as programs and people write them, as seconds since 1970."""

import re
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError

_DAY_S = 86400

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_TIME = r"(?P<time>\d\d?:\d\d:\d\d(?:\.\d+)?)"

_PLAIN_DATES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"\b{_WEEKDAY}{_MONTH} +(?P<day>\d\d?) +{_TIME} +(?P<year>\d{{4}})\b",  # as C's ctime writes it
        rf"\b{_WEEKDAY}{_MONTH} +(?P<day>\d\d?),? +(?P<year>\d{{4}}),? +{_TIME}",
        rf"\b{_WEEKDAY}(?P<day>\d\d?)[ -]{_MONTH}[ -](?P<year>\d{{4}}),? +{_TIME}",
        rf"\b(?P<year>\d{{4}})[-./:](?P<month>\d\d?)[-./:](?P<day>\d\d?)(?: +|[T_]){_TIME}",
    )
]
"""The ways to write a date and a time of day that leave no doubt which number is the month."""

_LOCAL_DATE = re.compile(r"(\d\d?[-./]\d\d?[-./]\d{2,4}|\d\d?\.? [^\W\d]+ \d{4}) +(?=\d\d?:\d\d:)")
"""A date before a time of day that cannot be read for certain, such as 04/03/2026 or 4 März 2026."""

_DECIMAL_COMMA = re.compile(
    r"(\d:\d\d:\d\d),(?=\d+[;\t\]]|\d{3} +(?:[-|\[]|INFO|DEBUG|WARN|\w+ ?[:=]))"
    r"|([;\t][^,;\t\n]*\d:\d\d:\d\d),"
)
"""A time of day up to a comma that begins its decimals: between other delimiters, or as Python logs it."""

_CLOCK = re.compile(
    rf"(?<![\d:.])(?:(?P<day>\d{{4}}-\d\d-\d\d)T)?{_TIME}(?: ?(?P<half>[AaPp])[Mm]\b)?"
    r"(?:(?P<zone>Z|[-+]\d\d:?\d\d)| UTC\b| GMT\b)?"
)
"""A time of day, with any date and zone as ISO 8601 writes them."""


def with_seconds(text: str) -> tuple[str, set[float]]:
    """Return the text with the seconds since 1970 in place of each time of day, and those seconds.

    Times without a date begin on one fixed day, and may pass midnight.

    >>> with_seconds("Thu Jan  1 00:01:30 1970, 5 N")
    ('90.000000, 5 N', {90.0})
    """
    text = _DECIMAL_COMMA.sub(r"\1\2.", text)
    for pattern in _PLAIN_DATES:
        text = pattern.sub(_as_iso, text)
    days = set(_LOCAL_DATE.findall(text))
    if len(days) > 1:
        raise InputError(
            f"in dates such as {min(days)!r} the day and the month are in doubt; write 2026-03-14"
        )
    moments: list[float] = []

    def replaced(found: re.Match[str]) -> str:
        seconds = _since_1970(found)
        if moments and not found["day"] and not days:
            seconds += _days_passed(moments[-1], seconds) * _DAY_S
        moments.append(round(seconds, 6))
        return f"{moments[-1]:.6f}"

    return _CLOCK.sub(replaced, _LOCAL_DATE.sub("", text)), set(moments)


def are_packed_times_of_day(values: NDArray) -> bool:
    """Tell whether numbers such as 105957 and 110004 are evenly spaced only as times of day."""
    hours, rest = np.divmod(values, 10000)
    minutes, seconds = np.divmod(rest, 100)
    if hours.min() < 1 or hours.max() >= 24 or minutes.max() >= 60 or seconds.max() >= 60:
        return False
    steps = np.diff(3600 * hours + 60 * minutes + seconds)
    longest_even = 2 * np.median(steps) + 1  # the clock may show only whole seconds
    return bool(steps.max() <= longest_even < np.diff(values).max())


def _days_passed(last: float, seconds: float) -> int:
    """Return the days to add to a time without a date, so that it follows the `last` across midnight."""
    return max(0, round((last - seconds) / _DAY_S))


def _as_iso(found: re.Match[str]) -> str:
    name = found["month"].lower()
    month = _MONTHS.index(name) + 1 if name in _MONTHS else int(name)
    return f"{found['year']}-{month:02}-{int(found['day']):02}T{found['time']}"


def _since_1970(found: re.Match[str]) -> float:
    """Return a match of `_CLOCK` as seconds since 1970. A time without a zone is taken as UTC."""
    day = found["day"] or "2000-01-01"
    digits, _, rest = found["time"].partition(":")
    hours = int(digits)
    if found["half"]:
        hours = hours % 12 + (12 if found["half"] in "Pp" else 0)
    try:
        moment = datetime.fromisoformat(f"{day}T{hours:02}:{rest}{found['zone'] or ''}")
    except ValueError:
        raise InputError(f"{found[0]!r} is no date or time of day") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
