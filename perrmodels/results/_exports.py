"""The forms in which a table for a paper can be had."""

from abc import ABC, abstractmethod

import pandas as pd

from perrmodels.render._office import as_docx, as_xlsx
from perrmodels.render._table import Table, as_html, as_latex, as_markdown
from perrmodels.render._write_whole import PathLike, write_whole


class Exports(ABC):
    """Methods that write the table. Labels stay text in every form."""

    @abstractmethod
    def _table(self) -> Table: ...

    def to_frame(self) -> pd.DataFrame:
        """Return the table as printed, so as text, with a column for each analysis.

        Returns
        -------
        pandas.DataFrame
            Indexed by section and row. The footnotes are in ``attrs["notes"]``.
        """
        table, section, index, cells = self._table(), "", [], []
        for row in table.rows:
            if table.is_section(row):
                section = row[0]
            else:
                index.append((section, row[0]))
                cells.append(row[1:])
        frame = pd.DataFrame(cells, pd.MultiIndex.from_tuples(index), list(table.header[1:]))
        frame.attrs["notes"] = list(table.notes)
        return frame

    def to_markdown(self) -> str:
        """Return the table as Markdown.

        Returns
        -------
        str
        """
        return as_markdown(self._table())

    def to_html(self) -> str:
        """Return the table as a fragment of HTML.

        Returns
        -------
        str
        """
        return as_html(self._table())

    def to_latex(self) -> str:
        """Return a LaTeX table. It needs booktabs; with graphicx, a wide one shrinks to fit.

        Returns
        -------
        str
        """
        return as_latex(self._table())

    def to_docx(self, path: PathLike) -> None:
        """Write the table to a Word file. This needs python-docx.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all.
        """
        write_whole(path, as_docx(self._table()))

    def to_excel(self, path: PathLike) -> None:
        """Write the table to an Excel file. This needs openpyxl.

        Parameters
        ----------
        path : str or os.PathLike
            The file, which is written whole or not at all.
        """
        write_whole(path, as_xlsx(self._table()))
