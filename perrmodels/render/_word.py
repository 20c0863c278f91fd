"""Tables and reports as Word documents."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from perrmodels._options import optional
from perrmodels.render._page import Heading, Part, Picture
from perrmodels.render._table import Table, folded_cell, one_line

# A table that folds its cells is a wide one, and is set smaller too.
_POINTS, _FOLDED_POINTS = 9, 8
# In inches: the margins, the room between them upright and sideways, and a cell's padding.
_MARGIN, _UPRIGHT, _SIDEWAYS, _PADDING = 0.75, 7.0, 9.5, 0.17
# A table of up to this many rows fits a page, upright or sideways, and is kept on one.
_PAGE_OF_ROWS = (50, 36)
_FIGURES = re.compile(r"([^a-zA-Z]|to|p )*")


def as_docx(table: Table) -> bytes:
    """Write a three-rule table."""
    writer = _Writer()
    writer.table(table)
    return writer.saved()


def report_docx(title: str, sections: Mapping[str, Sequence[Part]]) -> bytes:
    """Write headed sections of paragraphs, tables and figures. An empty section is left out."""
    writer = _Writer()
    writer.paragraph(title, "Title")
    for heading, parts in sections.items():
        for i, part in enumerate(parts):
            writer.turn(isinstance(part, Table) and _is_wide(part))
            if not i:
                writer.paragraph(heading, "Heading 1")
            if isinstance(part, Table):
                writer.table(part)
            elif isinstance(part, Heading):
                writer.paragraph(part.text, "Heading 2")
            elif isinstance(part, Picture):
                writer.picture(part)
            else:
                writer.paragraph(part)
    return writer.saved()


class _Writer:
    """A document that turns its page for a wide table, and splits one that is wider still."""

    def __init__(self) -> None:
        self.docx = docx = optional("docx", package="python-docx", purpose="Writing a Word file")
        self.document, self.sideways = docx.Document(), False
        self.document.core_properties.author = self.document.core_properties.comments = ""
        style, points = self.document.styles["Normal"], docx.shared.Pt
        style.font.name, style.font.size = "Times New Roman", points(_POINTS)
        style.paragraph_format.space_before = style.paragraph_format.space_after = points(1)
        style.paragraph_format.line_spacing = 1
        self.document.styles["Title"].font.size = points(18)
        for side in ("left", "right", "top", "bottom"):
            setattr(self.document.sections[0], f"{side}_margin", docx.shared.Inches(_MARGIN))

    def saved(self) -> bytes:
        buffer = io.BytesIO()
        self.document.save(buffer)
        return buffer.getvalue()

    def turn(self, sideways: bool) -> None:
        if sideways != self.sideways:
            document, self.sideways = self.document, sideways
            page = document.add_section() if document.paragraphs else document.sections[0]
            page.orientation = self.docx.enum.section.WD_ORIENT(int(sideways))
            page.page_width, page.page_height = page.page_height, page.page_width

    def paragraph(self, text: str, style: str | None = None, points: float = _POINTS + 1) -> Any:
        paragraph = self.document.add_paragraph(one_line(text), style)
        paragraph.paragraph_format.space_after = self.docx.shared.Pt(6)
        for run in paragraph.runs if style is None else ():
            run.font.size = self.docx.shared.Pt(points)
        return paragraph

    def picture(self, picture: Picture) -> None:
        buffer, (width, height) = io.BytesIO(picture.png), picture.figure.get_size_inches()
        self.document.add_picture(
            buffer, self.docx.shared.Inches(width * min(1, _UPRIGHT / width, 8.5 / height))
        )
        self.document.paragraphs[-1].paragraph_format.keep_with_next = True
        self.paragraph(picture.caption, points=_POINTS)

    def table(self, table: Table) -> None:
        self.turn(_is_wide(table))
        room, (least, most) = _SIDEWAYS if self.sideways else _UPRIGHT, _widths(table)
        parts = [[0]]
        for column in range(1, len(least)):
            if len(parts[-1]) > 1 and sum(least[i] for i in [*parts[-1], column]) > room:
                parts.append([0])
            parts[-1].append(column)
        for i, columns in enumerate(parts):
            if caption := f"{table.caption} (continued)".strip() if i else table.caption:
                heading = self.paragraph(caption, points=_POINTS)
                heading.runs[0].bold = heading.paragraph_format.keep_with_next = True
            low, high = (sum(each[j] for j in columns) for each in (least, most))
            share = min(max(room - low, 0) / max(high - low, 1e-9), 1)
            self._grid(table, {j: least[j] + share * (most[j] - least[j]) for j in columns})
            if i < len(parts) - 1:
                self.paragraph("")
        self.paragraph(" ".join(table.notes), points=_POINTS - 1)

    def _grid(self, table: Table, widths: dict[int, float]) -> None:
        rows, inches = [table.header, *table.rows], self.docx.shared.Inches
        grid = self.document.add_table(len(rows), len(widths))
        grid.autofit = False
        for column, width in zip(grid.columns, widths.values(), strict=True):
            column.width = inches(width)
        for i, (row, line) in enumerate(zip(rows, grid.rows, strict=True)):
            cells, is_section = line.cells, table.is_section(row)
            for rule in ["cantSplit", "tblHeader"] if i == 0 else ["cantSplit"]:
                line._tr.get_or_add_trPr().append(self._element(rule))
            sides = ["top", "bottom"] if i == 0 else ["bottom"] if i == len(rows) - 1 else []
            for cell, width in zip(cells, widths.values(), strict=True):
                cell.width = inches(width)
                self._rule(cell, sides)
            if is_section:
                cells = [cells[0].merge(cells[-1])]
            for j, cell in zip(widths, cells, strict=False):
                paragraph = cell.paragraphs[0]
                run, form = paragraph.add_run(one_line(row[j])), paragraph.paragraph_format
                if table.folds and i and j >= table.labels:
                    run.text = "\n".join(folded_cell(run.text))
                run.bold, run.italic = i == 0, is_section
                if table.folds:
                    run.font.size = self.docx.shared.Pt(_FOLDED_POINTS)
                form.keep_with_next = is_section or (
                    i < len(rows) - 1 < _PAGE_OF_ROWS[self.sideways]
                )
                if j >= table.labels:
                    paragraph.alignment = self.docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT
                elif j == 0 and i and table.indented[i - 1]:
                    form.left_indent = inches(0.12)

    def _rule(self, cell: Any, edges: list[str]) -> None:
        if edges:
            borders = self._element("tcBorders")
            borders.extend(self._element(edge, val="single", sz="6") for edge in edges)
            cell._tc.get_or_add_tcPr().append(borders)

    def _element(self, tag: str, **values: str) -> Any:
        oxml = self.docx.oxml
        return oxml.OxmlElement(f"w:{tag}", {oxml.ns.qn(f"w:{k}"): v for k, v in values.items()})


def _is_wide(table: Table) -> bool:
    is_tall = table.whole and len(table.rows) >= _PAGE_OF_ROWS[True] - 4
    return sum(_widths(table)[0]) > _UPRIGHT and not is_tall


def _widths(table: Table) -> tuple[list[float], list[float]]:
    """Return the inches that each column needs to break no word or figure, and to break no line."""
    least, most, size = [], [], _FOLDED_POINTS / _POINTS if table.folds else 1
    full = [row for row in (table.header, *table.rows) if not table.is_section(row)]
    for j, column in enumerate(zip(*full, strict=True)):
        texts, more = list(map(one_line, column)), _PADDING + (0.12 if j == 0 else 0)
        if table.folds and j >= table.labels:
            texts[1:] = [line for text in texts[1:] for line in folded_cell(text)]
        pieces = [
            p for text in texts for p in ([text] if _FIGURES.fullmatch(text) else text.split())
        ]
        most.append(more + size * max(1.08 * _inches(texts[0]), *map(_inches, texts)))
        bold = [1.08 * _inches(word) for word in texts[0].split()]
        # Sentences are not squeezed to a word a line.
        floor = min(most[-1], 1.0 if table.folds else 1.5) if j < table.labels else 0
        least.append(max(floor, more + size * max([0, *bold, *map(_inches, pieces)])))
    return least, most


def _inches(text: str) -> float:
    """Return a little over the width of some text in Times."""
    sizes = {r"[ .,()/:;ijlft\-]": 0.33, r"[0-9a-km-vx-z\u2013_]": 0.5, r"[A-LN-VX-Z<>=]": 0.73}
    ems = float(len(text) + 0.28 * text.count("m"))
    for pattern, size in sizes.items():
        text, count = re.subn(pattern, "", text)
        ems -= count * (1 - size)
    return ems * _POINTS / 72
