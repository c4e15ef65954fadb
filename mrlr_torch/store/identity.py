"""A run's identity, which ties a checkpoint or a receipt to that run and no other.

An identity has up to five parts, each of which is JSON:

    method    the method's settings, as they were given
    defaults  the value that each setting took if it was not given
    reading   the settings that say how the file is read and cut into frames
    file      digests of the values and of the geometry that the file stores
    scan      digests of a scan in memory, which is all that a script's run has

Nothing that was computed from a file is part of `file`, so every processor gets the same digests.
"""

import hashlib
from typing import Any

import numpy as np
from torch import Tensor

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
    for part in sorted(shared & {"file", "scan"})[:1]:
        found += [f"other {key}" for key in old[part] | new[part] if old[part].get(key) != new[part].get(key)]
    return ", ".join(found)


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
