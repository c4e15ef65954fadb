"""Bring the identity that an older release has stored in a checkpoint or a receipt into today's form.

0.3.0 kept digests of the model and of the reference scans among the method's settings. They knew a
network by its weights, and a file without those that it leads to. They must never change.
"""

from collections.abc import Callable, Mapping
from hashlib import sha256
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mrlr_torch.errors import reading
from mrlr_torch.numerics.blocks import fetch
from mrlr_torch.scan import BaseScan
from mrlr_torch.store.identity import Identity, digest, digest_of_file

SHARP_VIEWS = {"exposure": 0}
"""No release up to 0.3.0 read the exposure that an X-ray file states, so its runs go on without that."""

READ_DIFFERENTLY = (
    " (if the file and the flags are the same, then the release that began the run has read the file "
    "differently, and can still finish it: the checkpoint is unchanged)"
)
"""What the refusal of another release's checkpoint adds, if only the scan differs."""

_INPUTS = ("model", "before", "after")
_DIGITS = 16
_IN_THE_FINGERPRINTED_SCAN = (
    *("window", "stride", "phases", "binning", "axis", "calibrate"),
    *("hardening", "paganin", "energy", "propagation"),
)
"""The settings of an identity's part `reading` that show in the fingerprints of 0.1.0 and 0.2.0."""


def in_todays_form(stored: Identity, inputs: Mapping[str, Any], digest_of: Callable[[Any], str]) -> Identity:
    """Return a stored identity with today's digest for each input that is as 0.3.0 has seen it.

    Args:
        stored: An identity of any release since 0.3.0. One of today's is returned as it is.
        inputs: The value of each setting that takes a file, and is given to the present run.
        digest_of: The function that gives today's digest of such a value.
    """
    if not stored or "inputs" in stored:
        return stored
    digests = {key: stored["method"][key] for key in _INPUTS if stored["method"].get(key)}
    for key in digests.keys() & inputs.keys():
        older_digest = _of_model if key == "model" else _of_reference
        if older_digest(inputs[key]) == digests[key]:
            digests[key] = digest_of(inputs[key])
    method = {key: value for key, value in stored["method"].items() if key not in _INPUTS}
    defaults = stored["defaults"] | (SHARP_VIEWS if "geometry" in stored.get("file", {}) else {})
    return stored | {"method": method, "inputs": digests, "defaults": defaults}


def with_later_settings(earlier: Identity, present: Identity) -> Identity:
    """Return the identity of a run of 0.1.0 or 0.2.0, which had none of the settings that came later."""
    reading = {key: value for key, value in present["reading"].items() if key in _IN_THE_FINGERPRINTED_SCAN}
    return earlier | {"reading": reading, "inputs": {}}


def _of_model(model: Any) -> str:
    network = model.network
    if not hasattr(network, "log_steps"):  # 0.3.0 ran only an `Unrolled`
        return ""
    found = sha256(f"{network!r}{network.residual}{network.normalise}".encode())
    for values in network.state_dict().values():
        found.update(values.flatten().view(torch.uint8).numpy(force=True).tobytes())
    return found.hexdigest()


def _of_reference(source: Any) -> str:
    if isinstance(source, BaseScan):
        contents = [part for parts in source.contents().values() for part in parts]
        return digest(*contents).hexdigest()[:_DIGITS]
    if not isinstance(source, str | PathLike):
        values = fetch(source) if hasattr(source, "shape") else np.asarray(source)
        return digest(values).hexdigest()[:_DIGITS]
    path = Path(source)
    with reading(path):
        if not path.is_dir():
            return digest_of_file(path)[:_DIGITS]
        files = sorted(filter(Path.is_file, path.rglob("*")))
        named = [(each.relative_to(path).parts, digest_of_file(each)) for each in files]
        return digest(named).hexdigest()[:_DIGITS]
