"""The formats in which a table for a paper can be written."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import BinaryIO

import pandas as pd

from perrmodels._options import whole
from perrmodels.render._excel import as_xlsx
from perrmodels.render._table import Table, as_html, as_latex, as_markdown, as_text
from perrmodels.render._word import as_docx
from perrmodels.render._write_whole import PathLike, write_whole

Labels = Mapping[str, str] | None


class Exports(ABC):
    """Methods that write the table. Labels stay text in every form."""

    @abstractmethod
    def _table(self, labels: Labels) -> Table: ...

    def to_frame(self, *, labels: Labels = None) -> pd.DataFrame:
        """Return the table as it is printed, with every cell as text.

        Parameters
        ----------
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        pandas.DataFrame
            Indexed by section and row. The footnotes are in ``attrs["notes"]``.
        """
        table, section, index, cells = self._table(labels), "", [], []
        for row in table.rows:
            if table.is_section(row):
                section = row[0]
            else:
                index.append((section, row[0]))
                cells.append(row[1:])
        frame = pd.DataFrame(cells, pd.MultiIndex.from_tuples(index), list(table.header[1:]))
        frame.attrs["notes"] = list(table.notes)
        return frame

    def to_markdown(self, *, labels: Labels = None) -> str:
        """Return the table as Markdown.

        Parameters
        ----------
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        str
        """
        return as_markdown(self._table(labels))

    def to_html(self, *, labels: Labels = None) -> str:
        """Return the table as a fragment of HTML.

        Parameters
        ----------
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        str
        """
        return as_html(self._table(labels))

    def to_latex(self, *, labels: Labels = None) -> str:
        """Return a LaTeX table. It needs booktabs; with graphicx, a wide one shrinks to fit.

        Parameters
        ----------
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.

        Returns
        -------
        str
        """
        return as_latex(self._table(labels))

    def to_docx(self, path: PathLike | BinaryIO, *, labels: Labels = None) -> None:
        """Write the table to a Word file. This needs python-docx.

        Parameters
        ----------
        path : str, os.PathLike or binary buffer
            The file, which is written whole or not at all.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.
        """
        write_whole(path, as_docx(self._table(labels)))

    def to_excel(self, path: PathLike | BinaryIO, *, labels: Labels = None) -> None:
        """Write the table to an Excel file. This needs openpyxl.

        Parameters
        ----------
        path : str, os.PathLike or binary buffer
            The file, which is written whole or not at all.
        labels : dict, optional
            Words to print in place of the defaults, such as ``{"treated": "Vaccinated"}``.
            `compare` lists the keys.
        """
        write_whole(path, as_xlsx(self._table(labels)))


class Printed(Exports):
    """A table that shows itself, in a terminal and in a notebook."""

    def __repr__(self) -> str:
        return as_text(self._table(None))

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html()}</div>'


def smallest(min_cell: int | None) -> int | None:
    """Check the option `min_cell`."""
    return None if min_cell is None else whole("min_cell", min_cell)
