"""What a version offers to programs, as JSON can hold it. This runs on the release and on today's code."""

import contextlib
import dataclasses
import inspect
import io
import re
from importlib import import_module

from torch import nn

PACKAGES = ["", "cli", "metrics", "motion", "nn", "operators", "operators.projection", "phantom", "priors"]
PACKAGES += ["solvers"]
"""The modules that have an `__all__`."""

DOCUMENTED = [
    "cli.prepare.load_with_config",
    "io.write.read_result",
    "io.write.SavedResult",
    "journal.Journal",
    "methods.WEIGHTS",
    "pipeline.Outcome",
    "recipes.build_prior",
]
"""What the manual names, and the types that exported functions take and return."""

COMMANDS = ["demo", "info", "reconstruct", "compare", "batch", "doctor"]


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def released_paths():
    """Each name where it is exported, and where it is defined: pickles name the latter."""
    packages = [import_module(f"mrlr_torch.{name}".rstrip(".")) for name in PACKAGES]
    paths = [f"{package.__name__}.{name}" for package in packages for name in package.__all__]
    paths += [f"mrlr_torch.{path}" for path in DOCUMENTED]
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
