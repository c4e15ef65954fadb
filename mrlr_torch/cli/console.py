"""The command prints log lines and errors on stderr, and tables on stdout."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from mrlr_torch.errors import logging_from, one_line

_collecting: ContextVar[list[logging.LogRecord]] = ContextVar("collecting")


class _Handler(logging.Handler):
    """A log handler that prints each record as one line, or holds it back within `checking`."""

    def filter(self, record: logging.LogRecord) -> bool:
        return not record.name.startswith("distributed")  # Dask has a handler of its own

    def emit(self, record: logging.LogRecord) -> None:
        if (records := _collecting.get(None)) is not None:
            records.append(record)
        else:
            say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def say(message: str) -> None:
    """Print one line on stderr, in place of any progress bar."""
    erase_line = "\r\x1b[K" if shows_bars() else ""
    print(f"{erase_line}mrlr: {one_line(message)}", file=sys.stderr, flush=True)


def shows_bars() -> bool:
    """Return whether progress bars are to be shown."""
    return sys.stderr.isatty()


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """Print rows of cells in aligned columns."""
    cells = [[one_line(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def print_scores(table: Sequence[Mapping[str, str]]) -> None:
    """Print a table with a row of scores for each method."""
    print_table([list(table[0]), *(list(scores.values()) for scores in table)])


@contextmanager
def showing_log() -> Iterator[None]:
    """Show our log, and the warnings of other libraries."""
    handler = _Handler()
    logging.root.addHandler(handler)
    try:
        with logging_from(logging.INFO):
            yield
    finally:
        logging.root.removeHandler(handler)


@contextmanager
def checking() -> Iterator[None]:
    """Hold the log back until the block has succeeded, so that a refusal is the only line."""
    records: list[logging.LogRecord] = []
    token = _collecting.set(records)
    try:
        yield
    finally:
        _collecting.reset(token)
    distinct = {record.getMessage(): record for record in records}
    for record in distinct.values():
        _Handler().emit(record)
