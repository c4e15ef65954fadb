"""Read MRI scans: ISMRMRD, BART's pairs, or the arrays `kspace`, `mask`, `coil_maps` and `reference`."""

import logging
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.io.read import ismrmrd
from mrlr_torch.io.read.containers import open_array
from mrlr_torch.io.read.ismrmrd.grid import OTHER_TRAJECTORY
from mrlr_torch.io.read.kspace import StoredKSpace
from mrlr_torch.io.read.tree import Tree, arrays, pick, whole
from mrlr_torch.scan import MRIScan
from mrlr_torch.scan.espirit import espirit
from mrlr_torch.scan.mri import require_fitting_mask
from mrlr_torch.store.identity import digest

log = logging.getLogger(__name__)

TRAJECTORIES = ("traj", "trajectory", "ktraj", "coord", "coords")
"""The names under which the usual tools store the coordinates of non-Cartesian samples."""

FASTMRI_HEADER = "ismrmrd_header"
"""The array that marks a file of the fastMRI collection, in which the first axis of `kspace` is the slice."""

ALIKE_PEAK_SHARE = 0.5
"""The share of the highest peak that nine in ten readouts reach, if all cross the centre of k-space.

A Cartesian scan's outer lines are a hundred times weaker than its central one.
"""

PEAK_OVER_MEDIAN = 4.0
"""The least ratio of peak to median magnitude, in readouts that cross the centre of k-space."""

CENTRAL_POWER_SHARE = 0.75
"""An axis of k-space has more than this share of the power in its middle quarter. One of coils has not."""

MOST_AMBIGUOUS_SHARE = 0.15
"""Estimated maps get a warning if more than this share of the signal's power would need a second set.

Beyond it, the maps of simulated scans missed over a tenth of the coil images' norm.
"""


def is_mri(tree: Tree, options: ReadOptions) -> bool:
    """Tell whether a file holds an MRI scan: ISMRMRD, `kspace`, or a complex array that `dataset` names."""
    if "kspace" in tree or ismrmrd.scans_in(tree):
        return True
    if options.dataset is None:
        return False
    named = arrays(tree).get(options.dataset.strip("/"))
    return options.coil_maps is not None or (named is not None and np.iscomplexobj(named))


def build_mri_scan(tree: Tree, options: ReadOptions, files: ExitStack) -> MRIScan:
    """Read an MRI scan into memory. Options that apply only to X-ray scans are refused."""
    for option in fields(options):
        value = getattr(options, option.name)
        if option.name not in ("coil_maps", "dataset", "corrections") and value is not option.default:
            raise InputError(f"this is an MRI scan, to which {option.name} does not apply")
    maps = _given_maps(tree, options, files)
    if "kspace" not in tree and ismrmrd.scans_in(tree):
        stored = ismrmrd.read(tree, options.dataset)
    else:
        stored = _named_arrays(tree, options.dataset)
    if maps is None:
        _require_coils_second(stored.kspace)
    _require_cartesian(tree, stored.kspace)
    digests = {"data": stored.digest, "coil_maps": digest(maps).hexdigest()}
    reference = _tensor(tree["reference"], np.complex64) if "reference" in tree else None
    notes = dict(stored.notes)
    if maps is None and stored.kspace.shape[1] == 1:
        maps = torch.ones_like(stored.kspace[0])
    elif maps is None:
        if FASTMRI_HEADER in tree and len(stored.kspace) > 1:
            raise InputError(
                f"it is a fastMRI file, whose {len(stored.kspace)} slices are no frames and share no coil "
                "maps; save one slice as kspace (1, coils, H, W)"
            )
        maps, notes["coil maps"] = _estimated_maps(stored)
        if reference is not None:
            log.warning(
                "the reference is not used, since estimated coil maps give the image a phase and a shading "
                "of their own; give the true maps with --coil-maps to score against it"
            )
            reference = None
    scan = MRIScan(
        kspace=stored.kspace,
        mask=stored.mask,
        coil_maps=maps,
        reference=reference,
        metadata=stored.metadata,
        notes=tuple(notes.items()),
        file_digests=digests,
    )
    for note in notes.values():
        log.info("%s", note)
    return scan if stored.whitener is None else _whitened(scan, stored.whitener)


