"""Our methods beside mbirtorch's `MACE4DModel`, on its own demo data. It needs `pip install mbirtorch`.

A toothed wheel turns a rack during two turns of a parallel beam, and MACE's default frames are windows of a
third of a turn that overlap by half. Each run of MACE takes minutes on a CPU.
"""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from common import run_parts, scored

import mrlr_torch as mrlr
from mrlr_torch.scan.movie import States

try:
    import mbirtorch
except ImportError as error:
    raise SystemExit(f"this needs mbirtorch; run pip install mbirtorch ({error})") from None

SIZE = 48
WINDOW, STRIDE = 40, 20

NOISE = 0.01
"""The standard deviation of the white noise is this share of the largest line integral."""

BEST = {"positive": True, "dejitter": False, "mace_prior_weight": 0.75, "sharpness": -1, "nbr_weight_time": 3}
"""Of about 20 settings of MACE, these had the least error on the same scene at 24³."""


def rack_and_pinion(seed: int) -> mrlr.Scan:
    """Return their views in our axes. Their projector has made them, on the grid that all solve on."""
    states, clean, facts = mbirtorch.gen_demo_data_4d(num_det_rows=SIZE, num_det_channels=SIZE)
    noisy = clean + NOISE * clean.max() * np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
    beam = mrlr.ParallelBeam(angles_rad=facts["angles"], bins=SIZE, rows=SIZE, image_shape=(SIZE,) * 3)
    scan = mrlr.Scan(torch.from_numpy(noisy)[None], beam, movie=States(in_our_axes(states), len(noisy)))
    return scan.windows(WINDOW, STRIDE)


def in_our_axes(volumes: np.ndarray) -> np.ndarray:
    """Theirs have the slices last."""
    return np.ascontiguousarray(np.moveaxis(volumes, -1, 1))


def mace(scan: mrlr.Scan, positive: bool = False, **settings: Any) -> np.ndarray:
    """Run it with these settings of `MACE4DModel`. It cuts the views into the same windows itself."""
    whole = scan.joined()
    views = whole.sinogram[0].numpy(force=True)
    model = mbirtorch.ParallelBeamModel(views.shape, whole.geometry.angles_rad[0])
    model.set_params(verbose=0, positivity_flag=positive)
    solver = mbirtorch.MACE4DModel(model)
    solver.set_params(verbose=0, **settings)
    volumes, _ = solver.recon(views, seed=0)
    return in_our_axes(volumes)


def ours(args: Namespace) -> None:
    scored(args, rack_and_pinion, ["motion", "mrlr-tv"])


def best(args: Namespace) -> None:
    scored(args, rack_and_pinion, {"MACE, best settings": partial(mace, **BEST)})


def default(args: Namespace) -> None:
    scored(args, rack_and_pinion, {"MACE, default": mace})


if __name__ == "__main__":
    run_parts(__doc__, ours, best, default)
