"""Estimate how long a run takes on this machine, from a few iterations on a part of its scan."""

import math
from dataclasses import replace
from time import perf_counter
from typing import Any, cast

import torch

from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.geometry.slabs import Sight, depth, part
from mrlr_torch.methods import Method
from mrlr_torch.methods.catalogue import DEFAULT_METHODS
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.methods.recipe import Context, recipe_of
from mrlr_torch.pipeline.plan import Plan
from mrlr_torch.pipeline.state import Admitted
from mrlr_torch.scan import BaseScan
from mrlr_torch.scan.base import ScanInfo
from mrlr_torch.scan.framed import FramedViews
from mrlr_torch.scan.views import MOST_GATHERED

TRIAL_VOXELS = 1 << 21
"""The trial has about this many voxels at most, which is enough to keep the threads busy."""

TRIAL_FRAMES = 8
"""A trial that has to be cut keeps up to this many frames, so that the prior in time has its usual work."""

TRIAL_ITERATIONS = 10
"""This many iterations are timed."""

TRIAL_WEIGHT = 1e-4
"""The trial has this for each weight that is still to be chosen. An iteration's time hardly depends on it."""

SOLVE_ITERATIONS = 75
"""A usual solve takes the time of this many iterations."""

SEARCH_ITERATIONS = 150
"""The search for the weights takes the time of this many iterations on its piece."""

FIT_ITERATIONS = {"motion": 900, "events": 350, "best": 1000}
"""The time that a model in time adds, in iterations of the default method."""

CHECKING_SECONDS = 0.1
"""The corrections and the check of the misfit take about this long on a small scan."""

CHECKING_SECONDS_A_RAY = 1.2e-6
"""Each ray adds this much, up to the `MOST_GATHERED` that their estimates look at."""


@torch.no_grad()
def estimated_seconds(admitted: Admitted, scan: ScanInfo, plan: Plan) -> float:
    """Return the seconds of a run after its scan is read, in one process. A network's are not in them."""
    method = replace(admitted.method, model=None, before=None, after=None)
    trial = _trial_scan(scan, plan).to(admitted.device)
    a_voxel = _seconds_of_a_pass(method, trial) / math.prod(trial.sequence_shape)
    checking = CHECKING_SECONDS + CHECKING_SECONDS_A_RAY * min(math.prod(scan.data_shape), MOST_GATHERED)
    if not recipe_of(method).iterative:
        return checking + a_voxel * math.prod(scan.sequence_shape)

    def voxels(pieces: list[Any], factor: int) -> float:
        return sum(piece.images for piece in pieces) * math.prod(plan.shape[-2:]) / factor**2

    iterations = min(method.iterations, SOLVE_ITERATIONS) if method.tolerance else method.iterations
    searches = (method.weight == "auto") * (2 if admitted.rival else 1)
    work = sum(
        iterations * voxels(each.pieces, each.factor)
        + searches * SEARCH_ITERATIONS * voxels(each.pilots[:1], each.factor)
        for each in plan.rounds
    )
    if isinstance(scan, FramedViews) and scan.sequence_shape[0] > 1:
        overview = coarsened(replace(scan.geometry, image_shape=plan.shape), plan.overview)
        fitted = (scan.sequence_shape[0], *plan.shape) if method.name == "events" else overview.sequence_shape
        work += FIT_ITERATIONS.get(method.name, 0) * math.prod(fitted)
    return checking + a_voxel * work


def _trial_scan(scan: ScanInfo, plan: Plan) -> BaseScan:
    """Return some frames and middle slices of a scan, no more than one of its pieces has."""
    if not isinstance(scan, FramedViews):
        return cast(BaseScan, scan)
    g = replace(scan.geometry, image_shape=plan.shape)
    piece = plan.rounds[-1].pieces[0]
    images = max(1, min(piece.images, TRIAL_VOXELS // math.prod(plan.shape[-2:])))
    frames = min(g.frames, images, max(TRIAL_FRAMES, images // depth(g)))
    thickness = min(depth(g), images // frames)
    first = (depth(g) - thickness) // 2
    slices = range(first, first + thickness)
    rows = Sight(g).rows(slices) or range(1)
    return scan.read(part(g[list(range(frames))], slices, rows), range(frames), rows)


def _seconds_of_a_pass(method: Method, trial: BaseScan) -> float:
    """Return the seconds of one iteration or, for a direct method, of its whole work."""
    if method.name in FIT_ITERATIONS:
        method = method.renamed(DEFAULT_METHODS[trial.modality])
    weights: dict[str, Any] = dict.fromkeys(method.entry.weights, TRIAL_WEIGHT)
    method = replace(method, **weights, tolerance=0.0)
    setup = ProblemSetup(trial)

    def timed(iterations: int) -> float:
        start = perf_counter()
        image = (
            recipe_of(replace(method, iterations=iterations))
            .solve(setup, Context(trial.sequence_shape))
            .image
        )
        image.sum().item()  # waits for the device
        return perf_counter() - start

    timed(1)  # loads the kernels, and finds the projector's norm
    return timed(TRIAL_ITERATIONS) / (TRIAL_ITERATIONS if recipe_of(method).iterative else 1)
