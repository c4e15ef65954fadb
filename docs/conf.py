"""The site: these pages, with the README as its start, and a reference from the docstrings."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = html_title = "mrlr_torch"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "formulas", "public_names"]
html_theme, html_show_copyright, html_math_renderer = "furo", False, "mathml"
smartquotes_action = "q"  # the two hyphens of a flag are no dash
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, napoleon_use_ivar, python_use_unqualified_type_names = "literal", True, True
autodoc_member_order, autodoc_inherit_docstrings, add_module_names = "bysource", False, False
