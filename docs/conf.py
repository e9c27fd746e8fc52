"""Sphinx's settings. `make docs` builds the site.

The site's source is the repository's root, so that a page's relative links work in both.
"""

import sys
from pathlib import Path

import sunjax

sys.path.append(str(Path(__file__).parent / "_site"))

project = "sunjax"
author = "The sunjax developers"
copyright = author
release = sunjax.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "contents",
    "gallery",
    "public_names",
]
include_patterns = ["README.md", "CHANGELOG.md", "docs", "docs/**", "notebooks", "notebooks/**"]
exclude_patterns = ["docs/_site", "**/.ipynb_checkpoints"]
root_doc = "README"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks hold their outputs, which `make notebooks` renews.

default_role = "literal"
autodoc_typehints = "none"  # The docstrings give shapes, which say more than types do.
autodoc_member_order = "bysource"
napoleon_use_ivar = True
templates_path = [str(Path(__file__).parent / "_site" / "templates")]
# On some file systems, the pages of `forecast` and `Forecast` would be one file.
autosummary_filename_map = {
    f"sunjax.{name}": f"sunjax.{name}-class"
    for name in sunjax.__all__
    if name != name.lower() and name.lower() in sunjax.__all__
}

html_theme = "furo"
html_title = "sunjax"
html_static_path = ["_site/static"]
html_css_files = ["site.css"]
html_sourcelink_suffix = ""  # So that a notebook downloads as a notebook.
copybutton_exclude = ".linenos, .gp, .go"
