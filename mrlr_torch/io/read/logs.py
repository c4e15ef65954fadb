"""Read logs in which each number has its own label, as in `Projection: 3  angle: 0.9456  Monitor: 5031`."""

import re
from collections.abc import Callable
from typing import NamedTuple

from mrlr_torch.errors import InputError
from mrlr_torch.units import NUMBER, with_unit

_STAMP = re.compile(r"(?:^|[\s,;|\[])(\d{9,10}\.\d{6})(?![\d.])")
"""A date as `dates.with_seconds` writes it."""


class Entry(NamedTuple):
    """A number in a log.

    Attributes:
        line: The number of its line.
        title: Its label, followed in brackets by any word after the number, which may be its unit.
        digits: The number as it is written.
    """

    line: int
    title: str
    digits: str


def labelled(text: str, is_wanted: Callable[[str], bool]) -> list[Entry]:
    """Return the entry of each line whose label is wanted. A table has none, even if its heading has some."""
    found = []
    plain_rows = 0
    for number, line in enumerate(text.split("\n"), 1):
        content = "" if line.lstrip().startswith("#") else line
        pairs = _pairs(content)
        wanted = [
            Entry(number, f"{label} ({unit})" if unit else label, digits)
            for label, digits, unit in pairs
            if is_wanted(label)
        ]
        if wanted:
            found.append(wanted)
        elif not pairs and re.search(r"\d", content):
            plain_rows += 1
    if len(found) <= max(1, plain_rows):
        return []
    for first, *others in found:
        if others:
            raise InputError(
                f"line {first.line} has both {first.title!r} and {others[0].title!r}; "
                "name one, as in FILE:LABEL"
            )
    return [first for first, *_ in found]


def stamps(text: str, marks_a_view: Callable[[str], bool]) -> list[Entry]:
    """Return the dates without a label in the lines of a log. A table has none.

    If some lines have a label that `marks_a_view`, the others are of flats or the like, and are left out.
    """
    dated = []
    of_views = []
    plain_rows = 0
    for number, line in enumerate(text.split("\n"), 1):
        labels = [label for label, _, _ in _pairs(line)]
        if labels and (found := _STAMP.search(line)):
            dated.append(Entry(number, "time", found[1]))
            if any(map(marks_a_view, labels)):
                of_views.append(dated[-1])
        elif not labels and re.search(r"\d", line):
            plain_rows += 1
    return (of_views or dated) if len(dated) > max(1, plain_rows) else []


def _pairs(line: str) -> list[tuple[str, str, str]]:
    """Return the label, the digits and any unit of each labelled number in a line."""
    commas_divide = re.search(r",[^\W\d]", line)
    digits = NUMBER.replace("[.,]", r"\.") if commas_divide else NUMBER
    pieces = re.split(rf"(?<=[^\W\d]|[)\]\"])\s*[:=]\s*\"?([-+]?{digits})(?![\d:]|\.\d)", line)
    pairs: list[tuple[str, str, str]] = []
    label = pieces[0]
    for value, rest in zip(pieces[1::2], pieces[2::2], strict=True):
        unit = ""
        is_last = len(pairs) == len(pieces) // 2 - 1
        if found := re.match(r" ?([^\W\d_]+|°)(?![\w(\[])", rest):
            is_label = not is_last and not rest[found.end() :].strip()
            unit = "" if is_label else found[1]
        pairs.append((_last_cell(label), value, unit))
        label = rest[found.end() :] if found and unit and with_unit(f"1{unit}") else rest
    return pairs


def _last_cell(text: str) -> str:
    """Return the words after the last delimiter or number in a text."""
    return re.split(r"[,;|\t{]|\s\s|\d[\s\]]", text)[-1].strip(' "')
