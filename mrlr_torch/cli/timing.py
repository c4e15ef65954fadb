"""`mrlr doctor --benchmark` times the kernels and a whole iteration on one device."""

import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter

import numpy as np
import torch

from mrlr_torch.errors import one_line
from mrlr_torch.geometry import ConeBeam, FanBeam, Geometry
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.kernels.selfcheck import without_fallbacks
from mrlr_torch.methods import Method
from mrlr_torch.methods.defaults import with_defaults
from mrlr_torch.methods.problem_setup import ProblemSetup
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.operators import Projector, Warp, Wavelet
from mrlr_torch.pipeline.devices import name_of
from mrlr_torch.priors import MRLR, TV, Prior
from mrlr_torch.scan import Scan
from mrlr_torch.solvers.fbp import fbp
from mrlr_torch.solvers.fused import Numbers, fused
from mrlr_torch.solvers.loop import SOLVERS
from mrlr_torch.solvers.problem import BoundProblem, terms_of

SIDES = {"cuda": 192, "cpu": 64}
"""The side of the timed volumes in voxels, for each kind of device. A GPU needs about 6 GB."""

FRAMES = 8
"""The number of frames in the timed sequence, which gives low rank some work."""

VIEWS = 24
"""The number of views in a timed frame, as in a sparse scan."""

ROUNDS = 5
"""The number of timed calls whose median is shown. They follow one call that compiles."""

GOLDEN_ANGLE = np.pi * (5**0.5 - 1) / 2
"""The radians between views, with which any number of them covers half a turn evenly."""

Work = Callable[[], object]


def print_times(device: torch.device, backends: list[str]) -> None:
    """Print a Markdown table with a column for each back end."""
    print()
    for line in table_of_times(device, backends, SIDES[device.type], FRAMES, VIEWS):
        print(line, flush=True)


def table_of_times(
    device: torch.device, backends: list[str], side: int, frames: int, views: int
) -> Iterator[str]:
    """Yield the table's lines as they are measured. Work that needs no projector is in the first column."""
    angles = GOLDEN_ANGLE * np.arange(frames * views).reshape(frames, views)
    fan = FanBeam(**_beam(angles, 4 * side), image_shape=(4 * side,) * 2)
    cone = ConeBeam(**_beam(angles, side), rows=side, image_shape=(side,) * 3)
    projecting = {
        "projection 2D": (_projection, fan, views),
        "back-projection 2D": (_back_projection, fan, views),
        "projection 3D": (_projection, cone, views),
        "back-projection 3D": (_back_projection, cone, views),
        "iteration of mrlr-tv": (_iteration, cone, 1),
    }
    frame_views = np.arange(angles.size).reshape(angles.shape)
    curved = Setup(curved=True).applied_to(cone.flattened(), 0).take(frame_views)
    others = {
        "projection along any rays": (partial(_projection, curved, backends[0]), views),
        "back-projection along any rays": (partial(_back_projection, curved, backends[0]), views),
        "wavelets": (partial(_wavelets, cone), 1),
        "MRLR's prox": (partial(_prox, cone), 1),
        "MRLR's share of an iteration": (partial(_share, MRLR(20.0, patch=8), cone), 1),
        "spatial TV's share of an iteration": (partial(_share, TV(0.1), cone), 1),
        "warping, there and back": (partial(_warping, cone), 1),
        "fbp": (partial(_fbp, cone), views),
    }

    sizes = f"{frames} frames of {side}³ or {4 * side}², with {views} views a frame"
    yield f"times on {name_of(device)}, for {sizes}; in brackets for a voxel, and in projections a view\n"
    yield f"| work | {' | '.join(backends)} |\n{'|---' * (1 + len(backends))}|"
    for name, (make, g, count) in projecting.items():
        amount = count * math.prod(g.sequence_shape)
        cells = [timed(partial(make, g, backend), device, amount) for backend in backends]
        yield f"| {name} | {' | '.join(cells)} |"
    blanks = "| " * (len(backends) - 1)
    for name, (prepare, count) in others.items():
        yield f"| {name} | {timed(prepare, device, count * math.prod(cone.sequence_shape))} {blanks}|"


def timed(prepare: Callable[[torch.device], Work], device: torch.device, amount: int) -> str:
    """Return a cell of the table: the time of some work, and that time divided by its `amount`.

    If the work fails, or a kernel would fall back, the cell says why instead.
    """

    def seconds(work: Work) -> float:
        began = perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return perf_counter() - began

    try:
        with torch.no_grad(), without_fallbacks():
            work = prepare(device)
            seconds(work)  # compiles the kernels
            time = statistics.median(seconds(work) for _ in range(ROUNDS))
    except Exception as failure:  # the other cells still tell
        return f"not run: {one_line(failure).replace('|', '/')[:80]}"
    return f"{1e3 * time:,.2f} ms ({1e12 * time / amount:,.1f} ps)"


def _beam(angles: np.ndarray, side: int) -> dict:
    """Return a beam's arguments: the source is three widths from the axis, where a bin is a pixel wide."""
    ends = {"source_origin": 3.0 * side, "origin_detector": 3.0 * side}
    return ends | {"angles_rad": angles, "bins": side, "detector_pixel": 2}


def _noise(shape: tuple[int, ...], device: torch.device) -> torch.Tensor:
    return seeded_noise(torch.empty(shape, device=device))


def _projection(g: Geometry, backend: str, device: torch.device) -> Work:
    return partial(Projector(g, backend), _noise(g.sequence_shape, device))


def _back_projection(g: Geometry, backend: str, device: torch.device) -> Work:
    return partial(Projector(g, backend).adjoint, _noise(g.sinogram_shape, device))


def _iteration(g: Geometry, backend: str, device: torch.device) -> Work:
    scan = Scan(_noise(g.sinogram_shape, device), g)
    step = SOLVERS["staggered"]
    method = with_defaults(
        Method(name="mrlr-tv", weight=1e-3, tv_weight=1e-3, time_weight=1e-3, backend=backend), scan
    )
    problem = BoundProblem.of(ProblemSetup(scan).with_prior(ProblemSetup(scan).pose(method), method))
    states = [problem.start(step.steps(problem))]
    return lambda: states.append(step(problem, states.pop()._replace(iteration=1), in_place=True))


def _wavelets(g: Geometry, device: torch.device) -> Work:
    return partial(Wavelet(ndim=3).to(device), _noise(g.sequence_shape, device))


def _prox(g: Geometry, device: torch.device) -> Work:
    return partial(MRLR(20.0, patch=8).over(3, device).prox, _noise(g.sequence_shape, device))


def _share(prior: Prior, g: Geometry, device: torch.device) -> Work:
    x = _noise(g.sequence_shape, device)
    (term,) = terms_of(prior, x)
    dual = term.operator(x)
    kernel = fused(term, x, dual)
    assert kernel is not None
    return partial(kernel.step, x, dual, x.clone(), Numbers(*x.new_tensor([0.5, 0.3, 1.7])), True)


def _warping(g: Geometry, device: torch.device) -> Work:
    x = _noise(g.sequence_shape, device)
    warp = Warp(x.new_full((g.frames, 3, *g.image_shape), 1.3))
    return lambda: warp.adjoint(warp(x))


def _fbp(g: Geometry, device: torch.device) -> Work:
    return partial(fbp, g, _noise(g.sinogram_shape, device))
