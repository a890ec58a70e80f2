"""The one HTML table that models and fits show in notebooks."""

from collections.abc import Iterable
from html import escape


def table(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """Render label and value pairs. All text is escaped, since it may come from a file."""
    cell = 'style="text-align:left;padding:0.2em 0.8em"'
    body = "".join(
        f"<tr><th {cell}>{escape(label)}</th><td {cell}>{escape(value)}</td></tr>"
        for label, value in rows
    )
    return f"<table><caption {cell}><b>{escape(title)}</b></caption>{body}</table>"
