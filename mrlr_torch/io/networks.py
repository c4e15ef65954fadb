"""Store trained networks as files, which hold no pickle."""

from pathlib import Path

from mrlr_torch.errors import InputError, reading
from mrlr_torch.methods.trained import Model, require_start
from mrlr_torch.nn import Unrolled
from mrlr_torch.nn.description import describe, rebuild
from mrlr_torch.store.atomic import check_output
from mrlr_torch.store.identity import digest_of_content
from mrlr_torch.store.records import is_record, read_record, require_format, write_record

FORMAT_VERSION = 1
"""The version of a network file's format."""


def save_network(
    path: str | Path, network: Unrolled, *, after: str | None = None, overwrite: bool = False
) -> None:
    """Write a network with its description, for `--model` and `load_network`.

    A block of a class of your own is recorded by `torch.fx` as the operations that it makes, so its
    `forward` must not branch on its input.

    Args:
        path: The file to write.
        network: The trained network.
        after: The method whose image the network was trained to start from, such as "mrlr-tv". None means
            that it starts from zero.
        overwrite: Replace a file that exists.
    """
    if not isinstance(network, Unrolled):
        raise InputError(
            f"only an Unrolled can be saved, not {type(network).__name__}; make it the block of one"
        )
    check_output(Path(path), overwrite)
    try:
        description = describe(network)
    except InputError as error:
        raise InputError(f"the network cannot be saved: {error}") from error
    after = after and require_start(after)
    write_record(Path(path), {"network_format": FORMAT_VERSION, "after": after, "network": description})


def load_network(path: str | Path) -> Unrolled:
    """Return a saved network, on the CPU and in evaluation mode.

    Args:
        path: A file that `save_network` has written.
    """
    return read_model(Path(path)).network


def as_model(given: object) -> Model:
    """Return what the setting `model` stands for: a file, or a network in memory."""
    if isinstance(given, str | Path):
        return read_model(Path(given))
    if not isinstance(given, Model | Unrolled):
        raise InputError(f"the model must be a file or an Unrolled, not {type(given).__name__}")
    return given if isinstance(given, Model) else Model(given)


def digest_of_model(model: Model) -> str:
    """Return a digest of all that a network's file holds, whatever the file is called.

    A network in memory that no file can hold is known by its weights and by its modules' attributes.
    """
    network = model.network
    try:
        content: object = describe(network)
    except InputError:
        attributes = [
            {name: value for name, value in vars(module).items() if name[0] != "_" and name != "training"}
            for module in network.modules()
        ]
        content = repr(network), attributes, network.state_dict()
    return digest_of_content([model.after, content])


def read_model(path: Path) -> Model:
    """Return a saved network with the method that it starts from."""
    with reading(path):
        known = is_record(path)
    record = read_record(path) if known else {}
    with reading(path):
        if "network_format" not in record:
            raise InputError("it is no network that mrlr_torch.save_network has written")
        require_format(record["network_format"], FORMAT_VERSION)
        return Model(rebuild(record["network"]), record["after"], str(path))
