"""The site: these pages, with the README as its start, and a reference from the docstrings."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = html_title = "mrlr_torch"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "formulas", "public_names"]
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"
smartquotes_action = "q"  # the two hyphens of a flag are no dash

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
napoleon_use_ivar = True
python_use_unqualified_type_names = True
add_module_names = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
