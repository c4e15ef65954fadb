"""Store trained networks as files, which hold no pickle. Reading one runs no code that the file chooses."""

import logging
import runpy
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
from torch import nn

from mrlr_torch.errors import InputError, one_line, reading
from mrlr_torch.methods.trained import Model, require_start
from mrlr_torch.nn import Unrolled
from mrlr_torch.nn.calling import require_network, takes
from mrlr_torch.nn.description import describe, rebuild
from mrlr_torch.nn.weights import weights_of, with_weights
from mrlr_torch.store.atomic import check_output
from mrlr_torch.store.fingerprint import fingerprint, is_own
from mrlr_torch.store.identity import digest_of_content
from mrlr_torch.store.records import is_record, read_record, require_format, write_record

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
"""The version of a network file's format. Version 1 always has a description, and shares no parameter."""

FACTORIES = "mrlr_torch.networks"
"""The group of entry points by which another package lets files name its factories."""

_AFTER = "_trained_after"
"""The attribute in which a loaded network keeps the method that it follows, so that a run still knows it."""

Factory = str | Callable[[], nn.Module]


def save_network(
    path: str | Path,
    network: nn.Module,
    *,
    after: str | None = None,
    factory: Factory | None = None,
    overwrite: bool = False,
) -> None:
    """Write a trained network, for `--model` and `load_network`.

    An `Unrolled` is stored with its description if it has one, and then loads without its source. Of any
    other network the weights are stored, and loading it takes a factory.

    Args:
        path: The file to write.
        network: The trained module.
        after: The method whose image the network was trained to start from, such as "mrlr-tv". None means
            that it starts from zero or, for a loaded network, as its file says.
        factory: A function or a class that builds the untrained module without arguments, or its name as
            "module:function" or "file.py:function". The file then holds that name and the weights.
        overwrite: Replace a file that exists.
    """
    if not isinstance(network, nn.Module):
        raise InputError(f"save_network takes a path and then a module, not {type(network).__name__}")
    check_output(Path(path), overwrite)
    after = after or getattr(network, _AFTER, None)
    record: dict[str, Any] = {"network_format": FORMAT_VERSION, "after": after and require_start(after)}
    if factory is None:
        try:
            record["network"] = _checked_description(network)
        except Exception as error:  # whatever it is, the weights can still be kept
            log.warning("%s holds only the weights, so loading it takes a factory: %s", path, one_line(error))
    if "network" not in record:
        record |= {"factory": factory and _name_of(factory), "weights": weights_of(network)}
    write_record(Path(path), record)
    if factory is not None:
        try:
            with torch.random.fork_rng([]):
                _built(factory, record["weights"])
        except InputError as error:
            log.warning("%s is written, but this factory cannot load it: %s", path, error)


def _checked_description(network: nn.Module) -> dict[str, Any]:
    """Return a description from which the network is rebuilt with all its parameters, or raise an error."""
    if isinstance(network, Unrolled) and type(network).forward is Unrolled.forward:
        description = describe(network)
        if _sizes(rebuild(description)) == _sizes(network):
            return description
    raise InputError(f"its {type(network).__name__} is code of your own")


def _sizes(network: nn.Module) -> list[tuple[int, bool]]:
    return sorted((values.numel(), values.requires_grad) for values in network.parameters())


def load_network(path: str | Path, factory: Factory | None = None) -> Any:
    """Return a saved network, on the CPU and in evaluation mode.

    If it was saved with `after`, `run` starts it from that method's image, as it would the file.

    Args:
        path: A file that `save_network` has written.
        factory: What builds the module, as in `save_network`, if the file holds only weights. None takes
            the one that the file names, but only if a package registers it in "mrlr_torch.networks".
    """
    model = read_model(Path(path), factory)
    setattr(model.network, _AFTER, model.after)
    return model.network


def as_model(given: object, factory: Factory | None = None) -> Model:
    """Return what the setting `model` stands for: a file, or a network in memory."""
    if isinstance(given, str | Path):
        model = read_model(Path(given), factory)
    elif factory is not None:
        raise InputError("a factory builds the network of a file, but this model is already in memory")
    elif isinstance(given, Model):
        return given
    elif callable(given):
        model = Model(given, getattr(given, _AFTER, None))
    else:
        raise InputError(f"the model must be a file or a module, not {type(given).__name__}")
    require_network(model.network)
    if model.after and not takes(model.network, "start"):
        raise InputError(f"{model.name} is to follow {model.after}, but its network has no argument `start`")
    return model


