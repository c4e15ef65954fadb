"""Read text as editors and spreadsheets save it, and lists of angles, phases, times or signals in it."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from mrlr_torch.errors import InputError
from mrlr_torch.io.read import logs
from mrlr_torch.io.read.cells import (
    SIGNED,
    Line,
    columns_of_units,
    require_decimals,
    split_unit,
    with_units_folded,
    without_grouping,
    without_unit,
)
from mrlr_torch.io.read.inputs import note_inputs
from mrlr_torch.units import (
    FOREIGN_TIME,
    LONGEST_TITLE_WORDS,
    degrees_in,
    seconds_in,
    unit_of_angles,
    with_unit,
)

_UNITS = {"deg": r"°(?![cf]\b)|(?<![a-z])deg(rees?)?(?![a-z])", "rad": r"(?<![a-z])rad(ians?)?(?![a-z])"}
_COMMENT = re.compile(r"#(?!N/A|[A-Z]+(/0)?[!?]).*")  # but not a spreadsheet's error, such as #DIV/0!
_AFTER_COUNTER = re.compile(r"^( *\d+):[ \t]+", re.MULTILINE)  # as in "12: 33.0"
_DECORATED = re.compile(r"[(~<>≈]?[-+]?[\d.,]*\d[-)?*]?")  # such as (30), which may mean -30
_COUNTER_TITLE = re.compile(r"index|idx|number|no|nr|n|view|projection|image|frame|.* counter", re.IGNORECASE)
_MILLIMETRES = {"": 1e3, "c": 10.0, "centi": 10.0, "m": 1.0, "milli": 1.0}
_MILLIMETRES |= {"u": 1e-3, "μ": 1e-3, "micro": 1e-3, "n": 1e-6, "nano": 1e-6}


class NoColumn(InputError):
    """The refusal of a table in which no column has the title that is wanted."""


class Quantity(NamedTuple):
    """What a list of numbers holds, such as angles.

    Attributes:
        name: The word for one entry, in messages.
        one: That word with its article.
        key: The name of the quantity's array in an array file.
        title: A pattern that finds the title of its column in a table.
        large: Whether its values may run into the thousands, so that 1,500 can be read in two ways.
        titled: What the column has to be called, if no other may stand in for it.
    """

    name: str
    one: str
    key: str
    title: str
    large: bool = False
    titled: str | None = None

    def is_title(self, title: str) -> bool:
        """Tell whether a title names this quantity, with its words apart or joined as in `AxialLoad`."""
        apart = re.sub("(?<=[a-z])(?=[A-Z])", " ", title)
        return any(re.search(self.title, each, re.IGNORECASE) for each in (title, apart))

    def called(self, name: str | None) -> "Quantity":
        """Return the quantity in the column that a user has named, if any."""
        if not name:
            return self
        name = unicodedata.normalize("NFKC", name).strip()
        return self._replace(titled=name, title=rf"^{re.escape(name)}(?![^\W_])")


class Listed(NamedTuple):
    """The numbers in a list.

    Attributes:
        rows: The numbers of each line.
        title: The title of their column, which may name a unit.
        remarks: Those lines above the titles that may name the unit instead.
    """

    rows: list[list[float]]
    title: str
    remarks: list[str]


_NO_CLOCK = "(?!.*(expos|count|dead|dwell|live ?time|time ?(out|zone)|°))"

ANGLE = Quantity("angle", "an angle", "angles", "|".join(["angle|theta|θ|rotation", *_UNITS.values()]))
PHASE = Quantity("phase", "a phase", "phase", "phase")
TIME = Quantity(
    "time",
    "a time",
    "times",
    rf"^{_NO_CLOCK}(.*(time|second|elapsed)|(t|{FOREIGN_TIME})(?![a-z]))",
    large=True,
)
CLOCK = TIME._replace(title=rf"^{_NO_CLOCK}(date$|(.*[(\[] ?)?(m?s|sec|min|h) ?[)\]]?$)")
"""The times in a table in which no title has a word for time: its dates, or what is in a unit of time."""
SIGNAL = Quantity(
    "value",
    "a value",
    "signal",
    r"^(?!.*(set ?point|target|ambient|atmospher))"
    r".*(?<![a-z])(signal|load(cell)?|force|stress|pressure)(e?s)?(?![a-z])"
    r"(?![\W_]*(step|stage|cycle|flag|state|index|number|no\b|rate|time|limit))",
    large=True,
)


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
    rows, title, remarks = parse_list(text, counts, quantity)
    if quantity.key != ANGLE.key:
        return rows, None
    for place in title, *remarks:
        degrees = unit_of_angles(place)
        if unit := angle_unit(place):
            return rows, unit
        if degrees:
            return [[degrees * angle for angle in row] for row in rows], "deg"
    return rows, None


def parse_list(text: str, counts: Container[int], quantity: Quantity) -> Listed:
    """Return the numbers of a `quantity` in a table or a log. The arguments are those of `parse_angles`."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if entries := _entries_of_log(text, quantity):
        return _listed_in_log(entries, quantity)
    above, body = _split_header(_AFTER_COUNTER.sub(r"\1 ", text), quantity)
    *remarks, header = _with_units_joined(above, quantity) or [""]
    delimiter = _delimiter(header, [line for _, line in body], counts, quantity)
    table = [(number, _cells(line, delimiter)) for number, line in body]
    table, titles = _with_titles(table, header, delimiter)
    width = max(len(cells) for _, cells in table)
    column = _column(titles, table, delimiter, quantity) if len(table) > 1 else None
    has_own_title = column is not None and (
        len(titles) == width or (len(titles) > width and delimiter != " ")
    )
    title = titles[column or 0] if has_own_title else header.strip('" ,;|\t')
    _require_title(title, header, quantity)
    if column is not None and delimiter == " ":
        _require_full_rows(table, width)
    chosen = table if column is None else [(n, cells[column : column + 1] or [""]) for n, cells in table]
    chosen, unit = without_unit(chosen)
    if quantity.large:
        chosen = without_grouping(chosen)
    rows = [[_number(cell, number, quantity) for cell in cells] for number, cells in chosen]
    if quantity.large:
        require_decimals(chosen, table, delimiter)
    if unit and quantity.key == ANGLE.key and not degrees_in(unit):
        raise InputError(f"{unit!r} after its numbers is no unit of angle; give them in deg or rad")
    remarks += re.findall(r"\d[ \t]*#[ \t]*([^\W\d_]+)[ \t]*$", text, re.MULTILINE)[:1]
    clauses = [clause for remark in remarks for clause in re.split(r"[,;] (?=[^\W\d])", remark)]
    about_units = [clause for clause in clauses if _is_about_units(clause, quantity)]
    return Listed(rows, f"{title} ({unit})" if unit else title, about_units)


