"""Set the formulas as MathML while the site is built, so that reading it needs no network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger


def write_mathml(writer: Any, node: nodes.Element) -> None:
    inline = isinstance(node, nodes.Inline)
    mathml = convert(node.astext(), display="inline" if inline else "block")
    if unknown := re.findall(r"\\\w+", mathml):  # the converter passes these on without a word
        getLogger(__name__).warning("unknown TeX command %s", unknown[0], location=node)
    writer.body.append(mathml if inline else f"<p>{mathml}</p>")
    raise nodes.SkipNode


def as_rst(app: Sphinx, what: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Docstrings have formulas between dollars as the pages do, and bars that stand for norms."""

    def rewrite(found: re.Match) -> str:
        display, inline, bar = found.groups()
        if display:
            return f".. math:: {display}"
        if inline:
            return f":math:`{inline}`"
        return r"\|" if bar else found[0]

    lines[:] = (re.sub(r"^>>>.*|`[^`]*`|\$\$(.+)\$\$|\$(.+?)\$|(\|)", rewrite, line) for line in lines)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", as_rst, priority=100)  # before Napoleon
