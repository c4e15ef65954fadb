"""Decide which corrections may be made. The command line imports this, so it imports no NumPy."""

import re
from typing import Any

from mrlr_torch.errors import InputError, require_choice

CORRECTIONS: dict[str, Any] = {
    "flats": None,
    "axis": None,
    "field": None,
    "lost-views": "outliers",
    "starved-rays": "starvation",
    "bad-pixels": "outliers",
    "zingers": "zingers",
    "drift": "beam_intensity",
    "stripes": "stripes",
    "tilt": "roll",
    "speed": "speed",
    "jitter": "jitter",
    "truncation": None,
}
"""The corrections are made in this order. Reading a file makes the first three.

Those that mend the views have their class here or, until that is imported, its module's name.
"""

HELP = (
    "made where the data prove a flaw: auto (all), none, A,B (only those) or no-A (all but); "
    f"force-A needs no proof; {', '.join(CORRECTIONS)}"
)


def allowed(choice: str) -> set[str]:
    """Return the corrections that a setting allows.

    >>> sorted(allowed("stripes, force-drift")), "drift" in allowed("no-drift"), allowed("none")
    (['drift', 'stripes'], False, set())
    """
    insisted = forced(choice)
    words = [word for word in _words(choice) if not word.startswith("force-")]
    if words in ([], ["auto"], ["none"]):
        return insisted if words == ["none"] else set(CORRECTIONS)
    names = {require_choice("correction", word.removeprefix("no-"), CORRECTIONS) for word in words}
    if len(negated := {word.startswith("no-") for word in words}) > 1:
        raise InputError(f"corrections {choice!r} both lists and leaves out; do one or the other")
    if not negated.pop():
        return names | insisted
    if names & insisted:
        raise InputError(f"corrections {choice!r} both forces and leaves out {min(names & insisted)}")
    return set(CORRECTIONS) - names


def forced(choice: str) -> set[str]:
    """Return those that it asks for even where the data do not prove the flaw."""
    names = [word.removeprefix("force-") for word in _words(choice) if word.startswith("force-")]
    possible = [name for name, kind in CORRECTIONS.items() if kind]
    return {require_choice("correction to force", name, possible) for name in names}


def _words(choice: str) -> list[str]:
    if not isinstance(choice, str):
        raise InputError(f"corrections must be text, such as 'none' or 'no-stripes', not {choice!r}")
    return re.split(r"[\s,;]+", choice.strip().lower().replace("_", "-"))
