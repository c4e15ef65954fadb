"""Put the names of a series in the order of their numbers, and find what is doubtful about that order.

A name is a template with numbers in it, such as `load_0.5kN_003`. Each place in the template is a column
of numbers, and the columns are compared from left to right, unless a later one is a running number.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from fractions import Fraction
from itertools import groupby, pairwise
from statistics import median_low
from typing import NamedTuple

from mrlr_torch.io.read.rival_orders import rival_order

STEP_TOLERANCE = Fraction(1, 5)
"""A step within this share of the usual one is regular, since a name may have a rounded angle."""

REGULAR_SHARE = 0.8
"""Numbers can have gaps if this share of their steps is regular. Otherwise they are loads or the like."""

REGULAR_SHARE_OF_A_COUNTER = 0.5
"""The same share for whole numbers without a unit whose usual step is 1, which hardly do other than count."""

FEWEST_FOR_A_PATTERN = 3
"""Fewer numbers than this count up, or are evenly spaced, by chance."""

MOST_GAPS_SHOWN = 3
"""The most gaps that a message names."""

_NUMBER = re.compile(r"([-+]?)(\d+)(?:[.,p](\d+))?")
"""A number in a name. The groups are its sign or a hyphen, its whole part, and any decimals, as in 0p5."""

_YEAR_LAST = re.compile(r"(?<!\d)(\d\d?)([-._])(\d\d?)\2(20\d\d)(?!\d)")
"""A date such as 14.03.2026 or 03-14-2026."""

_UNDERSCORE_AS_POINT = re.compile(r"(?<=\d)_(?=\d+\D*$)")
"""An underscore between the last two numbers of a name, as in `strain_0_25`."""

_BARE_POINT = re.compile(r"(?<=[-_ ])\.(?=\d)")
"""A decimal point without a zero before it, as in `strain_.25`."""

_POWER = re.compile(r"(?<![\d.])(\d(?:\.\d+)?)e[-+]\d\d?(?!\d)")
"""A number such as 2.5e-03. The group is its mantissa."""

_STAMP = re.compile(
    r"(?<!\d)(?P<day>20\d\d[-._]?\d\d[-._]?\d\d|\d{6}(?=\D))(?P<joint>[-_ t]?)"
    r"(?P<time>\d\d[-._:h]?\d\d(?:[-._:m]?\d\d)?)(?!\d)"
)
"""A date and a time of day, such as 2026-03-14_10-59-50 or 260314T1059."""

_MONTHS = 12


class _Column(NamedTuple):
    """The numbers at one place in the names.

    Attributes:
        values: The number in each name.
        has_unit: Whether a letter follows the number, as in 5kN.
        in_clock: Whether it is two digits right after another number, as the minutes of a time of day are.
    """

    values: list[Fraction]
    has_unit: bool = False
    in_clock: bool = False


class Gap(NamedTuple):
    """The numbers that a series skips between the names at the places `before` and `after`."""

    before: int
    after: int
    numbers: range


@dataclass(frozen=True)
class Numbering:
    """What the numbers in the names of a series say.

    Attributes:
        order: The places of the names, from the first of the series to the last.
        gaps: Where numbers are missing.
        doubt: Why the order may be another, if it may.
    """

    order: list[int]
    gaps: list[Gap]
    doubt: str | None = None

    @staticmethod
    def of(given: Sequence[str]) -> "Numbering":
        """Return the numbering of names that have one `template`, and no suffix.

        >>> Numbering.of(["strain_0.1", "strain_0.05", "strain_0.15"]).order
        [1, 0, 2]
        """
        names, doubt = _with_year_first([_BARE_POINT.sub("0.", name.lower()) for name in given])
        names = _with_decimal_points(_with_powers_written_out(names))
        columns = _columns(_with_stamps_in_seconds(names))
        if not columns:
            return Numbering(list(range(len(names))), [], _twins(given))
        order = _order(columns)
        counter = next((column for column in columns if _counts(column)), None)
        if counter is not None and _order([counter]) != order:
            doubt = "their running number is followed, although the number before it gives another order"
        if counter is not None:
            columns = [counter]
            order = _order(columns)
        elif any(_is_rival(column, order) for column in columns[1:]):
            doubt = "the first number that changes is followed, although a later one gives another order"
        rows = list(zip(*(column.values for column in columns), strict=True))
        twins = [given[n] for pair in pairwise(order) if rows[pair[0]] == rows[pair[1]] for n in pair]
        gaps = _gaps(columns, order)
        return Numbering(order, gaps, _twins(twins) or doubt or rival_order(names, order))


def template(name: str) -> str:
    """Return a name with 0 for each number. The names of a series have one template.

    >>> template("Load_-0.5kN_12")
    'load_0kn_0'
    """
    return _NUMBER.sub("0", _YEAR_LAST.sub("0-0-0", _BARE_POINT.sub("0.", name.lower())))


def usual_template(names: Sequence[str]) -> str:
    """Return the template that most of the names have."""
    return Counter(map(template, names)).most_common(1)[0][0]


def describe_gaps(gaps: Sequence[Gap], names: Sequence[str]) -> str:
    """Write the gaps in a series of these names for a message."""
    shown = [
        f"{len(gap.numbers)} between {names[gap.before]} and {names[gap.after]}"
        for gap in gaps[:MOST_GAPS_SHOWN]
    ]
    if len(gaps) > MOST_GAPS_SHOWN:
        shown.append(f"{sum(len(gap.numbers) for gap in gaps[MOST_GAPS_SHOWN:])} more")
    return "the numbering skips " + ", ".join(shown)


def _twins(names: Sequence[str]) -> str | None:
    return f"{names[0]} and {names[1]} have the same number" if len(names) > 1 else None


def _with_year_first(names: list[str]) -> tuple[list[str], str | None]:
    """Return the names with their dates as year, month and day, and any doubt about which is the month."""
    dates = [_YEAR_LAST.search(name) for name in names]
    readings = []
    for month, day in (3, 1), (1, 3):
        if all(date and int(date[month]) <= _MONTHS for date in dates):
            readings.append([_YEAR_LAST.sub(rf"\4-\{month}-\{day}", name) for name in names])
    if not readings:
        return [_YEAR_LAST.sub(r"\1-\3-\4", name) for name in names], None
    orders = [_order(_columns(reading)) for reading in readings]
    doubt = "their dates are read with the day first, although the month first gives another order"
    return readings[0], doubt if orders[0] != orders[-1] else None


def _with_powers_written_out(names: list[str]) -> list[str]:
    """Return the names with 0.005 for 5e-3. If all have the same digit there, they may count a sample 5e."""
    if len({tuple(_POWER.findall(name)) for name in names}) == 1:
        return names
    written = [_POWER.sub(lambda power: f"{Decimal(power[0]).normalize():f}", name) for name in names]
    return written if len(set(map(template, written))) == 1 else names


def _with_stamps_in_seconds(names: list[str]) -> list[str]:
    """Return the names with one number for a date and its time of day, if they all have those."""
    stamps = [stamp for name in names if (stamp := _STAMP.search(name))]
    if len(stamps) < len(names):
        return names
    may_count = stamps[0]["time"].isdigit() and stamps[0]["joint"] not in ("", "t")
    if may_count and len({stamp["day"] for stamp in stamps}) == 1:
        return names
    written = []
    for name, stamp in zip(names, stamps, strict=True):
        day = re.sub(r"\D", "", stamp["day"])[-6:]
        time = re.sub(r"\D", "", stamp["time"])
        try:
            moment = datetime.fromisoformat(f"20{day}T{time}Z")
        except ValueError:
            return names
        written.append(name.replace(stamp[0], f"{moment.timestamp():.0f}", 1))
    return written if len(set(map(template, written))) == 1 else names


def _with_decimal_points(names: list[str]) -> list[str]:
    """Return the names with a point for an underscore, if their numbers are evenly spaced that way."""
    pointed = [_UNDERSCORE_AS_POINT.sub(".", name) for name in names]
    if pointed == names or len(names) < FEWEST_FOR_A_PATTERN or len(set(map(template, pointed))) > 1:
        return names
    columns = _columns(pointed)
    if len(columns) != 1 or _order(columns) == _order(_columns(names)):
        return names
    steps = {later - earlier for earlier, later in pairwise(sorted(columns[0].values))}
    return pointed if len(steps) == 1 else names


def _columns(names: Sequence[str]) -> list[_Column]:
    """Return the columns of numbers that change from name to name, from left to right."""
    columns = []
    for found in zip(*(_NUMBER.finditer(name) for name in names), strict=True):
        wholes = [Fraction(each[2]) for each in found]
        if _are_two_counters(found):
            columns += [_Column(wholes), _Column([Fraction(each[3]) for each in found])]
            continue
        values = [Fraction(f"{each[2]}.{each[3] or 0}") for each in found]
        signed = [-value if each[1] == "-" else value for each, value in zip(found, values, strict=True)]
        if min(signed) < 0 < max(signed):  # otherwise the sign is a hyphen, or the series leads away from 0
            values = signed
        first = found[0]
        has_unit = bool(re.match(r"[^\W\d_]|[%°]", first.string[first.end() :]))
        follows_number = bool(re.search(r"\d\D?$", first.string[: first.start(2)]))
        two_digits = all(len(each[2]) == 2 for each in found)
        columns.append(_Column(values, has_unit, follows_number and two_digits))
    return [column for column in columns if len(set(column.values)) > 1]


def _are_two_counters(found: Sequence[re.Match[str]]) -> bool:
    """Tell whether numbers such as 1.9 and 1.10 are a part and a count within it, and no decimals."""
    if not all(each[3] for each in found):
        return False
    pairs = sorted({(int(each[2]), int(each[3])) for each in found})
    decimals = {Fraction(f"{each[2]}.{each[3]}") for each in found}
    has_tenth = any(len(each[3]) > 1 and each[3][0] != "0" for each in found)
    counts_on = all(
        later[1] - earlier[1] == 1 for earlier, later in pairwise(pairs) if later[0] == earlier[0]
    )
    has_run = len({whole for whole, _ in pairs}) < len(pairs)
    return len(decimals) < len(pairs) or (has_tenth and has_run and counts_on)


def _order(columns: Sequence[_Column]) -> list[int]:
    rows = list(zip(*(column.values for column in columns), strict=True))
    return sorted(range(len(rows)), key=rows.__getitem__)


def _is_distinct(column: _Column) -> bool:
    return len(set(column.values)) == len(column.values)


def _counts(column: _Column) -> bool:
    """Tell whether a column is a running number, which may have gaps."""
    values = sorted(column.values)
    if column.has_unit or len(values) < FEWEST_FOR_A_PATTERN or not _is_distinct(column):
        return False
    if column.in_clock and (values[0], values[-1]) == (0, 59):  # the minutes pass a full hour
        return False
    steps = [later - earlier for earlier, later in pairwise(values)]
    share = 1 if column.in_clock else REGULAR_SHARE_OF_A_COUNTER
    return steps.count(Fraction(1)) >= share * len(steps)


def _is_rival(column: _Column, order: list[int]) -> bool:
    """Tell whether a column could order the series by itself, and would do so differently."""
    return not column.in_clock and _is_distinct(column) and _order([column]) != order


def _gaps(columns: Sequence[_Column], order: list[int]) -> list[Gap]:
    """Return the gaps in the first column that tells all names apart, or else in the last."""
    column = next(filter(_is_distinct, columns), columns[-1])
    values = [column.values[n] for n in order]
    if not _is_distinct(column):  # it begins anew whenever the others change, as the views of each turn do
        length = max(values) - min(values) + 1
        rounds = groupby(order, lambda n: [other.values[n] for other in columns[:-1]])
        values = [column.values[n] + turn * length for turn, (_, own) in enumerate(rounds) for n in own]
    skipped = _skipped(values, column.has_unit)
    if skipped and not _is_regular_time_of_day(values):
        return [Gap(order[place], order[place + 1], numbers) for place, numbers in skipped.items()]
    return []


def _skipped(values: Sequence[Fraction], has_unit: bool) -> dict[int, range]:
    """Return the missing multiples of the usual step, by the place of the value that they follow."""
    steps = [later - earlier for earlier, later in pairwise(values)]
    usual = median_low(steps)
    if usual <= 0:
        return {}
    regular = sum(abs(step - usual) <= STEP_TOLERANCE * usual for step in steps)
    share = REGULAR_SHARE_OF_A_COUNTER if usual == 1 and not has_unit else REGULAR_SHARE
    if regular < share * len(steps):
        return {}
    skipped = {}
    for place, step in enumerate(steps):
        start = round(values[place] / usual)
        if numbers := range(start + 1, start + round(step / usual)):
            skipped[place] = numbers
    return skipped


def _is_regular_time_of_day(values: Sequence[Fraction]) -> bool:
    """Tell whether numbers such as 105900 and 110000 are times of day, and have no gap as such."""
    seconds = []
    for value in values:
        hours, rest = divmod(value, 10000)
        minutes, second = divmod(rest, 100)
        if second >= 60 or minutes >= 60:
            return False
        seconds.append(3600 * hours + 60 * minutes + second)
    return not _skipped(seconds, has_unit=False)
