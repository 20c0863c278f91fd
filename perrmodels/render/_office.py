"""A table as a Word document or an Excel workbook."""

import io
import re
from typing import Any

from perrmodels._options import optional
from perrmodels.render._table import Table, one_line

_NUMBER = re.compile(r"-?[\d,]+(?:\.(\d+))?")
_POINTS = 9
_PAGE_INCHES = 6.5


def as_docx(table: Table) -> bytes:
    """Write a three-rule table, across the page if it is too wide for its length."""
    docx = optional("docx", package="python-docx", purpose="Writing a Word file")
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    style = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", Pt(_POINTS)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1.5)
    style.paragraph_format.line_spacing = 1
    inches = [0.25 + 0.055 * min(width, 36) for width in table.widths()]
    inches[0] += 0.15
    page, room = document.sections[0], _PAGE_INCHES
    page.left_margin = page.right_margin = Inches(1)
    if sum(inches) > 1.15 * room:
        page.orientation, room = WD_ORIENT.LANDSCAPE, 9.0
        page.page_width, page.page_height = page.page_height, page.page_width
    widths = [Inches(width * min(room / sum(inches), 1.25)) for width in inches]
    if table.caption:
        document.add_paragraph().add_run(one_line(table.caption)).bold = True
    rows = [table.header, *table.rows]
    grid = document.add_table(len(rows), len(table.header))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for i, (row, line) in enumerate(zip(rows, grid.rows, strict=True)):
        cells = line.cells
        for cell, width in zip(cells, widths, strict=True):
            cell.width = width
            _rule(cell, ["top"] * (i == 0) + ["bottom"] * (i in (0, len(rows) - 1)))
        if table.is_section(row):
            cells = [cells[0].merge(cells[-1])]
        for j, (text, cell) in enumerate(zip(row, cells, strict=True)):
            paragraph = cell.paragraphs[0]
            run = paragraph.add_run(one_line(text))
            run.bold, run.italic = i == 0, table.is_section(row)
            if j >= table.labels:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            elif j == 0 and table.has_sections and not table.is_section(row):
                paragraph.paragraph_format.left_indent = Inches(0.12)
    document.add_paragraph().add_run(" ".join(map(one_line, table.notes))).font.size = Pt(
        _POINTS - 1
    )
    return _saved(document)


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
            indent = is_label and table.has_sections and not table.is_section(row)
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
    return _saved(book)


def _rule(cell: Any, edges: list[str]) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if edges:
        borders = OxmlElement("w:tcBorders")
        for edge in edges:
            borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell._tc.get_or_add_tcPr().append(borders)


def _saved(document: Any) -> bytes:
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()
