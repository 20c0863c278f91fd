"""A statsmodels `Summary` that lays itself out, and escapes the user's names."""

import csv
import io
from collections.abc import Sequence

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from perrmodels.render._table import (
    WIDTH,
    Table,
    as_html,
    as_latex,
    as_text,
    escape_html,
    escape_latex,
    wrapped,
)


class ModelSummary(Summary):
    """A title, tables, and closing lines."""

    def __init__(self, title: str, parts: Sequence[Table], lines: Sequence[str]) -> None:
        super().__init__()
        self._title, self._parts = title, parts
        self.tables = [SimpleTable([list(row) for row in p.rows], list(p.header)) for p in parts]
        self.extra_txt = "\n".join(lines)

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary for a terminal."""
        tables = "\n\n".join(as_text(part, WIDTH) for part in self._parts)
        lines = [part for line in self._lines() for part in wrapped(line, "- ")]
        return "\n".join([*wrapped(self._title), "=" * WIDTH, tables, "=" * WIDTH, *lines])

    def as_html(self) -> str:
        """Return the summary for a notebook or a page."""
        items = "".join(f"<li>{escape_html(line)}</li>" for line in self._lines())
        tables = "<br>\n".join(map(as_html, self._parts))
        # The class keeps a notebook from reading a name with dollar signs as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><h4>{escape_html(self._title)}</h4>\n'
            f"{tables}<ul>{items}</ul></div>"
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        parts = [rf"\noindent\textbf{{{escape_latex(self._title)}}}"]
        parts += [as_latex(part, floating=False) for part in self._parts]
        parts += [rf"\noindent {escape_latex(line)}" for line in self._lines()]
        return "\n\\par\\medskip\n".join(parts) + "\n"

    def as_csv(self) -> str:
        """Return the summary as comma-separated text."""
        rows: list[Sequence[str]] = [[self._title]]
        for part in self._parts:
            rows += [[part.caption], part.header, *part.rows, *([note] for note in part.notes)]
        out = io.StringIO()
        rows += [[line] for line in self._lines()]
        csv.writer(out, lineterminator="\n").writerows(map(_inert, row) for row in rows)
        return out.getvalue()

    def _repr_latex_(self) -> None:
        # Notebooks would prefer this to the HTML, and cannot draw a tabular.
        return None

    def _lines(self) -> list[str]:
        return self.extra_txt.split("\n")


def _inert(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula; a plain negative number is safe."""
    is_number = cell.startswith("-") and not cell.strip("-0123456789.,e() to")
    return f"'{cell}" if cell.lstrip().startswith(tuple("=+-@")) and not is_number else cell
