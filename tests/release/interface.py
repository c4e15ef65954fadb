"""What a version offers to programs, as JSON can hold it. This runs on the release and on today's code."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
from importlib import import_module
from pathlib import Path

from torch import nn

COMMANDS = ["demo", "info", "reconstruct", "compare", "batch", "doctor"]


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def released_paths(exporters, documented):
    """Each name where it is exported, and where it is defined: pickles name the latter.

    `exporters` are the modules that have an `__all__`. `documented` is what the manual names besides, and
    the types that exported functions take and return.
    """
    packages = [import_module(f"mrlr_torch.{name}".rstrip(".")) for name in exporters]
    paths = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    paths += [f"mrlr_torch.{path}" for path in documented]
    defined = [thing for thing in map(find, paths) if callable(thing)]
    return sorted({*paths, *(f"{thing.__module__}.{thing.__name__}" for thing in defined)})


def parameters(function):
    """[name, kind, default] of each; a required one has the default None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default))]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(thing):
    """The parameters of a function, or of a class and its public methods. An attribute has none."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return {}
    described = {"": parameters(thing)}
    if inspect.isclass(thing):
        fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        inherited = {*dir(nn.Module if issubclass(thing, nn.Module) else tuple)} - {"forward"}
        for name in {*dir(thing), *fields} - inherited:
            if not name.startswith("_"):
                member = getattr(thing, name, None)
                described[name] = parameters(member) if inspect.isfunction(member) else []
    return dict(sorted(described.items()))


def help_text(command):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert find("mrlr_torch.cli.main")([command, "--help"]) == 0
    return text.getvalue()


def flags(command):
    lines = re.findall(r"^  (-.*?)(?:  |$)", help_text(command), re.MULTILINE)
    return sorted(flag for line in lines for flag in re.findall(r"(?<![\w-])--?[a-z][\w-]*", line))


def write(paths, keys, choices):
    names = {path: describe(find(path)) for path in paths}
    commands = {command: flags(command) for command in COMMANDS}
    parts = {"names": names, "flags": commands, "keys": dict.fromkeys(keys), "choices": choices}
    lines = (
        f'"{title}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) + "\n}"
        for title, part in parts.items()
    )
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
