"""Recognise the run that 0.1.0 or 0.2.0 has left a checkpoint or a receipt of.

Both knew a run by the scan as it was loaded, which processors round differently. 0.1.0 kept digests of it.
0.2.0 also kept a sketch: a few random projections, each of which moves by about the norm of any change.
The numbers here are those of the releases, and must never change.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mrlr_torch.scan import Scan
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.store.identity import Identity, digest

Fingerprint = dict[str, Any]

PROJECTIONS = 6
"""A sketch has this many random projections."""

LAST_PLACES = 20_000
"""This many neighbouring floats on either side of a found axis are tried, which takes half a second."""

FOUND_PHASE = 100
"""A phase that was found, and the frames' weights, may move this many times as far as a sketch allows.

That is under a thousandth of a cycle. Its search is ill-conditioned, so processors differ by some 3e-5.
"""

_AXIS_ENTRY = PROJECTIONS + 3  # after the angles' shape and sketch, and the digests of the order and the beam
_GROUPS = ("data", "geometry", "coil_maps")
_LEFT_ALONE = {
    "method": "auto",
    "wavelet": "db3",
    "levels": None,
    "patch": "None",
    "shifts": None,
    "span": None,
    "isotropic": True,
    "solver": "pdhg",
    "iterations": 1000,
    "stop": "residual",
    "tolerance": None,
}


def identity_of(old: Fingerprint, volume: bool = False) -> Identity:
    """Return a fingerprint's settings in today's form. 0.1.0 stored no defaults, and corrected nothing."""
    given = {
        key: old[key] for key in old if key not in (*_GROUPS, "pieces", "defaults", "sketches", "version")
    }
    if "defaults" in old:
        return {"method": given, "defaults": old["defaults"]}
    mri = "coil_maps" in old
    name = old["method"]
    if name == "auto":
        name = "mrlr-llr" if mri else "mrlr"
    small = mri or name in ("llr", "mrlr-llr")
    uncorrected = {"corrections": "none"}
    came_to: dict[str, Any] = _LEFT_ALONE | {
        "method": name,
        "levels": 3 if name == "lps" else 1 if small else 2,
        "patch": (4 if small else 8) if volume else (8 if small else 64),
        "shifts": 4 if mri else 1,
        "span": 64,
        "tolerance": 4e-3 if old["stop"] == "residual" else 5e-4,
    }
    defaults = {key: came_to[key] for key, value in _LEFT_ALONE.items() if old[key] == value}
    return {"method": given | uncorrected, "defaults": defaults | uncorrected}


def other_contents(old: Fingerprint, scan: Any) -> list[str]:
    """Return the groups of a loaded scan's contents that are not those of the fingerprint."""
    if "pieces" in old:
        return _other_views(old, scan) if isinstance(scan, FramedViews) else ["data"]
    scans = [scan.read(scan.geometry) if isinstance(scan, FramedViews) else scan]
    if isinstance(scans[0], Scan) and scans[0].ray_weights is None:  # frames kept the weights of unused views
        scans.append(replace(scans[0], ray_weights=torch.ones(())))
    found = (
        [group for group in _GROUPS if not _is_same(old, group, each.contents().get(group))] for each in scans
    )
    return min(found, key=len)


def allowing_for_found_phase(old: Fingerprint) -> Fingerprint:
    """Return the fingerprint with more play in each group's last sketch: that of the weights or the phase."""

    def widened(entries: list[Any]) -> list[Any]:
        last = (e if isinstance(e, str) else [e[0], FOUND_PHASE * e[1]] for e in entries[-PROJECTIONS:])
        return [*entries[:-PROJECTIONS], *last]

    sketches = {group: widened(entries) for group, entries in old["sketches"].items()}
    return old | {"sketches": sketches}


def found_axis(old: Fingerprint) -> float | None:
    """Return the offset of the axis that 0.2.0 has found. One that somebody stated has few digits."""
    entries = old.get("sketches", {}).get("geometry", ())
    if len(entries) <= _AXIS_ENTRY or round(offset := entries[_AXIS_ENTRY][0], 6) == round(offset, 3):
        return None
    return offset


def _other_views(old: Fingerprint, scan: FramedViews) -> list[str]:
    """A run in pieces sketched its views as they lay in the file, with 0 for those that have no ray left."""
    views = scan.views
    numbers = scan.frames.padded()[0]
    beam = scan.geometry.contents()
    values = _sketch(block.values * views.seen[block.numbers, None, None] for block in views.blocks())
    data = [*values, *_sketch(block.weights for block in views.blocks())]
    phase = [torch.from_numpy(views.phase[numbers])] if scan.periodic and views.phase is not None else []
    geometry = torch.from_numpy(beam.pop("angles_rad")), torch.from_numpy(numbers), beam, *phase
    same = {"data": _agree(old["sketches"]["data"], data), "geometry": _is_same(old, "geometry", geometry)}
    return [group for group in same if not same[group]]


def _is_same(old: Fingerprint, group: str, parts: tuple | None) -> bool:
    if parts is None or group not in old:
        return parts is None and group not in old
    if "sketches" in old and _agree(
        old["sketches"][group], [each for part in parts for each in _entries(part)]
    ):
        return True
    *views, beam = parts
    if not isinstance(beam, dict):
        return digest(*parts).hexdigest() == old[group]
    start = digest(*views)
    offset = beam["axis_offset_bins"]
    step = math.ulp(offset + (beam["bins"] - 1) / 2)  # it was found as a column
    for places in sorted(range(-LAST_PLACES, LAST_PLACES + 1), key=abs):
        trial = start.copy()
        trial.update(repr(beam | {"axis_offset_bins": offset + places * step}).encode())
        if trial.hexdigest() == old[group]:
            return True
    return False


def _entries(part: object) -> Iterator[str | float]:
    if isinstance(part, dict) and "axis_offset_bins" in part:
        yield from (digest(part | {"axis_offset_bins": None}).hexdigest(), part["axis_offset_bins"])
    elif isinstance(part, Tensor) and (part.is_floating_point() or part.is_complex()):
        yield f"{part.dtype}{tuple(part.shape)}"
        yield from _sketch(np.atleast_1d(frame.numpy(force=True)) for frame in part)
    else:
        yield digest(part).hexdigest()


def _sketch(arrays: Iterable[NDArray]) -> list[float]:
    random = np.random.RandomState(0)  # its stream never changes
    along = None
    sums = np.zeros(PROJECTIONS)
    for values in arrays:
        lines = np.ascontiguousarray(values).reshape(-1, values.shape[-1]).view(values.real.dtype)
        along = random.standard_normal((lines.shape[1], PROJECTIONS)) if along is None else along
        sums += (random.standard_normal((len(lines), PROJECTIONS)) * (lines @ along)).sum(0)
    return sums.tolist()


def _agree(old: list[Any], new: list[Any]) -> bool:
    """A stored entry is text that has to be the same, or a number with how far it may move."""
    return len(old) == len(new) and all(
        a == b if str in (type(a), type(b)) else abs(a[0] - b) <= a[1] for a, b in zip(old, new, strict=True)
    )
