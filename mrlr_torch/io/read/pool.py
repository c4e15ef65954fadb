"""Keep only a few of the files of a series open, however many it has."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError, logging_from
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.numerics.blocks import Index, Lazy

MOST_OPEN_PARTS = 8
"""The most parts that are open at once. Each takes a file descriptor, and its library's caches."""

Describe = Callable[[ExitStack], Recording]
"""A function that opens a part within a stack of files, and describes it."""


class PartPool:
    """The parts of a series that were last read. Any other is opened again when its arrays are sliced."""

    def __init__(self, files: ExitStack) -> None:
        self._open: OrderedDict[Describe, tuple[Recording, ExitStack]] = OrderedDict()
        self._lock = threading.Lock()
        files.callback(self._close_all_but, 0)

    def add(self, recording: Recording, files: ExitStack, describe: Describe) -> Recording:
        """Take over a part and its open `files`. Return its recording with arrays that hold no file open."""
        self._open[describe] = recording, files.pop_all()
        self._close_all_but(MOST_OPEN_PARTS)
        pieces = [
            self._detached(describe, partial(_piece, number), piece)
            for number, piece in enumerate(recording.pieces)
        ]
        others: dict[str, Any] = {
            name: self._detached(describe, attrgetter(name), value)
            for name, value in vars(recording).items()
            if _is_in_file(value)
        }
        return replace(recording, pieces=pieces, **others)

    def _detached(self, describe: Describe, select: Callable[[Recording], Any], array: Any) -> Lazy:
        """Return a stand-in for the `array` that `select` takes from a part's recording."""
        shape = tuple(array.shape)

        def fetch(index: Index) -> NDArray:
            within = tuple(slice(*part.indices(size)) for part, size in zip(index, shape, strict=True))
            with self._lock:
                recording = self._recording(describe)
                stored = select(recording)
                if len(stored.shape) != len(shape) or np.less(stored.shape, shape).any():
                    raise InputError(f"{recording.name} has changed while it was read; run the command again")
                return np.array(stored[within])

        return replace(array, fetch=fetch) if isinstance(array, Lazy) else Lazy(shape, array.dtype, fetch)

    def _recording(self, describe: Describe) -> Recording:
        if describe not in self._open:
            self._close_all_but(MOST_OPEN_PARTS - 1)
            with ExitStack() as files, logging_from(logging.ERROR):  # all was said when it was first opened
                self._open[describe] = describe(files), files.pop_all()
        self._open.move_to_end(describe)
        return self._open[describe][0]

    def _close_all_but(self, count: int) -> None:
        while len(self._open) > count:
            _, (_, files) = self._open.popitem(last=False)
            files.close()


def _piece(number: int, recording: Recording) -> Any:
    return recording.pieces[number]


def _is_in_file(value: Any) -> bool:
    """Tell whether a field of a recording is an array that is not in memory."""
    is_array = hasattr(value, "shape") and hasattr(value, "dtype")
    return is_array and not isinstance(value, np.ndarray | np.generic)
