"""Turn a grid of cells into a table: find the header, and read the numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, counted, first_few, warn
from perrmodels._types import Floats, Ints
from perrmodels.columns._covariates import spelt_twice
from perrmodels.columns._values import is_missing_text, number

_GROUPING = " '\u00a0\u202f\u2019"


def _grammar(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+"
    whole = rf"(?:0|[1-9]\d*|{grouped})"
    real = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[-+\u2212]?(?:{real}|[iI]nf)", re.ASCII)


# Numbers with leading zeros fit neither, and so stay text: they are usually ids or codes.
_NUMBERS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_DATUM = re.compile(r"[-+]?[\d.,]*\d[\d.,]*|\d+[-/.]\d+[-/.]\d+.*")


def find_header(rows: Sequence[Sequence[str]], given: int | None) -> int:
    """Return the place of the header: the fullest row before the data start."""
    filled = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    if given is not None:
        if given > len(rows) or not filled[given - 1]:
            raise DataError(f"header={given} points at an empty line.")
        return given - 1
    widest = max(map(len, filled), default=0)
    wide = [i for i, row in enumerate(filled) if 2 * len(row) > widest]
    # A title may hold a date or a number too, but is then narrower than the names below it.
    wordy = [i for i in wide if not any(map(_DATUM.fullmatch, filled[i]))]
    top = max(wordy, key=lambda i: len(filled[i]), default=None)
    if top is None or any(len(filled[i]) >= len(filled[top]) for i in wide if i < top):
        raise DataError(
            "Found no row of column names above the data. Add one, or give its line with header=."
        )
    if (
        len(wide) > len(wordy) + 1
        and wordy[-2:] == [top, top + 1]
        and not any(map(is_missing_text, filled[top + 1]))
    ):
        raise DataError(
            f"Either line {top + 1} or line {top + 2} could hold the column names. Give the "
            "right one with header=."
        )
    if title := [" ".join(row) for row in filled[:top] if row]:
        warn(f"Skipped {counted(len(title), 'line')} above the header: {first_few(title)}.")
    return top


def typed_table(
    header: Sequence[str], cells: pd.DataFrame, decimal: str | None, *, point_is_usual: bool
) -> pd.DataFrame:
    """Name and type the columns, and leave out rows and unnamed columns that are wholly empty.

    With `point_is_usual`, 1.234 is a decimal unless other numbers in the file say otherwise.
    """
    names = [title.strip() or f"Unnamed: {j}" for j, title in enumerate(header)]
    if len(set(names)) < len(names):
        raise DataError(f"Two columns are called {max(names, key=names.count)!r}. Rename one.")
    columns, plain, empty = {}, {}, np.ones(len(cells), dtype=bool)
    for j, name in enumerate(names):
        codes, distinct = pd.factorize(cells.iloc[:, j].to_numpy())
        found = [value.strip() if isinstance(value, str) else value for value in distinct]
        blank = np.array([isinstance(value, str) and not value for value in found], dtype=bool)
        if header[j].strip() or not blank.all():
            empty &= blank[codes]
            if decimal != "," and (floats := _plain_decimals(found)) is not None:
                plain[name], found = floats, []
            columns[name] = codes, [None if is_missing_text(value) else value for value in found]
    marks = {name: _possible_marks(found) for name, (_, found) in columns.items()}
    proven = {fits[0] for fits in marks.values() if len(fits) == 1} | set("." * bool(plain))
    table = {}
    for name, (codes, found) in columns.items():
        if name in plain:
            table[name] = plain[name][codes[~empty]]
            continue
        mark = _choose_mark(name, found, marks[name], decimal, proven, point_is_usual)
        text = [value for value in found if isinstance(value, str)]
        if mark == "." and all(number(value) is not None for value in text) and spelt_twice(text):
            # As numbers, the ids "1.1" and "1.10" would be one.
            mark = None
        table[name] = _column(codes[~empty], found if mark is None else _parsed(found, mark))
    return pd.DataFrame(table)


def _plain_decimals(found: list[Any]) -> Floats | None:
    """Convert at once a column of many measurements that leave no doubt, or return None."""
    with suppress(TypeError, ValueError):
        text = "\n".join(["", *found])
        if re.search(r"\.\d{4}", text) and not re.search(r"[^-+.eE0-9\n]|\n[-+]?0\d", text):
            floats = np.array([value or "nan" for value in found], dtype=np.float64)
            return floats if len(pd.unique(floats)) == len(floats) else None
    return None


def _possible_marks(found: list[Any]) -> list[str]:
    """List the decimal marks under which all of a column's text is numbers."""
    text = [value for value in found if isinstance(value, str)]
    return [mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, text))]


def _choose_mark(
    name: str,
    found: list[Any],
    fits: list[str],
    given: str | None,
    proven: set[str],
    point_is_usual: bool,
) -> str | None:
    if given is not None:
        if fits and given not in fits:
            raise DataError(
                f"Column {name!r} has the decimal mark {fits[0]!r}, but decimal={given!r}."
            )
        return given if fits else None
    doubtful = (v for v in found if isinstance(v, str) and ("." in v or "," in v))
    if len(fits) < 2 or (example := next(doubtful, None)) is None:
        return fits[0] if fits else None
    if len(proven) == 1:
        (mark,) = proven
        if not (point_is_usual and mark == "."):
            warn(
                f"Read {example!r} in {name!r} with the decimal mark {mark!r}, as in other columns."
            )
        return mark
    if point_is_usual and "." in example and not proven:
        return "."
    raise DataError(
        f"In column {name!r}, {example!r} may have decimals or thousands. Give decimal='.' or "
        "decimal=','."
    )


def _parsed(found: list[Any], mark: str) -> list[Any]:
    grouping = _GROUPING + ("," if mark == "." else ".")
    plain = str.maketrans(mark + "\u2212", ".-", grouping)

    def parse(text: str) -> int | float:
        text = text.translate(plain)
        return int(text) if len(text) < 400 and text.lstrip("+-").isdigit() else float(text)

    return [parse(value) if isinstance(value, str) else value for value in found]


def _column(codes: Ints, found: list[Any]) -> Any:
    used = np.bincount(codes, minlength=len(found)) > 0
    found = [value if is_used else None for value, is_used in zip(found, used, strict=True)]
    present = [value for value in found if value is not None]
    kinds = set(map(type, present))
    if kinds == {int}:
        largest = max(map(abs, present))
        if largest >= 2**63:
            # As floats, two long ids could become one.
            return _column(codes, [None if value is None else str(value) for value in found])
        if len(present) == used.sum():
            return np.array([value or 0 for value in found], dtype=np.int64)[codes]
        if largest >= 2**53:
            return pd.array(found, dtype="Int64")[codes]
    if kinds <= {int, float}:
        return np.array(found, dtype=np.float64)[codes]
    return pd.Series(np.array(found, dtype=object)[codes]).infer_objects()
