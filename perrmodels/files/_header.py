"""Find a table's column names among its first rows, and the columns that are wanted."""

import re
from collections.abc import Sequence

from perrmodels._errors import DataError, counted, did_you_mean, first_few, warn
from perrmodels.columns._values import is_missing_text

SAMPLE_ROWS = 200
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


def named_columns(titles: Sequence[str]) -> list[str]:
    """Trim the names, fill in those that are missing, and refuse one that comes twice."""
    names = [title.strip() or f"Unnamed: {j}" for j, title in enumerate(titles)]
    if len(set(names)) < len(names):
        raise DataError(f"Two columns are called {max(names, key=names.count)!r}. Rename one.")
    return names


def chosen_columns(names: Sequence[str], columns: Sequence[str] | None) -> list[int]:
    """Return the places of some columns, or of all."""
    for name in set(columns or ()) - set(names):
        hint = did_you_mean(name, names) or f" The columns are {first_few(names)}."
        raise DataError(f"The file has no column {name!r}.{hint}")
    return list(range(len(names))) if columns is None else [names.index(name) for name in columns]
