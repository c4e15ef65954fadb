"""Describe a network as text, numbers and arrays. Rebuilding one runs no code that it brings along."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError
from mrlr_torch.nn.block import Block
from mrlr_torch.nn.graph import Earlier, Graph, functions, name_of
from mrlr_torch.nn.unrolled import Unrolled
from mrlr_torch.operators import Operator
from mrlr_torch.priors import Norm, Prior

OPTIONS = ("prior", "iterations", "block", "residual", "normalise", "nonnegative")
"""The arguments of `Unrolled` that a description holds."""

LEARNED = ("log_steps", "log_weights", "relaxations")
"""The parameters that `Unrolled` has of its own, besides those of its prior and its blocks."""

_COMMON = vars(nn.Module()).keys() - {"_parameters", "_buffers", "_modules", "_non_persistent_buffers_set"}
"""The attributes that every new module has, such as its hooks. A description leaves them out."""


def describe(network: Unrolled) -> dict[str, Any]:
    """Return all that is needed to apply a network, as plain data. The network's operator is left out."""
    return {name: _plain(getattr(network, name)) for name in (*OPTIONS, *LEARNED)}


def rebuild(description: dict[str, Any]) -> Unrolled:
    """Return the network that `describe` was given, on the CPU and in evaluation mode."""
    network = Unrolled(**{name: _live(description[name]) for name in OPTIONS})
    for name in LEARNED:
        setattr(network, name, _live(description[name]))
    return network.eval()


@cache
def _classes() -> dict[str, type]:
    """Return torch's layers and our own modules, by name."""
    ours: list[Any] = [Block, Graph, Operator, Prior, Norm]
    for kind in ours:
        ours += [child for child in kind.__subclasses__() if child.__module__.startswith("mrlr_torch.")]
    layers = [kind for kind in vars(nn).values() if isinstance(kind, type) and issubclass(kind, nn.Module)]
    return {f"nn.{kind.__name__}": kind for kind in layers} | {kind.__name__: kind for kind in ours}


def _is_known(module: nn.Module) -> bool:
    return type(module) in _classes().values()


def _plain(value: Any) -> Any:
    """Return a value as plain data. Anything that JSON lacks becomes a list that begins with its kind."""
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return value
    if isinstance(value, nn.Module):
        return _plain_module(value)
    if isinstance(value, Tensor):
        values = value.detach().float() if value.dtype == torch.bfloat16 else value.detach()
        return ["parameter" if isinstance(value, nn.Parameter) else "tensor", values.numpy(force=True)]
    if isinstance(value, np.ndarray):
        return ["array", value]
    if isinstance(value, Earlier):
        return ["earlier", value.number]
    if isinstance(value, dict):
        return ["dict", *map(_plain, value.items())]
    if isinstance(value, slice):
        return ["slice", *map(_plain, (value.start, value.stop, value.step))]
    for kind in (tuple, list, set):
        if isinstance(value, kind):
            return [kind.__name__, *map(_plain, sorted(value) if kind is set else value)]
    if value is Ellipsis or isinstance(value, torch.dtype):
        return ["constant", str(value).removeprefix("torch.")]
    if callable(value):
        return ["function", name_of(value)]
    raise InputError(f"it holds a {type(value).__name__}, which is no number, text, tensor or module")


def _plain_module(module: nn.Module) -> list:
    name = type(module).__name__
    if module._forward_hooks or module._forward_pre_hooks:
        raise InputError(f"its {name} has hooks, which are code; remove them first")
    if not _is_known(module):
        if isinstance(module, Prior | Norm | Operator):
            raise InputError(f"its {name} is code of your own, which only a block or a denoiser can be")
        module = Graph(module, _is_known)
    kind = next(key for key, known in _classes().items() if known is type(module))
    return ["module", kind, _plain({key: value for key, value in vars(module).items() if key not in _COMMON})]


def _live(value: Any) -> Any:
    """Return the value that `_plain` was given."""
    if not isinstance(value, list):
        return value
    kind, *parts = value
    parts = list(map(_live, parts))
    match kind:
        case "module":
            module: Any = object.__new__(_classes()[parts[0]])
            nn.Module.__init__(module)
            module.__setstate__(vars(module) | parts[1])
            return module
        case "tensor" | "parameter":
            tensor = torch.tensor(parts[0])
            trained = tensor.is_floating_point() or tensor.is_complex()
            return tensor if kind == "tensor" else nn.Parameter(tensor, trained)
        case "array":
            return parts[0]
        case "earlier":
            return Earlier(*parts)
        case "slice":
            return slice(*parts)
        case "constant":
            dtypes = {name: each for name, each in vars(torch).items() if isinstance(each, torch.dtype)}
            return {"Ellipsis": ..., **dtypes}[parts[0]]
        case "function":
            return functions()[parts[0]]
    return {"tuple": tuple, "list": list, "set": set, "dict": dict}[kind](parts)
