"""Keep a network's `state_dict` to what was learned, with nothing of a geometry, a mask or a scale."""

from typing import Any

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError
from mrlr_torch.operators import Operator


def only_what_is_learned(network: nn.Module) -> None:
    """Leave the constants of a network's operators out of its states, and keep them when it loads one."""
    network.register_state_dict_post_hook(_drop_constants)
    network.register_load_state_dict_pre_hook(_keep_constants)
    network.register_load_state_dict_post_hook(make_steps_relative)


@torch.no_grad()
def make_steps_relative(network: Any, *_: Any) -> None:
    """Convert the steps of a network that has been given absolute ones, as they were before 0.3."""
    if vars(network).pop("has_absolute_steps", False):
        bounds = torch.tensor([1.0, *network.own_bounds()], dtype=torch.float64)
        network.log_steps.data = network.log_steps + 2 * bounds.log().to(network.log_steps)


def _constants(network: nn.Module, prefix: str) -> dict[str, Tensor]:
    """Return the buffers of the operators in a network, by their keys in a state."""
    found: dict[str, Tensor] = {}
    for name, module in network.named_modules(prefix=prefix.rstrip("."), remove_duplicate=False):
        if isinstance(module, Operator):
            entries = module.state_dict(prefix=f"{name}.", keep_vars=True).items()
            found |= {key: value for key, value in entries if not isinstance(value, nn.Parameter)}
    return found


def _drop_constants(network: nn.Module, state: dict[str, Tensor], prefix: str, _: Any) -> None:
    for key in _constants(network, prefix):
        del state[key]


def _keep_constants(network: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Fill a state that is being loaded with the network's own constants.

    A state from before 0.3 is known by its `factor`. Its constants are replaced, and its steps are absolute.
    """
    if state.pop(f"{prefix}factor", None) is not None:
        state.pop(f"{prefix}gains", None)
        if network.operator is None:
            raise InputError("this state is from before 0.3, so it needs a network built with its operator")
        network.has_absolute_steps = f"{prefix}log_steps" in state
    state.update(_constants(network, prefix))
