"""Read delimited text: settle its layout on a sample, let Arrow parse it, and check every row."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from perrmodels._errors import DataError, DataWarning, warn
from perrmodels.files._encoding import as_utf8
from perrmodels.files._header import SAMPLE_ROWS, chosen_columns, find_header, named_columns
from perrmodels.files._quotes import LINE, hides_rows, quoted_spans, uses_quotes
from perrmodels.files._separator import find_separator
from perrmodels.files._typed_columns import typed_table

_PADDED = re.compile(rb" (?:[ \r\n]|\Z)|[\r\n] ")
_BLOCK = 1 << 22


class _Text:
    """A file's content in UTF-8. If the file is already UTF-8, it is parsed from disk."""

    def __init__(self, file: IO[bytes], encoding: str | None, name: str) -> None:
        stored = file.read()
        raw = as_utf8(stored, encoding, name)
        self._file, self._skipped, self._raw = file, len(stored) - len(raw), raw
        self._is_on_disk = not isinstance(file, io.BytesIO) and stored.endswith(raw)

    @property
    def raw(self) -> bytes:
        if not self._raw and self._is_on_disk:
            self._file.seek(self._skipped)
            self._raw = self._file.read()
        return self._raw

    def stream(self, start: int) -> Any:
        if not self._is_on_disk:
            return pa.BufferReader(pa.py_buffer(self._raw)[start:])
        self._raw, source = b"", pa.OSFile(self._file.name)
        source.seek(self._skipped + start)
        return source


@dataclass(frozen=True)
class _Body:
    """The rows below the header, which begin at byte `start`, after `above` lines."""

    name: str
    text: _Text
    start: int
    above: int
    sep: str
    width: int
    quoted: bool = True


def read_delimited(
    file: IO[bytes],
    name: str,
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    header: int | None,
    columns: Sequence[str] | None,
) -> pd.DataFrame:
    """Read every field as text, and then type the columns."""
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise DataError(f"sep must be one character, such as ';', not {sep!r}.")
    with _long_fields():
        body, titles = _layout(_Text(file, encoding, name), name, sep, header)
        names = named_columns(titles)
        wanted, sep = chosen_columns(names, columns), body.sep
        cells = _fields(body, wanted)
    # A row is empty only if the columns that are not wanted are empty too.
    whole = None if len(wanted) == len(names) else partial(_all_fields, body)
    del body
    table = typed_table(
        [names[j] for j in wanted], cells, decimal, whole, point_is_usual=sep in ", "
    )
    for j in wanted:
        if not titles[j].strip() and table[names[j]].isna().all():
            del table[names[j]]
    return table


def _layout(text: _Text, name: str, sep: str | None, header: int | None) -> tuple[_Body, list[str]]:
    """Settle the separator and the header. Returns the rows below it, and its titles."""
    raw, first, size = text.raw, 0, SAMPLE_ROWS + (header or 0)
    if hint := re.match(rb'"?sep=([^"\r\n])"?(?=[\r\n])', raw):
        sep, first = sep or hint[1].decode(), hint.end()
    if not re.compile(rb"\S").search(raw, first):
        raise DataError(f"{name} is empty.")
    sep = sep or find_separator(raw, name, header)
    sample = list(islice(_reader(raw, first, sep), size))
    top, reader = find_header(sample, header), _reader(raw, first, sep, strict=True)
    try:
        titles = list(islice(reader, top + 1))[-1]
    except csv.Error as error:
        raise _malformed(name, reader.line_num, error) from error
    start = list(islice(LINE.finditer(raw, first), reader.line_num))[-1].end()
    if _has_row_names(titles, sample[top + 1 :], raw[start : start + 1], sep):
        warn(
            f"The rows of {name} have one more field than its header. The first field was read as "
            "R's row names."
        )
        titles = ["", *titles]
    return _Body(name, text, start, reader.line_num, sep, len(titles)), titles


@contextmanager
def _long_fields() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _reader(raw: bytes, start: int, sep: str, *, strict: bool = False, quoted: bool = True) -> Any:
    # A quote that never closes would otherwise draw the whole file into a sample.
    end = len(raw) if strict else start + 8 * _BLOCK
    lines: Iterator[str] = (
        line[0].decode(errors="ignore") for line in LINE.finditer(raw, start, end)
    )
    if sep == " ":
        lines = (line.strip() + "\n" for line in lines)
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict, quoting=quoting)


