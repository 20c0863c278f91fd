"""Find a table's column names among its first rows, and the columns that are wanted."""

import re
from collections.abc import Sequence
from itertools import takewhile

from perrmodels._errors import DataError, counted, did_you_mean, first_few, warn
from perrmodels.columns._values import is_missing_text

SAMPLE_ROWS = 200
LOOKS_LIKE_A_VALUE = "was taken as the name of the column, but looks like one of its values"
_DATUM = re.compile(r"[-+]?[\d.,]*\d[\d.,]*|\d+[-/.]\d+[-/.]\d+.*")


def is_datum(cell: str) -> bool:
    """Tell whether a cell is a number or a date, and so is unlikely to be a column's name."""
    return bool(_DATUM.fullmatch(cell))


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
    wordy = [i for i in wide if not any(map(is_datum, filled[i]))]
    top = max(wordy, key=lambda i: len(filled[i]), default=None)
    if top is None or any(len(filled[i]) >= len(filled[top]) for i in wide if i < top):
        raise DataError(
            "Found no row of column names above the data. Add one, or give its line with header=."
        )
    if widest == 1:
        top = _name_of_a_list({i: filled[i][0] for i in wide})
    elif (
        len(wide) > len(wordy) + 1
        and wordy[-2:] == [top, top + 1]
        and not any(map(is_missing_text, filled[top + 1]))
        and not _lacks_a_datum(*rows[top:])
    ):
        raise _two_headers(top, top + 1)
    if title := [" ".join(row) for row in filled[:top] if row]:
        warn(f"Skipped {counted(len(title), 'line')} above the header: {first_few(title)}.")
    return top


def _name_of_a_list(cells: dict[int, str]) -> int:
    """Return the place of the header of one column, given the cells that are filled, by place.

    With one column, a title cannot be recognised by its width. So a line that could be a value is
    never skipped.
    """
    places, texts = list(cells), list(cells.values())
    comments = len(list(takewhile(lambda text: text.startswith("#"), texts)))
    if 1 < comments < len(texts) and not is_datum(texts[comments]):
        return places[comments]
    words = list(takewhile(lambda text: not is_datum(text), texts))
    if 1 < len(words) < len(texts) - 1 and all(map(is_datum, texts[len(words) :])):
        last = len(words) - 1
        if not (is_missing_text(texts[last]) or _has_digit(texts[last])):
            if places[last] > places[last - 1] + 1:
                return places[last]
            raise _two_headers(places[0], places[last])
    if _has_digit(texts[0]) and _shape(texts[0]) in map(_shape, texts[1:]):
        warn(f"{texts[0]!r} {LOOKS_LIKE_A_VALUE}. If it is, add a line with a name above it.")
    elif len(texts) > 2 and places[1] > places[0] + 1 and " " in texts[0]:
        warn(
            f"{texts[0]!r} was taken as the name of the column. If it is a title, give the line "
            "of the name with header=."
        )
    return places[0]


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _shape(text: str) -> list[tuple[bool, bool]]:
    """Return what the codes of one system share: where their first digits and capitals are."""
    return [(letter.isdigit(), letter.isupper()) for letter in text[:3]]


def _two_headers(one: int, other: int) -> DataError:
    return DataError(
        f"Either line {one + 1} or line {other + 1} could hold the column names. Give the right "
        "one with header=."
    )


def _lacks_a_datum(names: Sequence[str], row: Sequence[str], *below: Sequence[str]) -> bool:
    """Tell whether a row is empty in a named column that has numbers or dates further down."""
    pairs = enumerate(zip(names, row, strict=False))
    empty = [j for j, (name, cell) in pairs if name.strip() and not cell.strip()]
    return any(is_datum(other[j].strip()) for j in empty for other in below if j < len(other))


def named_columns(titles: Sequence[str]) -> list[str]:
    """Trim the names, fill in those that are missing, and refuse one that comes twice."""
    names = [title.strip() or f"Unnamed: {j}" for j, title in enumerate(titles)]
    if len(set(names)) < len(names):
        raise DataError(f"Two columns are called {max(names, key=names.count)!r}. Rename one.")
    return names


class MissingColumn(DataError):
    """A file lacks a column that was asked for. `names` are those that it has."""

    names: list[str]


def chosen_columns(names: Sequence[str], columns: Sequence[str] | None) -> list[int]:
    """Return the places of some columns, or of all."""
    for name in set(columns or ()) - set(names):
        hint = did_you_mean(name, names) or f" The columns are {first_few(names)}."
        error = MissingColumn(f"The file has no column {name!r}.{hint}")
        error.names = list(names)
        raise error
    return list(range(len(names))) if columns is None else [names.index(name) for name in columns]
