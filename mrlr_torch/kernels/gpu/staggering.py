"""Make the two passes of `solvers/passes.py`, as the CPU's kernels do. τ and ρ are on the device."""

import triton.language as tl
from torch import Tensor

from mrlr_torch.kernels.gpu.runtime import WARP, Block, cdiv, inline, kernel, launch

WARPS = 4
VALUES = tl.constexpr(4 * WARP * WARPS)
"""A program takes this many values, so that each thread has several loads in flight."""


def before_penalties(tensors: list[Tensor], tau: Tensor, relaxation: Tensor, nonnegative: bool) -> None:
    """Take x, the push and the pull. Scale the pull, and fill the last two tensors of the `Halfway`."""
    size = tensors[0].numel()
    launch(_before, cdiv(size, VALUES.value), *tensors, tau, relaxation, size, nonnegative, warps=WARPS)


def after_penalties(tensors: list[Tensor], tau: Tensor, relaxation: Tensor, nonnegative: bool) -> None:
    """Turn the third tensor from the rest into the estimate, and fill the last with the next x.

    The first two are x and the pull.
    """
    size = tensors[0].numel()
    launch(_after, cdiv(size, VALUES.value), *tensors, tau, relaxation, size, nonnegative, warps=WARPS)


@inline
def _own(size: Block) -> Block:
    at = tl.program_id(0).to(tl.int64) * VALUES + tl.arange(0, VALUES)
    return at, at < size


@inline
def _constrained(value: Block, nonnegative: tl.constexpr) -> Block:
    return tl.where(value < 0, 0, value) if nonnegative else value


@kernel
def _before(
    x: Block,
    push: Block,
    pull: Block,
    image: Block,
    rest: Block,
    step: Block,
    share: Block,
    size: Block,
    nonnegative: tl.constexpr,
) -> None:
    at, live = _own(size)
    tau = tl.load(step)
    relaxation = tl.load(share)
    z = tl.load(x + at, live) - tau * tl.load(push + at, live)
    old = tl.load(pull + at, live)
    tl.store(image + at, _constrained(z - tau * old, nonnegative), live)
    tl.store(rest + at, z - tau * (1 - 1 / relaxation) * old, live)
    tl.store(pull + at, (1 - relaxation / 2) * old, live)


@kernel
def _after(
    x: Block,
    pull: Block,
    rest: Block,
    following: Block,
    step: Block,
    share: Block,
    size: Block,
    nonnegative: tl.constexpr,
) -> None:
    at, live = _own(size)
    relaxation = tl.load(share)
    old = tl.load(x + at, live)
    value = tl.load(rest + at, live) - tl.load(step) / relaxation * tl.load(pull + at, live)
    estimate = _constrained(value, nonnegative)
    tl.store(rest + at, estimate, live)
    tl.store(following + at, old + relaxation * (estimate - old), live)
