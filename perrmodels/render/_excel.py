"""A table as an Excel workbook."""

import io
import re
from typing import Any

from perrmodels._options import optional
from perrmodels.render._table import Table, one_line

_NUMBER = re.compile(r"-?[\d,]+(?:\.(\d+))?")


def as_xlsx(table: Table) -> bytes:
    """Write one sheet, with plain numbers as numbers and all else as text."""
    openpyxl = optional("openpyxl", package="openpyxl", purpose="Writing an Excel file")
    from openpyxl.styles import Alignment, Border, Font, Side

    book = openpyxl.Workbook()
    sheet, thin = book.active, Side(style="thin")
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    sheet.sheet_properties.pageSetUpPr.fitToPage = True

    def put(row: int, column: int, text: str) -> Any:
        cell = sheet.cell(row, column, one_line(text))
        # Left to itself, a label that starts with "=" would be stored, and run, as a formula.
        cell.data_type, cell.quotePrefix = "s", text.startswith(tuple("=+-@"))
        return cell

    top = 1 + bool(table.caption)
    if table.caption:
        put(1, 1, table.caption).font = Font(bold=True)
    rows = [table.header, *table.rows]
    for i, row in enumerate(rows):
        for j, text in enumerate(row):
            cell, is_label = put(top + i, j + 1, text), j < table.labels
            if i and not is_label and (number := _NUMBER.fullmatch(text)):
                cell.value, cell.quotePrefix = float(text.replace(",", "")), False
                cell.number_format = "#,##0" + ("." + "0" * len(number[1]) if number[1] else "")
            indent = is_label and i > 0 and table.indented[i - 1]
            cell.alignment = Alignment(
                horizontal="left" if is_label else "right", indent=int(indent)
            )
            cell.font = Font(bold=i == 0, italic=table.is_section(row))
            cell.border = Border(
                top=thin if i == 0 else None, bottom=thin if i in (0, len(rows) - 1) else None
            )
    widths = [min(width, 60) + 4 for width in table.widths()]
    for j, width in enumerate(widths):
        sheet.column_dimensions[openpyxl.utils.get_column_letter(j + 1)].width = width
    for i, note in enumerate(table.notes, start=top + len(rows)):
        cell = put(i, 1, note)
        cell.font, cell.alignment = Font(size=9), Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=i, end_row=i, start_column=1, end_column=len(widths))
        sheet.row_dimensions[i].height = 13 * (1 + len(note) // sum(widths))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