def digest_of_model(model: Model) -> str:
    """Return a digest of all that a network's file holds, whatever the file is called.

    A network without a description is known by its weights, its modules' attributes and the user's code.
    """
    network = model.network
    content: object = None
    if type(network) is Unrolled and model.build is None:
        with suppress(Exception):  # as in `save_network`
            content = describe(network)
    return digest_of_content([model.after, content or content_of_module(network)])


def content_of_module(module: Any) -> object:
    """Return the layers, attributes and tensors of a module, and digests of the user's own code in it.

    A function is known by its code and by all that it refers to, such as a module that it calls.
    """
    if not isinstance(module, nn.Module):
        return fingerprint(module, versions=False)
    attributes = [
        {
            name: value
            for name, value in vars(part).items()
            if name[0] != "_" and name != "training" and not getattr(value, "grad_fn", None)
        }
        for part in module.modules()
    ]
    own_classes = [type(part) for part in module.modules() if is_own(type(part))]
    return repr(module), attributes, module.state_dict(), fingerprint(own_classes, versions=False)


def read_model(path: Path, factory: Factory | None = None) -> Model:
    """Return a saved network with the method that it starts from."""
    with reading(path):
        known = is_record(path)
    record = read_record(path) if known else {}
    with reading(path):
        if "network_format" not in record:
            raise InputError("it is no network that mrlr_torch.save_network has written")
        require_format(record["network_format"], FORMAT_VERSION)
        if "network" in record:
            return Model(rebuild(record["network"]), record["after"], str(path))
        factory = factory or _registered(record["factory"])
        build = partial(_built, _absolute(factory), record["weights"])
        return Model(build(), record["after"], str(path), build=build)


def _name_of(factory: Factory) -> str:
    """Return the name by which another program finds a factory."""
    if isinstance(factory, str):
        return factory
    module = getattr(factory, "__module__", "")
    if module == "__main__":
        module = Path(getattr(sys.modules[module], "__file__", module)).name
    return f"{module}:{getattr(factory, '__qualname__', type(factory).__name__)}"


def _registered(name: str | None) -> str:
    """Return the factory that a file names, if a package offers it under that name or as that function."""
    for offered in entry_points(group=FACTORIES):
        if name in (offered.name, offered.value):
            return offered.value
    saved_with = f"; it was saved with --factory {name}" if name else " (--factory)"
    raise InputError(
        f"it holds only weights, so name the function that builds its network, as the factory{saved_with}"
    )


def _absolute(factory: Factory) -> Factory:
    """Return a factory that a worker with another working directory finds too."""
    if not isinstance(factory, str):
        return factory
    source, _, name = factory.rpartition(":")
    return f"{Path(source).absolute()}:{name}" if source.endswith(".py") else factory


def _built(factory: Factory, weights: dict[str, Any]) -> nn.Module:
    """Return the module that a factory builds, with these weights."""
    try:
        network = _call(factory)
    except (Exception, SystemExit) as error:  # a script may parse the command's arguments, and exit
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {one_line(error)}"
        raise InputError(f"the factory {_name_of(factory)} builds no network: {cause}") from error
    return with_weights(network, weights)


def _call(factory: Factory) -> object:
    """Return what a factory builds. A file can import its neighbours meanwhile, as it could as a script."""
    if not isinstance(factory, str):
        return factory()
    if factory.endswith(".py"):
        raise InputError(f"name its class or function too, as in {Path(factory).name}:MyNetwork")
    source, _, name = factory.rpartition(":")
    if not source.endswith(".py"):
        return resolve_name(factory)()
    folder = str(Path(source).absolute().parent)
    sys.path.insert(0, folder)
    try:
        defined = runpy.run_path(source)
        if name not in defined:
            raise InputError(f"that file defines no {name} when it is imported")
        return defined[name]()
    finally:
        sys.path.remove(folder)
