"""Threshold singular values, with a derivative that stays finite where the SVD's does not.

Thresholding is the nuclear norm's proximal map (Cai, Candès and Shen, SIAM Journal on Optimization 20, 2010).
For a tall A, svt(A, t) = A φ(Aᴴ A) with φ(σ²) = max(1 - t / σ, 0). The derivative of such a matrix
function has the divided differences of φ where the SVD's has 1 / (σᵢ² - σⱼ²), and those are bounded.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from mrlr_torch.errors import InputError, require_number
from mrlr_torch.numerics import at_least_single, eager, full_precision, is_native, is_tracked
from mrlr_torch.operators.custom import TAGS
from mrlr_torch.priors.spectrum import clipped_share, spectrum, split, total

LEAST_CUBED_VALUE = 1e-100
"""A floor under the singular values in the derivative, which divides by their cubes in float64."""


def svt(matrices: Tensor, threshold: float | Tensor) -> Tensor:
    """Lower each singular value by `threshold`, down to 0: the proximal map of the nuclear norm.

    The result is differentiable once, in both arguments, also at zero and repeated singular values.

    Args:
        matrices: `(..., m, n)`, real or complex.
        threshold: A number of at least 0, or a tensor of such that broadcasts to the batch axes `...`.

    >>> svt(torch.tensor([[3.0, 0.0], [0.0, 1.0]]), 2.0)
    tensor([[1., 0.],
            [0., 0.]])
    """
    return _apply(matrices, threshold, excess=True)


def clip_singular_values(matrices: Tensor, limit: float | Tensor) -> Tensor:
    """Return `matrices - svt(matrices, limit)`, without the cancellation."""
    return _apply(matrices, limit, excess=False)


def nuclear_norm(matrices: Tensor) -> Tensor:
    """Return the sum of each matrix's singular values."""
    if is_tracked(matrices) or matrices.numel() == 0:
        return torch.linalg.svdvals(matrices).sum(-1)
    tall = matrices.mT if matrices.shape[-2] < matrices.shape[-1] else matrices
    sums = total(tall.detach().reshape(-1, *tall.shape[-2:]).resolve_conj().resolve_neg())
    return sums.to(matrices.dtype.to_real()).view(matrices.shape[:-2])


def _apply(matrices: Tensor, threshold: float | Tensor, excess: bool) -> Tensor:
    if matrices.ndim < 2:
        raise InputError(f"thresholding needs matrices (..., m, n), not shape {tuple(matrices.shape)}")
    if not isinstance(threshold, Tensor):
        number = require_number("the threshold", threshold, least=0)
        threshold = torch.full((), number, dtype=torch.float64, device=matrices.device)
    batch = matrices.shape[:-2]
    if threshold.ndim > len(batch) and threshold.shape[-2:] == (1, 1):
        threshold = threshold[..., 0, 0]
    try:
        threshold = (threshold.reshape(()) if threshold.numel() == 1 else threshold).expand(batch)
    except RuntimeError:
        shapes = f"{tuple(threshold.shape)} does not fit a batch of shape {tuple(batch)}"
        raise InputError(f"a threshold of shape {shapes}") from None
    if matrices.numel() == 0:
        return matrices.clone()
    wide = matrices.shape[-2] < matrices.shape[-1]
    tall = at_least_single(matrices.mT if wide else matrices)
    flat = tall.reshape(-1, *tall.shape[-2:])
    thresholds = threshold.to(flat.device, torch.float64).reshape(-1, 1)
    function: Any = _Threshold.apply if is_tracked(flat, thresholds) else _Threshold.forward
    if torch.compiler.is_compiling():
        function = _threshold
    out = function(flat, thresholds, excess).view(tall.shape)
    return out.mT if wide else out


def _fold(function: Any, info: Any, dims: tuple, *arguments: Any) -> tuple[Any, Any]:
    """Make a vmap rule for functions of `(N, ...)` tensors, which joins the mapped axis to N."""

    def join(x: Any, dim: int | None) -> Any:
        if not isinstance(x, Tensor):
            return x
        return (x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)).flatten(0, 1)

    out = function.apply(*map(join, arguments, dims))
    if isinstance(out, Tensor):
        return out.unflatten(0, (info.batch_size, -1)), 0
    return tuple(part.unflatten(0, (info.batch_size, -1)) for part in out), (0,) * len(out)


