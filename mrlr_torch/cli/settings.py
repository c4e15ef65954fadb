"""From a config and flags to checked settings."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mrlr_torch.cli.config import read_config
from mrlr_torch.cli.options import OPTIONS, Setup
from mrlr_torch.errors import require_choice
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.methods import WEIGHTS, Method

log = logging.getLogger(__name__)

_SIDE_WEIGHTS = {key for keys in WEIGHTS.values() for key in keys} - {"weight"}
_TUNED_TO_A_METHOD = {"weight", *_SIDE_WEIGHTS, "levels", "patch", "shifts", "span", "nonnegative"}


@dataclass(frozen=True)
class Settings:
    setup: Setup
    method: Method
    reading: ReadOptions

    def by_key(self) -> dict[str, Any]:
        """The settings that have a value, as a config would give them."""
        parts = {type(part): part for part in (self.setup, self.method, self.reading)}
        values = {key: getattr(parts[option.owner], option.field.name) for key, option in OPTIONS.items()}
        return {key: _spell(value) for key, value in values.items() if value is not None}


def resolve(config: Path | None, flags: Mapping[str, Any]) -> Settings:
    """Flags override the config. What a config has tuned to one method does not carry over to another."""
    values = {} if config is None else read_config(config)
    if "method" in flags:
        ours, theirs = flags["method"], values.get("method")
        unfit = _lacks(ours) if theirs in (None, ours) else _TUNED_TO_A_METHOD
        if dropped := [key for key in values if key in unfit and key not in flags]:
            log.info("%s does not use the config's %s", ours, ", ".join(dropped))
        values = {key: value for key, value in values.items() if key not in unfit}
    values |= flags

    def build(owner: type) -> Any:
        return owner(**{OPTIONS[k].field.name: v for k, v in values.items() if OPTIONS[k].owner is owner})

    return Settings(build(Setup), build(Method), build(ReadOptions))


def resolve_each(config: Path | None, variants: Sequence[Mapping[str, Any]]) -> list[Settings]:
    """Settings for several sets of flags. A weight goes to the methods that have it, if there are any."""
    lacking = [_lacks(flags["method"]) if "method" in flags else set() for flags in variants]
    unused = set.intersection(*lacking)
    return [
        resolve(config, {key: value for key, value in flags.items() if key not in lacks - unused})
        for flags, lacks in zip(variants, lacking, strict=True)
    ]


def _lacks(method: str) -> set[str]:
    return _SIDE_WEIGHTS - set(WEIGHTS[require_choice("method", method, WEIGHTS)])


def _spell(value: Any) -> Any:
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    return list(map(_spell, value)) if isinstance(value, list) else value
