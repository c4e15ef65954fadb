"""Fill in the settings that depend on the scan, unless the user gives them."""

from dataclasses import replace
from typing import Any

import torch

from mrlr_torch.methods.catalogue import CATALOGUE, DEFAULT_METHODS, RIVALS, WEIGHTED_METHODS
from mrlr_torch.methods.settings import Method
from mrlr_torch.priors.named import SPAN
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.solvers.loop import TOLERANCES

SMALL_PATCH = {2: 8, 3: 4}
"""Small patches of an image or a volume have this side."""

LARGE_PATCH = {2: 64, 3: 8}
"""X-ray scans want patches with this side, by their number of axes, since streaks cross the whole image."""

ALIASED_SHIFTS = 4
"""Aliasing in MRI is like noise, and wants small patches. Shifts hide their borders."""


def with_defaults(method: Method, scan: ScanInfo) -> Method:
    """Fill in all but the weights."""
    usual = DEFAULT_METHODS if method.weight == "auto" else WEIGHTED_METHODS
    name = usual[scan.modality] if method.name == "auto" else method.name
    if model := method.model:
        name = model.first_method(method.name)
        model = model.tried_on(scan.sequence_shape, scan.dtype)
    entry = CATALOGUE[name]
    aliased = scan.modality == "MRI"
    small = entry.small_patches or aliased
    own = {key: default for key, (default, _) in entry.parameters.items() if getattr(method, key) is None}
    return replace(
        method,
        **own,
        name=name,
        model=model,
        levels=method.levels or entry.levels or (1 if small else 2),
        patch=method.patch or (SMALL_PATCH if small else LARGE_PATCH)[len(scan.sequence_shape) - 1],
        shifts=method.shifts or (ALIASED_SHIFTS if aliased else 1),
        span=method.span or SPAN,
        periodic=scan.periodic if method.periodic is None else method.periodic,
        tolerance=TOLERANCES[method.stop] if method.tolerance is None else method.tolerance,
    )


def rival(method: Method, scan: ScanInfo) -> str | None:
    """Return the method that `auto` tries besides the default. A weight that is given settles the method."""
    settled = method.model or method.weight != "auto" or method.time_weight is not None
    return None if method.name != "auto" or settled else RIVALS.get(scan.modality)


def in_own_units(method: Method, scan: ScanInfo) -> Method:
    """Apply `weight_scale`. Weights scale as the image does."""
    if method.weight_scale is None:
        return method
    factor = method.weight_scale * scan.pixel_size
    scaled: dict[str, Any] = {
        key: (torch.tensor(value, dtype=torch.float64) / factor).tolist()
        for key in CATALOGUE[method.name].weights
        if (value := getattr(method, key)) not in (None, "auto")
    }
    return replace(method, weight_scale=None, **scaled)