def _named_arrays(tree: Tree, name: str | None) -> StoredKSpace:
    """Return the array `kspace`, or the one of that `name`, with its mask."""
    kspace = _tensor(pick(tree, name or "kspace"), np.complex64)
    if kspace.ndim != 4:
        raise InputError(f"kspace has shape {tuple(kspace.shape)}, but it must be (T, coils, H, W)")
    mask = _mask(_tensor(tree["mask"], bool), kspace) if "mask" in tree else (kspace != 0).any(1)
    return StoredKSpace(kspace, mask, digest(kspace, mask).hexdigest(), {"format": "MRI k-space"})


def _given_maps(tree: Tree, options: ReadOptions, files: ExitStack) -> Tensor | None:
    """Return the coil maps of the option or else of the file, or None if there are none."""
    if options.coil_maps is not None:
        maps = _tensor(open_array(options.coil_maps, "coil_maps", files), np.complex64)
    elif "coil_maps" in tree:
        maps = _tensor(tree["coil_maps"], np.complex64)
    else:
        return None
    return maps.squeeze(0) if maps.ndim == 4 else maps


def _estimated_maps(stored: StoredKSpace) -> tuple[Tensor, str]:
    """Return ESPIRiT's coil maps, and a note that says where they come from."""
    require_fitting_mask(stored.mask, stored.kspace)
    kspace, mask = stored.calibration or (stored.kspace, stored.mask)
    estimate = espirit(kspace, mask, stored.whitener)
    if estimate.ambiguous_share > MOST_AMBIGUOUS_SHARE:
        log.warning(
            "the estimated coil maps are ambiguous for %.0f%% of the signal, so the image may have ghosts: "
            "the body is wider than the field of view, or it changes between the frames that share the "
            "centre of k-space; give better maps with --coil-maps",
            100 * estimate.ambiguous_share,
        )
    rows, columns = estimate.region
    source = "the calibration scan" if stored.calibration else "the mean over time"
    note = f"estimated the coil maps by ESPIRiT, from the central {rows} × {columns} samples of {source}"
    return estimate.maps, note


def _whitened(scan: MRIScan, whitener: Tensor) -> MRIScan:
    """Return the scan with its coils mixed by a matrix, which overwrites its k-space. The image stays."""
    whitener = whitener.to(scan.kspace)
    for frame in scan.kspace:
        frame.copy_(torch.tensordot(whitener, frame, 1))
    return replace(scan, coil_maps=torch.tensordot(whitener, scan.coil_maps, 1))


def _require_coils_second(kspace: Tensor) -> None:
    """Refuse k-space whose axis of coils is longer than a side of the image, and peaks as frequencies do."""
    _, coils, height, width = kspace.shape
    if coils <= min(height, width):
        return
    power = torch.linalg.vector_norm(kspace, dim=(0, 2, 3)).square()
    middle = power[3 * coils // 8 : 5 * coils // 8 + 1]
    if middle.sum() > CENTRAL_POWER_SHARE * power.sum():
        raise InputError(
            f"kspace has shape {tuple(kspace.shape)}, which must be (T, coils, H, W), but its second axis "
            "peaks in the middle, as one of k-space does; reorder the axes"
        )


def _require_cartesian(tree: Tree, kspace: Tensor) -> None:
    """Refuse radial or spiral k-space, where every readout crosses the centre. On a grid only one does.

    A header that says Cartesian proves nothing, since research sequences leave it at that.
    """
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
            f"its k-space is not Cartesian: {evidence}, as in a radial or spiral scan; {OTHER_TRAJECTORY}"
        )


def _tensor(array: Any, dtype: type) -> Tensor:
    values = whole(array)
    if values.dtype.names == ("real", "imag"):  # as ISMRMRD stores complex arrays
        values = values["real"] + 1j * values["imag"]
    return torch.from_numpy(np.array(values, dtype=dtype, order="C"))


def _mask(mask: Tensor, kspace: Tensor) -> Tensor:
    """Restore the axis of length 1 that a mask of whole lines loses in MATLAB."""
    frames, _, height, width = kspace.shape
    if mask.shape in ((frames, height), (frames, width)):
        mask = mask[:, None] if mask.shape[1] == width else mask[..., None]
        if height == width:
            raise InputError("the mask could mark rows or columns; give it as (T, H, 1) or (T, 1, W)")
    return mask.squeeze(1) if mask.ndim == 4 else mask
