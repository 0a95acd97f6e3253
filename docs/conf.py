"""The documentation site: ``sphinx-build -W docs docs/_build``. It needs no network."""

from sphinx import addnodes

from aa_cvx import __version__

project = "aa_cvx"
release = __version__
html_title = f"aa_cvx {__version__}"
html_theme = "furo"
html_show_copyright = False
exclude_patterns = ["_build"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # The docstrings give types with their shapes.
napoleon_google_docstring = False
# As plain lists, names keep their trailing underscores, and those that share a line stay together.
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False
napoleon_use_rtype = False


def setup(app):
    def skip_routing(app, what, name, member, skip, options):
        """Leave out scikit-learn's generated set_*_request methods, which link into its site."""
        return True if name.startswith("set_") and name.endswith("_request") else None

    def unlink_shapes(app, doctree):
        """In "array of shape (n, d)", the word is no reference to SimplexQP.shape."""
        for link in list(doctree.findall(addnodes.pending_xref)):
            if link["reftarget"] == "shape":
                link.replace_self(link.children)

    app.connect("autodoc-skip-member", skip_routing)
    app.connect("doctree-read", unlink_shapes)
