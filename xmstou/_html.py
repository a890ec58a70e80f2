"""The one HTML table that models and fits show in notebooks."""

from collections.abc import Iterable
from html import escape

_CELL_STYLE = 'style="text-align:left;padding:0.2em 0.8em"'


def table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """Render label and value pairs. All text is escaped, since it may come from a file."""
    caption = f"<caption {_CELL_STYLE}><b>{escape(title)}</b></caption>"
    body = "".join(
        f"<tr><th {_CELL_STYLE}>{escape(label)}</th><td {_CELL_STYLE}>{escape(value)}</td></tr>"
        for label, value in rows
    )
    return f"<table>{caption}{body}</table>"
