"""Turn a config and flags into checked settings."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from mrlr_torch.errors import InputError
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.jobs.config import read_config
from mrlr_torch.jobs.options import options
from mrlr_torch.methods.catalogue import NETWORK
from mrlr_torch.methods.settings import Method, declared, lacking
from mrlr_torch.pipeline.settings import Framing, Resources, Settings

log = logging.getLogger(__name__)

_TUNED_TO_A_METHOD = {"weight", "levels", "patch", "shifts", "span", "nonnegative"}


def keywords_of(method: object) -> dict[str, Any]:
    """Return the keywords of `Method` for a method's name, a prior, or a network."""
    from mrlr_torch.priors import Prior

    if isinstance(method, str):
        return {"name": method}
    if isinstance(method, Prior):
        return {"prior": method}
    if callable(method):
        return {"model": method}
    raise InputError(f"the method must be a name, a Prior or a network, not {type(method).__name__}")


def resolve(config: Path | None, flags: Mapping[str, Any]) -> Settings:
    """Return the settings of a config, overridden by flags. Values tuned to another method are dropped."""
    values = {} if config is None else read_config(config)
    own = {} if isinstance(flags.get("method", ""), str) else keywords_of(flags["method"])
    if own:
        flags = {**flags, "method": "auto"}
    if "method" in flags:
        ours = flags["method"]
        theirs = values.get("method")
        unfit = (
            lacking(ours) if theirs in (None, ours) and not own else _TUNED_TO_A_METHOD | declared().keys()
        )
        if dropped := [key for key in values if key in unfit and key not in flags]:
            log.info("%s does not use the config's %s", ours, ", ".join(dropped))
        values = {key: value for key, value in values.items() if key not in unfit}
    values |= flags

    def build(owner: type, *shared: str, **more: Any) -> Any:
        its = (option for key, option in options().items() if option.owner is owner or key in shared)
        return owner(**{option.name: values[option.key] for option in its if option.key in values} | more)

    framing = build(Framing)
    resources = build(Resources)
    method = build(Method, **own)
    return Settings(build(ReadOptions, "corrections"), framing, method, resources)


def resolve_each(config: Path | None, variants: Sequence[Mapping[str, Any]]) -> list[Settings]:
    """Return settings for several sets of flags. A weight goes to the methods that have it, if any do."""
    unfit = [
        lacking(flags["method"]) if isinstance(flags.get("method"), str) else set() for flags in variants
    ]
    unused = set.intersection(*unfit)
    return [
        resolve(config, {key: value for key, value in flags.items() if key not in lacks - unused})
        for flags, lacks in zip(variants, unfit, strict=True)
    ]


def resolve_methods(config: Path | None, flags: Mapping[str, Any], names: Sequence[str]) -> list[Settings]:
    """Return settings for each of the methods that are compared.

    If `network` is among them, it alone gets the model, and begins as it was trained to. Otherwise a model
    follows each method.
    """
    if not isinstance(names, Collection) or isinstance(names, str) or not names:
        raise InputError(f"the methods must be a list of names, such as ['fbp', 'mrlr'], not {names!r}")
    each = resolve_each(config, [{**flags, "method": name} for name in names])
    if NETWORK not in names:
        return each
    methods = [
        settings.method.renamed(settings.method.model.first_method("auto"))
        if name == NETWORK
        else replace(settings.method, model=None)
        for name, settings in zip(names, each, strict=True)
    ]
    return [replace(settings, method=method) for settings, method in zip(each, methods, strict=True)]
