"""Whole jobs, each of which gives an array on any device. A card's has to agree with the CPU's."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np
import torch
from numpy.typing import NDArray

import mrlr_torch as mrlr
from mrlr_torch.kernels.selfcheck import without_fallbacks
from mrlr_torch.methods import WEIGHTS
from mrlr_torch.methods.events import fit as events
from mrlr_torch.methods.motion import fit as motion
from mrlr_torch.pipeline import planning
from mrlr_torch.pipeline.cutter import Cutter

from . import scans

ROUNDING = 2e-3
"""Two devices' images differ by less than this if they take the same steps."""

CONVOLVED = 0.02
"""A card makes a block's convolutions in TF32, which has three digits."""

FITTED = 0.05
"""A fit by Adam, or a search that meets a tie, turns rounding into differences of up to this size."""

SCANS = {
    False: {"fan": ((96, 96), 12, 12), "cone": ((32, 40, 40), 6, 12), "tall": ((192, 48, 48), 4, 12)},
    True: {"fan": ((12, 12), 3, 8), "cone": ((4, 10, 10), 2, 6), "tall": ((48, 10, 10), 2, 4)},
}
"""The shape, the frames and the views a frame of each scan, by whether the run is tiny."""

PIECE_BYTES = {False: 4e7, True: 6e5}
"""The bytes of one piece of the tall scan."""

CPU = torch.device("cpu")

GIVEN = {"method": "mrlr-tv", "solver": "staggered", "weight": 1e-4, "tv_weight": 2e-5, "time_weight": 4e-5}

Job = Callable[[str, bool], NDArray]
"""It takes the device, and whether the run is tiny."""


def from_file(
    scan: str, settings: dict[str, Any], device: str, tiny: bool, workers: int | None = None
) -> NDArray:
    if scan == "mri":
        source = scans.write_mri(Path("mri.npz"), *((12, 3) if tiny else (96, 12)))
    else:
        source = scans.write_ct(Path("scan.npz"), *SCANS[tiny][scan])
    settings = settings | {"device": device, "iterations": 5 if tiny else 40, "tolerance": 0}
    with in_pieces(PIECE_BYTES[tiny]) if scan == "tall" else nullcontext():
        mrlr.run_file(source, "result.npy", settings, workers=workers if device != "cpu" else None)
    return np.load("result.npy")


@contextmanager
def in_pieces(budget: float) -> Iterator[None]:
    """Cut even where the scan fits, and as for the CPU, since other pieces would give another image."""
    with (
        mock.patch.object(planning, "memory_needed", return_value=math.inf),
        mock.patch.object(
            planning, "Cutter", side_effect=lambda method, *_: Cutter(method, CPU, budget)
        ) as cut,
    ):
        yield
    assert cut.called, "the scan was solved whole"


def small_network(device: str) -> mrlr.nn.Unrolled:
    torch.manual_seed(0)
    prior = mrlr.MRLR(torch.nn.Parameter(torch.full((3,), 0.01)), patch=4) + mrlr.TV(0.01, 0.01)
    block = mrlr.nn.Block(torch.nn.Conv2d(1, 1, 3, padding=1))
    return mrlr.nn.Unrolled(None, prior, 3, block=block, normalise=True).to(device)


def saved_network(device: str, tiny: bool) -> NDArray:
    mrlr.save_network("network.npz", small_network("cpu"))
    return from_file("fan", {"model": "network.npz"}, device, tiny)


def training_step(device: str, tiny: bool) -> NDArray:
    """Return the gradients of the loss on held-out views."""
    sizes = {"sizes": [8 if tiny else 48], "frames": [3 if tiny else 8], "views": [4 if tiny else 8]}
    kept, held = mrlr.ScanBatch(mrlr.phantom.PhantomDataset(2, **sizes)).to(device).hold_out(0, 0.3)
    network = small_network(device)
    mrlr.nn.held_out_loss(network(kept), held).backward()
    return torch.cat([each.grad.flatten() for each in network.parameters() if each.grad is not None]).numpy(
        force=True
    )


def compiled(device: str, tiny: bool) -> NDArray:
    """Return a gradient through our operators, from a card's third call under CUDA graphs.

    The stand-in has no Inductor, so it takes the same graphs without one.
    """
    scan = mrlr.load(scans.write_ct(Path("scan.npz"), *SCANS[tiny]["fan"])).to(device)
    A, prior = scan.operator().to(device), mrlr.MRLR(1e-3, patch=4).to(device)

    def loss(y: torch.Tensor) -> torch.Tensor:
        return A(prior.prox(A.adjoint(y)).tanh()).square().sum()

    if device != "cpu":
        loss = torch.compile(loss, **({"backend": "aot_eager"} if tiny else {"mode": "reduce-overhead"}))
    for factor in 3, 2, 1:
        y = (factor / scan.geometry.views * scan.sinogram).requires_grad_()
        loss(y).backward()
    return y.grad.numpy(force=True)


def jobs(tiny: bool) -> dict[str, tuple[Job, float]]:
    """Return each job and the largest relative difference that passes."""
    found: dict[str, tuple[Job, float]] = {}
    for name in WEIGHTS:
        settings = {"method": name} | ({"weight": 1e-4} if WEIGHTS[name] and name != "best" else {})
        settings |= {"sudden": "always"} if name == "events" else {}
        found[f"`{name}`, fan beam"] = (
            partial(from_file, "fan", settings),
            FITTED if name in ("motion", "events", "best") else ROUNDING,
        )
    found |= {
        "a saved network": (saved_network, CONVOLVED),
        "the default with its search, fan beam": (partial(from_file, "fan", {}), FITTED),
        "the default with its search, MRI": (partial(from_file, "mri", {}), FITTED),
        "`mrlr-tv`, cone beam": (partial(from_file, "cone", GIVEN), ROUNDING),
        "`mrlr-tv`, a leaning axis": (partial(from_file, "cone", GIVEN | {"axis_lean": 10}), ROUNDING),
        "`motion`, cone beam": (partial(from_file, "cone", {"method": "motion", "weight": 1e-4}), FITTED),
        "`fbp`, cone beam": (partial(from_file, "cone", {"method": "fbp"}), ROUNDING),
        "`mrlr-tv` in pieces": (partial(from_file, "tall", GIVEN), ROUNDING),
        "a training step": (training_step, CONVOLVED),
        "`torch.compile`": (compiled, ROUNDING),
    }
    if not tiny:  # a worker would not have the stand-in
        found["`mrlr-tv` in pieces, on two workers"] = partial(from_file, "tall", GIVEN, workers=2), ROUNDING
    return found


def names(tiny: bool) -> dict[str, float]:
    return {name: limit for name, (_, limit) in jobs(tiny).items()}


def result(name: str, device: str, tiny: bool) -> tuple[NDArray, float]:
    """Return what a job gives and its seconds. A kernel that would fall back raises."""
    with ExitStack() as stack:
        stack.enter_context(chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(without_fallbacks())
        if tiny:
            hasty = dict.fromkeys(motion.STEPS, 2) | {"static": 8, "coarsest": 14}
            stack.enter_context(mock.patch.dict(motion.STEPS, hasty))
            stack.enter_context(mock.patch.object(events, "STEPS", 8))
        began = perf_counter()
        return jobs(tiny)[name][0](device, tiny), perf_counter() - began
