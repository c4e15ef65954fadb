"""What the site adds to the pages: the README as its start, the reference, and formulas as MathML."""

import html
import re
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import mrlr_torch

ROOT = Path(__file__).resolve().parents[1]
MODULES = ["", "operators", "priors", "solvers", "methods", "nn", "metrics", "phantom", "scan"]


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    outside = re.sub(r"\[([^]]+)\]\(\.\./[^)]+\)", r"`\1`", markdown)  # the site holds no source files
    return outside.replace("<!-- names -->", reference()) if "<!-- names -->" in outside else outside


def reference() -> str:
    """Each name once, under the first module that offers it."""
    lines, seen = [], set()
    for suffix in MODULES:
        module = import_module(f"{mrlr_torch.__name__}.{suffix}".rstrip("."))
        lines.append(f"## {module.__name__}")
        for value in (getattr(module, name) for name in module.__all__):
            if not isinstance(value, ModuleType) and value not in seen:
                seen.add(value)
                lines.append(f"::: {value.__module__}.{value.__name__}")
    return "\n\n".join(lines)


def on_page_content(content: str, **_: Any) -> str:
    def typeset(found: re.Match) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.S)
