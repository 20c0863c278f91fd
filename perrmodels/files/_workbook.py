"""Read a sheet of an Excel workbook."""

from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from perrmodels._errors import DataError, first_few, warn
from perrmodels._options import choice, optional
from perrmodels.files._header import SAMPLE_ROWS, chosen_columns, find_header, named_columns
from perrmodels.files._typed_columns import TextColumn, decimal_marks, rounded_words

# A formula's error must not pass for a missing number.
_ERROR = "#ERROR"


def read_workbook(
    file: IO[bytes],
    name: str,
    sheet: str | None,
    decimal: str | None,
    header: int | None,
    columns: Sequence[str] | None,
) -> pd.DataFrame:
    """Read the sheet that is named, or the only one with data."""
    read = _old_sheets if name.lower().endswith(".xls") else _sheets
    sheets = {title: cells for title, cells in read(file, sheet).items() if len(cells)}
    if len(sheets) != 1:
        raise DataError(
            f"{name} has data in the sheets {first_few(sheets)}. Choose one with sheet=."
            if sheets
            else f"{name} is empty."
        )
    cells = sheets.popitem()[1]
    rows = [[str(cell) for cell in row] for row in cells[: SAMPLE_ROWS + (header or 0)]]
    top = find_header(rows, header)
    names, cells = named_columns(rows[top]), cells[top + 1 :]
    filled = np.vectorize(lambda cell: bool(str(cell).strip()), [bool])(cells)
    wanted = [
        j for j in chosen_columns(names, columns) if rows[top][j].strip() or filled[:, j].any()
    ]
    cells = cells[filled.any(axis=1)]
    is_text = np.vectorize(lambda cell: isinstance(cell, str), [bool])(cells)
    texts = [
        TextColumn.of(names[j], pa.array(cells[is_text[:, j], j], pa.string())) for j in wanted
    ]
    marks = decimal_marks(texts, decimal, point_is_usual=False)
    table = {}
    for j, text, mark in zip(wanted, texts, marks, strict=True):
        values = cells[:, j].copy()
        large = [v for v in values if isinstance(v, int | float) and 1e15 <= abs(v) < np.inf]
        values[is_text[:, j]] = pd.Series(text.typed(mark)).to_numpy(dtype=object, na_value=None)
        for message in text.warnings + [rounded_words(names[j], int(v)) for v in large[:1]]:
            warn(message)
        table[names[j]] = _one_type(values)
    return pd.DataFrame(table)


def _sheets(file: IO[bytes], sheet: str | None) -> dict[str, Any]:
    optional("openpyxl", package="openpyxl", purpose="Reading an Excel file")
    with pd.ExcelFile(file, engine="openpyxl") as book:
        # Empty cells come as "", so NaN is a formula's error.
        return {
            name: (cells := pd.read_excel(book, name, header=None, dtype=object, na_filter=False))
            .mask(cells.isna(), _ERROR)
            .to_numpy(dtype=object)
            for name in _titles(book.sheet_names, sheet)
        }


def _old_sheets(file: IO[bytes], sheet: str | None) -> dict[str, Any]:
    """Call xlrd itself: pandas is dropping it, and calamine takes an error for an empty cell."""
    xlrd = optional("xlrd", package="xlrd", purpose="Reading an .xls file")
    book = xlrd.open_workbook(file_contents=file.read())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return stamp if cell.value >= 1 else stamp.time()
        if cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer():
            return int(cell.value)
        others = {xlrd.XL_CELL_ERROR: _ERROR, xlrd.XL_CELL_BOOLEAN: bool(cell.value)}
        return others.get(cell.ctype, cell.value)

    return {
        name: np.array([list(map(value, row)) for row in book.sheet_by_name(name)], dtype=object)
        for name in _titles(book.sheet_names(), sheet)
    }


def _titles(titles: list[str], sheet: str | None) -> list[str]:
    if sheet is not None:
        choice("sheet", sheet, titles)
    return titles if sheet is None else [sheet]


def _one_type(values: Any) -> Any:
    present = [value for value in values if value is not None]
    kinds = set(map(type, present))
    largest = max(map(abs, present)) if kinds == {int} else 0
    if largest >= 2**63:
        # As floats, two long ids could become one.
        return pd.Series([None if value is None else str(value) for value in values])
    if kinds == {int} and len(present) == len(values):
        return values.astype(np.int64)
    if largest >= 2**53:
        return pd.array(values, dtype="Int64")
    return values.astype(np.float64) if kinds <= {int, float} else pd.Series(values).infer_objects()
