"""Sphinx's settings for the manual. Build it with ``make docs``."""

import inspect

from firedrake import PETSc

import firedrake_whitenoise

PETSc.Options()["options_left"] = False  # PETSc sees Sphinx's flags too, and would call them unused.

project = "firedrake-whitenoise"
release = firedrake_whitenoise.__version__
copyright = author = "The firedrake-whitenoise developers"

# MathJax is copied into the site, so that neither building nor reading it needs a network.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
html_theme = "furo"
html_title = project
html_static_path, html_css_files = ["_static"], ["wide.css"]

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
napoleon_use_rtype = False


def constructor_signature(app, what, name, documented, options, signature, returns):
    """Show the arguments of ``__init__``. Autodoc would show the bare ones of ``__new__``."""
    if what != "class":
        return None
    if name.endswith("MLMCResult"):  # Users get one, and never make one.
        return "", None
    _, *parameters = inspect.signature(documented.__init__).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters])), None


def setup(app):
    app.connect("autodoc-process-signature", constructor_signature)
