"""From a config and flags to checked settings."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from mrlr_torch.io.options import ReadOptions
from mrlr_torch.jobs.config import read_config
from mrlr_torch.jobs.options import OPTIONS, Setup
from mrlr_torch.methods.settings import SIDE_WEIGHTS, Method, lacking_weights, spell

log = logging.getLogger(__name__)

_TUNED_TO_A_METHOD = {"weight", *SIDE_WEIGHTS, "levels", "patch", "shifts", "span", "nonnegative"}


@dataclass(frozen=True)
class Settings:
    setup: Setup
    method: Method
    reading: ReadOptions

    def besides_method(self) -> dict[str, Any]:
        """The settings of the frames, the device and the file that have a value, as a config gives them."""
        values = asdict(self.setup) | asdict(self.reading)
        return {key: spell(value) for key, value in values.items() if value is not None}

    def by_key(self) -> dict[str, Any]:
        """Likewise, all of them."""
        return self.besides_method() | self.method.by_key()


def resolve(config: Path | None, flags: Mapping[str, Any]) -> Settings:
    """Flags override the config. What a config has tuned to one method does not carry over to another."""
    values = {} if config is None else read_config(config)
    if "method" in flags:
        ours, theirs = flags["method"], values.get("method")
        unfit = lacking_weights(ours) if theirs in (None, ours) else _TUNED_TO_A_METHOD
        if dropped := [key for key in values if key in unfit and key not in flags]:
            log.info("%s does not use the config's %s", ours, ", ".join(dropped))
        values = {key: value for key, value in values.items() if key not in unfit}
    values |= flags

    def build(owner: type) -> Any:
        named = {OPTIONS[key].field.name: value for key, value in values.items()}
        return owner(**{field.name: named[field.name] for field in fields(owner) if field.name in named})

    return Settings(build(Setup), build(Method), build(ReadOptions))


def resolve_each(config: Path | None, variants: Sequence[Mapping[str, Any]]) -> list[Settings]:
    """Settings for several sets of flags. A weight goes to the methods that have it, if there are any."""
    lacking = [lacking_weights(flags["method"]) if "method" in flags else set() for flags in variants]
    unused = set.intersection(*lacking)
    return [
        resolve(config, {key: value for key, value in flags.items() if key not in lacks - unused})
        for flags, lacks in zip(variants, lacking, strict=True)
    ]
