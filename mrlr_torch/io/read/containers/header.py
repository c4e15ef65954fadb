"""Open laboratory scanners' settings: text with `[sections]` of `key=value`, beside numbered TIFF files."""

import math
import re
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.containers.folder import entries, is_tiff
from mrlr_torch.io.read.containers.tiff import stack_of_files
from mrlr_torch.io.read.text import read_text
from mrlr_torch.io.read.tree import Tree
from mrlr_torch.numerics.blocks import Lazy

_LARGEST_BYTES = 1 << 20
"""A larger file is not parsed. Settings take a few thousand bytes."""

SUFFIXES = (".xtekct", ".xtekhelixct", ".log", ".txt")
"""The suffixes of the files that are tried when a folder is searched for a scanner's settings."""

MAKERS: dict[str, Callable[["Header"], bool]] = {
    "Nikon": lambda header: any(section.startswith("xtek") for section in header.sections),
    "Tescan XRE": lambda header: "ctparametersin" in header.sections,
    "SkyScan": lambda header: "acquisition" in header.sections and bool(header.text("Object to Source (mm)")),
}
"""The makers whose settings are read, each with the test that recognises its files."""

_TESCAN_PARTS = ("data settings XRE.txt", "Dataset settings XRE.txt", "Acquisition settings XRE.txt")
"""The files that Tescan's software may leave beside one scan. The first that a folder has speaks for it."""


@dataclass(frozen=True)
class Header:
    """The content of a scanner's settings file.

    Versions of one scanner spell a key differently, so case, spaces and punctuation do not count.

    Attributes:
        path: The file.
        sections: The names of its sections, in lower case and with only their letters and digits.
        values: The text of each key, which is spelled likewise. If several sections have it, the first holds.
    """

    path: Path
    sections: tuple[str, ...]
    values: dict[str, str]

    @property
    def maker(self) -> str | None:
        """The one of `MAKERS` whose scanner wrote the file, if any."""
        return next((name for name, recognises in MAKERS.items() if recognises(self)), None)

    def text(self, key: str) -> str:
        """Return a key's value, which is empty if the file lacks the key."""
        return self.values.get(_plain(key), "")

    def number(self, key: str, default: float | None = None) -> float:
        """Return a key's value as a number. Without a `default`, a file that lacks the key is refused."""
        value = self.text(key)
        if not value and default is not None:
            return default
        with suppress(ValueError):
            number = float(value.replace(",", "."))
            if math.isfinite(number):
                return number
        raise InputError(f"{key} must be a number, not {value[:40]!r}" if value else f"it has no {key}")

    def images(self, folder: Path, prefixes: list[str], counts: Container[int], stated: int) -> list[Path]:
        """Return the scan's TIFF files, whose names are a prefix and a running number, in their order.

        Args:
            folder: Where the files lie.
            prefixes: The prefixes to try. The first that any file has is taken.
            counts: The numbers of files that are accepted.
            stated: The number of files that the settings state, for a refusal.
        """
        tiffs = list(filter(is_tiff, entries(folder)))
        for prefix in prefixes:
            pattern = re.compile(re.escape(prefix) + r"(\d+)", re.IGNORECASE)
            found = {int(match[1]): path for path in tiffs if (match := pattern.fullmatch(path.stem))}
            if found:
                break
        else:
            raise InputError(
                f"its {stated} images, {prefixes[0]}<number>.tif, are missing; put them beside it"
            )
        if gaps := [n + 1 for n in sorted(found)[:-1] if n + 1 not in found]:
            raise InputError(f"image {gaps[0]} of {prefix}<number>.tif is missing; restore it")
        if len(found) not in counts:
            raise InputError(f"it states {stated} images, but there are {len(found)}; is the copy whole?")
        return [found[n] for n in sorted(found)]

    def stack(self, paths: list[Path], rows: str, columns: str) -> Lazy:
        """Return the files as one array. Its images must have the size in the keys `rows` and `columns`."""
        stack = stack_of_files(paths)
        found = stack.shape[1:]
        stated = self.number(rows, found[0]), self.number(columns, found[1])
        if stated != found:
            raise InputError(
                f"it states {stated[0]:g} rows of {stated[1]:g} pixels, but {paths[0].name} has "
                f"{found[0]} of {found[1]}; give the images as the scanner saved them"
            )
        return stack

    def flat(self, key: str, images: Lazy) -> NDArray | None:
        """Return a uniform flat at the level in `key`, to which the scanner has scaled the open beam."""
        level = self.number(key, 0)
        return np.broadcast_to(np.float32(level), (1, *images.shape[1:])) if level > 0 else None


def is_settings_file(path: Path) -> bool:
    """Tell whether a file holds the settings of one of the `MAKERS`."""
    with suppress(InputError):  # it is not text
        return path.stat().st_size < _LARGEST_BYTES and _parse(path).maker is not None
    return False


def settings_files(paths: list[Path]) -> list[Path]:
    """Return the settings among a folder's files, one for each scan and none that a reconstruction left."""
    found = [path for path in paths if path.suffix.lower() in SUFFIXES and is_settings_file(path)]
    found = [path for path in found if not re.search(r"_rec(?![a-z])", path.stem)] or found
    parts = _tescan_parts(found)
    return [path for path in found if path not in parts[1:]]


def _tescan_parts(paths: list[Path]) -> list[Path]:
    """Return the files over which Tescan spreads one scan's settings, in the order of `_TESCAN_PARTS`."""
    return [path for name in _TESCAN_PARTS for path in paths if _plain(path.name) == _plain(name)]


@contextmanager
def open_file(path: Path) -> Iterator[Tree]:
    """Yield a scanner's text header as the contents of its scan. Tescan's other files fill in its gaps."""
    header = _parse(path)
    others = _tescan_parts(entries(path.parent)) if _tescan_parts([path]) else []
    values = dict(header.values)
    for other in others:
        values |= {key: value for key, value in _parse(other).values.items() if not values.get(key)}
    yield {"header": replace(header, values=values)}


def _parse(path: Path) -> Header:
    sections: list[str] = []
    values: dict[str, str] = {}
    for line in map(str.strip, read_text(path).split("\n")):
        key, sign, value = line.partition("=")
        if line.startswith("["):
            sections.append(_plain(line.partition("]")[0]))
        elif sign and not line.startswith((";", "#")):
            values.setdefault(_plain(key), value.strip().strip('"'))
    return Header(path, tuple(sections), values)


def _plain(key: str) -> str:
    """Return a key in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", re.sub("[µμ]", "u", key.lower()))
