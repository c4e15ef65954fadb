"""A flag and a config key for each field of `Setup`, `Method` and `ReadOptions`."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any, get_args, get_origin

from mrlr_torch.errors import InputError, require_choice, require_count, require_number
from mrlr_torch.io.memory import parse_bytes
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.methods import Method

CHECKPOINT_EVERY = 60
"""Seconds. Writing one takes about as long as a few iterations."""

BATCH_FORMATS = ("npy", "h5", "tif")

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_KINDS = {bool: "true or false", float: "a number", int: "a whole number", str: "text"}


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The settings that belong neither to the file nor to the method."""

    window: int | None = field(default=None, metadata={"help": "cut the scan into frames of this many views"})
    stride: int | None = field(
        default=None, metadata={"help": "views from the start of a frame to the next (default: the window)"}
    )
    phases: int | None = field(
        default=None, metadata={"help": "sort the views of a periodic motion into this many frames, by phase"}
    )
    device: str | None = field(
        default=None, metadata={"help": "cpu, cuda or cuda:N (default: cuda if it can run the scan)"}
    )
    memory: str | None = field(
        default=None,
        metadata={
            "help": "the most that a process may take, such as 4GB (default: what is free)",
            "metavar": "SIZE",
        },
    )
    checkpoint_every: float = field(
        default=CHECKPOINT_EVERY, metadata={"help": "seconds between checkpoints"}
    )

    def __post_init__(self) -> None:
        for key in ("window", "stride"):
            if getattr(self, key) is not None:
                require_count(f"the {key}", getattr(self, key))
        if self.phases is not None:
            require_count("the number of phases", self.phases, least=2)
        if self.phases and self.window:
            raise InputError(
                f"a window of {self.window} and {self.phases} phases are two ways to make frames; "
                "give either --window or --phases"
            )
        if self.stride and not self.window:
            raise InputError(f"a stride of {self.stride} needs a window; give --window too")
        if self.device is not None and not re.fullmatch(r"cuda:\d+", self.device):
            require_choice("device", self.device, ("cpu", "cuda"))
        require_number("checkpoint_every", self.checkpoint_every, least=0)
        self.memory_limit()

    def memory_limit(self) -> float | None:
        """`memory` in bytes."""
        return None if self.memory is None else parse_bytes(self.memory)


@dataclass(frozen=True)
class Option:
    """One field of `owner`. Its annotation decides how text is read, and `owner` checks the value."""

    owner: type
    field: Field

    @property
    def key(self) -> str:
        return "method" if self.field.name == "name" else self.field.name

    @property
    def kinds(self) -> set[Any]:
        return {get_origin(kind) or kind for kind in get_args(self.field.type) or [self.field.type]}

    def read(self, given: Any, folder: Path = Path()) -> Any:
        """The value of a flag's text or of a config's entry. Paths start from `folder`.

        >>> OPTIONS["weight"].read("0,25"), OPTIONS["size"].read("96,128"), OPTIONS["patch"].read("[8, 4x2]")
        (0.25, '96,128', [8, '4x2'])
        """
        if isinstance(given, str) and Path in self.kinds:
            is_range = re.fullmatch(r"[-+\d.,\s]+:[-+\d.,\s]+", given)
            return given if is_range else str(folder.absolute() / Path(given).expanduser())
        value = self._parse(given.strip()) if isinstance(given, str) else given
        if not self._allows(value):
            wanted = " or ".join(words for kind, words in _KINDS.items() if kind in self.kinds)
            raise InputError(f"{self.key} must be {wanted}, not {given!r}")
        return value

    def _parse(self, text: str) -> Any:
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
                plain, decimal = text.replace(",", ""), text.replace(",", ".")
                raise InputError(f"{self.key} {text} could be {decimal} or {plain}; write one of those")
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


OPTIONS = {
    option.key: option
    for owner in (Setup, ReadOptions, Method)  # `corrections` belongs to both of the last two
    for option in (Option(owner, each) for each in fields(owner))
}


def find_option(key: str) -> Option:
    """The option of a key, which may be spelled like its flag."""
    return OPTIONS[require_choice("key", key.strip().lower().replace("-", "_"), OPTIONS)]


def read_values(given: Mapping[str, Any]) -> dict[str, Any]:
    """Settings from Python by their keys. Text is read as a flag's is, and paths start from here."""
    values = {}
    for key, value in given.items():
        option = find_option(key)
        values[option.key] = option.read(str(value)) if isinstance(value, str | Path) else value
    return values