def _with_titles(table: list[Line], header: str, delimiter: str) -> tuple[list[Line], list[str]]:
    """Return a table in which no unit has a column of its own, and its titles."""
    width = max(len(cells) for _, cells in table)
    titles = _titles(header, delimiter, width)
    units = columns_of_units(table, titles)
    if units and len(titles) >= width:
        titles = [title for column, title in enumerate(titles) if column not in units]
    elif units:
        titles = _titles(header, delimiter, width - len(units))
    return with_units_folded(table, units), titles


def _is_about_units(remark: str, quantity: Quantity) -> bool:
    """Tell whether a remark is like "unit: ms" or "times in ms". One with a number states a setting."""
    rest = re.sub(r"(?i)\b(all|the|values|numbers|data|are|given|in)\b|[()\[\].]", "", remark).strip()
    if rest.isalpha() and (found := with_unit(f"1 {rest}")):
        return quantity.key == (TIME.key if found[1] == "s" else ANGLE.key)
    says_unit = re.search(r"\bunits?\b", remark, re.IGNORECASE)
    is_general = says_unit and not remark[: says_unit.start()].strip()
    says_how = says_unit or re.search(r"\bin\b|[(\[]", remark)
    return bool(is_general or (says_how and quantity.is_title(remark))) and not re.search(r"\d", remark)


