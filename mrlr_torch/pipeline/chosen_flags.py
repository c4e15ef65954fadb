"""Tell what a run has chosen, as the flags that repeat it without the search."""

import logging
import shlex
from typing import Any

import numpy as np

from mrlr_torch.methods import Method
from mrlr_torch.pipeline.state import Admitted

log = logging.getLogger(__name__)


def log_choice(admitted: Admitted, chosen: Method) -> None:
    """Log the flags to add to the command so that it runs the `chosen` method, and any to take away."""
    given = admitted.source.settings.method
    before = admitted.method.by_key()
    changed = {key: value for key, value in chosen.by_key().items() if value != before.get(key)}
    if given.name == "auto":  # with a weight, it would stand for another method
        changed["method"] = chosen.name
    if given.weight_scale is not None:  # the repeated run converts the weights that it is given
        factor = given.weight_scale * admitted.source.scan.pixel_size
        for key in changed.keys() & chosen.entry.weights:
            changed[key] = (factor * np.array(changed[key])).tolist()
    log.info("chose %s", " ".join(_flag(key, value) for key, value in changed.items()))
    if dropped := [f"--{name}" for name in admitted.method.references if name not in chosen.references]:
        log.info("to repeat that choice, also leave out %s", " and ".join(dropped))


def _flag(key: str, value: Any) -> str:
    """Return a setting as a shell takes it.

    >>> _flag("tv_weight", 1 / 3), _flag("weight", [0.5, 2.0]), _flag("isotropic", False)
    ('--tv-weight 0.333333', "--weight '[0.5, 2]'", '--no-isotropic')
    """
    name = key.replace("_", "-")
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    return f"--{name} {shlex.quote(_text(value))}"


def _text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return format(value, "g") if isinstance(value, float) else str(value)