class _Threshold(torch.autograd.Function):
    """Autograd's view of `split`, for tall matrices `(N, m, n)` and thresholds `(N, 1)`."""

    @staticmethod
    @eager
    def forward(matrices: Tensor, threshold: Tensor, excess: bool) -> Tensor:
        if is_native(threshold) and bool((threshold < 0).any()):  # on a GPU, looking would stall it
            raise InputError(f"the threshold must not be negative, but it is {float(threshold.min()):g}")
        with full_precision(matrices.device):
            return split(matrices.detach().resolve_conj().resolve_neg(), threshold, excess).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.excess = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple:
        return _Threshold.backward_by(_ClipGradient.apply, ctx, grad)

    @staticmethod
    def backward_by(clip_gradient: Any, ctx: Any, grad: Tensor) -> tuple:
        to_matrices, to_threshold = clip_gradient(*ctx.saved_tensors, grad)
        return (grad - to_matrices, -to_threshold, None) if ctx.excess else (to_matrices, to_threshold, None)

    @staticmethod
    def vmap(info: Any, dims: tuple, *arguments: Any) -> tuple[Any, Any]:
        return _fold(_Threshold, info, dims, *arguments)


class _ClipGradient(torch.autograd.Function):
    """The gradients of A ψ(Aᴴ A) in A and in t, where ψ = 1 - φ. The divided differences need float64."""

    @staticmethod
    @eager
    def forward(matrices: Tensor, threshold: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
        double = torch.promote_types(matrices.dtype, torch.float64)
        a = matrices.detach().to(double).resolve_conj()
        g = grad.to(double)
        t = threshold
        values, vectors = spectrum(a)
        overlap = vectors.mH @ (a.mH @ g) @ vectors

        raised = torch.maximum(values, t).clamp_min(LEAST_CUBED_VALUE)
        row = raised.unsqueeze(2)
        column = raised.unsqueeze(1)
        gap = values.unsqueeze(2) - values.unsqueeze(1)
        active = values > t
        mixed = active.unsqueeze(2) != active.unsqueeze(1)
        crossing = (row - column) / gap * (row + column) / (values.unsqueeze(2) + values.unsqueeze(1))
        share = torch.where(mixed, crossing, active.unsqueeze(2))
        slopes = -t.unsqueeze(2) / (row * column * (row + column)) * share

        direct = (vectors * clipped_share(values, t).unsqueeze(1)) @ vectors.mH
        through_gram = vectors @ (slopes * (overlap + overlap.mH)) @ vectors.mH
        to_threshold = (overlap.diagonal(0, 1, 2).real * active / raised).sum(1, keepdim=True)
        return (g @ direct + a @ through_gram).to(matrices.dtype), to_threshold

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple:
        raise NotImplementedError("singular value thresholding has no second derivative")

    @staticmethod
    def vmap(info: Any, dims: tuple, *arguments: Any) -> tuple[Any, Any]:
        return _fold(_ClipGradient, info, dims, *arguments)


@torch.library.custom_op("mrlr_torch::threshold", mutates_args=(), tags=TAGS)
def _threshold(matrices: Tensor, threshold: Tensor, excess: bool) -> Tensor:
    """Run `_Threshold` as a custom operator, which compiled and exported graphs can hold."""
    return _Threshold.forward(matrices, threshold, excess).contiguous()


@torch.library.custom_op("mrlr_torch::clip_gradient", mutates_args=(), tags=TAGS)
def _clip_gradient(matrices: Tensor, threshold: Tensor, grad: Tensor) -> tuple[Tensor, Tensor]:
    """Run `_ClipGradient` as a custom operator, which compiled and exported graphs can hold."""
    to_matrices, to_threshold = _ClipGradient.forward(matrices, threshold, grad)
    return to_matrices.contiguous(), to_threshold.contiguous()


_threshold.register_fake(lambda matrices, *_: matrices.new_empty(matrices.shape))
_clip_gradient.register_fake(lambda *inputs: tuple(each.new_empty(each.shape) for each in inputs[:2]))
_threshold.register_autograd(
    partial(_Threshold.backward_by, _clip_gradient), setup_context=_Threshold.setup_context
)
