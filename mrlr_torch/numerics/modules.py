"""What the layers need to know of a user's `nn.Module`: which arguments it asks for, and how to copy it."""

import copy
import inspect
from collections.abc import Collection
from typing import Any, TypeVar

from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def arguments_of(module: Any) -> dict[str, inspect.Parameter]:
    """Return the parameters of a module's `forward`, or of that of the module which it has `wrapped`."""
    module = getattr(module, "_orig_mod", module)  # as `torch.compile` keeps it
    if hasattr(type(module), "wrapped"):
        return arguments_of(module.wrapped)
    try:
        return dict(inspect.signature(module.forward if isinstance(module, nn.Module) else module).parameters)
    except ValueError:  # as for a function that is written in C
        return {}


def asked_for(module: nn.Module, names: Collection[str]) -> list[str]:
    """Return which of the `names` a module's `forward` takes after the image, with no default."""
    further = list(arguments_of(module).values())[1:]
    return [each.name for each in further if each.name in names and each.default is each.empty]


def is_learned(module: nn.Module) -> bool:
    """Tell whether training may change a module."""
    return bool(list(module.parameters())) or any(each.requires_grad for each in module.buffers())


def copied(module: Module, share_learned: bool = False) -> Module:
    """Return a deep copy of a module. Tensors that autograd has computed cannot be copied, and are shared.

    Args:
        module: Any module, also one with a spectral norm that has just been trained.
        share_learned: Also share the parameters, and all else that needs a gradient.
    """
    shared = {}
    for part in module.modules():
        for value in (*vars(part).values(), *part.parameters(False), *part.buffers(False)):
            if not isinstance(value, Tensor):
                continue
            learned = value.requires_grad or isinstance(value, nn.Parameter)
            if not value.is_leaf or (share_learned and learned):
                shared[id(value)] = value
    return copy.deepcopy(module, shared)
