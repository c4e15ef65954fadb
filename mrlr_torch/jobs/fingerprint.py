"""What a run is for, so that a checkpoint or a batch's receipt serves that run and no other.

A fingerprint is JSON: a digest of each group of the scan's contents, under `sketches` what recognises the
group in spite of rounding, the method's settings as they were given, and under `defaults` what each
setting that was left alone came to.
"""

import hashlib
import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from torch import Tensor

from mrlr_torch.jobs.options import OPTIONS
from mrlr_torch.jobs.sketch import Entry, Sketch, agree
from mrlr_torch.methods import Method
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.scan import BaseScan

Fingerprint = dict[str, Any]

_DIGESTS = ("data", "geometry", "coil_maps")

AXIS_PLAY = 0.01
"""Bins. Processors break ties between equally near views differently, which moves a found axis this far."""


def fingerprint(scan: BaseScan, method: Method) -> Fingerprint:
    """All that decides a result. The reference, the file's name and the package's version do not."""
    contents = scan.contents().items()
    digests = {group: hashed(*parts).hexdigest() for group, parts in contents}
    sketches = {group: [entry for part in parts for entry in _entries(part)] for group, parts in contents}
    given, usual, filled = _settings(method), _settings(Method()), with_defaults(method, scan).by_key()
    defaults = {key: filled.get(key) for key in given if given[key] == usual[key]}
    return digests | given | {"defaults": defaults, "sketches": sketches}


def differences(old: Fingerprint, new: Fingerprint) -> str:
    """What is not the same in both, for a message; empty if they match. Defaults may have changed.

    >>> old = {"data": "a1", "weight": 1, "levels": 2, "defaults": {"levels": 2}}
    >>> differences(old, {"data": "b2", "weight": 0.5, "levels": 3, "defaults": {"levels": 3}})
    'other data, weight 1 instead of 0.5'
    """
    left_alone = {key for key in new["defaults"] if key in old["defaults"] or key not in old}
    before, now = old.get("sketches", {}), new.get("sketches", {})
    alike = {key for key in before.keys() & now.keys() if agree(before[key], now[key])}
    return ", ".join(
        f"other {key}" if key in _DIGESTS else f"{key} {was} instead of {new.get(key)}"
        for key in old | new
        if key not in {*left_alone, *alike, "defaults", "sketches"} and (was := old.get(key)) != new.get(key)
    )


def as_it_was(method: Method, old: Fingerprint) -> Method:
    """The method with the defaults of the run that has this fingerprint."""
    return replace(method, **{OPTIONS[key].field.name: value for key, value in old["defaults"].items()})


def _settings(method: Method) -> dict[str, Any]:
    settings = asdict(method) | {"patch": repr(method.patch)}  # JSON would make a list of a tuple
    return json.loads(json.dumps({"method": settings.pop("name"), **settings}))


def _entries(part: object) -> list[Entry]:
    if isinstance(part, Sketch):
        return part.entries()
    if isinstance(part, dict) and "axis_offset_bins" in part:
        others = hashed(part | {"axis_offset_bins": None}).hexdigest()
        return [others, [float(part["axis_offset_bins"]), AXIS_PLAY]]
    if isinstance(part, Tensor) and (part.is_floating_point() or part.is_complex()):
        sketch = Sketch()
        for frame in part:
            sketch.update(np.atleast_1d(frame.numpy(force=True)))
        return [f"{part.dtype}{tuple(part.shape)}", *sketch.entries()]
    return [hashed(part).hexdigest()]


def hashed(*parts: object) -> "hashlib._Hash":
    """The SHA-256 of tensors, and of the `repr` of anything else."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(f"{part.dtype}{tuple(part.shape)}".encode())
            for frame in part:
                digest.update(frame.numpy(force=True).tobytes())
        else:
            digest.update(repr(part).encode())
    return digest
