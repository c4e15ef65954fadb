"""Describe a network as text, numbers and arrays. Rebuilding one runs no code that it brings along."""

from functools import cache, partial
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

Seen = dict[Tensor, int]
"""The number of each tensor that has been described, so that one which layers share is stored once."""


def describe(network: Unrolled) -> dict[str, Any]:
    """Return a network as plain data. Its operator is left out, unless that has parameters."""
    seen: Seen = {}
    learns = network.operator is not None and bool(list(network.operator.parameters()))
    names = (*OPTIONS, "operator", *LEARNED) if learns else (*OPTIONS, *LEARNED)
    return {name: plain(getattr(network, name), seen) for name in names}


def rebuild(description: dict[str, Any]) -> Unrolled:
    """Return the network that `describe` was given, on the CPU and in evaluation mode."""
    tensors: list[Tensor] = []
    options = [name for name in (*OPTIONS, "operator") if name in description]
    network = Unrolled(**{name: live(description[name], tensors) for name in options})
    for name in LEARNED:
        setattr(network, name, live(description[name], tensors))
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


def plain(value: Any, seen: Seen | None = None) -> Any:
    """Return a value as plain data. Anything that JSON lacks becomes a list that begins with its kind."""
    seen = {} if seen is None else seen
    _plain = partial(plain, seen=seen)
    if value is None or isinstance(value, bool | int | float | str | np.generic):
        return value
    if isinstance(value, nn.Module):
        return _plain_module(value, seen)
    if isinstance(value, Tensor):
        if value in seen:
            return ["shared", seen[value]]
        seen[value] = len(seen)
        kind = "tensor"
        if isinstance(value, nn.Parameter):
            kind = "parameter" if value.requires_grad else "frozen"
        values = value.detach().float() if value.dtype == torch.bfloat16 else value.detach()
        return [kind, values.numpy(force=True)]
    if isinstance(value, np.ndarray):
        return ["array", value]
    if isinstance(value, Earlier):
        return ["earlier", value.number]
    if isinstance(value, dict):
        return ["dict", *map(_plain, value.items())]
    if isinstance(value, slice):
        return ["slice", *map(_plain, (value.start, value.stop, value.step))]
    for container in (tuple, list, set):
        if isinstance(value, container):
            return [container.__name__, *map(_plain, sorted(value) if container is set else value)]
    if value is Ellipsis or isinstance(value, torch.dtype):
        return ["constant", str(value).removeprefix("torch.")]
    if callable(value):
        return ["function", name_of(value)]
    raise InputError(f"it holds a {type(value).__name__}, which is no number, text, tensor or module")


def _plain_module(module: nn.Module, seen: Seen) -> list:
    name = type(module).__name__
    if module._forward_hooks or module._forward_pre_hooks:
        raise InputError(f"its {name} has hooks, which are code")
    if not _is_known(module):
        if isinstance(module, Prior | Norm | Operator):
            raise InputError(f"its {name} is code of your own")
        module = Graph(module, _is_known)
    kind = next(key for key, known in _classes().items() if known is type(module))
    return [
        "module",
        kind,
        plain({key: value for key, value in vars(module).items() if key not in _COMMON}, seen),
    ]


def live(value: Any, tensors: list[Tensor] | None = None) -> Any:
    """Return the value that `plain` was given. `tensors` has those made so far, in their order."""
    tensors = [] if tensors is None else tensors
    if not isinstance(value, list):
        return value
    kind, *parts = value
    parts = [live(part, tensors) for part in parts]
    match kind:
        case "module":
            module: Any = object.__new__(_classes()[parts[0]])
            nn.Module.__init__(module)
            module.__setstate__(vars(module) | parts[1])
            return module
        case "tensor" | "parameter" | "frozen":
            tensor = torch.tensor(parts[0])
            trained = kind == "parameter" and (tensor.is_floating_point() or tensor.is_complex())
            tensors.append(tensor if kind == "tensor" else nn.Parameter(tensor, trained))
            return tensors[-1]
        case "shared":
            return tensors[parts[0]]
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
