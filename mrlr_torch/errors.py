"""The errors a user can mend. Their messages name the cause, the value and the mend, on one line."""

import math
from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral, Real


class InputError(ValueError):
    """A file, a setting or an argument is wrong."""


class DivergenceError(RuntimeError):
    """The iterates of a solver grow without bound."""


def require_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def require_number(name: str, value: object, *, above: float = -math.inf, least: float = -math.inf) -> float:
    """Return `value` as a float, if it is finite, greater than `above` and at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {number:g}")
    if number < least:
        bound = "not be negative" if least == 0 else f"be at least {least:g}"
        raise InputError(f"{name} must {bound}, but it is {number:g}")
    return number


def require_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """Return `value` if it is one of `choices`; otherwise suggest the nearest."""
    known = list(choices)
    if isinstance(value, str) and value in known:
        return value
    nearest = get_close_matches(str(value).lower(), known, n=1)
    mend = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known)}"
    raise InputError(f"unknown {name} {value!r}; {mend}")
