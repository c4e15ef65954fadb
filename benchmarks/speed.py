"""Our speed as a ratio to other programs', side by side; then its limits, its scaling and its start-up.

benchmarks/avx2.sh runs it as on a processor without AVX-512.
"""

import platform
import shutil
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from common import arguments, error, heading, in_turn, outside_scan, paper_scan, row
from limits import limits, scaling
from peers import Bart, StraightPort, astra_pair, deepinv_pair
from whole_runs import commands, search

import mrlr_torch as mrlr
from mrlr_torch.geometry import Geometry
from mrlr_torch.geometry.setup import Setup
from mrlr_torch.kernels.cpu.simd import LANES


def compare(work: str, peer: str, ours: float, theirs: float) -> None:
    row(work, peer, f"{ours:.4g} s", f"{theirs:.4g} s", f"{theirs / ours:.1f}×")


def solve(args: Namespace) -> None:
    scan = paper_scan(args)
    port, sample = StraightPort(scan, mrlr.Projector(scan.geometry).norm()), 3

    def ours() -> mrlr.Result:
        prior = mrlr.MRLR(1.0, "db3", 2, 64)
        return mrlr.reconstruct(mrlr.Projector(scan.geometry), scan.sinogram, prior, solver="staggered")

    result = ours()
    needed = _iterations_of_the_paper(scan)
    our_time, their_time = in_turn(ours, lambda: [port.step() for _ in range(sample)], rounds=5)
    work = (
        f"MRLR with set-up: {result.iterations} iterations, error {error(result.image, scan.reference):.4f}"
    )
    compare(work, f"the straight port: {needed} iterations", our_time, their_time / sample * needed)


def _iterations_of_the_paper(scan: mrlr.Scan) -> int:
    """Return how many the port takes to stop. Our PDFP makes the same steps, and counts them far sooner."""
    prior = mrlr.MRLR(1.0, "db3", 2, 64)
    rule = {"solver": "pdfp", "stop": "change", "iterations": 700}
    return mrlr.reconstruct(mrlr.Projector(scan.geometry), scan.sinogram, prior, **rule).iterations


def projection(args: Namespace) -> None:
    scan = {
        "angles_rad": np.deg2rad(11 * np.arange(32)[:, None] + np.arange(19)),
        "bins": 280,
        "image_shape": (256, 256),
    }
    beams = {
        "parallel": (mrlr.ParallelBeam(**scan), ["strip", "linear", "line"]),
        "fan": (
            mrlr.FanBeam(**scan, source_origin=750, origin_detector=750, detector_pixel=2),
            ["strip_fanflat", "line_fanflat"],
        ),
    }
    for beam, (geometry, kernels) in beams.items():
        A, x = mrlr.Projector(geometry), torch.rand(geometry.sequence_shape, device=args.device)
        peers = {f"ASTRA `{kernel}`": astra_pair(geometry, kernel) for kernel in kernels}
        peers["deepinv `Tomography`"] = deepinv_pair(geometry, args.device)
        ours, *theirs = in_turn(
            lambda A=A, x=x: [A.H(A(x)).shape for _ in range(10)], *peers.values(), rounds=3
        )
        for peer, time in zip(peers, theirs, strict=True):
            compare(f"Forward and back, {beam}", peer, ours / 10, time)


def cone(args: Namespace) -> None:
    if find_spec("itk") is None:
        return row("Cone beam", "`itk-rtk` is not installed", "", "", "")
    from rtk import rtk_pair

    ends = {"source_origin": 384, "origin_detector": 384, "detector_pixel": 2}
    g = mrlr.ConeBeam(
        angles_rad=0.1 + np.arange(24) * np.pi / 12, bins=140, rows=128, image_shape=(128,) * 3, **ends
    )
    x, threads = torch.rand(g.sequence_shape, device=args.device), torch.get_num_threads()
    torch.set_num_threads(1)
    for name, beam in ("cone", g), ("any rays", Setup(detector_roll=2).applied_to(g, 0)):
        A = mrlr.Projector(beam)
        times = in_turn(lambda A=A: A.H(A(x)), rtk_pair(g), rounds=9)
        compare(f"Forward and back, {name}, one thread", "RTK's Joseph and voxel pair", *times)
    torch.set_num_threads(threads)


