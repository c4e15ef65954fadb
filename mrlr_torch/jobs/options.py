"""Make a flag and a config key of each field of the `Settings`, and of each parameter of a method."""

import logging
import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, get_args, get_origin

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.io.options import DATA_SET, ReadOptions
from mrlr_torch.methods import Method
from mrlr_torch.methods.catalogue import load_plugins
from mrlr_torch.methods.settings import declared
from mrlr_torch.pipeline.settings import Framing, Resources

log = logging.getLogger(__name__)

BATCH_FORMATS = ("npy", "h5", "tif")
"""The file formats in which a batch can write its results."""

ALIASES = {"roi_centre": "centre", "event_prior": "sudden"}
"""Clearer names for some keys. Each works as a flag and in a config; results store the key itself."""

_SWEEP = r"[-+\d.,\s]+:[-+\d.,\s]+"
"""A range such as `0:180`, which is a value even where the option could name a file."""

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_KINDS = {bool: "true or false", float: "a number", int: "a whole number", str: "text"}


@dataclass(frozen=True)
class Option:
    """One setting, as a flag and a config key give it.

    Attributes:
        owner: The class that takes the setting as a keyword, and checks its value.
        name: That keyword.
        annotation: The keyword's type, which decides how text is read.
        default: The keyword's default.
        about: The field's metadata. `help` and `metavar` are shown in `--help`, `alone` is the value of the
            flag when none follows it, and text that matches the pattern `no_path` names no file.
    """

    owner: type
    name: str
    annotation: Any
    default: Any
    about: Mapping[str, str]

    @property
    def key(self) -> str:
        """The name in a config, which is also the flag's, with `_` for `-`."""
        return "method" if self.name == "name" else self.name

    @property
    def kinds(self) -> set[Any]:
        """The types that a value may have."""
        if (
            self.about.get("metavar") == "FILE" and self.annotation is Any
        ):  # a file, or from Python its content
            return {Path, Any}
        return {get_origin(kind) or kind for kind in get_args(self.annotation) or [self.annotation]}

    def read(self, given: Any, folder: Path = Path()) -> Any:
        """Return the value of a flag's text or of a config's entry. Paths start from `folder`.

        >>> find_option("weight").read("0,25"), find_option("patch").read("[8, 4x2]")
        (0.25, [8, '4x2'])
        """
        if isinstance(given, str) and Path in self.kinds:
            is_value = re.fullmatch(self.about.get("no_path", _SWEEP), given)
            if is_value or given.startswith(DATA_SET):
                return given
            return str(folder.absolute() / Path(given).expanduser())
        value = self._parse(given.strip()) if isinstance(given, str) else given
        if not self._allows(value):
            wanted = " or ".join(words for kind, words in _KINDS.items() if kind in self.kinds)
            raise InputError(f"{self.key} must be {wanted}, not {given!r}")
        return value

    def _parse(self, text: str) -> Any:
        """Return text as a truth value, a list or a number, if the option takes one, and else unchanged."""
        if bool in self.kinds:
            return _TRUTH.get(text.lower(), text)
        if text.startswith("[") and self._allows([]):
            with suppress(tomllib.TOMLDecodeError):
                quoted = re.sub(r"[\"']?([^\s,\[\]\"']+)[\"']?", r"'\1'", text)
                return self._parse_each(tomllib.loads(f"list = {quoted}")["list"])
        if self._allows(0):
            with suppress(ValueError):
                return int(text)
        if self._allows(0.5):
            if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
                plain = text.replace(",", "")
                decimal = text.replace(",", ".")
                raise InputError(f"{self.key} {text} could be {decimal} or {plain}; write one of those")
            if "W,H" in self.about.get("metavar", "") and re.fullmatch(r"[1-9]\d*,[1-9]\d*", text):
                log.warning(
                    "%s is taken as the one number %s; write two as %s",
                    self.key,
                    text.replace(",", "."),
                    text.replace(",", "x"),
                )
            with suppress(ValueError):
                return float(text.replace(",", ".").replace("−", "-"))
        return text

    def _parse_each(self, entries: list[Any]) -> list[Any]:
        return [self._parse_each(e) if isinstance(e, list) else self._parse(e) for e in entries]

    def _allows(self, value: Any) -> bool:
        kinds = self.kinds | ({int} if float in self.kinds else set())
        if isinstance(value, list):
            return bool(kinds & {Sequence, Any})
        return type(value) in kinds or Any in kinds


def options() -> dict[str, Option]:
    """Return every option by its key. `corrections` belongs to both the reading and the method."""
    fixed = [
        Option(owner, each.name, each.type, each.default, each.metadata)
        for owner in (Framing, Resources, ReadOptions, Method)
        for each in fields(owner)
        if each.metadata
    ]
    found = {option.key: option for option in fixed}
    for key, (default, text) in declared().items():
        kind = float if default is None else type(default)
        found.setdefault(key, Option(Method, key, kind, default, {"help": text}))
    return found


def spellings() -> dict[str, str]:
    """Return the key that each name stands for, the aliases first. A key wins over an alias of its name."""
    return ALIASES | {key: key for key in options()}


def find_option(key: str) -> Option:
    """Return the option of a key or an alias, either of which may be spelled like its flag."""
    load_plugins()
    key_of = spellings()
    name = require_choice("key", key.strip().lower().replace("-", "_"), key_of)
    return options()[key_of[name]]


def read_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings that a script gives, by their keys.

    Text is read as a flag's is, and paths start from the working directory.
    """
    values = {}
    for key, value in given.items():
        option = find_option(key)
        values[option.key] = option.read(str(value)) if isinstance(value, str | Path) else value
    return values