def _entries_of_log(text: str, quantity: Quantity) -> list[logs.Entry]:
    """Return a quantity's entries, if the text is a log. The date of a line with an angle needs no label."""
    if entries := logs.labelled(text, quantity.is_title):
        return entries
    return logs.stamps(text, ANGLE.is_title) if quantity.title == TIME.title else []


def _listed_in_log(entries: list[logs.Entry], quantity: Quantity) -> Listed:
    first = entries[0]
    for entry in entries:
        if any(unit(entry.title) != unit(first.title) for unit in (seconds_in, degrees_in)):
            raise InputError(
                f"line {first.line} has {first.title!r} and line {entry.line} {entry.title!r}; use one unit"
            )
    cells = [(entry.line, [entry.digits]) for entry in entries]
    if quantity.large:
        require_decimals(cells, cells, " ")
    return Listed([[_number(entry.digits, entry.line, quantity)] for entry in entries], first.title, [])


def _split_header(text: str, quantity: Quantity) -> tuple[list[str], list[tuple[int, str]]]:
    """Return the lines above the numbers, and the numbered lines from there on, less comments and blanks.

    An export may begin with settings such as `Rate,5`. They end at the line that has the quantity's title.
    """
    above: list[str] = []
    body: list[tuple[int, str]] = []
    only_settings = True
    for number, line in enumerate(text.split("\n"), 1):
        content = _COMMENT.sub("", line).strip(" []")
        words = [word for word in re.split(r"[\s,;|\"°`]+", content) if word]
        numbers = [word for word in words if SIGNED.fullmatch(word)]
        has_numeric_cell = bool(re.search(r"[,;\t|]\W*\d", content))
        is_row = bool(numbers) and (numbers[0] == words[0] or has_numeric_cell)
        is_row |= bool(words) and _begins_a_row(words)
        is_not_finite = len(words) == 1 and bool(re.fullmatch("(?i)nan|inf|#.*|n/a", words[0]))
        is_header = only_settings and not is_row and any(map(quantity.is_title, re.split("[,;\t|]", content)))
        if body and is_header and not any(map(quantity.is_title, above[-1:])):
            body = []
        if is_row or is_not_finite or (body and words):
            body.append((number, content))
            only_settings &= not is_not_finite and words[0] not in numbers
        elif not body and re.search(r"\w|°", line):
            above.append(line.lstrip("# "))
    if not body:
        last = f"; it ends with {above[-1].strip()[:60]!r}" if above else ""
        raise InputError(f"there are no {quantity.name}s in it{last}")
    return above, body


def _begins_a_row(words: list[str]) -> bool:
    """Tell whether a line's words are all numbers with signs around them, or with units as in `5ms 3N`."""
    if with_unit(words[0].lstrip("+-")):
        return all(SIGNED.fullmatch(split_unit(word)[0]) for word in words)
    return all(map(_DECORATED.fullmatch, words))


def _with_units_joined(above: list[str], quantity: Quantity) -> list[str]:
    """Return the lines above a table, with a testing machine's row of units joined to the titles."""
    if len(above) < 2:
        return above
    all_in_brackets = re.fullmatch(r"(\s*[(\[]\S*[)\]]){2,}\s*", above[-1])
    mark = next((mark for mark in ";|\t," if mark in above[-2]), " " if all_in_brackets else ",")
    titles, units = (_cells(line, mark) for line in above[-2:])
    units += [""] * (len(titles) - len(units))
    own = [n for n, title in enumerate(titles) if quantity.is_title(title)]
    are_titles = len(titles) > 1 or len(above[-2].split()) == 1
    if not (own and are_titles) or len(units) != len(titles) or any(" " in unit for unit in units):
        return above
    if any(quantity.is_title(unit) and not (seconds_in(unit) or angle_unit(unit)) for unit in units):
        return above  # the upper row only names groups of columns
    bare = [unit.strip("()[]-") for unit in units]
    joined = [f"{title} ({unit})" if unit else title for title, unit in zip(titles, bare, strict=True)]
    return [*above[:-2], mark.join(joined)]


