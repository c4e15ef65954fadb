"""Keep what any module has learned as plain data, and put it back into a module that a factory has built."""

import logging
from typing import Any

import torch
from torch import Tensor, nn

from mrlr_torch.errors import InputError, one_line
from mrlr_torch.nn.description import live, plain

log = logging.getLogger(__name__)

LONGEST_CAUSE = 300
"""The most characters that are shown of torch's list of the weights that do not fit."""


def weights_of(network: nn.Module) -> dict[str, Any]:
    """Return a module's `state_dict`, the names of its frozen parameters, and an outline of its layers."""
    return {
        "state": plain(dict(network.state_dict())),
        "frozen": [name for name, values in network.named_parameters() if not values.requires_grad],
        "outline": _outline(network),
    }


def with_weights(network: object, weights: dict[str, Any]) -> nn.Module:
    """Return a new module with what `weights_of` has kept, on the CPU and in evaluation mode."""
    if not isinstance(network, nn.Module):
        raise InputError(f"its factory has to return a module, not {type(network).__name__}")
    saved = live(weights["state"])
    state = network.cpu().state_dict(keep_vars=True)  # it also has the layers' versions, which loading needs
    for name, values in state.items():
        if isinstance(values, Tensor) and name in saved and not nn.parameter.is_lazy(values):
            values.data = values.data.to(saved[name].dtype)
    state.clear()
    state.update(saved)
    try:
        with torch.no_grad():
            network.load_state_dict(state)
    except RuntimeError as error:
        cause = one_line(error)[:LONGEST_CAUSE]
        raise InputError(f"its weights do not fit the module that the factory builds: {cause}") from None
    for name, values in network.named_parameters():
        values.requires_grad_(name not in weights["frozen"])
    built = _outline(network)
    for name in weights["outline"] | built:
        was = weights["outline"].get(name, "missing")
        now = built.get(name, "missing")
        if was != now:
            part = name or "the network"
            log.warning("the factory builds another network than was saved: %s is %s, not %s", part, now, was)
            break
    return network.eval()


def _outline(network: nn.Module) -> dict[str, str]:
    """Return the class and the switches of each layer, in which modules with the same weights may differ."""
    outline = {}
    for name, layer in network.named_modules():
        switches = [
            f"{key}={value}"
            for key, value in sorted(vars(layer).items())
            if isinstance(value, bool | str) and key[0] != "_" and key not in ("training", "checkpoint")
        ]
        outline[name] = f"{type(layer).__name__}({', '.join(switches)})"
    return outline
