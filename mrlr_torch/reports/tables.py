"""Set a table of text as Markdown or as LaTeX. Its first row has the headings."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mrlr_torch.errors import one_line

_IN_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row it would be an argument of the line break
    "±": r"$\pm$",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}


class Cell(NamedTuple):
    """The text of one cell."""

    text: str
    bold: bool = False


def markdown(rows: Sequence[Sequence[Cell]]) -> str:
    """Return the table with its columns lined up, so that it can be read in a terminal too.

    >>> print(markdown([[Cell("method"), Cell("error")], [Cell("a|b"), Cell("0.1", bold=True)]]))
    | method | error   |
    |--------|---------|
    | a\\|b   | **0.1** |
    """

    def text(cell: Cell) -> str:
        plain = re.sub(r"([\\|*`<])", r"\\\1", one_line(cell.text))
        return f"**{plain}**" if cell.bold else plain

    texts = [list(map(text, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    heading, *lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in texts)
    rule = "|" + "|".join("-" * (width + 2) for width in widths) + "|"
    return "\n".join([heading, rule, *lines])


def latex(rows: Sequence[Sequence[Cell]]) -> str:
    """Return the table as a LaTeX `tabular`."""

    def text(cell: Cell) -> str:
        plain = one_line(cell.text).translate(str.maketrans(_IN_LATEX))
        return rf"\textbf{{{plain}}}" if cell.bold else plain

    heading, *lines = (" & ".join(map(text, row)) + r" \\" for row in rows)
    opening = rf"\begin{{tabular}}{{{'l' * len(rows[0])}}}"
    return "\n".join([opening, r"\hline", heading, r"\hline", *lines, r"\hline", r"\end{tabular}"])
