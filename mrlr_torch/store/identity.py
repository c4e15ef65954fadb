"""A run's identity, which ties a checkpoint or a receipt to that run and no other.

An identity has up to six parts, each of which is JSON:

    method    the method's settings, as they were given
    defaults  the value that each setting took if it was not given
    reading   the settings that say how the file is read and cut into frames
    inputs    digests of what the settings bring in from files, such as a model or a reference scan
    file      digests of the values that the scan's file stores, and of all that it states of them
    scan      digests of a scan in memory, which is all that a script's run has

Nothing that was computed from a file is part of `file`, so every processor gets the same digests.
"""

import hashlib
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from mrlr_torch.numerics.blocks import blocks, fetch

Identity = dict[str, dict[str, Any]]

AXIS_TOLERANCE_COLUMNS = 0.01
"""Centres of rotation that differ by no more than this count as the same setting.

A batch of slices gives its jobs the centre that it has found, which each processor rounds in its own way.
"""


def differences(old: Identity, new: Identity) -> str:
    """Describe how two identities differ in the parts that both have. A changed default is no difference.

    >>> old = {"file": {"data": "a1"}, "method": {"weight": 1, "levels": None}, "defaults": {"levels": 2}}
    >>> differences(old, {"file": {"data": "b2"}, "method": {"weight": 0.5}, "defaults": {"levels": 3}})
    'weight 1 instead of 0.5, other data'
    """
    shared = old.keys() & new.keys()
    left_alone = {key for key in new["defaults"] if key in old["defaults"] or key not in old["method"]}
    found = []
    for part in sorted(shared & {"method", "reading"}):
        for key in old[part] | new[part]:
            was = old[part].get(key)
            now = new[part].get(key)
            if key not in left_alone and not _same(key, was, now):
                found.append(f"{key} {was} instead of {now}")
    if "inputs" in shared:
        found += _others(old["inputs"], new["inputs"])
    if old.get("file") and new.get("file"):  # a later release may digest more things, but never fewer
        found += _others(old["file"], {key: new["file"].get(key) for key in old["file"]})
    elif "scan" in shared:
        found += _others(old["scan"], new["scan"])
    return ", ".join(found)


def _others(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Name the digests that differ, or that only one side has."""
    return [f"other {key}" for key in old | new if old.get(key) != new.get(key)]


def _same(key: str, was: Any, now: Any) -> bool:
    if was == now:
        return True
    return key == "axis" and type(was) is type(now) is float and abs(was - now) <= AXIS_TOLERANCE_COLUMNS


def digest(*parts: object) -> "hashlib._Hash":
    """Return the SHA-256 of tensors and arrays, and of the `repr` of anything else."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor | np.ndarray):
            found.update(f"{part.dtype}{tuple(part.shape)}".encode())
            for frame in part if part.ndim > 2 else [part]:
                values = frame.numpy(force=True) if isinstance(frame, Tensor) else frame
                found.update(values.tobytes())
        else:
            found.update(repr(part).encode())
    return found


def digest_of_file(path: Path) -> str:
    """Return the SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of_content(content: object) -> str:
    """Return the SHA-256 of nested records, mappings, lists and arrays. Arrays may still be in their files.

    >>> digest_of_content({"gain": np.ones(2000)}) == digest_of_content({"gain": np.arange(2000.0) ** 0})
    True
    """
    found = hashlib.sha256()
    for piece in _pieces(content):
        found.update(piece)
    return found.hexdigest()


def _pieces(content: Any) -> Iterator[bytes]:
    """Yield bytes that tell some content from any other, and are the same in every process."""
    if isinstance(content, np.generic):
        content = content.item()
    if hasattr(content, "shape") and hasattr(content, "__getitem__"):
        shape = tuple(content.shape)
        yield f"array{shape}".encode()
        for index in blocks(shape) if len(shape) > 2 and all(shape) else [()]:
            values = fetch(content, *index)
            yield from _pieces(values.tolist()) if values.dtype == object else [values.tobytes()]
    elif is_dataclass(content) and not isinstance(content, type):
        given = {each.name: getattr(content, each.name) for each in fields(content)}
        yield from _pieces({name: value for name, value in given.items() if value is not None})
    elif isinstance(content, Mapping):
        yield from _pieces(list(content.items()))
    elif isinstance(content, set | frozenset):
        yield from _pieces(sorted(map(digest_of_content, content)))
    elif isinstance(content, list | tuple):
        yield f"list{len(content)}".encode()
        for part in content:
            yield from _pieces(part)
    else:
        yield re.sub(" at 0x[0-9a-fA-F]+", "", f"{content!r},").encode()  # an address differs in each process
