"""The site: these pages, with the README as its start, and a reference from the docstrings."""

import re
from importlib import import_module
from types import ModuleType
from typing import Any

project = html_title = "mrlr_torch"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, napoleon_use_ivar, python_use_unqualified_type_names = "literal", True, True
autodoc_member_order, autodoc_inherit_docstrings, add_module_names = "bysource", False, False

MODULES = ["", "operators", "priors", "solvers", "methods", "nn", "metrics", "phantom", "scan"]


def list_names(app: Any, page: str, source: list[str]) -> None:
    """Put each public name into the reference once, under the first module that offers it."""
    if page != "reference":
        return
    seen = set()
    for module in (import_module(f"{project}.{suffix}".rstrip(".")) for suffix in MODULES):
        source[0] += f"\n## {module.__name__}\n"
        for name in module.__all__:
            if not isinstance(value := getattr(module, name), ModuleType) and value not in seen:
                seen.add(value)
                kind, members = ("class", "\n   :members:") if isinstance(value, type) else ("function", "")
                source[0] += f"\n```{{eval-rst}}\n.. auto{kind}:: {module.__name__}.{name}{members}\n```\n"


def as_rst(app: Any, what: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Docstrings have formulas between dollars as the pages do, and bars that stand for norms."""

    def convert(found: re.Match) -> str:
        display, inline, bar = found.groups()
        return (
            f".. math:: {display}"
            if display
            else f":math:`{inline}`"
            if inline
            else r"\|"
            if bar
            else found[0]
        )

    lines[:] = (re.sub(r"^>>>.*|`[^`]*`|\$\$(.+)\$\$|\$(.+?)\$|(\|)", convert, line) for line in lines)


def setup(app: Any) -> None:
    app.connect("source-read", list_names)
    app.connect("autodoc-process-docstring", as_rst, priority=100)  # before Napoleon
