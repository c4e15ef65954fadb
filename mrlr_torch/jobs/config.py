"""Read configs, which are TOML files with the keys of the flags."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError, reading
from mrlr_torch.io.read.text import read_text
from mrlr_torch.jobs.options import find_option

_BARE_VALUE = re.compile(r"""\s*([\w-]+)\s*=\s*([^\s"'\[{#][^#]*)""")
"""A line whose value has no quotes or brackets. The groups are the key and the value."""

_MIXED_COMMAS = re.compile(r"[^#]*\[(?=[^#.]*\d,\d)(?=[^#.]*\d[,;] +\d)[^#.]*\]")
"""A list such as `[0,5, 0,25]`, in which some of the commas seem to be decimal ones."""


def read_config(path: Path) -> dict[str, Any]:
    """Return a config's values by key. A value without quotes is read like a flag's, as in `8x4`."""
    with reading(path):
        lines = read_text(path).replace("\N{NO-BREAK SPACE}", " ").split("\n")
        values = {}
        for key, value in _parse(lines).items():
            if isinstance(value, dict):
                raise InputError(f"a config has no sections; remove the line [{key}]")
            option = find_option(key)
            if option.key in values:
                raise InputError(f"{option.key} is given twice")
            values[option.key] = option.read(value, path.parent)
        if not values:
            raise InputError("there are no settings in it")
        return values


def _parse(lines: list[str]) -> dict[str, Any]:
    for number, line in enumerate(lines, 1):
        if _MIXED_COMMAS.match(line):
            raise InputError(f"line {number}: are these decimal commas? In a list, write 0.5 and not 0,5")
    try:
        return tomllib.loads("\n".join(map(_quote, lines)) + "\n")
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).partition(" (at ")
        if found := re.match(r"line (\d+)", place):
            cause += f" in line {found[1]}: {lines[int(found[1]) - 1][:80]}"
        raise InputError(f"this is not valid TOML: {cause}") from error


def _quote(line: str) -> str:
    """Put a bare value in quotes, so that TOML hands it on as text."""
    found = _BARE_VALUE.match(line)
    return f"{found[1]} = {json.dumps(found[2].strip(), ensure_ascii=False)}" if found else line
