"""Read and write durations and angles as people do."""

import math
import re
import unicodedata
from itertools import pairwise

from mrlr_torch.errors import InputError, require_count

NUMBER = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
"""A regular expression for a number without a sign, with a decimal point or a decimal comma."""

_SECONDS = {
    "s|secs?|seconds?|sek|sekunden?|secondes": 1.0,
    "ms|msecs?|millis|millisecs?|milliseconde?s?|millisekunden?": 1e-3,
    "[uμ]s|[uμ]secs?|micros|microsecs?|microseconds?": 1e-6,
    "ns|nsecs?|nanos|nanosecs?|nanoseconds?": 1e-9,
    "mins?|minutes?|minuten": 60.0,
    "h|hrs?|hours?|std|stunden?|heures": 3600.0,
    "d|days?|tage|jours": 86400.0,
}
_DEGREES = {
    "°|deg|degrees?": 1.0,
    "mdeg|millidegrees?": 1e-3,
    "arcmin|arcminutes?": 1 / 60,
    "arcsec|arcseconds?": 1 / 3600,
    "rad|radians?": 180 / math.pi,
    "mrad|milliradians?": 0.18 / math.pi,
    "gons?|gradians?": 0.9,
    "turns?|revs?|revolutions?": 360.0,
}

FOREIGN_TIME = "zeit|temps|tiempo|tijd|tid|aika|czas"
"""A regular expression for the word "time" in other languages."""

_TIME_WORD = rf"time(?:stamps?)?|elapsed|{FOREIGN_TIME}"
"""A word for time, to which a title may join its unit, as in `TimeMs`."""

_NO_UNIT = re.compile(
    rf"{_TIME_WORD}|t|times|stamps?|abs|absolute|rel|relative|total|start|begin|mid|middle|end|cent(er|re)"
    "|utc|gmt|local|unix|posix|epoch|acq|acquired|acquisition|taken|views?|image|projections?|scan|values?"
    "|points?|series|list|log|data|offset|axis|base|order|corrected|raw|set"
)
"""The words that may stand where a title has its unit, but only say which time is meant."""

_COUNTS_OF_A_CLOCK = re.compile(
    r"ticks?|jiffies|counts|cycles|samples|frames|m?jd|ps|weeks|months|years|(mill?i|mi[ck]ro|nano|centi)se\w+"
)
"""Units that are refused even as a title by themselves, where other unknown words may be a foreign "time"."""

_COUNTS_OF_A_MOTOR = re.compile("(micro ?|motor |encoder )?(steps|counts|cts|ticks|pulses)")
"""Units in which a stage may log its angle, and whose size only its maker knows."""

_FACTOR = re.compile(r"(?<![\d.-])(0[.,]0*1|10+|1e-?\d+|pi|π)(?![\d.a-z])")
"""A power of ten or π, by which a unit of angle may be scaled."""

LONGEST_TITLE_WORDS = 3
"""A header with more words than this is a remark, which may mention any quantity."""


def seconds_in(text: str) -> float | None:
    """Return the seconds in the unit of time that a text names, or None unless it names exactly one.

    >>> seconds_in("Time (ms)"), seconds_in("time_s"), seconds_in("times")
    (0.001, 1.0, None)
    """
    return _named(text, _SECONDS)


def unit_of_times(title: str) -> float | None:
    """Return the seconds in the unit that the title of a list of times states, or None if it states none.

    A unit stands in brackets, after a slash or "in", or as the first or the last word. Whatever else stands
    in such a place is refused, and so is a unit with a factor, or one that may be only a word in a remark.

    >>> unit_of_times("TimeMs"), unit_of_times("t / h"), unit_of_times("times of the 20 min scan")
    (0.001, 3600.0, None)
    """
    plain = _separated(title).replace("of day", "")
    stated = _places_of_a_unit(plain)
    words = re.findall(r"[^\W\d_]+|\d+", plain)
    named = {factor for place in stated if (factor := _bare_unit(place))}
    if not named and not any(map(seconds_in, re.findall(r"\w+", " ".join(stated)))):
        named = {factor for place in _ends(words) if (factor := _bare_unit(place))}
    if len(named) == 1:
        return named.pop()
    after_time = re.search(rf".*\b(?:{_TIME_WORD}|t|times) (.+)", " ".join(words))
    if after_time and len(words) <= LONGEST_TITLE_WORDS:
        stated.append(after_time[1])
    doubtful = [place for place in stated if not _is_no_unit(place)]
    for before, word in pairwise(["", *words]):
        is_remark = before.isdigit() and word != words[-1]  # as in "the 20 min scan"
        is_count = _COUNTS_OF_A_CLOCK.fullmatch(word) and word in _ends(words) and len(words) <= 2
        if is_count or (not is_remark and seconds_in(word) not in (None, 1)):
            doubtful.append(f"{before} {word}" if before.isdigit() else word)
    if doubtful:
        raise InputError(
            f"{doubtful[0]!r} in {title.strip()[:80]!r} is no known unit of time, or not plainly one; "
            "state one of s, ms, us, ns, min, h or d, as in 'time (s)'"
        )
    return None


