"""Offer our linear kernels as one custom operator, which `torch.compile` and `torch.export` can trace.

A graph holds no module. It holds a recipe instead: the name of an operator's class and its arguments as
text, and any tensors beside them. So a saved graph runs in every process that has imported the operators.
"""

from ast import literal_eval
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

KINDS: dict[str, Any] = {}
"""The classes that can be made from a recipe, by name."""

CACHED_OPERATORS = 64
"""The number of operators that are cached with their tables: enough for the terms of a few networks."""

TAGS = (torch.Tag.cudagraph_unsafe,)
"""The tags that make `torch.compile` run our operators outside its CUDA graphs.

An operator's first call checks a kernel against the CPU and leaves tables on the device, and each call reads
its recipe on the host. A CUDA graph can hold neither.
"""


def recipe(operator: object, *arguments: object) -> str | None:
    """Return an operator's recipe: its class and the `arguments` of its `from_recipe`, as text.

    A subclass that is not itself `traceable` has no recipe, and gets None.
    """
    name = type(operator).__name__
    return f"{(name, *arguments)}" if KINDS.get(name) is type(operator) else None


def traceable(kind: Any) -> Any:
    """Let graphs hold the operators of a class, which defines `recipe`, `from_recipe` and `output_shape`."""
    KINDS[kind.__name__] = kind
    return kind


@lru_cache(CACHED_OPERATORS)
def _from_recipe(text: str, *constants: bytes) -> Any:
    name, *arguments = literal_eval(text)
    return KINDS[name].from_recipe(*arguments, *constants)


@torch.library.custom_op("mrlr_torch::linear", mutates_args=(), tags=TAGS)
def linear(x: Tensor, constants: list[Tensor], text: str, adjoint: bool) -> Tensor:
    """Apply the operator of a recipe, or its adjoint."""
    operator = _from_recipe(text, *(each.numpy(force=True).tobytes() for each in constants))
    return operator.untracked(x, adjoint).contiguous()


@linear.register_fake
def _(x: Tensor, constants: list[Tensor], text: str, adjoint: bool) -> Tensor:
    name, *arguments = literal_eval(text)
    return x.new_empty(KINDS[name].output_shape(tuple(x.shape), adjoint, *arguments))


def _remember(ctx: Any, inputs: tuple, output: Tensor) -> None:
    _, constants, ctx.text, ctx.adjoint = inputs
    ctx.save_for_backward(*constants)


def _backward(ctx: Any, grad: Tensor) -> tuple:
    constants = list(ctx.saved_tensors)
    return linear(grad, constants, ctx.text, not ctx.adjoint), [None] * len(constants), None, None


linear.register_autograd(_backward, setup_context=_remember)
