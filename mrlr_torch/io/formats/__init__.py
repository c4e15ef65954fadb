"""The layouts of X-ray scans. Each only describes what is in a file, as a `Recording`.

A scanner's format is a module with `recognises(node)`, `describe(node)`, and `DATA`, the path
of the measurements within the node. Whatever none of them recognises is read as plain arrays.
"""

from mrlr_torch.errors import InputError, require_choice
from mrlr_torch.io.formats import cil, exchange, heltomo, nxtomo, plain
from mrlr_torch.io.recording import Recording
from mrlr_torch.io.tree import Tree, arrays, walk

_FORMATS = (cil, exchange, heltomo, nxtomo)


def describe(tree: Tree, dataset: str | None) -> Recording:
    """The scan in a file, or the one that `dataset` names."""
    scans = {name: (kind, node) for name, node in walk(tree) for kind in _FORMATS if kind.recognises(node)}
    if dataset is not None:
        dataset = require_choice("dataset", dataset.strip("/"), [*scans, *arrays(tree)])
        scans = {name: scan for name, scan in scans.items() if dataset in (name, f"{name}/{scan[0].DATA}")}
    if not scans:
        return plain.describe(tree, dataset)
    if len(scans) > 1:
        raise InputError(f"it holds several scans: {', '.join(scans)}; choose one with --dataset")
    [(kind, node)] = scans.values()
    return kind.describe(node)
