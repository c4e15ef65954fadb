"""Read MRI scans: the arrays `kspace`, `mask`, `coil_maps` and `reference`, or BART's pairs."""

from contextlib import ExitStack
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read.containers import open_array
from mrlr_torch.io.read.tree import Tree, pick, whole
from mrlr_torch.scan import MRIScan

TRAJECTORIES = ("traj", "trajectory", "ktraj", "coord", "coords")
"""The usual tools store the places of non-Cartesian samples under these names."""

ALIKE = 0.5
"""Readouts that all cross the centre are alike: nine in ten reach this share of the strongest.

A Cartesian scan's outer lines are a hundred times weaker than its central one.
"""

PEAKED = 4.0
"""Readouts that cross the centre peak at this multiple of their median, at least."""


def build_mri_scan(tree: Tree, options: ReadOptions, files: ExitStack) -> MRIScan:
    for option in fields(options):
        value = getattr(options, option.name)
        if option.name not in ("coil_maps", "dataset", "corrections") and value is not option.default:
            raise InputError(f"this is an MRI scan, to which {option.name} does not apply")
    kspace = _tensor(pick(tree, options.dataset or "kspace"), np.complex64)
    if kspace.ndim != 4:
        raise InputError(f"kspace has shape {tuple(kspace.shape)}, but it must be (T, coils, H, W)")
    _require_cartesian(tree, kspace)
    if options.coil_maps is not None:
        maps = _tensor(open_array(options.coil_maps, "coil_maps", files), np.complex64)
    elif "coil_maps" in tree:
        maps = _tensor(tree["coil_maps"], np.complex64)
    elif kspace.shape[1] == 1:
        maps = torch.ones_like(kspace[0])
    else:
        raise InputError(f"it has {kspace.shape[1]} coils but no sensitivities; give them with --coil-maps")
    return MRIScan(
        kspace=kspace,
        mask=_mask(_tensor(tree["mask"], bool), kspace) if "mask" in tree else (kspace != 0).any(1),
        coil_maps=maps.squeeze(0) if maps.ndim == 4 else maps,
        reference=_tensor(tree["reference"], np.complex64) if "reference" in tree else None,
        metadata={"format": "MRI k-space"},
    )


def _require_cartesian(tree: Tree, kspace: Tensor) -> None:
    """On a grid only one line crosses the centre of k-space, but every radial or spiral readout does."""
    magnitudes = torch.linalg.vector_norm(kspace, dim=1).amax(0)
    sign = None
    for lines in (magnitudes, magnitudes.T):
        sampled = lines[lines.any(1)]
        if 2 * len(sampled) > len(lines):
            peaks = sampled.amax(1)
            if (
                peaks.quantile(0.1) > ALIKE * peaks.max()
                and peaks.median() > PEAKED * sampled[sampled > 0].median()
            ):
                sign = f"each of its {len(sampled)} readouts crosses the centre"
    if min(magnitudes.shape) == 1:
        sign = "all its samples are in one row"
    sign = next((f"it has the array {key!r}" for key in TRAJECTORIES if key in tree), sign)
    if sign:
        raise InputError(
            f"its k-space is not Cartesian: {sign}, as in a radial or spiral scan; "
            "reconstruct it from Python, as an OperatorScan with a non-uniform FFT"
        )


def _tensor(array: Any, dtype: type) -> Tensor:
    return torch.from_numpy(np.array(whole(array), dtype=dtype, order="C"))


def _mask(mask: Tensor, kspace: Tensor) -> Tensor:
    """Restore the axis of length 1 that a mask of whole lines loses in MATLAB."""
    frames, _, height, width = kspace.shape
    if mask.shape in ((frames, height), (frames, width)):
        mask = mask[:, None] if mask.shape[1] == width else mask[..., None]
        if height == width:
            raise InputError("the mask could mark rows or columns; give it as (T, H, 1) or (T, 1, W)")
    return mask.squeeze(1) if mask.ndim == 4 else mask
