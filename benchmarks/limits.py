"""Parts of speed.py: how near an iteration is to the machine's limits, and how it grows with the job."""

import math
from argparse import Namespace
from functools import partial

import numpy as np
import torch
from common import heading, in_new_process, in_turn, peak_bytes, row

import mrlr_torch as mrlr
from mrlr_torch.numerics.scratch import recycling
from mrlr_torch.priors.named import SPAN
from mrlr_torch.solvers import PDHG, Problem, solve


def _job(frames: int, size: int, device: torch.device) -> tuple[mrlr.Projector, torch.Tensor]:
    """The paper's sampling at any size, with noisy data."""
    angles = np.deg2rad(11 * np.arange(frames)[:, None] + np.arange(19))
    geometry = mrlr.ParallelBeam(angles_rad=angles, bins=size * 35 // 32, image_shape=(size, size))
    A = mrlr.Projector(geometry).to(device)
    frame = mrlr.phantom.Phantom().frames(0.5, size).to(device)
    data = A(frame.expand(geometry.sequence_shape))
    return A, data + 0.03 * data.max() * torch.randn_like(data)


def _parts(A: mrlr.Projector, data: torch.Tensor, prior: mrlr.MRLR) -> list[float]:
    """The seconds of A, Aᴴ, W with Wᴴ, thresholding, and a whole iteration."""
    problem = Problem.pose(A, data, prior)
    state, (norm, W, weight, _) = solve(problem, iterations=10).state, problem.penalties[0]
    z = state.duals[1] + state.steps[2] * W(state.x)
    works = partial(A, state.x), partial(A.H, data), lambda: W.H(W(state.x)), partial(norm.project, z, weight)
    with recycling():
        return in_turn(*works, partial(PDHG(), problem, state), rounds=9)


def limits(args: Namespace) -> None:
    A, data = _job(32, 256, args.device)
    image, square = A.example(), torch.rand(2048, 2048, device=args.device)
    copy, product = image.clone(), square.clone()
    copying, multiplying = in_turn(
        lambda: [copy.copy_(image) for _ in range(20)], partial(torch.mm, square, square, out=product)
    )
    bandwidth, arithmetic = 40 * image.nbytes / copying, 2 * 2048**3 / multiplying
    *times, whole = _parts(A, data, mrlr.MRLR())
    work = {  # the least passes over the image, and operations a pixel; a multiply-add is two
        "Projection": (1, 19 * 5),
        "Back-projection": (1, 19 * 5),
        "Wavelets, both ways": (4, 2 * 1.25 * 24),
        "Thresholding": (2, 3 * 32),
        "Updates, and the rest": (20, 16),
    }
    print(
        f"\nCopying the image: {bandwidth / 1e9:.0f} GB/s. A matrix product: {arithmetic / 1e9:.0f} GFLOP/s."
    )
    heading("part of an iteration", "time", "bandwidth limit", "arithmetic limit", "over the higher limit")
    for (name, (passes, operations)), time in zip(work.items(), [*times, whole - sum(times)], strict=True):
        floors = passes * image.nbytes / bandwidth, operations * image.numel() / arithmetic
        row(name, *(f"{1e3 * t:.1f} ms" for t in (time, *floors)), f"{time / max(floors):.1f}×")


def _measure(
    frames: int, size: int, span: int | None, device: torch.device
) -> tuple[float, float, float, float]:
    """In a process of its own: an iteration's seconds, thresholding's share, the copies held, the peak."""
    prior = mrlr.MRLR(span=span)
    mrlr.reconstruct(*_job(32, 32, device), prior, iterations=5)  # loads all the code
    before = peak_bytes(device)
    A, data = _job(frames, size, device)
    mrlr.reconstruct(A, data, prior, iterations=15)
    peak = peak_bytes(device)
    *_, thresholding, whole = _parts(A, data, prior)
    return whole, thresholding / whole, (peak - before) / (4 * math.prod(A.geometry.sequence_shape)), peak


def scaling(args: Namespace) -> None:
    heading(
        "job",
        "size",
        "iteration",
        "its growth",
        "thresholding's share",
        "copies of the sequence",
        "peak memory",
    )
    first = None
    for frames, size, span in (32, 256, SPAN), (320, 256, SPAN), (320, 256, None), (32, 810, SPAN):
        time, share, copies, peak = in_new_process(_measure, frames, size, span, args.device)
        first = first or time
        job = f"{frames} × {size}²" + (f", span {span}" if frames > SPAN else "")
        cells = (
            f"{1e3 * time:.0f} ms",
            f"{time / first:.1f}×",
            f"{share:.0%}",
            f"{copies:.1f}",
            f"{peak / 1e9:.2f} GB",
        )
        row(job, f"{frames * size**2 / 2**21:.0f}×", *cells)
