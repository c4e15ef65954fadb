"""A scan in pieces: how they agree with the whole solve, and the memory and time of a large one."""

import tempfile
from argparse import Namespace
from pathlib import Path
from time import perf_counter

import h5py
import numpy as np
import torch
from common import arguments, heading, in_new_process, peak_bytes, row

import mrlr_torch as mrlr
from mrlr_torch.datasets.generated import GOLDEN_DEG
from mrlr_torch.geometry.binning import coarsened
from mrlr_torch.geometry.slabs import Sight, part
from mrlr_torch.memory import format_bytes
from mrlr_torch.numerics.blocks import runs
from mrlr_torch.pipeline.cutter import Cutter

VIEWS, NOISE = 8, 0.01
WEIGHTS = {"mrlr-tv": {"weight": 3e-4, "tv_weight": 4e-4, "time_weight": 6e-4}, "mrlr": {"weight": 0.01}}


def column(shape: tuple[int, ...], slices: range, time: float) -> torch.Tensor:
    """A cylinder of dense bands and beads that sways and stretches. Lengths are in its grid's widths."""
    depth, size, _ = shape
    x = (torch.arange(size) + 0.5) / size - 0.5
    y, z = x[:, None], (torch.tensor(slices)[:, None, None] + 0.5 - depth / 2) / size * (1 + 0.06 * time)
    x = x + 0.05 * (time - 0.5) * (6 * z).cos()
    pattern = (25 * x + 2 * z).sin() * (21 * y).cos() * (19 * z + time).sin() + 0.4 * (15 * (x - y + z)).sin()
    return ((x * x + y * y < 0.42**2) & (z.abs() < 0.46 * depth / size)) * (0.3 + 0.6 * (pattern > 0.25))


def write_scan(path: Path, beam: str, shape: tuple[int, ...], frames: int, count: int = VIEWS) -> Path:
    """Write `count` views a frame, and hold nothing of the whole's size.

    A cone's source is three times the longest side from the axis.
    """
    scan: dict = {
        "angles_rad": np.deg2rad(GOLDEN_DEG * np.arange(frames * count)).reshape(frames, count),
        "image_shape": shape,
    }
    ends = {"source_origin": 3.0 * max(shape), "origin_detector": 3.0 * max(shape), "detector_pixel": 2.0}
    ends, scan = ends if beam == "cone" else {}, scan | {"bins": shape[2], "rows": shape[0]}
    g = mrlr.ConeBeam(**scan, **ends) if ends else mrlr.ParallelBeam(**scan)
    with h5py.File(path, "w") as file:
        file.update({**ends, "angles_rad": g.angles_rad, "image_size": shape})
        sinogram = file.create_dataset("sinogram", g.sinogram_shape, "f4")
        for t in range(frames):
            views = (
                NOISE
                * shape[2]
                / 2
                * torch.randn(g.sinogram_shape[1:], generator=torch.Generator().manual_seed(t))
            )
            for slab in runs(range(shape[0]), 128):
                rows = Sight(g).rows(slab)
                views[:, rows] += mrlr.Projector(part(g[[t]], slab, rows))(
                    column(shape, slab, t / frames)[None]
                )[0]
            sinogram[t] = views.numpy()
    return path


def agreement(args: Namespace, folder: Path) -> None:
    heading("beam", "method", "all", "worst slice of any frame")
    for beam, method in ("parallel", "mrlr-tv"), ("cone", "mrlr-tv"), ("parallel", "mrlr"), ("cone", "mrlr"):
        source, images = write_scan(folder / "scan.h5", beam, (128, 48, 48), 8), []
        for limit in {}, {"memory": "170MB"}:
            settings = {"method": method, "device": str(args.device), **WEIGHTS[method], **limit}
            mrlr.run_file(source, folder / "x.npy", settings, overwrite=True)
            images.append(np.load(folder / "x.npy"))
        squares, sizes = (np.square(z).sum((2, 3)) for z in (images[1] - images[0], images[0]))
        worst = (squares[sizes > sizes.max() / 10] / sizes[sizes > sizes.max() / 10]).max()
        row(beam, method, f"{np.sqrt(squares.sum() / sizes.sum()):.1%}", f"{np.sqrt(worst):.1%}")


def _run(source: Path, settings: dict, device: torch.device) -> tuple[float, int, str]:
    start = perf_counter()
    scores = mrlr.run_file(source, source.with_name("x.npy"), settings, overwrite=True, report=True)
    return perf_counter() - start, peak_bytes(device), scores["iterations"]


def _measure(args: Namespace, folder: Path, shapes: list[tuple[int, ...]], more: dict) -> None:
    heading("16 frames of", "iterations", "peak memory", "time", "a voxel, over the first")
    settings, first = {"method": "mrlr-tv", "device": str(args.device), **WEIGHTS["mrlr-tv"], **more}, None
    small = write_scan(folder / "scan.h5", "cone", (16, 16, 16), 4)
    in_new_process(_run, small, settings, args.device)  # compiles the kernels
    for shape in shapes:
        seconds, peak, iterations = in_new_process(
            _run, write_scan(folder / "scan.h5", "cone", shape, 16), settings, args.device
        )
        first = first or seconds / np.prod(shape)
        row(
            " × ".join(map(str, shape)),
            iterations,
            f"{peak / 1e9:.2f} GB",
            f"{seconds:.0f} s",
            f"{seconds / np.prod(shape) / first:.2f}×",
        )


def size(args: Namespace, folder: Path) -> None:
    """The first fits in the memory that is allowed. Pieces need as many iterations as a whole does."""
    _measure(args, folder, [(128,) * 3, (256,) * 3], {"memory": "3GB", "iterations": 25})


def height(args: Namespace, folder: Path) -> None:
    """A solve reaches its peak within its first check."""
    _measure(args, folder, [(160, 64, 64), (1600, 64, 64)], {"memory": "900MB", "iterations": 5})


def cluster(args: Namespace, folder: Path) -> None:
    """The plan of docs/large.md, which needs no GPU: 2048³ × 100 frames of 20 views, on cards of 80 GB."""
    scan: dict = {"angles_rad": np.zeros((100, 20)), "bins": 2048, "rows": 2048, "image_shape": (2048,) * 3}
    heading("beam", "binning", "pieces", "frames × slices", "solved over kept", "read", "written")
    for g in mrlr.ParallelBeam(**scan), mrlr.ConeBeam(**scan, source_origin=6144, origin_detector=0):
        cutter = Cutter(
            mrlr.Method(name="mrlr-tv", weight=1, levels=2, patch=8, span=64), torch.device("cuda"), 72e9
        )
        for each in cutter.rounds(g):
            small, middle = coarsened(g, each.factor), each.pieces[len(each.pieces) // 3]
            work = sum(piece.images for piece in each.pieces) / (g.frames * small.image_shape[0])
            rows = sum(len(p.frames.solved) * len(Sight(small).rows(p.slices.solved)) for p in each.pieces)
            traffic = 8 * rows * each.factor * g.views * g.bins, 4 * np.prod(small.sequence_shape)
            size = f"{len(middle.frames.solved)} × {len(middle.slices.solved)}"
            row(
                type(g).__name__,
                each.factor,
                len(each.pieces),
                size,
                f"{work:.1f}",
                *map(format_bytes, traffic),
            )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (agreement, size, height, cluster)}
    args = arguments(__doc__, parts)
    for name in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](args, Path(folder))
