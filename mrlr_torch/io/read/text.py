"""Read text as editors and spreadsheets save it, and lists of angles, phases, times or signals in it."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.inputs import note_inputs

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_UNITS = {"deg": r"°|(?<![a-z])deg(rees?)?(?![a-z])", "rad": r"(?<![a-z])rad(ians?)?(?![a-z])"}
_COUNTER_TITLE = re.compile("index|idx|number|no|n", re.IGNORECASE)
_MILLIMETRES = {"": 1e3, "c": 10.0, "centi": 10.0, "m": 1.0, "milli": 1.0}
_MILLIMETRES |= {"u": 1e-3, "μ": 1e-3, "micro": 1e-3, "n": 1e-6, "nano": 1e-6}

_Line = tuple[int, list[str]]  # a line's number and its cells


class Quantity(NamedTuple):
    """What a list of numbers holds, such as angles.

    Attributes:
        name: The word for one entry, in messages.
        one: That word with its article.
        key: The name of the quantity's array in an array file.
        title: A pattern that finds the title of its column in a table.
    """

    name: str
    one: str
    key: str
    title: str


ANGLE = Quantity("angle", "an angle", "angles", "|".join(["angle|theta|θ|rotation", *_UNITS.values()]))
PHASE = Quantity("phase", "a phase", "phase", "phase")
TIME = Quantity(
    "time", "a time", "times", r"^(?!.*(expos|count|dead|dwell))(.*(time|second|elapsed)|t(?![a-z]))"
)
SIGNAL = Quantity("value", "a value", "signal", "signal|load|force|stress|pressure")


def read_text(path: str | Path) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with Unix line ends."""
    path = Path(path)
    note_inputs([path])
    try:
        content = path.read_bytes()
        text = content.decode(_encoding(content))
    except OSError as error:
        raise InputError(f"{path.name}: cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path.name}: this is not a text file; save it as UTF-8")
    return re.sub(r"\r*\n|\r", "\n", text).lstrip("\ufeff")


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def angle_unit(text: str) -> str | None:
    """Return `deg` or `rad`, if the text names one of them and not the other."""
    named = [unit for unit, pattern in _UNITS.items() if re.search(pattern, text, re.IGNORECASE)]
    return named[0] if len(named) == 1 else None


def millimetres(unit: str) -> float | None:
    """Return the millimetres in a unit of length, or None if the unit is not known.

    >>> millimetres("Microns"), millimetres("centimetre"), millimetres("pixel")
    (0.001, 10.0, None)
    """
    unit = unicodedata.normalize("NFKC", unit).strip().lower()
    prefix = re.sub(r"(m|meters?|metres?|(?<=micro)ns?)$", "", unit)
    return None if prefix == unit else _MILLIMETRES.get(prefix)


def parse_angles(
    text: str, counts: Container[int], quantity: Quantity = ANGLE
) -> tuple[list[list[float]], str | None]:
    """Return the rows of numbers in a list of angles or another `quantity`, and any unit that it names.

    A table gives the column that its header calls by that name, or the one beside a running number.
    `counts`, the numbers of angles that would fit, tell a decimal comma from one between cells.

    >>> parse_angles("Angle (deg)\\n0\\n22,5\\n45", counts={3})
    ([[0.0], [22.5], [45.0]], 'deg')
    """
    rows, title, header = parse_list(text, counts, quantity)
    return rows, angle_unit(title) or angle_unit(header)


def parse_list(text: str, counts: Container[int], quantity: Quantity) -> tuple[list[list[float]], str, str]:
    """Return the rows of numbers, the title of their column, and the header followed by the first cell.

    The last two may name a unit. The arguments are those of `parse_angles`.
    """
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    header, body = _split_header(text, quantity)
    delimiter = _delimiter(header, [line for _, line in body], counts, quantity)
    table = [(number, _cells(line, delimiter)) for number, line in body]
    titles = _cells(header, delimiter)
    title = header
    column = _column(titles, table, delimiter, quantity) if len(table) > 1 else None
    if column is not None:
        table = [(number, cells[column : column + 1] or [""]) for number, cells in table]
        title = titles[column] if len(titles) > column else header
    rows = [[_number(cell, number, quantity) for cell in cells] for number, cells in table]
    return rows, title, f"{header} {table[0][1][0]}"


