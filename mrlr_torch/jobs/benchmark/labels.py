"""Give each scan and each method of a benchmark a label of its own."""

from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any

from torch import nn

from mrlr_torch.errors import InputError


def labelled(kind: str, given: Any, label_of: Callable[[Any], str]) -> dict[str, Any]:
    """Return scans or methods by their labels. A label that recurs gets a number.

    `given` is a dict by label, a list, or one thing alone. `label_of` labels those that come without a label,
    and `kind` names them in an error.
    """
    if isinstance(given, Mapping):
        pairs = [(str(label), thing) for label, thing in given.items()]
    else:
        alone = isinstance(given, str | PathLike | nn.Module) or not isinstance(given, Iterable)
        pairs = [(label_of(thing), thing) for thing in ([given] if alone else given)]
    if not pairs:
        raise InputError(f"a benchmark needs at least one {kind}, but none is given")
    found: dict[str, Any] = {}
    for label, thing in pairs:
        candidates = (label if number == 1 else f"{label} ({number})" for number in range(1, len(pairs) + 1))
        found[next(free for free in candidates if free not in found)] = thing
    return found


def name_of_function(function: Any) -> str:
    """Return the name of a function, of what a `partial` calls, or of an object's class."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__).strip("<>")
