"""Make the two passes of `solvers/passes.py` over flat arrays. The `numbers` are τ, ρ and the least value."""

import numpy as np
from numpy.typing import NDArray

from mrlr_torch.kernels.cpu.runtime import kernel, shares, spread


def before_penalties(arrays: list[NDArray], tau: NDArray, relaxation: NDArray, least: float) -> None:
    """Take x, the push and the pull. Scale the pull, and fill the last two arrays of the `Halfway`."""
    numbers = np.array([tau, tau * (1 - 1 / relaxation), 1 - relaxation / 2, least], arrays[0].dtype)
    spread(_before, shares(arrays[0].size, arrays[0].size), *arrays, numbers)


def after_penalties(arrays: list[NDArray], tau: NDArray, relaxation: NDArray, least: float) -> None:
    """Turn the third array from the rest into the estimate, and fill the last with the next x.

    The first two are x and the pull.
    """
    numbers = np.array([tau / relaxation, relaxation, least], arrays[0].dtype)
    spread(_after, shares(arrays[0].size, arrays[0].size), *arrays, numbers)


@kernel
def _before(
    begin: int,
    end: int,
    x: NDArray,
    push: NDArray,
    pull: NDArray,
    image: NDArray,
    rest: NDArray,
    numbers: NDArray,
) -> None:
    tau, old_share, kept_share, least = numbers[0], numbers[1], numbers[2], numbers[3]
    for k in range(np.uintp(begin), np.uintp(end)):
        z = x[k] - tau * push[k]
        value = z - tau * pull[k]
        image[k] = least if value < least else value
        rest[k] = z - old_share * pull[k]
        pull[k] *= kept_share


@kernel
def _after(
    begin: int, end: int, x: NDArray, pull: NDArray, rest: NDArray, following: NDArray, numbers: NDArray
) -> None:
    new_share, relaxation, least = numbers[0], numbers[1], numbers[2]
    for k in range(np.uintp(begin), np.uintp(end)):
        value = rest[k] - new_share * pull[k]
        estimate = least if value < least else value
        rest[k] = estimate
        following[k] = x[k] + relaxation * (estimate - x[k])
