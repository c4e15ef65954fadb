"""Fingerprints of 0.1.0, in its checkpoints and receipts. They do not say what its defaults came to."""

import math
from typing import Any

from mrlr_torch.jobs.fingerprint import Fingerprint, hashed
from mrlr_torch.scan import BaseScan

LAST_PLACES = 20_000
"""How many neighbouring floats on either side of a found axis are tried. That takes half a second."""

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
_UNCORRECTED = {"corrections": "none"}


def is_released(stored: Fingerprint) -> bool:
    """Whether it is from 0.1.0, which read files without any correction."""
    return "defaults" not in stored


def upgrade(old: Fingerprint, scan: BaseScan) -> Fingerprint:
    """The fingerprint in today's form. The numbers are those of 0.1.0, and must never change."""
    if not is_released(old):
        return old
    mri, volume = "coil_maps" in old, len(scan.sequence_shape) == 4
    name = old["method"] if old["method"] != "auto" else "mrlr-llr" if mri else "mrlr"
    small = mri or name in ("llr", "mrlr-llr")
    came_to: dict[str, Any] = _LEFT_ALONE | {
        "method": name,
        "levels": 3 if name == "lps" else 1 if small else 2,
        "patch": (4 if small else 8) if volume else (8 if small else 64),
        "shifts": 4 if mri else 1,
        "span": 64,
        "tolerance": 4e-3 if old["stop"] == "residual" else 5e-4,
    }
    defaults = {key: came_to[key] for key, value in _LEFT_ALONE.items() if old[key] == value}
    settings = {key: value for key, value in old.items() if key != "version"}
    if not mri:
        settings["geometry"] = _as_rounded_here(old["geometry"], scan)
    return settings | _UNCORRECTED | {"defaults": defaults | _UNCORRECTED}


def _as_rounded_here(digest: str, scan: BaseScan) -> str:
    """The digest of the scan's geometry, if the stored one is of an axis that differs only by rounding."""
    *views, beam = parts = scan.contents().get("geometry", (None,))
    if not isinstance(beam, dict):
        return digest
    start, offset = hashed(*views), beam["axis_offset_bins"]
    step = math.ulp(offset + (beam["bins"] - 1) / 2)  # it was found as a column
    for places in sorted(range(-LAST_PLACES, LAST_PLACES + 1), key=abs):
        trial = start.copy()
        trial.update(repr(beam | {"axis_offset_bins": offset + places * step}).encode())
        if trial.hexdigest() == digest:
            return hashed(*parts).hexdigest()
    return digest
