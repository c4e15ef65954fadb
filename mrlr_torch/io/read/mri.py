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
"""The names under which the usual tools store the coordinates of non-Cartesian samples."""

ALIKE_PEAK_SHARE = 0.5
"""The share of the highest peak that nine in ten readouts reach, if all cross the centre of k-space.

A Cartesian scan's outer lines are a hundred times weaker than its central one.
"""

PEAK_OVER_MEDIAN = 4.0
"""The least ratio of peak to median magnitude, in readouts that cross the centre of k-space."""


def build_mri_scan(tree: Tree, options: ReadOptions, files: ExitStack) -> MRIScan:
    """Read an MRI scan into memory. Options that apply only to X-ray scans are refused."""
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
    """Refuse radial or spiral k-space, where every readout crosses the centre. On a grid only one does."""
    magnitudes = torch.linalg.vector_norm(kspace, dim=1).amax(0)
    evidence = None
    for lines in (magnitudes, magnitudes.T):
        sampled = lines[lines.any(1)]
        if 2 * len(sampled) > len(lines):
            peaks = sampled.amax(1)
            alike = peaks.quantile(0.1) > ALIKE_PEAK_SHARE * peaks.max()
            if alike and peaks.median() > PEAK_OVER_MEDIAN * sampled[sampled > 0].median():
                evidence = f"each of its {len(sampled)} readouts crosses the centre"
    if min(magnitudes.shape) == 1:
        evidence = "all its samples are in one row"
    evidence = next((f"it has the array {key!r}" for key in TRAJECTORIES if key in tree), evidence)
    if evidence:
        raise InputError(
            f"its k-space is not Cartesian: {evidence}, as in a radial or spiral scan; "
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
