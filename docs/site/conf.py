"""Sphinx's settings for `make docs`. The pages are the Markdown files of docs/, and the home page is the README."""

import inspect
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import rnsgp_pipe as rp

project = "rnsgp-pipe"
release = rp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_heading_anchors = 4

default_role = "code"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False
# `fit` and `Fit` would be one file on macOS and Windows.
autosummary_filename_map = {f"rnsgp_pipe.{name}": f"class.{name}" for name in rp.__all__ if name[0].isupper()}
templates_path = [str(Path(__file__).with_name("templates"))]
exclude_patterns = ["site/templates"]

html_theme = "pydata_sphinx_theme"
html_static_path, html_css_files = ["static"], ["site.css"]
html_title = project
html_show_copyright = html_show_sourcelink = False
html_sidebars: dict[str, list[str]] = {"index": []}
html_theme_options = {"navbar_align": "left", "header_links_before_dropdown": 6, "show_toc_level": 2}


# The heading of a public name, by the package that it is from.
HEADINGS = {
    "pipeline": "Restoring recordings",
    "readers": "Reading",
    "store": "Stores",
    "analysis": "Analysis and output",
    "solvers": "Solving one series",
    "calibration": "Solving one series",
    "inference": "Solving one series",
    "models": "Models and algorithms",
}


def write_reference() -> None:
    """The page of the API is made from `__all__`, so that no name can be missing from it."""
    groups: dict[str, list[str]] = {heading: [] for heading in [*HEADINGS.values(), "Errors and warnings"]}
    for name in sorted(rp.__all__, key=lambda name: (name[0].isupper(), name)):
        if callable(thing := getattr(rp, name)):
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            groups["Errors and warnings" if is_error else HEADINGS[thing.__module__.split(".")[1]]].append(name)
    lines = ["API reference", "=============", "", "``import rnsgp_pipe as rp`` gives all of these names.", ""]
    lines += [".. currentmodule:: rnsgp_pipe", ""]
    for heading, names in groups.items():
        lines += [heading, "-" * len(heading), "", ".. autosummary::", "   :toctree: api", "   :nosignatures:", ""]
        lines += [*(f"   {name}" for name in names), ""]
    Path(__file__).with_name("api.rst").write_text("\n".join(lines), "utf-8")


def signature_of_fields(app: Any, what: str, name: str, thing: Any, *rest: Any) -> tuple[str, None] | None:
    """Sphinx would show the `__new__` that all our settings inherit, in place of their fields."""
    if what != "class" or not is_dataclass(thing):
        return None
    fields = [field.replace(annotation=field.empty) for field in inspect.signature(thing).parameters.values()]
    return str(inspect.Signature(fields)), None


def link_readme_as_home(app: Any, page: str, source: list[str]) -> None:
    source[0] = source[0].replace("../README.md", "index.md")


def setup(app: Any) -> None:
    app.connect("config-inited", lambda app, config: write_reference())
    app.connect("autodoc-process-signature", signature_of_fields)
    app.connect("source-read", link_readme_as_home)
