"""Each method's error with its defaults and automatic weights."""

from argparse import Namespace
from typing import Any

from common import outside_scan, public_scans, run_parts, scored

import mrlr_torch as mrlr

METHODS = ["motion", "mrlr-tv", "tv", "mrlr", "ftvnnr", "llr", "lps", "fbp"]

PHANTOMS = ["phantom-one-turn,size=128", "phantom-eight-turns,size=128"]

PAPER_FRAMES = {"simulated": (19, 11), "multi_turn": (23, 22)}
"""The window and the stride of each scan of the paper's phantom."""


def papers_phantom(args: Namespace) -> dict[str, Any]:
    """Return the scans of it that --data has."""
    paths = {name: outside_scan(args, f"paper/{name}.npz") for name in PAPER_FRAMES}
    return {name: mrlr.load(path).windows(*PAPER_FRAMES[name]) for name, path in paths.items() if path}


def generated(args: Namespace) -> None:
    scored(args, PHANTOMS, METHODS)


def public(args: Namespace) -> None:
    if scans := public_scans("gel", "paper", "stempo"):
        scored(args, scans, METHODS)


def outside(args: Namespace) -> None:
    if scans := papers_phantom(args):
        scored(args, scans, METHODS)
    if mri := outside_scan(args, "mri/dce_8coil.npz"):
        scored(args, [mri], ["auto"])


if __name__ == "__main__":
    run_parts(__doc__, generated, public, outside)
