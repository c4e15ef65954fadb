"""Find the largest eigenvalue of a positive semi-definite map, by the method of Lanczos (1950)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mrlr_torch.numerics import square_norm

EXHAUSTED = 1e-6
"""The search has run out of directions when its next vector is shorter than this share of the eigenvalue."""

LEAST_ITERATIONS = 4
"""The tolerance cannot end the search before it has made this many iterations."""


def seeded_noise(like: Tensor) -> Tensor:
    """Return the same noise at every call and on every device, without touching the user's random state."""
    generator = torch.Generator("cpu").manual_seed(0)
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)


@torch.no_grad()
def largest_eigenvalue(
    apply: Callable[[Tensor], Tensor], start: Tensor, tolerance: float, blocks: int = 0, most: int = 100
) -> float:
    """Return the largest eigenvalue by Lanczos' method, which errs low. It is NaN if the map is not finite.

    Args:
        apply: The positive semi-definite map.
        start: The first vector.
        tolerance: Stop when an iteration adds less than this share of the value.
        blocks: The number of leading axes that the map does not mix. Each block gets an iteration of its own,
            which converges much sooner where the blocks are nearly alike, as the frames of a scan are.
        most: The most iterations.
    """

    def spread(numbers: Tensor) -> Tensor:
        return numbers.reshape(*numbers.shape, *[1] * (start.ndim - blocks))

    # The tridiagonal matrix grows with the iterations, as there may be very many blocks.
    matrix = np.zeros((*start.shape[:blocks], 1, 1))
    tiny = torch.finfo(start.dtype).tiny
    vector = start
    length = square_norm(start, blocks).sqrt()
    previous = torch.zeros_like(start)
    value = 0.0
    for k in range(most):
        current = vector / spread(length.clamp_min(tiny))
        vector = apply(current)
        diagonal = (current.conj() * vector).real.flatten(blocks).sum(-1)
        vector = vector - spread(diagonal) * current - spread(length) * previous
        length = square_norm(vector, blocks).sqrt()
        previous = current
        matrix = np.pad(matrix, [(0, 0)] * blocks + [(0, 1)] * 2)
        matrix[..., k, k] = diagonal.cpu().numpy()
        matrix[..., k + 1, k] = length.cpu().numpy()
        if not np.isfinite(matrix).all():
            return float("nan")
        last = value
        value = float(np.linalg.eigvalsh(matrix[..., : k + 1, : k + 1]).max())
        exhausted = matrix[..., k + 1, k].max() <= EXHAUSTED * value
        if exhausted or (k + 1 >= LEAST_ITERATIONS and value - last <= tolerance * value):
            break
    return max(value, 0.0)
