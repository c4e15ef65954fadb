"""Which corrections may be made. The command line imports this, so it imports no NumPy."""

import re
from typing import Any

from mrlr_torch.errors import InputError, require_choice

CORRECTIONS: dict[str, Any] = {
    "flats": None,
    "axis": None,
    "field": None,
    "lost-views": "outliers",
    "bad-pixels": "outliers",
    "zingers": "outliers",
    "drift": "drift",
    "stripes": "stripes",
    "tilt": "tilt",
    "truncation": None,
}
"""The corrections, in the order in which they are made. Reading a file makes the first three.

Those that mend the values of the views have their class here or, until that is imported, its module's name.
"""

HELP = f"made where needed: auto (all), none, A,B (only those) or no-A (all but); {', '.join(CORRECTIONS)}"


def allowed(choice: str) -> set[str]:
    """The corrections that a setting allows.

    >>> sorted(allowed("stripes, drift")), "drift" in allowed("no-drift"), allowed("none")
    (['drift', 'stripes'], False, set())
    """
    if not isinstance(choice, str):
        raise InputError(f"corrections must be text, such as 'none' or 'no-stripes', not {choice!r}")
    words = re.split(r"[\s,;]+", choice.strip().lower().replace("_", "-"))
    if words in (["auto"], ["none"]):
        return set(CORRECTIONS) if words == ["auto"] else set()
    names = {require_choice("correction", word.removeprefix("no-"), CORRECTIONS) for word in words}
    if len(negated := {word.startswith("no-") for word in words}) > 1:
        raise InputError(f"corrections {choice!r} both lists and leaves out; do one or the other")
    return set(CORRECTIONS) - names if negated.pop() else names
