"""Sphinx's settings. The pages come from pages.py."""

project = html_title = "disinhibit"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"  # Docstrings mark code as Markdown does.

autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    "exclude-members": "decode, model_config, outputs, prepare, respond, score",  # Internal.
}
autodoc_typehints = "none"  # Shapes make the signatures unreadable; the source has them.
autodoc_inherit_docstrings = False
add_module_names = False

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["wide.css"]
