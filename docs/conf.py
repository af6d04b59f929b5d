"""Sphinx settings. The build needs no network."""

from importlib import import_module

from docutils import nodes
from sphinx.application import Sphinx

import ot_beta

project = "ot_beta"
release = ot_beta.__version__
copyright = "the ot_beta developers"

extensions = ["sphinx.ext.autodoc", "numpydoc", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme = "furo"
html_title = "ot_beta"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../gallery",
    "gallery_dirs": "auto_examples",
    "nested_sections": False,
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}


def link_into_pot(
    app: Sphinx, env: object, node: nodes.Element, text: nodes.Node
) -> nodes.Node | None:
    """Link `ot.*` to POT's manual, whose inventory intersphinx would have to download."""
    target = node["reftarget"]
    if not target.startswith("ot."):
        return None
    module, name = target.rsplit(".", 1)
    getattr(import_module(module), name)  # A name that POT lacks fails the build.
    page = "all" if module == "ot" else f"gen_modules/{module}"
    return nodes.reference("", "", text, refuri=f"https://pythonot.github.io/{page}.html#{target}")


def setup(app: Sphinx) -> None:
    app.connect("missing-reference", link_into_pot)