def _split_header(text: str, quantity: Quantity) -> tuple[str, list[tuple[int, str]]]:
    """Return the last line above the numbers, and the numbered lines after it, less comments and blanks."""
    header = ""
    body: list[tuple[int, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0].strip(" []")
        words = [word for word in re.split(r"[\s,;|\"°]+", content) if word]
        numbers = [word for word in words if _NUMBER.fullmatch(word)]
        has_numeric_cell = bool(re.search(r"[,;\t|]\W*\d", content))
        is_row = bool(numbers) and (numbers[0] == words[0] or has_numeric_cell)
        is_not_finite = len(words) == 1 and words[0].lower() in ("nan", "inf")
        if is_row or is_not_finite or (body and words):
            body.append((number, content))
        elif not body and re.search(r"\w", line):
            header = line.lstrip("# ")
    if not body:
        raise InputError(f"there are no {quantity.name}s in it")
    return header, body


def _delimiter(header: str, lines: list[str], counts: Container[int], quantity: Quantity) -> str:
    """Return what stands between cells. A space also serves for a single column."""
    body = "\n".join(lines)
    for mark in ";|\t":
        if mark in body and (mark in header or not (mark == "\t" or _is_in_notes(mark, header, lines))):
            return mark
    if "," not in body:
        found = re.search(rf"[,;|\t](?=.*({quantity.name}|theta))", header, re.IGNORECASE)
        return found[0] if found and _counts_up(lines) else " "  # running numbers, with no angles beside them
    words = [word.strip('"°') for word in body.split()]
    if not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", word) for word in words):
        return ","
    if len(words) > len(lines) or not all("," in word for word in words) or '"' in body:
        return " "
    # Every line is like 12,5: one number or two.
    if header:
        return "," if len(_cells(header, ",")) == 2 else " "
    if len(lines) > 2 and _counts_up([word.split(",")[0] for word in words]):
        if len({word.split(",")[1] for word in words}) > 1:
            raise InputError(
                f"is {lines[1]!r} one {quantity.name} with a decimal comma, or a running number and "
                f"{quantity.one}? Add a header line: '{quantity.name}' or 'view,{quantity.name}'"
            )
        return " "
    return "," if 2 * len(lines) in counts and len(lines) not in counts else " "


def _is_in_notes(mark: str, header: str, lines: list[str]) -> bool:
    """Return whether a mark that the header lacks stands only within remarks, and not between cells."""
    others = "[,;|\t]".replace(mark, "")
    cells = [cell for line in lines for cell in re.split(others, line) if mark in cell]
    worded = all(re.search(r"[^\W\deE]", cell) for cell in cells)
    return worded and (bool(re.search(others, header)) or not all(mark in line for line in lines))


def _cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _counts_up(cells: list[str]) -> bool:
    """Tell whether these are the running numbers 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def _column(titles: list[str], table: list[_Line], delimiter: str, quantity: Quantity) -> int | None:
    """Return the index of the table's column that holds the quantity, or None if all columns do."""
    width = max(len(cells) for _, cells in table)
    named = [n for n, title in enumerate(titles) if re.search(quantity.title, title, re.IGNORECASE)]
    # Titles beyond the table's width head empty columns, unless they are only the words of one title.
    if len(named) == 1 and (len(titles) == width > 1 or (len(titles) > width and delimiter != " ")):
        return named[0]
    if width == 1:
        titled_as_counter = len(titles) == 1 and _COUNTER_TITLE.fullmatch(titles[0])
        if titled_as_counter and _counts_up([cells[0] for _, cells in table if cells]):
            raise InputError(
                f"its only column, {titles[0]!r}, counts the views; fill in the column of {quantity.name}s"
            )
        return None
    filled = [n for n in range(width) if any(any(cells[n : n + 1]) for _, cells in table)]
    if len(filled) == 1 or (len(filled) == 2 and _counts_up([cells[filled[0]] for _, cells in table])):
        return filled[-1]
    return None


def _number(cell: str, line: int, quantity: Quantity) -> float:
    digits = cell.removesuffix("°").strip()
    if not _NUMBER.fullmatch(digits):
        mend = "" if cell else f"; fill in the column of {quantity.name}s"
        raise InputError(f"line {line} has {cell[:40]!r} where {quantity.one} should be{mend}")
    return float(digits.replace(",", "."))
