"""Read a table from a file, in whichever format it was saved."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from perrmodels._errors import DataError, first_few, warn
from perrmodels._options import choice, optional, whole
from perrmodels.columns._frames import as_frame
from perrmodels.columns._values import speaks_for_itself
from perrmodels.files._delimited import read_delimited
from perrmodels.files._sheets import find_header, typed_table

_FORMATS = {
    "text": (".csv", ".tsv", ".txt", ".tab", ".dat", ".psv", ""),
    "Excel": (".xlsx", ".xlsm", ".xls"),
    "Parquet": (".parquet", ".pq"),
    "Stata": (".dta",),
    "SAS": (".sas7bdat", ".xpt"),
    "SPSS": (".sav", ".zsav"),
}
_OPTIONS = {
    "text": ("sep", "decimal", "encoding", "header"),
    "Excel": ("sheet", "decimal", "header"),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file, by its extension.

    What the file leaves in doubt is an error that names the option to give. Dates written as
    text stay text, and so do numbers with leading zeros; the models and `Cohort` read both.

    Parameters
    ----------
    path : str or os.PathLike
        A local file.
    sep : str, optional
        The separator of a text file. By default: tab, semicolon, bar, comma or spaces.
    decimal : {".", ","}, optional
        The decimal mark. By default it is worked out from the numbers.
    encoding : str, optional
        That of a text file. By default UTF-8 or UTF-16, or else a guess at a Windows code page,
        with a warning.
    header : int, optional
        The line or row with the column names, counted from 1. By default a title is skipped.
    sheet : str, optional
        The sheet of a workbook that has several with data.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    ImportError
        If the format needs a package that is not installed; the message says which.
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"path must name a file, not a {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)}.")
    kind = next((kind for kind, ends in _FORMATS.items() if file.suffix.lower() in ends), None)
    if kind is None:
        known = " ".join(end for ends in _FORMATS.values() for end in ends if end)
        raise DataError(f"Cannot read a {file.suffix} file. Save it as one of: {known}")
    given = {"sep": sep, "decimal": decimal, "encoding": encoding, "header": header, "sheet": sheet}
    for name, value in given.items():
        if value is not None and name not in _OPTIONS.get(kind, ()):
            raise DataError(f"{name}= does not apply to {kind} files.")
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    if header is not None:
        whole("header", header)
    if kind == "text":
        return read_delimited(file, sep, decimal, encoding, header)
    try:
        if kind == "Excel":
            return _excel(file, sheet, decimal, header)
        return {"Parquet": _parquet, "Stata": _stata, "SAS": _sas, "SPSS": _spss}[kind](file)
    except (DataError, ImportError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        # Each library has errors of its own for a damaged file.
        raise DataError(f"{file.name} cannot be read as {kind}: {error}. Save it again.") from error


def _excel(file: Path, sheet: str | None, decimal: str | None, header: int | None) -> pd.DataFrame:
    engine = "xlrd" if file.suffix.lower() == ".xls" else "openpyxl"
    optional(engine, package=engine, purpose="Reading an Excel file")
    with pd.ExcelFile(file, engine=engine) as book:
        if sheet is not None:
            choice("sheet", sheet, book.sheet_names)
        names = book.sheet_names if sheet is None else [sheet]
        sheets = {
            name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            for name in names
        }
    sheets = {name: cells for name, cells in sheets.items() if len(cells)}
    if len(sheets) != 1:
        raise DataError(
            f"{file.name} has data in the sheets {first_few(sheets)}. Choose one with sheet=."
            if sheets
            else f"{file.name} is empty."
        )
    cells = sheets.popitem()[1]
    # Empty cells come as "", so NaN is a formula's error, which must not pass for a missing value.
    cells = cells.mask(cells.isna(), "#ERROR")
    rows = [[str(cell) for cell in row] for row in cells.head(200 + (header or 0)).to_numpy()]
    top = find_header(rows, header)
    return typed_table(rows[top], cells.iloc[top + 1 :], decimal, point_is_usual=False)


def _parquet(file: Path) -> pd.DataFrame:
    parquet = optional("pyarrow.parquet", package="pyarrow", purpose="Reading a Parquet file")
    frame = as_frame(parquet.read_table(file))
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def _stata(file: Path) -> pd.DataFrame:
    frame = pd.read_stata(file, convert_categoricals=False)
    with pd.read_stata(file, iterator=True) as reader:
        sets = reader.value_labels()
        # pandas does not make public which set of labels belongs to which column.
        names = reader._lbllist
    return _labelled(
        frame, {column: sets.get(name, {}) for column, name in zip(frame, names, strict=True)}
    )


def _sas(file: Path) -> pd.DataFrame:
    library = optional("pyreadstat", package="pyreadstat", purpose="Reading a SAS file")
    read = library.read_xport if file.suffix.lower() == ".xpt" else library.read_sas7bdat
    return read(str(file))[0]


def _spss(file: Path) -> pd.DataFrame:
    library = optional("pyreadstat", package="pyreadstat", purpose="Reading an SPSS file")
    frame, meta = library.read_sav(str(file))
    return _labelled(frame, meta.variable_value_labels)


def _labelled(frame: pd.DataFrame, labels: dict[str, dict[Any, str]]) -> pd.DataFrame:
    """Use value labels where they make a column categorical, and keep the codes elsewhere."""
    for name, words in labels.items():
        codes = sorted(frame[name].dropna().unique()) if words else []
        found = [words[code] for code in codes if code in words]
        if not found or (set(codes) <= {0, 1} and not all(map(speaks_for_itself, found))):
            continue
        if len(set(found)) == len(codes):
            frame[name] = pd.Categorical(frame[name].map(words), categories=found)
        else:
            warn(
                f"Column {name!r} keeps its codes, as not all have their own label. Check that "
                f"those labelled {first_few(found)} are not codes for a missing value."
            )
    return frame
