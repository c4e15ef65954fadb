"""The formats of X-ray scans. Each only describes what is in a file, as a `Recording`.

A scanner's format is a module in `FORMATS`, with three names:

- `recognises(node)` tells whether a branch or leaf of the file's tree is a scan of this format.
- `describe(node)` returns that scan's `Recording`.
- `DATA` is the path of the measurements within the node, by which `--dataset` may choose the scan.

A file that no format recognises is read as plain arrays. The MRLR paper's files and stacks with an
`image_key` are special cases of those.
"""

from types import ModuleType
from typing import Any

import h5py

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.io.read.formats import (
    cil,
    exchange,
    heltomo,
    keyed,
    nikon,
    nxtomo,
    paper,
    plain,
    rtk,
    skyscan,
    tilt_series,
    xre,
    zeiss,
)
from mrlr_torch.io.read.recording import Recording
from mrlr_torch.io.read.tree import Tree, arrays, walk

FORMATS = (cil, exchange, heltomo, nikon, nxtomo, rtk, skyscan, tilt_series, xre, zeiss)


def describe(tree: Tree, dataset: str | None, angles_given: bool = False) -> Recording:
    """Return the scan in a file, or the one that `dataset` names.

    With angles from the user, the sinogram in one of the paper's files is a bare array like any other.
    """
    if not angles_given and dataset in (None, "sinogram") and paper.recognises(tree):
        return paper.describe(tree)
    scans: dict[str, tuple[ModuleType, Any]] = {}
    for name, node in walk(tree):
        for kind in FORMATS:
            if kind.recognises(node):
                scans[name] = kind, node
    if dataset is not None:
        found = arrays(tree)
        dataset = require_choice("dataset", dataset.strip("/"), [*scans, *found])
        named = {name: scan for name, scan in scans.items() if dataset in (name, f"{name}/{scan[0].DATA}")}
        scans = named or {name: scan for name, scan in scans.items() if _holds(*scan, found[dataset])}
    if not scans:
        return keyed.describe(tree, dataset) or plain.describe(tree, dataset)
    if len(scans) > 1:
        raise InputError(f"it holds several scans: {', '.join(scans)}; choose one with --dataset")
    [(kind, node)] = scans.values()
    recording = kind.describe(node)
    if recording.lacking and recording.lacking[0] == "angles" and not angles_given:
        raise InputError(f"{recording.lacking[1]}; mend that, or give --angles")
    return recording


def _holds(kind: ModuleType, node: Any, array: Any) -> bool:
    """Tell whether `array` is the scan's measurements under another name. NeXus files link them widely."""
    if isinstance(node, h5py.Group):
        return isinstance(array, h5py.Dataset) and node.get(kind.DATA) == array
    return getattr(node, kind.DATA, None) is array
