"""Find how much memory a network's layers take, by a run on tensors that have none."""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from mrlr_torch.errors import InputError, one_line
from mrlr_torch.nn.block import CONTEXT
from mrlr_torch.nn.calling import takes
from mrlr_torch.nn.unrolled import Unrolled
from mrlr_torch.numerics.modules import asked_for, copied
from mrlr_torch.operators import Operator

Shape = tuple[int, ...]

WORKSPACE_COPIES = 2
"""A convolution may copy its input and its output into another layout, which no tensor shows."""

LIVE_OUTPUTS = 4
"""A network that cannot be measured is taken to hold this many outputs of its widest convolution."""


def working_bytes(network: Any, shape: Shape, data_shape: Shape, dtype: torch.dtype) -> int:
    """Return about the most bytes that a network's layers hold at once, for one sequence and its data.

    Raises:
        InputError: A block of an `Unrolled` cannot take such images.
    """
    images = torch.empty(1, *shape, dtype=dtype, device="meta")
    if isinstance(network, Unrolled):
        return max((_of_block(block, images) for block in network.blocks()), default=0)
    if not isinstance(network, nn.Module):
        return 0
    data = images.new_empty(1, *data_shape)
    offered = {"ray_weights": data.real, "start": images}
    further = {name: value for name, value in offered.items() if takes(network, name)}
    try:
        return _measured(network, lambda twin: twin(data, _Shapes(shape, data_shape), **further))
    except Exception:  # it needs values, or more of the operator; the real run shows any fault
        return _by_channels(network, images)


def _of_block(block: nn.Module, images: Tensor) -> int:
    offered = {"residual": images, "iteration": 0, "sigma": images.real.new_empty(1)}
    context = {name: offered[name] for name in asked_for(block, CONTEXT)}
    try:
        return _measured(block, lambda twin: twin(images, **context))
    except (RuntimeError, TypeError, ValueError) as error:
        if isinstance(error, NotImplementedError) or "meta" in str(error).lower():  # it needs values
            return _by_channels(block, images)
        kind = "complex images" if images.is_complex() else "images"
        size = " × ".join(map(str, images.shape[1:]))
        raise InputError(f"its block cannot take {kind} of {size}: {one_line(error)}") from None


def _measured(module: nn.Module, call: Callable[[nn.Module], object]) -> int:
    twin = copied(module).to("meta").eval()
    with torch.device("meta"), torch.no_grad(), _Ledger() as ledger:
        call(twin)
    return ledger.peak + WORKSPACE_COPIES * ledger.largest


class _Ledger(TorchFunctionMode):
    """A count of the bytes of the tensors that torch's functions return, for as long as those live."""

    def __init__(self) -> None:
        super().__init__()
        self.live: weakref.WeakKeyDictionary[torch.UntypedStorage, int] = weakref.WeakKeyDictionary()
        self.peak = 0
        self.largest = 0

    def __torch_function__(self, func: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for values in result if isinstance(result, tuple | list) else [result]:
            if isinstance(values, Tensor) and values._base is None:
                storage = values.untyped_storage()
                self.live[storage] = storage.nbytes()
                self.largest = max(self.largest, storage.nbytes())
                self.peak = max(self.peak, sum(self.live.values()))
        return result


def _by_channels(module: nn.Module, images: Tensor) -> int:
    """Return a guess from the widest convolution, as if it worked at the images' full size."""
    channels = max(getattr(layer, "out_channels", 1) for layer in module.modules())
    return LIVE_OUTPUTS * channels * images.nbytes


class _Shapes(Operator):
    """A stand-in for an operator, which has only its shapes."""

    def __init__(self, shape: Shape, data_shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        self.data_shape = data_shape
        self.ndim = len(shape) - 1

    def forward(self, x: Tensor) -> Tensor:
        return x.new_empty(*x.shape[: -len(self.shape)], *self.data_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.new_empty(*y.shape[: -len(self.data_shape)], *self.shape)

    def norm(self, like: Tensor | None = None) -> float:
        return 1.0

    def whitening(self) -> Tensor:
        return torch.empty(self.data_shape[-1] // 2 + 1, device="meta")