def unit_of_angles(title: str) -> float | None:
    """Return the degrees in the unit that the title of a list of angles states, or None if it states none.

    A motor's steps are refused, and so is a unit with a factor.

    >>> unit_of_angles("theta_mdeg"), unit_of_angles("angles of the second turn")
    (0.001, None)
    """
    plain = unicodedata.normalize("NFKC", title).lower().strip()
    last_word = re.findall(r"(?:^|_|^angles? |^theta )([^\W_]+)$", plain)
    places = _places_of_a_unit(plain) + last_word
    for place in places:
        unit, factors = _FACTOR.subn("", place)
        is_scaled = factors and degrees_in(unit) and unit.strip(" *x×/").isalpha()
        if is_scaled or _COUNTS_OF_A_MOTOR.fullmatch(place):
            raise InputError(f"{place!r} in {title.strip()[:80]!r} is no known unit of angle; use deg or rad")
    named = {degrees_in(place) for place in places if re.fullmatch(r"[^\W\d_]+|°", place)} - {None}
    if len(named) > 1:
        raise InputError(f"{title.strip()[:80]!r} has several units of angle; state one")
    return named.pop() if named else None


def degrees_in(unit: str) -> float | None:
    """Return the degrees in the unit of angle that a text names, or None unless it names exactly one."""
    return _named(unit, _DEGREES)


def _places_of_a_unit(title: str) -> list[str]:
    """Return what stands in brackets in a title, and after a slash, "in" or "unit:"."""
    places = re.findall(r"[(\[{]([^)\]}]*)|(?:/|\bin |\bunits? ?[:=])([^(\[{,;]*)", title)
    return [(bracket or other).strip() for bracket, other in places]


def _separated(title: str) -> str:
    """Return a title in lower case, with a space before a unit that is joined to the word before it."""
    units = "|".join(_SECONDS)
    title = unicodedata.normalize("NFKC", title).replace("_", " ")
    title = re.sub(rf"({_TIME_WORD})(?!s\b)({units})\b", r"\1 \2", title, flags=re.IGNORECASE)
    title = re.sub(r"^t(ms|[uμ]s|ns|sec|min)$", r"t \1", title.strip(), flags=re.IGNORECASE)
    title = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\bt)(?=[A-Z])", " ", title).lower()
    return re.sub(r"\b(milli|micro|nano|[mμun])[- ](?=sec)", r"\1", title)


def _ends(words: list[str]) -> list[str]:
    """Return the first and the last word of a title, unless a number before the last one is a factor."""
    is_scaled = len(words) > 1 and words[-2].isdigit()
    last = [] if is_scaled else words[-1:]
    first = words[:1] if len(words) < 3 or words[1] in ("since", "from", "after", "elapsed") else []
    return first + last


def _bare_unit(text: str) -> float | None:
    """Return the seconds in a unit that has nothing beside it but its origin, as in "ms since 1970"."""
    unit = re.split(r"\b(?:since|from|after|of)\b|[,;]", text)[0].strip(" .")
    return seconds_in(unit) if unit.isalpha() else None


def _is_no_unit(text: str) -> bool:
    """Tell whether what stands in the place of a unit is a number, or only says which time is meant."""
    if re.match(r"(since|from|after|the|of|for|at|per)\b", text):
        return True
    return all(_NO_UNIT.fullmatch(word) for word in re.findall(r"[^\W\d_]+|°", text))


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