def _has_row_names(titles: list[str], rows: list[list[str]], first: bytes, sep: str) -> bool:
    """Detect R's row names. Quotes or tabs distinguish them from a stray separator."""
    rows = [row for row in rows if any(row)]
    longer = all(len(row) == len(titles) + 1 for row in rows) and any(
        row[-1].strip() for row in rows
    )
    return longer and (first == b'"' or sep == "\t") and len({row[0] for row in rows}) == len(rows)


def _fields(body: _Body, wanted: list[int]) -> list[Any]:
    """Return the wanted columns as Arrow's strings."""
    spans = quoted_spans(body.text.raw, body.start, body.sep)
    if spans is not None and not hides_rows(body.text.raw, body.sep, body.width, spans):
        return _parsed(body, wanted, multiline=len(spans) > 0) or _walked(body, wanted)
    # The quotes are irregular. They may be plain text, or real ones after a space.
    try:
        return _walked(body, wanted, single_lines=True)
    except DataError as error:
        plain = replace(body, quoted=False)
        found = (
            None
            if uses_quotes(body.text.raw[body.start :], body.sep)
            else _parsed(plain, wanted, multiline=False)
        )
        if found is None:
            if spans is None:
                return _walked(body, wanted)
            raise error from None
    warn(f"The quotes in {body.name} do not enclose whole fields, so they were read as text.")
    return found


def _malformed(name: str, line: int, error: Exception) -> DataError:
    return DataError(f"Line {line:,} of {name} is malformed: {error}. Check its quotes.")


def _all_fields(body: _Body) -> list[Any]:
    with _long_fields(), warnings.catch_warnings(action="ignore", category=DataWarning):
        return _fields(body, list(range(body.width)))


def _parsed(body: _Body, wanted: list[int], *, multiline: bool) -> list[Any] | None:
    """Parse with Arrow, or return None if some row does not fit."""
    sample = [
        row
        for row in islice(_reader(body.text.raw, body.start, body.sep, quoted=body.quoted), 3000)
        if row
    ]
    if not (body.sep.isascii() and sample) or (body.sep == " " and _PADDED.search(body.text.raw)):
        return None
    names = [str(j) for j in range(body.width)]
    # Coding a column with few values as it is parsed saves both time and memory.
    few = [len({row[j] for row in sample if j < len(row)}) < 0.8 * len(sample) for j in wanted]
    coded = pa.dictionary(pa.int32(), pa.string())
    kinds = {names[j]: coded if on else pa.string() for j, on in zip(wanted, few, strict=True)}
    try:
        table = pyarrow.csv.read_csv(
            body.text.stream(body.start),
            pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK // 4),
            pyarrow.csv.ParseOptions(
                delimiter=body.sep,
                quote_char='"' if body.quoted else False,
                newlines_in_values=multiline,
                invalid_row_handler=_unless_blank,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=kinds, include_columns=list(kinds), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns


def _unless_blank(row: Any) -> str:
    return "error" if row.text.strip(' \t,;|"') else "skip"


def _walked(body: _Body, wanted: list[int], *, single_lines: bool = False) -> list[Any]:
    """Parse row by row, to name a faulty line or to accept padding that Arrow refuses."""
    reader, width, sep = (
        _reader(body.text.raw, body.start, body.sep, strict=True),
        body.width,
        body.sep,
    )
    blocks: list[list[Any]] = [[] for _ in wanted]
    rows: list[list[str]] = []

    def flush() -> None:
        for block, j in zip(blocks, wanted, strict=True):
            block.append(pa.array([row[j] for row in rows], pa.string()))
        rows.clear()

    line = body.above
    try:
        for row in reader:
            if single_lines and body.above + reader.line_num > line + 1:
                raise csv.Error("a quote is not closed on its line")
            line = body.above + reader.line_num
            if len(row) != width and not "".join(row).strip():
                continue
            if len(row) < width or "".join(row[width:]).strip():
                raise DataError(
                    f"Line {line:,} has {len(row)} fields where the header has {width}, with "
                    f"{sep!r} between them: {sep.join(row)[:60]!r}. Correct or remove the line, "
                    "or give sep= or header=."
                )
            rows.append(row)
            if len(rows) == 100_000:
                flush()
    except csv.Error as error:
        raise _malformed(body.name, line + 1, error) from error
    flush()
    return [pa.chunked_array(block) for block in blocks]
