"""Read and write durations and angles as people do."""

import math
import re
import unicodedata

from mrlr_torch.errors import InputError, require_count

NUMBER = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
"""A regular expression for a number without a sign, with a decimal point or a decimal comma."""

_SECONDS = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|milliseconds?": 1e-3,
    "[uμ]s|microseconds?": 1e-6,
    "ns|nanoseconds?": 1e-9,
    "mins?|minutes?": 60.0,
    "h|hours?": 3600.0,
}
_DEGREES = {"°|deg|degrees?": 1.0, "rad|radians?": 180 / math.pi, "turns?": 360.0}


def seconds_in(text: str) -> float | None:
    """Return the seconds in the unit of time that a text names, or None unless it names exactly one.

    >>> seconds_in("Time (ms)"), seconds_in("time_s"), seconds_in("times")
    (0.001, 1.0, None)
    """
    return _named(text, _SECONDS)


def with_unit(text: str) -> tuple[float, str] | None:
    """Parse a duration into seconds and "s", or an angle into degrees and "deg". Other text gives None.

    >>> with_unit("0,5 min"), with_unit("180°"), with_unit("12")
    ((30.0, 's'), (180.0, 'deg'), None)
    """
    if found := re.fullmatch(rf"\s*({NUMBER})\s*([^\W\d]+|°)\s*", text):
        for unit, table in ("s", _SECONDS), ("deg", _DEGREES):
            if factor := _named(found[2], table):
                return float(found[1].replace(",", ".")) * factor, unit
    return None


def stretch_of_views(name: str, value: object) -> tuple[float, str]:
    """Return the length of a window or a stride, and its unit: "views", "deg" or "s".

    `name` is the setting that an error blames.
    """
    if not isinstance(value, str):
        return require_count(name, value), "views"
    if not (found := with_unit(value)) or not found[0] > 0:
        raise InputError(f"{name} must be a whole number of views, or such as 180deg or 2s, not {value!r}")
    return found


def _named(text: str, table: dict[str, float]) -> float | None:
    """Return the factor of the unit in `table` that the text's words name, if they name exactly one."""
    words = re.findall(r"[^\W\d_]+|°", unicodedata.normalize("NFKC", text).lower())
    named = {factor for names, factor in table.items() for word in words if re.fullmatch(names, word)}
    return named.pop() if len(named) == 1 else None
