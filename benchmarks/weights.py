"""Automatic weights against the best of a grid search that knows the truth."""

from dataclasses import replace
from itertools import product

from common import arguments, error, heading, row
from scenes import SCENES

import mrlr_torch as mrlr
from mrlr_torch.methods import WEIGHTS

NAMES = ["still", "dense", "contrast", "appearing", "crossing", "slip", "discs", "eight turns", "still, 3D"]
NAMES += ["still frames, 3D"]
FACTORS, TIME_FACTORS = [1 / 4, 1 / 2, 1, 2, 4], [1 / 3, 1, 3]


def excess(scan: mrlr.Scan, name: str) -> str:
    """The error with automatic weights, and by how much it exceeds the least on a grid around them."""
    outcome = mrlr.run(replace(scan, reference=None), mrlr.Method(name=name))
    chosen = {key: value for key in WEIGHTS[name] if (value := getattr(outcome.method, key)) is not None}
    last = list(chosen)[-1] if {"time_weight", "sparse_weight"} & chosen.keys() else None
    errors = []
    for factor, last_factor in product(FACTORS, TIME_FACTORS if last else [1]):
        weights = {key: value * (last_factor if key == last else factor) for key, value in chosen.items()}
        errors.append(
            error(
                mrlr.run(scan, replace(outcome.method, **weights, corrections="none")).image, scan.reference
            )
        )
    own = error(outcome.image, scan.reference)
    return f"{own:.3f} (+{max(own / min(errors) - 1, 0):.0%})"


if __name__ == "__main__":
    args = arguments(__doc__, ["mrlr-tv", "mrlr", "lps"])
    heading("scene", *args.parts)
    for name in NAMES:
        scan = SCENES[name]().to(args.device)
        row(name, *(excess(scan, method) for method in args.parts))
