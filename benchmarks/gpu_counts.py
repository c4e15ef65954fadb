"""Count what the GPU path does for `mrlr-tv` on a cone beam, on the stand-in device, and print it as JSON.

project, backproject  instructions for a voxel and a view on an A100, with the copies that they make first
bytes, launches       of one iteration; the bytes are for a voxel
fbp                   bytes for a voxel and a view
"""

import json
import sys
from collections import Counter
from importlib import import_module
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
standin = import_module("benchmarks.standin.device")  # before torch

import numpy as np  # noqa: E402
import torch  # noqa: E402

import mrlr_torch as mrlr  # noqa: E402
from benchmarks.standin.emulator import emulating  # noqa: E402
from benchmarks.standin.instructions import count  # noqa: E402
from mrlr_torch.cli.timing import GOLDEN_ANGLE  # noqa: E402
from mrlr_torch.methods.defaults import with_defaults  # noqa: E402
from mrlr_torch.methods.problem_setup import ProblemSetup  # noqa: E402
from mrlr_torch.solvers.loop import SOLVERS  # noqa: E402
from mrlr_torch.solvers.problem import BoundProblem  # noqa: E402


def cone(frames: int, views: int, side: int, slices: int) -> mrlr.ConeBeam:
    """The source is three widths from the axis, and a detector pixel is one voxel wide there."""
    return mrlr.ConeBeam(
        angles_rad=GOLDEN_ANGLE * np.arange(frames * views).reshape(frames, views),
        bins=side,
        rows=slices,
        image_shape=(slices, side, side),
        source_origin=3 * side,
        origin_detector=3 * side,
        detector_pixel=2,
    )


def projection(g: Any) -> dict[str, float]:
    """Return the instructions and the loads each way, and the sectors that a warp's access asks for."""
    A, found = mrlr.Projector(g), {}
    for name, apply, shape in ("project", A, g.sequence_shape), ("backproject", A.H, g.sinogram_shape):
        A.engine(torch.device("cuda", 0), torch.float32)
        with emulating((launches := []).append, counting=True):
            apply(torch.zeros(shape, device="cuda"))
        instructions, loads = (
            np.sum([count(each) for each in launches], 0) / np.prod(g.sequence_shape) / g.views
        )
        sectors = launches[-1].sectors / launches[-1].requests
        found |= {name: instructions, f"{name}_loads": loads, f"{name}_sectors_a_request": sectors}
    return found


def iteration(g: Any) -> list[Any]:
    """Return the events of one iteration."""
    scan = mrlr.Scan(torch.rand(g.sinogram_shape), g).to("cuda")
    method = with_defaults(mrlr.Method(name="mrlr-tv", weight=1e-3, tv_weight=1e-3, time_weight=1e-3), scan)
    problem, step = (
        BoundProblem.of(ProblemSetup(scan).with_prior(ProblemSetup(scan).pose(method), method)),
        SOLVERS["staggered"],
    )
    state = step(problem, problem.start(step.steps(problem)))
    with standin.watching() as events:
        step(problem, state, in_place=True)
    return events


def filtered_back_projection(g: Any) -> float:
    views = torch.rand(g.sinogram_shape, device="cuda")
    mrlr.fbp(g[:1, :2], views[:1, :2])  # the check at first use
    with standin.watching() as events:
        mrlr.fbp(g, views)
    return sum(event.bytes for event in events) / np.prod(g.sequence_shape) / g.views


def counts() -> dict[str, float]:
    events = iteration(g := cone(8, 10, 32, 32))
    kinds = Counter(event.kind for event in events)
    return {
        **projection(cone(1, 24, 256, 32)),
        "bytes": sum(event.bytes for event in events) / np.prod(g.sequence_shape),
        "launches": kinds["launch"],
        "waits": kinds["wait"],
        "fbp": filtered_back_projection(cone(2, 64, 64, 64)),
    }


if __name__ == "__main__":
    print(json.dumps({name: round(value, 1) for name, value in counts().items()}, indent=2))
