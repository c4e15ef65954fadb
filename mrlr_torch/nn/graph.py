"""Record any module as a list of torch's own operations, so that it runs without its source."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx, nn

from mrlr_torch.errors import InputError
from mrlr_torch.numerics.modules import copied
from mrlr_torch.operators.base import keep_constant

ARITHMETIC = "add sub mul truediv floordiv mod pow matmul neg getitem lt le gt ge eq ne and_ or_ invert"
METHODS = "view view_as reshape_as expand expand_as repeat contiguous size dim to float type_as new_zeros"
ATTRIBUTES = "shape ndim dtype device real imag T mT"
"""What a graph may use besides torch's functions on tensors: operators, and a tensor's methods and fields.

None of them reaches a file or other code.
"""


@cache
def functions() -> dict[str, Callable]:
    """Return the functions that a graph may call, by name."""
    on_tensors = torch.overrides.get_testing_overrides()
    spaces = torch, torch.nn.functional, torch.fft, torch.linalg, torch.special
    found = {
        f"{space.__name__}.{name}": value
        for space in spaces
        for name, value in vars(space).items()
        if callable(value) and not name.startswith("_") and value in on_tensors
    }
    return found | {f"operator.{name}": getattr(operator, name) for name in ARITHMETIC.split()}


def name_of(function: Callable) -> str:
    """Return the name under which `functions` has a function, and refuse any other function."""
    for name, known in functions().items():
        if known is function:
            return name
    raise InputError(
        f"it calls {getattr(function, '__name__', function)}, which is none of torch's functions"
    )


class Earlier(NamedTuple):
    """A reference to the result of the graph's step with this number. The input has number 0."""

    number: int


class Graph(nn.Module):
    """A module of one input, recorded as `steps`. Each step is a kind, a target, arguments and keywords."""

    def __init__(self, module: nn.Module, is_layer: Callable[[nn.Module], bool]) -> None:
        """Record the module in evaluation mode, down to the layers that are to stay whole."""
        super().__init__()
        tracer = fx.Tracer()
        root = nn.Sequential(copied(module, share_learned=True).eval())
        tracer.is_leaf_module = lambda m, _: is_layer(m)  # type: ignore[method-assign, assignment]
        try:
            nodes = list(tracer.trace(root).nodes)
        except Exception as error:
            raise InputError(f"torch.fx cannot follow {type(module).__name__}: {error}") from error
        numbers = {node: n for n, node in enumerate(nodes)}
        self.layers = nn.ModuleList()
        self.steps: list[tuple] = []
        for node in nodes[1:]:
            kind = node.op
            target = node.target
            if kind == "call_module":
                self.layers.append(root.get_submodule(target))
                target = len(self.layers) - 1
            elif kind == "get_attr":
                name = f"constant_{len(self.steps)}"
                keep_constant(self, name, operator.attrgetter(target)(root))
                target = name
            elif kind == "call_function":
                target = "getattr" if target is getattr else name_of(target)
            if kind == "call_method" or target == "getattr":
                _require_harmless(node.args[1] if target == "getattr" else target)
            arguments = fx.node.map_arg((node.args, node.kwargs), lambda source: Earlier(numbers[source]))
            self.steps.append((kind, target, *arguments))
        used = set(self.parameters())
        for number, unused in enumerate(each for each in module.parameters() if each not in used):
            self.register_parameter(f"unused_{number}", unused)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Refuse forbidden steps when the graph is loaded, and not only when their turn comes."""
        super().__setstate__(state)
        for kind, target, *_ in self.steps:
            self._callable(kind, target)

    def forward(self, x: Tensor) -> Any:
        values = [x]

        def filled(value: Any) -> Any:
            if isinstance(value, Earlier):
                return values[value.number]
            if isinstance(value, slice):
                return slice(*filled((value.start, value.stop, value.step)))
            if isinstance(value, list | tuple):
                return (tuple if isinstance(value, tuple) else list)(map(filled, value))
            return value

        for kind, target, arguments, keywords in self.steps:
            call = self._callable(kind, target)
            values.append(call(*filled(arguments), **{key: filled(each) for key, each in keywords.items()}))
        return values[-1]

    def _callable(self, kind: str, target: Any) -> Callable:
        if kind == "call_module":
            return self.layers[target]
        if kind == "get_attr":
            return lambda: (self._buffers | self._parameters)[target]
        if kind == "call_method":
            return getattr(Tensor, _require_harmless(target))
        if target == "getattr":
            return lambda x, name: getattr(x, _require_harmless(name))
        return functions()[target] if kind == "call_function" else lambda output: output


def _require_harmless(name: str) -> str:
    if name not in f"{METHODS} {ATTRIBUTES}".split() and f"torch.{name.removesuffix('_')}" not in functions():
        raise InputError(f"it uses Tensor.{name}, which a saved network cannot hold")
    return name
