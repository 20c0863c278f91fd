"""One HTML page that needs no other file, no script and no network."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from perrmodels.render._table import Table, as_html, escape_html

_STYLE = """
body { font: 15px/1.5 Georgia, "Times New Roman", serif; color: #1a1a1a; background: #fff;
       max-width: 76em; margin: 2em auto; padding: 0 1.2em; }
h1, h2, h3, table, figcaption { font-family: system-ui, "Segoe UI", Helvetica, Arial, sans-serif; }
h1 { font-size: 1.6em; margin-bottom: .3em; }
h2 { font-size: 1.15em; margin: 1.8em 0 .5em; break-after: avoid; }
h3 { font-size: 1em; margin: 1.4em 0 .3em; break-after: avoid; }
table { font-size: 13.5px; font-variant-numeric: tabular-nums; }
p { max-width: 56em; }
td { vertical-align: top; }
.table { overflow-x: auto; margin-bottom: 1em; }
figure { display: inline-block; vertical-align: top; max-width: 100%;
         margin: 0 1.5em 1em 0; break-inside: avoid; }
img { width: 100%; }
figcaption { font-size: 13px; color: #444; }
"""


@dataclass(frozen=True)
class Picture:
    """A matplotlib figure and its caption."""

    figure: Any
    caption: str

    @cached_property
    def png(self) -> bytes:
        """The figure at the resolution that journals ask for."""
        self.figure.savefig(drawn := io.BytesIO(), format="png", dpi=300)
        return drawn.getvalue()


@dataclass(frozen=True)
class Heading:
    """A heading within a section."""

    text: str


Part = str | Heading | Table | Picture


def page(title: str, sections: Mapping[str, Sequence[Part]]) -> str:
    """Write headed sections of paragraphs, tables and figures. An empty section is left out."""
    body = [f"<h1>{escape_html(title)}</h1>"]
    for heading, parts in sections.items():
        if parts:
            body += [f"<h2>{escape_html(heading)}</h2>", *map(_part, parts)]
    head = [
        '<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape_html(title)}</title>",
        f"<style>{_STYLE}</style>",
    ]
    lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *body]
    return "\n".join([*lines, "</body>", "</html>", ""])


def _part(part: Part) -> str:
    if isinstance(part, str):
        return f"<p>{escape_html(part)}</p>"
    if isinstance(part, Heading):
        return f"<h3>{escape_html(part.text)}</h3>"
    if isinstance(part, Table):
        return f'<div class="table">{as_html(part)}</div>'
    buffer, caption = io.BytesIO(), escape_html(part.caption)
    part.figure.savefig(buffer, format="svg", metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode("ascii")
    return (
        f'<figure style="width:{8 * part.figure.get_figwidth():.0f}em">'
        f'<img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )
