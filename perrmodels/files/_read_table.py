"""Read a table from a file, in whichever format it was saved."""

import gzip
import io
import os
import zlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path, PurePath
from typing import Any

import pandas as pd

from perrmodels._errors import DataError
from perrmodels._options import choice, whole
from perrmodels.columns._date_formats import with_dates
from perrmodels.files._archives import ARCHIVES, unpacked
from perrmodels.files._header import MissingColumn
from perrmodels.files._statistical import read_sas, read_spss, read_stata

_FORMATS = {
    "text": (".csv", ".tsv", ".txt", ".tab", ".dat", ".psv", ""),
    "Excel": (".xlsx", ".xlsm", ".xls"),
    "Parquet": (".parquet", ".pq"),
    "Feather": (".feather", ".arrow"),
    "Stata": (".dta",),
    "SAS": (".sas7bdat", ".xpt"),
    "SPSS": (".sav", ".zsav"),
}
_NO_SUCH_COLUMN = "\0"
_HEAD = 1 << 20
_OPTIONS = {
    "text": ("sep", "decimal", "encoding", "header"),
    "Excel": ("sheet", "decimal", "header"),
    "SAS": ("encoding",),
    "SPSS": ("encoding",),
}


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    date_format: str | Mapping[str, str] | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Feather, Stata, SAS or SPSS file, by its extension.

    If something in the file is ambiguous, such as the decimal mark, the error names the option that
    settles it. Dates written as text stay text, and so do numbers with leading zeros; the models
    and `Cohort` read both.

    Parameters
    ----------
    path : str or os.PathLike
        A local file, which may be in a .gz or .zip archive; or a folder of Parquet parts.
    columns : str or list of str, optional
        Read only these columns, in this order.
    date_format : str or dict, optional
        A `strptime` format such as ``"%Y%m%d"``. Every column that fits it becomes dates. A dict
        gives the format of each column that it names.
    sep : str, optional
        The separator of a text file. By default it is detected, from among tab, semicolon, vertical
        bar, comma and spaces.
    decimal : {".", ","}, optional
        The decimal mark. By default it is worked out from the numbers.
    encoding : str, optional
        The text encoding. By default, UTF-8 and UTF-16 are detected. For any other file, a Windows
        code page is guessed, with a warning.
    header : int, optional
        The line or row with the column names, counted from 1. By default it is detected, and any
        title above it is skipped.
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
    if not file.exists():
        raise FileNotFoundError(f"There is no file {os.fspath(path)}.")
    if columns is not None:
        columns = list(
            dict.fromkeys(columns if pd.api.types.is_list_like(columns) else [str(columns)])
        )
        if not columns:
            raise DataError("columns must name at least one column.")
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    if header is not None:
        whole("header", header)
    given = {"sep": sep, "decimal": decimal, "encoding": encoding, "header": header, "sheet": sheet}
    with ExitStack() as stack:
        name, source = file.name, None
        if file.is_file() and file.suffix.lower() in ARCHIVES:
            name, content = unpacked(file)
            source = io.BytesIO(content)
        kind = "Parquet" if file.is_dir() else _kind(name)
        for option, value in given.items():
            if value is not None and option not in _OPTIONS.get(kind, ()):
                raise DataError(f"{option}= does not apply to {kind} files.")
        options = {option: given[option] for option in _OPTIONS.get(kind, ())}
        opened = file if file.is_dir() else source or stack.enter_context(open(file, "rb"))
        try:
            frame = _read(kind, opened, name, columns, options)
        except (DataError, ImportError, PermissionError, MemoryError, Warning):
            raise
        except Exception as error:
            # Each library has errors of its own for a damaged file.
            raise DataError(f"{name} cannot be read as {kind}: {error}. Save it again.") from error
    if columns is not None and list(frame.columns) != columns:
        frame = frame[[name for name in columns if name in frame.columns]].copy()
    return frame if date_format is None else with_dates(frame, date_format)


def column_names(path: Path, **options: Any) -> list[str]:
    """Return the names of a file's columns without parsing its rows. It takes the same options."""
    # Every reader looks for the columns that are wanted before it parses any row.
    wanted = [_NO_SUCH_COLUMN]
    try:
        if (head := _head_of_text(path)) is None or "sheet" in options:
            read_table(path, columns=wanted, **options)
        else:
            layout = {name: options.get(name) for name in _OPTIONS["text"]}
            _read("text", io.BytesIO(head), path.name, wanted, layout)
    except MissingColumn as error:
        return error.names
    raise DataError(f"{path.name} has no usable column names.")


def _head_of_text(path: Path) -> bytes | None:
    """Return the first lines of a long text file, or None for any other file."""
    is_packed = path.suffix.lower() == ".gz"
    suffix = PurePath(path.stem if is_packed else path.name).suffix.lower()
    if path.is_dir() or suffix not in _FORMATS["text"]:
        return None
    try:
        with gzip.open(path) if is_packed else open(path, "rb") as file:
            head = file.read(_HEAD)
    except (OSError, EOFError, zlib.error):
        # The usual reader then says what is wrong.
        return None
    if len(head) < _HEAD:
        return None
    # UTF-16 has zeros, and may be cut at any even length. UTF-8 must not be cut in a letter.
    return head if b"\0" in head else head[: max(map(head.rfind, b"\r\n")) + 1] or None


def is_parquet_name(path: str | os.PathLike[str]) -> bool:
    """Tell whether `read_table` would take a path for Parquet."""
    return os.path.isdir(path) or PurePath(path).suffix.lower() in _FORMATS["Parquet"]


def is_table_name(name: str) -> bool:
    """Tell whether a name ends as that of a file that `read_table` reads."""
    suffix = PurePath(name).suffix.lower()
    return bool(suffix) and any(suffix in ends for ends in (ARCHIVES, *_FORMATS.values()))


def reading_options(path: str) -> tuple[str, ...]:
    """Return the options that apply to a file's format. An archive may hold any format."""
    if PurePath(path).suffix.lower() in ARCHIVES:
        return (*_OPTIONS["text"], "sheet")
    return () if os.path.isdir(path) else _OPTIONS.get(_kind(path), ())


def _kind(name: str) -> str:
    suffix = PurePath(name).suffix
    for kind, ends in _FORMATS.items():
        if suffix.lower() in ends:
            return kind
    known = " ".join(end for ends in _FORMATS.values() for end in ends if end)
    raise DataError(f"Cannot read a {suffix} file. Save it as one of: {known}")


def _read(
    kind: str, file: Any, name: str, columns: list[str] | None, options: dict[str, Any]
) -> pd.DataFrame:
    # A reader is imported only when it is needed, as Arrow's parts take time and memory to load.
    if kind == "text":
        from perrmodels.files._delimited import read_delimited

        return read_delimited(file, name, columns=columns, **options)
    if kind == "Excel":
        from perrmodels.files._workbook import read_workbook

        return read_workbook(file, name, columns=columns, **options)
    if kind in ("Parquet", "Feather"):
        from perrmodels.files._columnar import read_feather, read_parquet, read_parts

        read = read_parts if isinstance(file, Path) else read_parquet
        return (read_feather if kind == "Feather" else read)(file, columns)
    if kind == "Stata":
        return read_stata(file, columns)
    return (read_sas if kind == "SAS" else read_spss)(file, name, columns=columns, **options)
