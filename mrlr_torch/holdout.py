"""Split a scan into measurements to reconstruct from, and measurements to predict."""

from dataclasses import replace
from hashlib import sha256

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.scan import MRIScan, Scan

ONE_IN = 7


def hold_out(scan: Scan | MRIScan) -> tuple[Scan | MRIScan, Scan | MRIScan] | None:
    """Two scans that share no measurement, the second with a seventh of them. None if there are too few."""
    return _split_lines(scan) if isinstance(scan, MRIScan) else _split_views(scan)


def _draw(count: int) -> Tensor:
    """True for one of each `ONE_IN` neighbours, at random so that no sampling pattern resonates with it."""
    runs = max(1, count // ONE_IN)
    places = (np.arange(runs) + np.random.default_rng(0).random(runs)) * count / runs
    return torch.zeros(count, dtype=torch.bool).index_fill_(0, torch.from_numpy(places).long(), True)


def _identity(scan: Scan) -> Tensor:
    """`(T, views)`: equal numbers for the copies of a view that overlapping frames share.

    Windows that were cut before the file was written have no `view_index`, so there content decides.
    """
    if scan.view_index is not None:
        return scan.acquisition_order()
    numbers: dict[tuple[float, bytes], int] = {}
    views = zip(scan.geometry.angles_rad.ravel(), scan.sinogram.flatten(0, 1), strict=True)
    names = ((angle, sha256(view.cpu().numpy().tobytes()).digest()) for angle, view in views)
    return torch.tensor([numbers.setdefault(name, len(numbers)) for name in names]).view(
        scan.geometry.frames, -1
    )


def _split_views(scan: Scan) -> tuple[Scan, Scan] | None:
    identity, measured = _identity(scan), scan.measured_views()
    candidates = identity[measured].unique()
    if len(candidates) < 4:
        return None
    held = torch.isin(identity, candidates[_draw(len(candidates))]).to(scan.sinogram)
    held = held.view(*held.shape, *[1] * (scan.sinogram.ndim - 2))
    weights = 1 if scan.ray_weights is None else scan.ray_weights
    return replace(scan, ray_weights=weights * (1 - held)), replace(scan, ray_weights=weights * held)


def _split_lines(scan: MRIScan) -> tuple[MRIScan, MRIScan] | None:
    mask = scan.mask.bool()
    for axis in (1, 2):  # a readout is held out whole
        if mask.narrow(axis, 0, 1).expand_as(mask).equal(mask):
            mask = mask.narrow(axis, 0, 1)
            break
    varying = mask & ~mask.all(0)  # what every frame samples is the centre, which none can do without
    candidates = varying if varying.any() else mask
    if (count := int(candidates.sum())) < 4:
        return None
    held = torch.zeros_like(mask).masked_scatter_(candidates, _draw(count).to(mask.device))
    return replace(scan, mask=mask & ~held), replace(scan, mask=held)
