"""Decide which corrections may be made. The command line imports this module, so it imports no NumPy."""

import re
from collections.abc import Collection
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
"""The corrections, in the order in which they are made, by the names that results and checkpoints store.

A correction that mends the views has its class as its value or, until that is imported, its module's name.
The others have None: reading a file makes the first three, and the model allows for `truncation`.
"""

_PREFERRED_NAMES = {"tilt": "roll"}
"""The name that the user is shown for a correction whose stored name misleads. Both are accepted."""


def shown_name(name: str) -> str:
    """Return what messages call the correction that is stored under this name."""
    return _PREFERRED_NAMES.get(name, name)


HELP = (
    "the flaws to correct where the data prove them: auto (all), none, A,B (only those) or no-A (all but); "
    f"force-A needs no proof; {', '.join(map(shown_name, CORRECTIONS))}"
)


def allowed(choice: str) -> set[str]:
    """Return the stored names of the corrections that the setting `corrections` allows.

    >>> sorted(allowed("stripes, force-drift")), "drift" in allowed("no-drift"), allowed("none")
    (['drift', 'stripes'], False, set())
    """
    forced_names = forced(choice)
    words = [word for word in _words(choice) if not word.startswith("force-")]
    if words in ([], ["auto"]):
        return set(CORRECTIONS)
    if words == ["none"]:
        return forced_names
    names = {_stored_name("correction", word.removeprefix("no-"), CORRECTIONS) for word in words}
    negated = [word.startswith("no-") for word in words]
    if not any(negated):
        return names | forced_names
    if not all(negated):
        raise InputError(f"corrections {choice!r} both lists and leaves out; do one or the other")
    if names & forced_names:
        shown = shown_name(min(names & forced_names))
        raise InputError(f"corrections {choice!r} both forces and leaves out {shown}")
    return set(CORRECTIONS) - names


def forced(choice: str) -> set[str]:
    """Return the stored names of the corrections that the setting asks for even without proof of the flaw."""
    words = [word.removeprefix("force-") for word in _words(choice) if word.startswith("force-")]
    possible = [name for name, kind in CORRECTIONS.items() if kind]
    return {_stored_name("correction to force", word, possible) for word in words}


def _stored_name(what: str, word: str, names: Collection[str]) -> str:
    """Return the one of the stored `names` that the user's word means. An error calls the word a `what`."""
    if word in names:
        return word
    by_preferred_name = {shown_name(name): name for name in names}
    return by_preferred_name[require_choice(what, word, by_preferred_name)]


def _words(choice: str) -> list[str]:
    if not isinstance(choice, str):
        raise InputError(f"corrections must be text, such as 'none' or 'no-stripes', not {choice!r}")
    return re.split(r"[\s,;]+", choice.strip().lower().replace("_", "-"))
