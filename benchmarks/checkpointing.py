"""The peak memory of a training step of `Unrolled`, with and without checkpoints.

    python benchmarks/checkpointing.py

Each is measured in a process of its own, as the peak resident size above that after the imports.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch

import mrlr_torch as mrlr

FRAMES, VIEWS, SIZE, ITERATIONS = 32, 19, 256, 20


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def train_once(size: int, iterations: int, checkpoint: bool) -> None:
    angles = np.linspace(0, 2 * np.pi, FRAMES * VIEWS).reshape(FRAMES, VIEWS)
    A = mrlr.Projector(mrlr.ParallelBeam(angles_rad=angles, bins=size + size // 8, image_shape=(size, size)))
    network = mrlr.nn.Unrolled(A, mrlr.MRLR(), iterations, checkpoint=checkpoint)
    network(A(torch.rand(FRAMES, size, size))).square().mean().backward()


def measure(checkpoint: bool) -> float:
    train_once(8, 2, checkpoint=True)  # torch and the kernels finish their imports on first use
    imports = peak_megabytes()
    train_once(SIZE, ITERATIONS, checkpoint)
    return peak_megabytes() - imports


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(train_once, 8, 2, False).result()  # fill the cache of compiled kernels
        plain, saving = pool.map(measure, [False, True])
    print(f"{ITERATIONS} iterations of MRLR on {FRAMES} × {SIZE} × {SIZE}, peak memory above the imports")
    print(f"plain        {plain:6.0f} MB")
    print(f"checkpoints  {saving:6.0f} MB   {saving / plain:.2f} of plain")
