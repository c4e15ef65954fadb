"""The errors that a user can mend, and the checks that raise them.

Each message names the cause, the value and the mend, on one line.
"""

import logging
import math
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import groupby
from numbers import Integral, Real
from pathlib import Path

LARGEST_NUMBER = 1e19
"""About the largest number whose square single precision holds. Its inverse is the smallest divisor."""


class InputError(ValueError):
    """An error in a file, a setting or an argument. Its message names the cause on one line."""


class TooLarge(InputError):
    """The refusal of work that does not fit in memory at once."""


class DivergenceError(RuntimeError):
    """The failure of a solver whose iterates grow without bound."""


class Stopped(KeyboardInterrupt):
    """The end of a run by a signal, whose number is `signal`."""

    def __init__(self, signal: int, message: str) -> None:
        super().__init__(message)
        self.signal = signal


def explain(error: BaseException) -> str | None:
    """Return the cause of a failure that a user can mend. None means a bug, which keeps its traceback."""
    if isinstance(error, InputError | DivergenceError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if missing := missing_package(error):
        return missing
    if is_out_of_memory(error):
        return "out of memory; try a smaller --size, more --binning or fewer frames"
    return None


def cause_of(error: BaseException) -> str:
    """Return the cause of any failure, for a row of a table. A bug is named by its class."""
    return explain(error) or f"{type(error).__name__}: {error}"


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an error says that memory has run out, on the host or on a GPU.

    torch, CUDA and cuBLAS each have their own words for that. torch's class is matched by its name, so that
    torch need not be imported.
    """
    words = "OutOfMemoryError|out of memory|can't allocate memory|ALLOC_FAILED"
    return isinstance(error, MemoryError) or bool(re.search(words, f"{type(error).__name__}: {error}"))


def missing_package(error: BaseException) -> str | None:
    """Return the message for an error that means a package is not installed, or None for any other."""
    if not isinstance(error, ModuleNotFoundError) or not error.name or "." in error.name:
        return None
    return f"this needs the package {error.name}, which is not installed; mrlr doctor lists what is missing"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure in the block into one line that blames `path`, with the original as its cause."""
    name = path.name or str(path)
    try:
        yield
    except Exception as error:  # the libraries raise nearly every kind on damaged files
        if isinstance(error, InputError):
            cause = str(error).removeprefix(f"{name}: ")
        elif missing := missing_package(error):
            cause = missing
        elif isinstance(error, MemoryError):
            cause = "there is not enough memory to read it"
        elif isinstance(error, OSError) and error.filename:
            cause = f"cannot read {error.filename}: {error.strerror}"
        else:
            cause = f"cannot be read; is it truncated or damaged? ({type(error).__name__}: {error!s:.200})"
        kind = TooLarge if isinstance(error, TooLarge) else InputError
        raise kind(f"{name}: " + " ".join(cause.split())) from error


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that gathers the warnings logged within the block.

    Only this thread's count, since a worker may run other jobs beside it.
    """
    warnings: list[str] = []
    thread = threading.get_ident()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.thread == thread and not record.name.startswith("distributed"):
                warnings.append(record.getMessage())
                if last_resort:
                    last_resort.handle(record)

    # Python prints a warning that no handler takes, and must not stop doing so because of this one.
    last_resort = None if logging.getLogger(__package__).hasHandlers() else logging.lastResort
    handler = Collector(logging.WARNING)
    logging.root.addHandler(handler)
    try:
        yield warnings
    finally:
        logging.root.removeHandler(handler)


@contextmanager
def logging_from(level: int) -> Iterator[None]:
    """Let the package log from this level on within a block, whatever the user has set."""
    package = logging.getLogger(__package__)
    former = package.level
    package.setLevel(level)
    try:
        yield
    finally:
        package.setLevel(former)


def one_line(text: object) -> str:
    """Return text as one printable line, so that what a file holds cannot steer the terminal.

    >>> print(one_line("two\\nlines \\x1b[2J"))
    two lines \\x1b[2J
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(str(text).split()))


def listing(numbers: Iterable[int], most: int = 8) -> str:
    """Write rising numbers for a message, with runs as ranges.

    >>> listing([3, 40, 41, 42, 50, 60], most=3)
    '3, 40-42, 50, ...'
    """
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    names = [str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs]
    if len(names) > most:
        names[most:] = ["..."]
    return ", ".join(names)


def require_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def require_number(name: str, value: object, *, above: float = -math.inf, least: float = -math.inf) -> float:
    """Return `value` as a float, if it is finite, greater than `above` and at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_finite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {number:g}")
    if above == 0 and number < 1 / LARGEST_NUMBER:
        raise InputError(f"{name} must be greater than 0, but {number:g} is as good as 0; is the unit wrong?")
    if number < least:
        bound = "not be negative" if least == 0 else f"be at least {least:g}"
        raise InputError(f"{name} must {bound}, but it is {number:g}")
    return number


def _is_finite(value: Real) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:  # a whole number of over 308 digits
        return False


def require_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`; otherwise suggest the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    nearest = get_close_matches(str(value).lower(), known, n=1)
    mend = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
    raise InputError(f"unknown {name} {value!r}; {mend}")
