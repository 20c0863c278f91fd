"""Work out what separates the fields of a text file, from its first lines."""

import re
from itertools import islice
from pathlib import PurePath

from perrmodels._errors import warn
from perrmodels.columns._values import is_missing_text
from perrmodels.files._header import SAMPLE_ROWS, is_datum
from perrmodels.files._quotes import LINE

# A comma comes last, since it may be a decimal mark in a file that has any of the others.
_SEPARATORS = "\t;|,"
_QUOTED = re.compile(r'(?<![^\t;|, \r\n])"(?:[^"]++|"")*+"(?![^\t;|, \r\n])')
# For a file of one column: a separator that no text holds.
_ONE_COLUMN = "\x1f"
# What stands in for a quoted field.
_FIELD = '"x"'
# Extensions that say that the separator is no space.
_NOT_SPACED = (".csv", ".tsv", ".tab", ".psv")


def find_separator(raw: bytes, name: str, header: int | None) -> str:
    """Return the separator that splits the lines most evenly."""
    size = SAMPLE_ROWS + (header or 0)
    # Replace quoted fields, because the line breaks and punctuation in them are not separators.
    sample = b"".join(line[0] for line in islice(LINE.finditer(raw, 0, 1 << 25), 20 * size))
    text = _QUOTED.sub(_FIELD, sample.decode(errors="ignore"))
    lines = re.split(r"\r\n?|\n", text)[(header or 1) - 1 : size]
    lines = [line for line in lines if line.strip()]
    scores = {sep: _regularity(lines, sep) for sep in _SEPARATORS}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    # Titles, names, and dates with times contain spaces, so a space is the separator only if no
    # other character is.
    if _is_spaced([line.split() for line in lines], name):
        return " "
    return "\t" if not lines or "\t" in lines[0] else _ONE_COLUMN


def _regularity(lines: list[str], sep: str) -> int:
    """Count the lines that a separator splits into the most usual number of fields."""
    counts = [line.count(sep) for line in lines]
    split = [count for count in counts if count]
    most = max(map(split.count, set(split)), default=0)
    if most <= min(1, len(lines) - 1) or not split:
        return 0
    below = counts[counts.index(split[0]) :]
    if not counts[0] and below.count(0) > max(most, 3):
        # One column, in which a few values happen to hold the sign.
        return 0
    return most


def _is_spaced(rows: list[list[str]], name: str) -> bool:
    """Tell columns with spaces between them from one column of several words."""
    widths = [len(row) for row in rows if len(row) > 1]
    if not widths:
        return False
    width = max(widths, key=widths.count)
    first, *body = [row for row in rows if len(row) == width]
    fields = [field for row in rows[1:] for field in row]
    is_data = [is_datum(field) or field == _FIELD for field in fields]
    if 2 * sum(is_data) > len(fields) and len(widths) > len(rows) / 2 and len(rows[0]) > 1:
        return True
    has_numbers = any(
        all(is_datum(field) or is_missing_text(field) or field == _FIELD for field in column)
        for column in zip(*body, strict=True)
    )
    is_even = 1 + len(body) == len(rows)
    if PurePath(name).suffix.lower() in _NOT_SPACED:
        is_spaced = has_numbers and is_even and not any(map(is_datum, first))
    elif has_numbers and not any(map(is_datum, first)):
        return True
    else:
        is_spaced = is_even
    if is_spaced:
        warn(f"{name} was split into {width} columns at spaces. If it is one column, give sep=','.")
    return is_spaced
