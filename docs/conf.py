"""Settings for Sphinx."""

import xmstou
from xmstou.coordinates.cf import rules

project = "xmstou"
release = xmstou.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_show_copyright = False
# At this size the column holds a line of 100 characters.
html_theme_options = {"light_css_variables": {"code-font-size": "0.72rem"}}
autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "py:obj"
napoleon_use_param = False
napoleon_use_rtype = False

nb_execution_mode = "force"
nb_execution_timeout = 120
nb_execution_raise_on_error = True
nb_output_stderr = "remove"

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath", "substitution"]


def _cells(role: str) -> str:
    tables = rules.STANDARD_NAMES, rules.UNITS, rules.NAMES
    return " | ".join(
        ", ".join(f"`{word}`" for word in table.get(role, "").split()) for table in tables
    )


myst_substitutions = {
    "detection_rules": "\n".join(
        ["| role | `standard_name` | `units` | name |", "| --- | --- | --- | --- |"]
        + [f"| {role} | {_cells(role)} |" for role in rules.ROLES]
    )
}
