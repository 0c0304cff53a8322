"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import mortstat

project = "mortstat"
author = "The mortstat developers"
copyright = f"2026, {author}"
release = mortstat.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

html_theme_options = {"page_width": "1200px", "body_max_width": "none", "code_font_size": "0.8em"}
