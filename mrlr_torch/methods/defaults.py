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
"""The side of a small patch in pixels, by the number of axes of a frame."""

LARGE_PATCH = {2: 64, 3: 8}
"""The side of a patch for X-ray scans, whose streak artefacts cross the whole image."""

ALIASED_SHIFTS = 4
"""The shifted patch grids for MRI. Its aliasing wants small patches, whose borders the shifts hide."""


def with_defaults(method: Method, scan: ScanInfo) -> Method:
    """Return the method with all its settings filled in for this scan, except the weights."""
    usual = DEFAULT_METHODS if method.weight == "auto" else WEIGHTED_METHODS
    name = usual[scan.modality] if method.name == "auto" else method.name
    model = method.model
    if model is not None:
        name = model.first_method(method.name)
        model = model.tried_on(scan)
    if method.prior is not None:
        given = {
            key: value for key, value in method.prior.given.items() if getattr(method, key) in (None, "auto")
        }
        method = replace(method, prior=method.prior.for_shape(scan.sequence_shape), **given)
    entry = CATALOGUE[name] if method.prior is None else method.entry
    aliased = scan.modality == "MRI"
    small = entry.small_patches or aliased
    own = {key: default for key, (default, _) in entry.parameters.items() if getattr(method, key) is None}
    patches = SMALL_PATCH if small else LARGE_PATCH
    return replace(
        method,
        **own,
        name=name,
        model=model,
        levels=method.levels or entry.levels or (1 if small else 2),
        patch=method.patch or patches[len(scan.sequence_shape) - 1],
        shifts=method.shifts or (ALIASED_SHIFTS if aliased else 1),
        span=method.span or SPAN,
        periodic=scan.periodic if method.periodic is None else method.periodic,
        tolerance=TOLERANCES[method.stop] if method.tolerance is None else method.tolerance,
    )


def rival(method: Method, scan: ScanInfo) -> str | None:
    """Return the method that `auto` tries besides the default. A weight that is given settles the method."""
    settled = method.model or method.weight != "auto" or method.time_weight is not None
    return None if method.name not in ("auto", "best") or settled else RIVALS.get(scan.modality)


def in_own_units(method: Method, scan: ScanInfo) -> Method:
    """Return the method with `weight_scale` applied to its weights, which scale as the image does."""
    if method.weight_scale is None:
        return method
    factor = method.weight_scale * scan.pixel_size
    scaled: dict[str, Any] = {
        key: (torch.tensor(value, dtype=torch.float64) / factor).tolist()
        for key in method.entry.weights
        if (value := getattr(method, key)) not in (None, "auto")
    }
    return replace(method, weight_scale=None, **scaled)