def backends(args: Namespace) -> None:
    """Triton against ASTRA, on a GPU."""
    if args.device.type != "cuda":
        return row("Triton against ASTRA", "needs `--device cuda`", "", "", "")
    scan = paper_scan(args)
    ends = {"source_origin": 750, "origin_detector": 750, "detector_pixel": 2}
    flat = {"angles_rad": scan.geometry.angles_rad, "bins": 280, "image_shape": (256, 256)}
    solid = flat | {"bins": 140, "rows": 128, "image_shape": (128, 128, 128)}
    beams = {
        "parallel": mrlr.ParallelBeam(**flat),
        "fan": mrlr.FanBeam(**flat, **ends),
        "parallel 3D": mrlr.ParallelBeam(**solid),
        "cone": mrlr.ConeBeam(**solid, **ends),
    }

    def both(geometry: Geometry, work: Callable[[mrlr.Projector], torch.Tensor], name: str) -> None:
        ours, theirs = (
            partial(work, mrlr.Projector(geometry, b).to(args.device)) for b in ("triton", "astra")
        )
        compare(name, f"ASTRA's CUDA kernels, {error(theirs(), ours()):.1%} apart", *in_turn(ours, theirs))

    for beam, geometry in beams.items():
        x = torch.rand(geometry.sequence_shape, device=args.device)
        both(geometry, lambda A, x=x: A.H(A(x)), f"Forward and back, {beam}")
    prior = mrlr.MRLR(1.0, "db3", 2, 64)
    both(
        scan.geometry,
        lambda A: mrlr.reconstruct(A, scan.sinogram, prior, iterations=50, tolerance=0).image,
        "MRLR, 50 iterations",
    )


def thresholding(args: Namespace) -> None:
    def with_svd(matrices: torch.Tensor, threshold: float) -> torch.Tensor:
        u, s, vh = torch.linalg.svd(matrices, full_matrices=False)
        return (u * (s - threshold).relu().unsqueeze(-2)) @ vh

    for shape in (16, 4096, 32), (1024, 64, 32):
        matrices = torch.randn(shape, device=args.device)
        threshold = float(torch.linalg.svdvals(matrices).median())
        assert error(mrlr.svt(matrices, threshold), with_svd(matrices, threshold)) < 1e-4
        works = (partial(f, matrices, threshold) for f in (mrlr.svt, with_svd))
        ours, theirs = in_turn(
            *(lambda work=work: [work().shape for _ in range(5)] for work in works), rounds=11
        )
        compare(f"Thresholding {' × '.join(map(str, shape))}", "`torch.linalg.svd`", ours / 5, theirs / 5)


def mri(args: Namespace, goal: float = 0.145) -> None:
    if not shutil.which("bart"):
        return row("MRI", "`bart` is not installed", "", "", "")
    if args.data is None:
        return row("MRI", "needs `--data`", "", "", "")
    scan = mrlr.load(outside_scan(args, "mri/dce_8coil.npz")).to(args.device)

    def ours(iterations: int) -> torch.Tensor:
        A = mrlr.CartesianMRI(scan.coil_maps, scan.mask)
        return mrlr.reconstruct(A, scan.kspace, mrlr.LLR(0.002, 8, shifts=2), iterations=iterations).image

    with tempfile.TemporaryDirectory() as folder:
        runs, counts = (ours, Bart(scan, Path(folder)).pics), []
        for run, choices in zip(runs, (range(20, 200, 2), range(60, 400, 10)), strict=True):
            counts.append(next(n for n in choices if error(run(n), scan.reference) <= goal))
        times = in_turn(*map(partial, runs, counts), rounds=3)
    compare(
        f"MRI to an error of {goal}: {counts[0]} iterations", f"`bart pics`, {counts[1]} iterations", *times
    )


def startup(args: Namespace) -> None:
    commands = ["-m", "mrlr_torch", "--help"], ["-c", "import torch"]
    works = (
        partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True)
        for words in commands
    )
    compare("`mrlr --help`", "`import torch`", *in_turn(*works, rounds=3))


RATIOS = {part.__name__: part for part in (solve, projection, cone, backends, thresholding, mri, startup)}
TABLES = {part.__name__: part for part in (limits, scaling, search, commands)}

if __name__ == "__main__":
    args = arguments(__doc__, RATIOS | TABLES)
    print(f"{platform.machine()}, {torch.get_num_threads()} threads, {args.device}, kernels of {LANES} lanes")
    print(f"torch {torch.__version__} with {torch.backends.cpu.get_cpu_capability()}")
    if RATIOS.keys() & args.parts:
        heading("work", "against", "ours", "theirs", "ratio")
    for name, part in (RATIOS | TABLES).items():
        if name in args.parts:
            part(args)
