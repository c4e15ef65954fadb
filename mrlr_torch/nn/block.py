"""Let an ordinary image network act on sequences."""

from typing import Any

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError, require_count

CONTEXT = ("residual", "iteration", "sigma")
"""What a block gets besides the image, if its `forward` has such an argument without a default."""


class Block(nn.Module):
    """An adapter that applies a real image network to sequences of any length, real or complex.

    Args:
        network: A module for `(batch, channel, *ndim axes)` with one channel in and one out. It has to keep
            the shape. If it asks for `residual`, `iteration` or `sigma`, it gets them laid out as its images.
        ndim: How many of the last axes the network sees. The others join its batch. So 2 gives it each frame
            or slice, and 3 each volume, or else a 2D sequence with time as its first axis.
        complex_channels: Whether the network has two channels instead, for the real and the imaginary part.
            Otherwise it takes those parts one by one.

    >>> Block(nn.Conv2d(1, 1, 3, padding=1))(torch.ones(2, 5, 8, 8, dtype=torch.complex64)).shape
    torch.Size([2, 5, 8, 8])
    """

    def __init__(self, network: nn.Module, ndim: int = 2, *, complex_channels: bool = False) -> None:
        super().__init__()
        self.network = network
        self.ndim = require_count("ndim", ndim)
        self.complex_channels = complex_channels

    @property
    def wrapped(self) -> nn.Module:
        """The module whose arguments this one passes on."""
        return self.network

    def forward(self, x: Tensor, **context: Any) -> Tensor:
        """Return the network's output, in the shape of `x`.

        Args:
            x: Image sequences, `(..., T, *space)`.
            context: `residual`, shaped like `x`; `sigma`, for all or for each sample; and `iteration`.
        """
        if x.ndim < self.ndim or (self.complex_channels and not x.is_complex()):
            kind = "complex " if self.complex_channels else ""
            raise InputError(f"a block for {kind}{self.ndim}D images cannot take {x.dtype} {tuple(x.shape)}")
        parts = self._parts(x)
        channels = 2 if self.complex_channels else 1
        batch = parts.reshape(-1, channels, *x.shape[-self.ndim :])
        if "residual" in context:
            context["residual"] = self._parts(context["residual"]).reshape(batch.shape)
        if "sigma" in context:
            levels = torch.as_tensor(context["sigma"]).to(batch).reshape(-1)
            context["sigma"] = levels.repeat_interleave(len(batch) // len(levels))
        out = applied("the network", self.network, batch, **context).reshape(parts.shape)
        return torch.complex(*out.to(parts.dtype).unbind(-self.ndim - 1)) if x.is_complex() else out

    def _parts(self, x: Tensor) -> Tensor:
        return torch.stack([x.real, x.imag], -self.ndim - 1) if x.is_complex() else x


def applied(name: str, module: nn.Module, x: Tensor, **context: Any) -> Tensor:
    """Return the output of a module that has to keep the shape."""
    out = module(x, **context)
    if not isinstance(out, Tensor):
        raise InputError(f"{name} has to return one tensor, not a {type(out).__name__}")
    if out.shape != x.shape:
        raise InputError(f"{name} turned shape {tuple(x.shape)} into {tuple(out.shape)}")
    return out
