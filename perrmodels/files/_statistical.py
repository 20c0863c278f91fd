"""Read the files of Stata, SAS and SPSS, with their dates and value labels."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, first_few, warn
from perrmodels._options import optional
from perrmodels.columns._values import speaks_for_itself
from perrmodels.files._encoding import known_encoding
from perrmodels.files._header import chosen_columns

# SAS's formats by what the number counts: seconds since 1960, seconds of a day, or days since 1960.
_SAS_FORMATS = {
    "moment": r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
    r"|(B|E|IS|ND)8601(D[TNXZ]|LX)|[A-Z]{3}DFDT",
    "clock": r"TIME|TIMEAMPM|HHMM|TOD|(B|E|IS)8601TM",
    "day": r"DATE|DAY|DOWNAME|H(EB)?DATE|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO"
    r"|NLDATE[A-Z]*"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]"
    r"|YEAR|YYMON|YYWEEK[UVW]|PDJUL[GI]|(B|E|IS|ND)8601DA|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)",
}
_SPSS_PERIODS = r"QYR|MOYR|WKYR"
# The months before which a leap second came. Stata's %tC counts them.
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)
_ORIGIN = np.datetime64("1960-01-01", "us")
_RECORD = 80


def read_stata(file: IO[bytes], columns: Sequence[str] | None) -> pd.DataFrame:
    """Read a .dta file."""
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        names = list(reader.variable_labels())
        # pandas does not make public the columns' formats, nor which labels belong to which.
        formats, sets = (
            dict(zip(names, each, strict=True)) for each in (reader._fmtlist, reader._lbllist)
        )
        # "%-td" is "%td" aligned to the left, but pandas would not convert its numbers to dates.
        reader._fmtlist = [
            re.sub(r"^%-(?=[td])", "%", form).replace("%tC", "%9.0g") for form in formats.values()
        ]
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            frame = reader.read(columns=[names[j] for j in chosen_columns(names, columns)])
        labels = reader.value_labels()
    for name in frame:
        if re.match(r"%-?tC", formats[name]):
            leaps = (np.array(_LEAPS.split(), "datetime64[us]") - _ORIGIN) / np.timedelta64(1, "s")
            seconds = frame[name].to_numpy(dtype=np.float64) / 1000
            passed = (leaps + np.arange(1, len(leaps) + 1)).searchsorted(seconds, "right")
            frame[name] = _moments(seconds - passed)
        elif re.match(r"%-?tb", formats[name]):
            warn(f"Column {name!r} counts the days of a business calendar, and stays numbers.")
    return _labelled(frame, {name: labels.get(sets[name], {}) for name in frame})


def read_sas(
    file: IO[bytes], name: str, encoding: str | None, columns: Sequence[str] | None
) -> pd.DataFrame:
    """Read a .sas7bdat or .xpt file."""
    library = optional("pyreadstat", package="pyreadstat", purpose="Reading a SAS file")
    read, raw = library.read_sas7bdat, None
    if name.lower().endswith(".xpt"):
        read, raw = library.read_xport, file.read()
        file = io.BytesIO(raw)
    # Convert dates here, because pyreadstat misses many formats and reads some seconds as days.
    frame, meta = _read(read, file, name, encoding, columns, disable_datetime_conversion=True)
    if raw is not None:
        file.seek(0)
        widths = read(file, metadataonly=True, encoding="iso8859-1")[1].variable_storage_width
        _check_transport(raw, name, sum(widths.values()))
    for column in frame.select_dtypes("number"):
        form = re.sub(r"\d*\.?\d*$", "", (meta.original_variable_types[column] or "").upper())
        kind = next(
            (kind for kind, forms in _SAS_FORMATS.items() if re.fullmatch(forms, form)), None
        )
        values = frame[column].to_numpy(dtype=np.float64)
        if kind == "day":
            frame[column] = (
                _moments(86_400 * np.floor(values)).astype("datetime64[D]").astype(object)
            )
        elif kind is not None:
            stamps = pd.Series(_moments(values))
            frame[column] = stamps if kind == "moment" else stamps.dt.time
    return frame


def read_spss(
    file: IO[bytes], name: str, encoding: str | None, columns: Sequence[str] | None
) -> pd.DataFrame:
    """Read a .sav file."""
    library = optional("pyreadstat", package="pyreadstat", purpose="Reading an SPSS file")
    frame, meta = _read(library.read_sav, file, name, encoding, columns)
    for column in frame.select_dtypes("number"):
        if re.match(_SPSS_PERIODS, meta.original_variable_types[column] or ""):
            frame[column] = _moments(frame[column].to_numpy(), np.datetime64("1582-10-14", "us"))
    return _labelled(frame, {k: v for k, v in meta.variable_value_labels.items() if k in frame})


def _read(
    read: Any,
    file: IO[bytes],
    name: str,
    encoding: str | None,
    columns: Sequence[str] | None,
    **options: Any,
) -> Any:
    def attempt(encoding: str | None) -> Any:
        if columns is not None:
            file.seek(0)
            chosen_columns(
                read(file, metadataonly=True, encoding=encoding)[1].column_names, columns
            )
        file.seek(0)
        return read(file, encoding=encoding, usecols=columns, **options)

    try:
        return attempt(encoding and known_encoding(encoding))
    except UnicodeDecodeError:
        if encoding is not None:
            raise DataError(f"{name} is not {encoding} text. Check encoding=.") from None
    warn(f"{name} is not UTF-8, and was read as cp1252. If letters look wrong, give encoding=.")
    return attempt("cp1252")


def _check_transport(raw: bytes, name: str, width: int) -> None:
    """Refuse a second data set, whose header would be read as rows, and a file that is cut off."""
    members = re.finditer(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD!{7}", raw)
    if (count := sum(found.start() % _RECORD == 0 for found in members)) > 1:
        raise DataError(f"{name} holds {count} data sets. Export each to a separate file.")
    found = re.search(rb"HEADER RECORD\*{7}OBS(?:V8|  )   HEADER RECORD!{7}(.{15})", raw)
    if found is None or not width:
        return
    rows, rest = divmod(len(raw) - found.start() - _RECORD, width)
    stated = int(found[1]) if found[1].strip().isdigit() else 0
    if len(raw) % _RECORD or raw[len(raw) - rest :].strip(b" \0") or rows < stated:
        raise DataError(f"{name} is cut off: its last rows are missing. Copy it again.")


def _moments(seconds: Any, origin: Any = _ORIGIN) -> Any:
    return origin + np.round(seconds * 1e6).astype("timedelta64[us]")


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
                f"Column {name!r} keeps its codes, because not every code has its own value "
                f"label. Check that those labelled {first_few(found)} are not codes for a missing "
                "value."
            )
    return frame
