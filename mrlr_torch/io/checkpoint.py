"""The progress of a run on disk, with a fingerprint of what the run is for."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch import __version__
from mrlr_torch.errors import InputError
from mrlr_torch.io.atomic import atomic_write
from mrlr_torch.io.errors import reading
from mrlr_torch.methods import Method
from mrlr_torch.scan import MRIScan, Scan

FORMAT_VERSION = 1

Fingerprint = dict[str, Any]


def fingerprint(scan: Scan | MRIScan, method: Method) -> Fingerprint:
    """All that decides a result, as JSON holds it. The reference and the file's name do not."""
    if isinstance(scan, MRIScan):
        marks = {"data": _digest(scan.kspace, scan.mask), "coil_maps": _digest(scan.coil_maps)}
    else:
        beam = asdict(scan.geometry)
        marks = {
            "data": _digest(scan.sinogram, scan.ray_weights),
            "geometry": _digest(torch.from_numpy(beam.pop("angles_rad")), scan.acquisition_order(), beam),
        }
    settings = asdict(method) | {"patch": repr(method.patch)}  # JSON would make a list of a tuple
    return json.loads(
        json.dumps({**marks, "method": settings.pop("name"), **settings, "version": __version__})
    )


def differences(old: Fingerprint, new: Fingerprint) -> str:
    """What is not the same in both, for a message; empty if they match.

    >>> differences({"data": "a1", "weight": 1, "levels": 2}, {"data": "b2", "weight": 0.5, "levels": 2})
    'other data, weight 1 instead of 0.5'
    """
    return ", ".join(
        f"other {key}"
        if key in ("data", "geometry", "coil_maps")
        else f"{key} {was} instead of {new.get(key)}"
        for key in old | new
        if (was := old.get(key)) != new.get(key)
    )


def write_checkpoint(path: Path, snapshot: Mapping[str, Tensor], made_for: Fingerprint) -> None:
    """Replace the checkpoint atomically, so that the older one stays if this fails."""
    arrays: dict[str, Any] = {f"state/{key}": value.numpy(force=True) for key, value in snapshot.items()}
    header = {"format_version": FORMAT_VERSION, "fingerprint": made_for, "arrays": list(snapshot)}
    with atomic_write(path, overwrite=True) as draft, draft.open("wb") as file:
        np.savez(file, header=json.dumps(header), **arrays)


def read_checkpoint(path: Path, made_for: Fingerprint) -> dict[str, Tensor]:
    """The snapshot in a checkpoint, on the CPU. A damaged one, or one of another run, is refused."""
    with reading(path), path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if "header" not in archive:
            raise InputError("this is not a checkpoint written by mrlr")
        header = json.loads(archive["header"].item())
        if (version := header["format_version"]) != FORMAT_VERSION:
            raise InputError(f"its format version is {version}, but this mrlr-torch reads {FORMAT_VERSION}")
        if changed := differences(header["fingerprint"], made_for):
            raise InputError(f"it was made with {changed}")
        return {key: torch.from_numpy(archive[f"state/{key}"]) for key in header["arrays"]}


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            digest.update(f"{part.dtype}{tuple(part.shape)}".encode())
            for frame in part:
                digest.update(frame.numpy(force=True).tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()
