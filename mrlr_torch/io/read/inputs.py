"""Note which files a run reads, so that they count in its identity and no result is written over one."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_opened: ContextVar[set[Path] | None] = ContextVar("opened", default=None)


@contextmanager
def noting_inputs() -> Iterator[set[Path]]:
    """Gather the files and folders that are opened for reading within the block.

    An enclosing block gets them too.
    """
    opened: set[Path] = set()
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)
        note_inputs(opened)


def note_inputs(paths: Iterable[Path]) -> None:
    """Add paths to those that `noting_inputs` gathers. Every reader calls this with what it opens."""
    if (opened := _opened.get()) is not None:
        opened.update(paths)
