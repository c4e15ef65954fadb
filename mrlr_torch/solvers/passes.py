"""The arithmetic on whole images in a staggered iteration, before and after the penalties' duals change.

The *push* is K₀ᴴ (2 y₀' - y₀), and the *pull* is p = Σ Kᵢᴴ yᵢ over the penalties. The next pull is
(1 - ρ/2) p + ρ/2 Σ Kᵢᴴ (2 yᵢ' - yᵢ). So rounding errors in p die out, and Σ Kᵢᴴ yᵢ' lies 1/ρ of the way from
p to the next pull. Torch takes nine passes over the images for this, and the kernels of either device two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mrlr_torch.kernels import gpu
from mrlr_torch.kernels.selfcheck import SelfCheck
from mrlr_torch.numerics import along_batch, is_native, is_on_gpu, is_tracked
from mrlr_torch.numerics.lanczos import seeded_noise
from mrlr_torch.numerics.scratch import new_empty, out_in_place, out_like, writable
from mrlr_torch.solvers.problem import Problem


class Halfway(NamedTuple):
    """What the first pass gives, with z = x - τ · push.

    Attributes:
        pull: (1 - ρ/2) p, to which the penalties add their part of the next pull.
        image: constrain(z - τ p), at which the penalties' duals are updated.
        rest: z - τ (1 - 1/ρ) p, from which the next pull has yet to be subtracted.
    """

    pull: Tensor
    image: Tensor
    rest: Tensor


class PlainPasses(NamedTuple):
    """The passes by torch's operations, which serve any problem and any gradient."""

    constrain: Callable[[Tensor], Tensor]
    tau: Tensor
    relaxation: float

    def before(self, x: Tensor, push: Tensor, pull: Tensor, in_place: bool) -> Halfway:
        """Make the first pass. With `in_place` it may overwrite the pull."""
        tau = along_batch(self.tau, x)
        z = torch.addcmul(x, push, tau, value=-1, out=out_like(x, push, tau))
        image = self.constrain(torch.addcmul(z, pull, tau, value=-1, out=out_like(z, pull, tau)))
        rest = torch.addcmul(z, pull, tau, value=1 / self.relaxation - 1, out=out_in_place(z, pull, tau))
        out = out_in_place(pull) if in_place else out_like(pull)
        return Halfway(torch.mul(pull, 1 - self.relaxation / 2, out=out), image, rest)

    def after(self, x: Tensor, pull: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        """Return the estimate and the next x, given the next pull. The rest is used up."""
        tau = along_batch(self.tau, x)
        value = torch.addcmul(rest, pull, tau, value=-1 / self.relaxation, out=out_in_place(rest, pull, tau))
        estimate = self.constrain(value)
        return estimate, torch.lerp(x, estimate, self.relaxation, out=out_like(estimate, x))


class FusedPasses(NamedTuple):
    """The passes by a kernel each, for one real sequence that needs no gradient."""

    nonnegative: bool
    tau: Tensor
    relaxation: Tensor

    def before(self, x: Tensor, push: Tensor, pull: Tensor, in_place: bool) -> Halfway:
        pull = writable(pull, in_place)
        made = Halfway(pull, new_empty(pull), new_empty(pull))
        self._run("before_penalties", [x.contiguous(), push.contiguous(), *made])
        return made

    def after(self, x: Tensor, pull: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
        following = new_empty(rest)
        self._run("after_penalties", [x.contiguous(), pull.contiguous(), rest, following])
        return rest, following

    def _run(self, name: str, tensors: list[Tensor]) -> None:
        if is_on_gpu(tensors[0]):
            getattr(gpu.staggering, name)(tensors, self.tau, self.relaxation, self.nonnegative)
            return
        from mrlr_torch.kernels.cpu import staggering

        arrays = [tensor.detach().view(-1).numpy() for tensor in tensors]
        tau, relaxation = (number.detach().numpy() for number in (self.tau, self.relaxation))
        getattr(staggering, name)(arrays, tau, relaxation, 0 if self.nonnegative else -math.inf)


def passes_for(
    problem: Problem, tau: Tensor, relaxation: float, on_device: Tensor, *images: Tensor
) -> PlainPasses | FusedPasses:
    """Return the quickest passes that serve these images. `on_device` is the relaxation as a tensor."""
    x = images[0]
    is_simple = not (tau.ndim or x.is_complex() or problem.unknowns > 1 or is_tracked(tau, *images))
    if is_simple and all(image.dtype == x.dtype for image in images):
        on_gpu = is_on_gpu(x) and CHECK.passes(x.device, x.dtype, 1, instead="torch")
        if on_gpu or all(map(is_native, images)):
            return FusedPasses(problem.nonnegative, tau, on_device)
    return PlainPasses(problem.constrain, tau, relaxation)


def _trial(device: torch.device, dtype: torch.dtype, _: int) -> list[tuple[Tensor, Tensor]]:
    images = seeded_noise(torch.empty(3, 5, 131, dtype=dtype))
    tau, relaxation = 0.3, 1.6
    pairs: list[tuple[Tensor, Tensor]] = []
    for nonnegative, constrain in (True, torch.relu), (False, torch.clone):
        fused = FusedPasses(nonnegative, *images.new_tensor([tau, relaxation]).to(device))
        plain = PlainPasses(constrain, images.new_tensor(tau), relaxation)
        results = []
        for passes, (x, push, pull) in (fused, images.to(device)), (plain, images):
            halfway = passes.before(x, push, pull, False)
            results.append([halfway.pull, halfway.image, *passes.after(x, pull, halfway.rest)])
        pairs += zip(*results, strict=True)
    return pairs


CHECK = SelfCheck("the Triton kernel for the solver's passes", _trial, 1e-5)