def _titles(header: str, delimiter: str, width: int) -> list[str]:
    """Return the titles of a table. Between spaces, they are divided so that there are `width`."""
    if delimiter != " ":
        return _cells(header, delimiter)
    words = _cells(header, delimiter)
    with_units = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]|\s+(?:in|/)\s+\S+)?", header)
    without_date = [title for title in with_units if title.lower() != "date"]  # it is one cell with its time
    ways = with_units, re.split(r"\s\s+", header.strip()), without_date
    quoted = '"' in header
    return words if quoted else next((titles for titles in ways if len(titles) == width), with_units)


def _require_title(title: str, header: str, quantity: Quantity) -> None:
    """Refuse a column whose title is that of another quantity, or not the one that is asked for."""
    if quantity.is_title(title):
        return
    if quantity.titled:
        raise NoColumn(f"no one column is called {quantity.titled!r}; its header is {header!r}")
    others = [TIME] if quantity.key == SIGNAL.key else [TIME, ANGLE, SIGNAL]
    is_short = len(re.findall(r"\w+", title)) <= LONGEST_TITLE_WORDS and not re.search("[,;|\t]", title)
    for other in others if is_short else ():
        if other.is_title(title):
            raise InputError(
                f"{title!r} has {other.key} and no {quantity.key}; if it is meant, give FILE:TITLE"
            )


def _require_full_rows(table: list[Line], width: int) -> None:
    """Refuse a short row among numbers that only spaces divide, since its cells may have moved up."""
    last_cells = [split_unit(cells[-1])[0] for _, cells in table if len(cells) == width]
    ends_in_notes = not all(map(SIGNED.fullmatch, last_cells))
    for number, cells in table:
        if len(cells) < width and not ends_in_notes:
            raise InputError(f"line {number} has {len(cells)} of {width} cells; fill in the others")


def _delimiter(header: str, lines: list[str], counts: Container[int], quantity: Quantity) -> str:
    """Return what stands between cells. A space also serves for a single column."""
    body = "\n".join(lines)
    for mark in ";|\t":
        if mark in body and (mark in header or not (mark == "\t" or _is_in_notes(mark, header, lines))):
            return mark
    if "," not in body:
        found = re.search(rf"[,;|\t](?=.*({quantity.name}|theta))", header, re.IGNORECASE)
        return found[0] if found and _counts_up(lines) else " "  # running numbers, with no angles beside them
    bare = [split_unit(word.strip('"°'))[0] for word in body.split()]
    words = [word for word in bare if not with_unit(f"1 {word}") or not word.isalpha()]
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


def _column(titles: list[str], table: list[Line], delimiter: str, quantity: Quantity) -> int | None:
    """Return the index of the table's column that holds the quantity, or None if all columns do."""
    width = max(len(cells) for _, cells in table)
    named = [n for n, title in enumerate(titles) if quantity.is_title(title)]
    if quantity.titled and len(named) > 1:  # "load" is then not "load cell"
        named = [n for n in named if _is_called(titles[n], quantity.titled)]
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


def _is_called(title: str, name: str) -> bool:
    """Tell whether a title is a name, with nothing after it but a unit in brackets."""
    return bool(re.fullmatch(rf"{re.escape(name)}\s*([(\[].*)?", title, re.IGNORECASE))


def _number(cell: str, line: int, quantity: Quantity) -> float:
    if not SIGNED.fullmatch(cell):
        mend = "" if cell else f"; fill in the column of {quantity.name}s"
        raise InputError(f"line {line} has {cell[:40]!r} where {quantity.one} should be{mend}")
    return float(cell.replace(",", "."))
