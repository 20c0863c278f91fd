"""Read delimited text: find its encoding and separator, and insist on whole rows."""

import codecs
import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from perrmodels._errors import DataError, warn
from perrmodels.files._sheets import find_header, typed_table

# A comma comes late, since it may be a decimal mark in a file that has any of the others.
_SEPARATORS = "\t;|, "
_CODE_PAGES = [f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)]
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 200


def read_delimited(
    file: Path, sep: str | None, decimal: str | None, encoding: str | None, header: int | None
) -> pd.DataFrame:
    """Read every field as text, and then type the columns."""
    text = _decoded(file.read_bytes(), encoding, file.name).removesuffix("\x1a")
    if sep is not None and not (isinstance(sep, str) and len(sep) == 1 and sep not in '"\r\n'):
        raise DataError(f"sep must be one character, such as ';', not {sep!r}.")
    if hint := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        sep, text = sep or hint[1], text[hint.end() :]
    if not text.strip():
        raise DataError(f"{file.name} is empty.")
    size = _SAMPLE + (header or 0)
    sep = sep or max(_SEPARATORS, key=lambda candidate: _regularity(text, candidate, size))
    reader = _reader(text, sep)
    try:
        sample = list(islice(reader, size))
        top = find_header(sample, header)
        reader = _reader(text, sep, strict=True)
        for _ in range(top + 1):
            next(reader)
        columns = _columns(reader, len(sample[top]), sep)
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num:,} of {file.name} is malformed: {error}. Check its quotes."
        ) from error
    return typed_table(sample[top], columns, decimal, point_is_usual=sep in ", ")


def _decoded(raw: bytes, encoding: str | None, name: str) -> str:
    if encoding is None:
        encoding = next((found for mark, found in _MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except (LookupError, TypeError) as error:
        raise DataError(f"encoding={encoding!r} is not one that Python knows.") from error
    except UnicodeError as error:
        if encoding is not None:
            raise DataError(f"{name} is not {encoding} text: {error}. Check encoding=.") from error
        text = _in_code_page(raw, name)
    if "\0" in text:
        raise DataError(f"{name} is not a text file. Give it the extension of its real format.")
    return text.lstrip("\ufeff")


def _in_code_page(raw: bytes, name: str) -> str:
    from charset_normalizer import from_bytes

    guesses = list(from_bytes(raw, cp_isolation=_CODE_PAGES, preemptive_behaviour=False))
    if not guesses or b"\0" in raw:
        raise DataError(f"{name} is not UTF-8 or Windows text. If it is text, give encoding=.")
    # A few accented letters fit many code pages equally; the Western one is the likeliest.
    least = min(guess.chaos for guess in guesses)
    best = [
        page for guess in guesses if guess.chaos <= least for page in guess.could_be_from_charset
    ]
    page = "cp1252" if "cp1252" in best else best[0]
    warn(f"{name} is not UTF-8, and was read as {page}. If letters look wrong, give encoding=.")
    return raw.decode(page)


def _reader(text: str, sep: str, *, strict: bool = False) -> Any:
    lines: Iterator[str] = (
        found[0] for found in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text)
    )
    if sep == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _regularity(text: str, sep: str, size: int) -> int:
    """Count the first rows that a separator splits into the most usual number of fields."""
    try:
        widths = [len(row) for row in islice(_reader(text, sep), size) if len(row) > 1]
    except csv.Error:
        return 0
    count = max(map(widths.count, set(widths)), default=0)
    # Titles, and dates with times, have spaces too: they separate only if nothing else does.
    return (
        count
        if sep == " "
        else count * (size + 1) * (count > min(1, len(text[:100_000].strip().splitlines()) - 1))
    )


def _columns(reader: Any, width: int, sep: str) -> pd.DataFrame:
    """Collect the rows. pandas' own reader would pad a row that was cut short, without a word."""
    blocks, rows = [], []
    for row in reader:
        if len(row) != width:
            if not "".join(row).strip():
                continue
            if len(row) < width or "".join(row[width:]).strip():
                raise DataError(
                    f"Line {reader.line_num:,} has {len(row)} fields where the header has {width}, "
                    f"with {sep!r} between them: {sep.join(row)[:60]!r}. Mend or remove the line, "
                    "or give sep= or header=."
                )
        rows.append(row[:width])
        if len(rows) == 100_000:
            blocks.append(_compact(rows, width))
            rows = []
    return pd.concat([*blocks, _compact(rows, width)], ignore_index=True)


def _compact(rows: list[list[str]], width: int) -> pd.DataFrame:
    """Let equal fields share one string, which is most of a large file's memory."""
    block = pd.DataFrame(rows, columns=range(width), dtype=object)
    coded = (pd.factorize(block[j].to_numpy()) for j in range(width))
    return pd.DataFrame({j: found[codes] for j, (codes, found) in enumerate(coded)}, dtype=object)
