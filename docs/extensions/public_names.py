"""Fill the reference with every public name."""

from dataclasses import fields, is_dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

from numpy.typing import ArrayLike
from sphinx.application import Sphinx
from sphinx.util.typing import stringify_annotation

from mrlr_torch.geometry import DivergentBeam, Geometry
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.jobs.benchmark.table import Table
from mrlr_torch.measuring.curves import Curves
from mrlr_torch.methods.outcome import Outcome

MODULES = ["", "operators", "priors", "solvers", "methods", "nn", "metrics", "phantom", "datasets", "scan"]
SUPPORTING = [Geometry, DivergentBeam, Outcome, Curves, ReadOptions, Table]
"""Not exported, but they explain the arguments and results of names that are."""


def entry(module: str, name: str, value: object) -> str:
    kind = "class" if isinstance(value, type) else "function"
    lines = [f".. auto{kind}:: {module}.{name}"]
    # A named tuple's docstring explains its fields, which would be listed again as members.
    if isinstance(value, type) and not issubclass(value, tuple):
        lines.append("   :members:")
        if value.__base__ is not object:
            lines.append("   :show-inheritance:")
    return "\n".join(["\n```{eval-rst}", *lines, "```\n"])


def list_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Put each public name into the reference once, under the first module that offers it."""
    if page != "reference":
        return
    seen = set()
    for module in (import_module(f"mrlr_torch.{suffix}".rstrip(".")) for suffix in MODULES):
        source[0] += f"\n## {module.__name__}\n"
        for name in module.__all__:
            if not isinstance(value := getattr(module, name), ModuleType) and value not in seen:
                seen.add(value)
                source[0] += entry(module.__name__, name, value)
    source[0] += (
        "\n## Supporting classes\n\nYou meet these through the names above, and do not import them.\n"
    )
    source[0] += "".join(entry(each.__module__, each.__name__, each) for each in SUPPORTING)


def add_help(app: Sphinx, what: str, name: str, value: Any, options: object, lines: list[str]) -> None:
    """Explain the fields that are also flags by the text of the command's help."""
    if is_dataclass(value) and (flags := [each for each in fields(value) if "help" in each.metadata]):
        lines += ["", "Args:", *(f"    {each.name}: {each.metadata['help']}" for each in flags)]


def tidy_signature(
    app: Sphinx,
    what: str,
    name: str,
    value: object,
    options: object,
    signature: str | None,
    result: str | None,
) -> tuple[str | None, str | None]:
    """Sphinx cannot parse `<factory>`, and spells `ArrayLike` out over three lines."""
    array_like = stringify_annotation(ArrayLike, "smart")
    return signature and signature.replace("<factory>", "...").replace(array_like, "ArrayLike"), result


def setup(app: Sphinx) -> None:
    app.connect("source-read", list_names)
    app.connect("autodoc-process-docstring", add_help, priority=50)  # before formulas and Napoleon
    app.connect("autodoc-process-signature", tidy_signature)
