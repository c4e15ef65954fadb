"""Read the cells of a table's column as people type them: with units, and with marks between thousands."""

import re
from collections.abc import Sequence

from mrlr_torch.errors import InputError
from mrlr_torch.units import NUMBER, with_unit

Line = tuple[int, list[str]]
"""A line's number, and its cells."""

SIGNED = re.compile(rf"[-+]?{NUMBER}")
"""A number with any sign."""

_WITH_UNIT = re.compile(rf"({SIGNED.pattern}) ?([^\W\d_]+|[°%])")
_UNIT_TITLE = re.compile(r"((time|angle)[ _]?)?units?", re.IGNORECASE)


def split_unit(cell: str) -> tuple[str, str]:
    """Return the number in a cell and the word after it. A cell of another form has no unit.

    >>> split_unit("1,5 ms"), split_unit("1e3"), split_unit("about 3")
    (('1,5', 'ms'), ('1e3', ''), ('about 3', ''))
    """
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found else (cell, "")


def columns_of_units(table: Sequence[Line], titles: Sequence[str]) -> list[int]:
    """Return the columns that only hold the unit of the numbers before them."""
    rows = [cells for _, cells in table]

    def holds_units(column: int) -> bool:
        if not all(SIGNED.fullmatch(cells[column - 1]) for cells in rows):
            return False
        if column < len(titles) and _UNIT_TITLE.fullmatch(titles[column]):
            return True
        return all(cells[column].isalpha() and with_unit(f"1 {cells[column]}") for cells in rows)

    return list(filter(holds_units, range(1, min(map(len, rows)))))


def with_units_folded(table: Sequence[Line], unit_columns: Sequence[int]) -> list[Line]:
    """Return a table in which each of the `unit_columns` is joined to the column before it."""
    folded = []
    for number, cells in table:
        joined = list(cells)
        for column in reversed(unit_columns):
            joined[column - 1 : column + 1] = [f"{cells[column - 1]} {cells[column]}".strip()]
        folded.append((number, joined))
    return folded


def without_unit(column: Sequence[Line]) -> tuple[list[Line], str]:
    """Return the cells less their unit, and that unit, which must be the same in all numbers but 0."""
    bare = []
    first_with: dict[str, str] = {}
    for number, cells in column:
        split = list(map(split_unit, cells))
        bare.append((number, [digits for digits, _ in split]))
        for cell, (digits, unit) in zip(cells, split, strict=True):
            if unit or (SIGNED.fullmatch(digits) and re.search("[1-9]", digits)):
                first_with.setdefault(unit, f"line {number} has {cell!r}")
    if len(first_with) > 1:
        one, other, *_ = first_with.values()
        raise InputError(f"{one} and {other}; use one unit")
    return bare, next(iter(first_with), "")


def without_grouping(column: Sequence[Line]) -> list[Line]:
    """Return the cells less the mark between thousands, if one of them shows which mark that is.

    >>> without_grouping([(1, ["1,500"]), (2, ["2,000.5"])])
    [(1, ['1500']), (2, ['2000.5'])]
    """
    cells = [cell for _, own in column for cell in own]
    for mark in ",.' ":
        decimal = "[.,]".replace(mark, "")
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+({decimal}\d+)?")
        marked = [cell for cell in cells if mark in cell]
        is_proven = not all(map(SIGNED.fullmatch, marked))
        if is_proven and all(map(grouped.fullmatch, marked)):
            return [(number, [cell.replace(mark, "") for cell in own]) for number, own in column]
    return list(column)


def require_decimals(column: list[Line], table: list[Line], delimiter: str) -> None:
    """Refuse a `column` in which a mark may as well divide thousands, unless its `table` settles that.

    Unless the column has whole numbers too, a comma is taken as decimal between semicolons, and else a point.
    """
    everywhere = [cell for _, cells in table for cell in cells if SIGNED.fullmatch(cell)]
    has_hundreds = any(re.fullmatch(r"[-+]?\d{3}", cell) for _, cells in column for cell in cells)
    for mark, name in (",", "comma"), (".", "point"):
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
        is_usual = (mark == ",") == (delimiter == ";")
        marked = [(number, cell) for number, cells in column for cell in cells if mark in cell]
        own = [cell for _, cell in marked]
        witnesses = own if has_hundreds else own + everywhere
        is_proven = any(mark in cell and not grouped.fullmatch(cell) for cell in witnesses)
        if marked and not is_proven and (has_hundreds or not is_usual):
            number, cell = marked[0]
            raise InputError(
                f"line {number} has {cell!r}, whose {name} may be decimal or divide thousands; "
                f"write {cell.replace(mark, '')} or {cell}0"
            )
