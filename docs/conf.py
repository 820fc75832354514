"""Sphinx's settings for the manual's site. `make docs` builds it."""

import sys
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent.parent)]

project = html_title = "pdeopt"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "docs.site"]
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries = False

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["site/static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
