"""How Sphinx builds the manual. The site needs no network, so it can be read from a disk."""

import sys
from pathlib import Path

import perrmodels

sys.path.insert(0, str(Path(__file__).parent))

project = "perrmodels"
release = perrmodels.__version__
html_title = f"perrmodels {release}"

extensions = ["myst_parser", "sphinx.ext.autosummary", "numpydoc", "_extension"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Code must stay as it was typed, and so must a flag such as --out in a sentence.
smartquotes = False

default_role = "literal"
# The docstrings give the types in words, which are easier to read than the annotations.
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
# An excerpt under each search result would have to be fetched, which a browser refuses on a disk.
html_show_search_summary = False
