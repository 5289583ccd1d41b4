"""Sphinx settings for the manual: `make docs`."""

from importlib.metadata import version as installed_version

project = "threedvar-fenicsx"
author = "The threedvar-fenicsx contributors"
release = installed_version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # puts MathJax into the site, so formulas show without a network
]

myst_enable_extensions = ["amsmath", "colon_fence", "dollarmath"]
myst_heading_anchors = 3

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
