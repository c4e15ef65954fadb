"""The peak memory of a training step of `Unrolled`, with and without checkpoints.

    python benchmarks/checkpointing.py

Each is measured in a process of its own, as the peak resident size above that after the imports.
"""

import numpy as np
import torch
from common import in_new_process, peak_bytes

import mrlr_torch as mrlr

FRAMES, VIEWS, SIZE, ITERATIONS = 32, 19, 256, 20


def train_once(size: int, iterations: int, checkpoint: bool) -> None:
    angles = np.linspace(0, 2 * np.pi, FRAMES * VIEWS).reshape(FRAMES, VIEWS)
    A = mrlr.Projector(mrlr.ParallelBeam(angles_rad=angles, bins=size + size // 8, image_shape=(size, size)))
    network = mrlr.nn.Unrolled(A, mrlr.MRLR(), iterations, checkpoint=checkpoint)
    network(A(torch.rand(FRAMES, size, size))).square().mean().backward()


def measure(checkpoint: bool) -> float:
    train_once(8, 2, checkpoint=True)  # torch and the kernels finish their imports on first use
    cpu = torch.device("cpu")
    imports = peak_bytes(cpu)
    train_once(SIZE, ITERATIONS, checkpoint)
    return (peak_bytes(cpu) - imports) / 1e6


if __name__ == "__main__":
    in_new_process(train_once, 8, 2, False)  # fill the cache of compiled kernels
    plain, saving = (in_new_process(measure, checkpoint) for checkpoint in (False, True))
    print(f"{ITERATIONS} iterations of MRLR on {FRAMES} × {SIZE} × {SIZE}, peak memory above the imports")
    print(f"plain        {plain:6.0f} MB")
    print(f"checkpoints  {saving:6.0f} MB   {saving / plain:.2f} of plain")
