"""Turn columns of text into numbers where that is unambiguous, a whole column at a time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from perrmodels._errors import DataError, first_few, warn
from perrmodels._types import Bools, Floats
from perrmodels.columns._covariates import spelt_twice
from perrmodels.columns._ids import cut_to_15_digits
from perrmodels.columns._values import (
    ERROR_TEXT,
    is_missing_label,
    is_missing_text,
    without_missing,
)

_GROUPING = " '\u00a0\u202f\u2019"
_SCREENED = 2000
ROUNDED_AWAY = "a spreadsheet has rounded away"
# The usual ways for programs to write "missing". Other spellings are also read as missing, but with
# a warning, because they could be labels.
_USUAL_MISSING = frozenset(
    {
        "",
        ".",
        "NA",
        "N/A",
        "n/a",
        "#N/A",
        "n.a.",
        "NaN",
        "nan",
        "NaT",
        "NULL",
        "null",
        "<NA>",
        "\\N",
    }
)


def _grammar(mark: str, other: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_GROUPING}]\d{{3}})+"
    real = rf"(?:(?:0|[1-9]\d*|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return f"^[-+\u2212]?(?:{real}|[iI]nf)$"


# Numbers with leading zeros fit neither, and so stay text: they are usually ids or codes.
_NUMBERS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


@dataclass
class TextColumn:
    """A column's trimmed `text`, null where missing; by row, or by level if there are `codes`.

    `marks` are the decimal marks under which all of it is numbers, and `signs` the characters
    other than digits that it then holds.
    """

    name: str
    text: Any
    codes: Any
    blank: Bools | None
    marks: list[str]
    signs: set[str]
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, name: str, cells: Any) -> "TextColumn":
        """Read Arrow's strings, which may be dictionary-encoded."""
        codes = None
        if pa.types.is_dictionary(cells.type):
            cells = cells.unify_dictionaries().combine_chunks()
            cells, codes = cells.dictionary, cells.indices.to_numpy()
        cells = cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])
        signs, blank = _signs(cells), None
        if any(sign.isspace() or not sign.isascii() for sign in signs):
            cells = pc.utf8_trim_whitespace(cells)
        lengths = pc.binary_length(cells)
        if pc.min(lengths).as_py() == 0:
            blank = pc.equal(lengths, 0).to_numpy()
            blank = blank if codes is None else blank[codes]
        # The words for a missing value are short, and few of a column's values usually are.
        short = cells.filter(pc.less_equal(lengths, 4 if signs <= set(".,+-") else 7))
        words = list(filter(is_missing_text, pc.unique(short).to_pylist())) if len(short) else []
        text = _without(cells, words) if words else cells
        marks = [mark for mark in _NUMBERS if _all_numbers(text, signs, mark)]
        column = cls(name, text, codes, blank, marks, signs)
        if not _USUAL_MISSING.issuperset(words) and (not marks or text.null_count == len(text)):
            column._keep_labels(cells, words)
        return column

    def _keep_labels(self, cells: Any, words: list[str]) -> None:
        """Among labels keep "Na", and tell of other unusual words that are read as missing."""
        found = pc.unique(cells).to_pylist()
        if self.marks:
            labels = [word for word in words if not is_missing_label(word)]
        else:
            labels = [label for label in without_missing(found) if label in words]
        if labels:
            self.text, self.marks = _without(cells, [w for w in words if w not in labels]), []
        unusual = [word for word in words if word not in labels and word not in _USUAL_MISSING]
        if unusual and not self.marks:
            self.warnings.append(
                f"Column {self.name!r} has {first_few(unusual)} among its labels, read as missing. "
                "If that is a real label, spell it another way."
            )

    def example(self) -> str | None:
        """Return a value with a point or a comma, if there is one."""
        if not self.signs & set(".,"):
            return None
        marked = self.text.filter(pc.match_substring_regex(self.text, "[.,]"))
        return marked[0].as_py() if len(marked) else None

    def typed(self, mark: str | None) -> Any:
        """Return the rows as numbers with this decimal mark or, with none, as text."""
        values = None if mark is None else self._numbers(mark)
        if values is None:
            values = self._labels().to_pandas().array
        if self.codes is not None:
            return values[self.codes]
        # Arrow's arrays are read-only, and the frame is the user's to change.
        return values.copy() if isinstance(values, np.ndarray) else values

    def _labels(self) -> Any:
        if "#" not in self.signs:
            return self.text
        marked = pc.unique(self.text.filter(pc.starts_with(self.text, "#"))).to_pylist()
        errors = [text for text in marked if text.casefold() in ERROR_TEXT]
        rest = _without(self.text, errors)
        # Among numbers they stay, and are refused where the column is used.
        if not errors or any(_all_numbers(rest, self.signs, mark) for mark in _NUMBERS):
            return self.text
        self.warnings.append(
            f"Column {self.name!r} has a spreadsheet's errors ({first_few(errors)}), "
            "which are read as missing."
        )
        return rest

    def _numbers(self, mark: str) -> Any:
        text, signs = self.text, self.signs
        for sign in signs & set(_GROUPING + ".,+\u2212") - {mark}:
            text = pc.replace_substring(text, sign, "-" if sign == "\u2212" else "")
        if mark == "," and "," in signs:
            text = pc.replace_substring(text, ",", ".")
        if signs & {mark, "e", "E", "f"} and not _all_match(text, r"^-?\d+$"):
            values = pc.cast(text, pa.float64()).to_numpy()
            if not self._has_long_codes(text, values):
                if "E" in signs:
                    self._warn_of_rounding(values)
                return None if mark == "." and self._are_codes(values) else values
            # Where other values have real decimals, the column stays text.
            text = pc.replace_substring_regex(text, r"\.0*$", "")
        try:
            whole = pc.cast(text, pa.int64())
        except pa.ArrowInvalid:
            # As floats, two long ids could become one.
            return None
        extremes = pc.min_max(whole).as_py().values()
        largest = max(abs(value or 0) for value in extremes)
        if largest >= 10**15 and cut_to_15_digits(whole.drop_null().to_numpy()):
            self.warnings.append(rounded_words(self.name, largest))
        if whole.null_count and largest >= 2**53:
            return whole.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get).array
        return whole.to_numpy() if len(whole) else np.zeros(0)

    @staticmethod
    def _has_long_codes(text: Any, values: Floats) -> bool:
        """Tell whether whole numbers that are too long for a float are written out in full."""
        large = (values >= 2**53) | (values <= -(2**53))
        if not large.any():
            return False
        in_full = pc.match_substring_regex(text.filter(large), r"^-?\d+(\.0*)?$")
        return bool(pc.any(in_full).as_py())

    def _warn_of_rounding(self, values: Floats) -> None:
        """Warn of whole numbers that are written as 1.23457E+12, with their last digits lost."""
        large = np.flatnonzero(np.isfinite(values) & (np.abs(values) >= 1e11))
        if len(large) and not (values > np.floor(values)).any():
            for text in self.text.take(large[:_SCREENED]).to_pylist():
                found = re.fullmatch(r"\d[.,]?(\d*)E\+(\d+)", text)
                if found and len(found[1]) < int(found[2]):
                    self.warnings.append(rounded_words(self.name, text))
                    break

    def _are_codes(self, values: Floats) -> bool:
        """Tell whether equal numbers are spelt apart, as the codes 250 and 250.00 are."""
        text = self.text
        padded = pc.ends_with(text, "0").fill_null(False).to_numpy()
        if not padded.any():
            return False
        point = pc.find_substring(text, ".").fill_null(0).to_numpy()
        decimals = np.where(point < 0, -1, pc.binary_length(text).fill_null(0).to_numpy() - point)
        # With as many decimals throughout, or the fewest possible, each number has one spelling.
        known = decimals[~np.isnan(values)]
        if known.min() == known.max() or (known.min() > 0 and decimals[padded].max() <= 2):
            return False
        suspect = pd.Series(values).isin(np.unique(values[padded & (point >= 0)])).to_numpy()
        spellings = pc.unique(text.filter(suspect)).to_pylist()
        return _all_match(text, r"^[-+.eE\d]+$") and spelt_twice(spellings)


def typed_table(
    names: Sequence[str],
    cells: list[Any],
    decimal: str | None,
    whole: Callable[[], list[Any]] | None,
    *,
    point_is_usual: bool,
) -> pd.DataFrame:
    """Type the columns, which are taken out of `cells`, and leave out rows that are wholly empty.

    `whole` gives all of a file's columns, where these are only some of them. With
    `point_is_usual`, 1.234 is a decimal unless other numbers in the file say otherwise.
    """
    columns = [_freeing(TextColumn.of, name, cells.pop(0)) for name in names]
    empty = _blank_rows(columns)
    if empty.any() and whole is not None:
        empty = _blank_rows([TextColumn.of("", column) for column in whole()])
    for column in columns if empty.any() else ():
        if column.codes is None:
            column.text = column.text.filter(~empty)
        else:
            column.text, column.codes = column.text.take(column.codes[~empty]), None
    table = {}
    for mark in decimal_marks(columns, decimal, point_is_usual=point_is_usual):
        name, warnings = columns[0].name, columns[0].warnings
        table[name] = _freeing(TextColumn.typed, columns.pop(0), mark)
        for message in warnings:
            warn(message)
    return pd.DataFrame(table, copy=False)


def _freeing(function: Callable[..., Any], *arguments: Any) -> Any:
    """Release the memory that Arrow kept from the previous column, then call `function`."""
    pa.default_memory_pool().release_unused()
    return function(*arguments)


def decimal_marks(
    columns: Sequence[TextColumn], given: str | None, *, point_is_usual: bool
) -> list[str | None]:
    """Choose each column's decimal mark, or None for one that stays text."""
    if given is not None:
        for column in columns:
            if column.marks and given not in column.marks:
                raise DataError(
                    f"Column {column.name!r} has the decimal mark {column.marks[0]!r}, but "
                    f"decimal={given!r}."
                )
        return [given if column.marks else None for column in columns]
    proven = {column.marks[0] for column in columns if len(column.marks) == 1}
    examples = [column.example() if len(column.marks) == 2 else None for column in columns]
    # In a comma-separated file, "1,2" may be a list of codes, so it does not show that the decimal
    # mark is a comma.
    lists = point_is_usual and ("." in proven or any("." in (text or "") for text in examples))
    marks: list[str | None] = []
    for column, example in zip(columns, examples, strict=True):
        if lists and column.marks == [","] and _all_match(column.text, r"^\d{1,3}(,\d{1,2})?$"):
            warn(
                f"Column {column.name!r} has values such as {column.example()!r}, which stay "
                "text, because they could be lists of codes."
            )
            marks.append(None)
        elif example is None:
            marks.append(column.marks[0] if column.marks else None)
        else:
            sure = proven - {","} if lists and _only_lists(columns) else proven
            marks.append(_settled(column.name, example, sure, point_is_usual))
    return marks


def rounded_words(name: str, example: Any) -> str:
    """Word the warning for long numbers whose last digits a spreadsheet has lost."""
    return (
        f"Column {name!r} has long numbers such as {example!r}, whose last digits {ROUNDED_AWAY}. "
        "If they are ids, different people have become one. Export the ids again, as text."
    )


def _blank_rows(columns: Sequence[TextColumn]) -> Bools:
    blanks = [column.blank for column in columns if column.blank is not None]
    return np.logical_and.reduce(blanks) if len(blanks) == len(columns) else np.zeros(0, dtype=bool)


def _only_lists(columns: Sequence[TextColumn]) -> bool:
    return all(_all_match(c.text, r"^\d+(,\d+)?$") for c in columns if c.marks == [","])


def _settled(name: str, example: str, proven: set[str], point_is_usual: bool) -> str:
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
        f"In column {name!r}, {example!r} may have decimals or thousands: its mark could be a "
        "decimal mark or a thousands separator. Give decimal='.' or decimal=','."
    )


def _signs(cells: Any) -> set[str]:
    """Return the characters other than digits that a column may hold, from its bytes."""
    seen = bytearray()
    for chunk in cells.chunks:
        rest = bytes(chunk.buffers()[2] or b"").translate(None, b"0123456789" + seen)
        while rest:
            seen.append(rest[0])
            rest = rest.translate(None, rest[:1])
    signs = {chr(byte) for byte in seen if byte < 128}
    return signs if len(signs) == len(seen) else signs | set(_GROUPING + "\u2212")


def _without(cells: Any, words: list[str]) -> Any:
    return pc.if_else(pc.is_in(cells, pa.array(words, pa.string())), None, cells)


def _all_match(cells: Any, pattern: str) -> bool:
    """Tell whether every value that is present matches, trying the first rows before the rest."""
    parts = (cells.slice(0, _SCREENED), cells.slice(_SCREENED))
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py() for part in parts
    )


def _all_numbers(cells: Any, signs: set[str], mark: str) -> bool:
    if signs:
        return _all_match(cells, _NUMBERS[mark])
    padded = pc.and_(pc.starts_with(cells, "0"), pc.not_equal(cells, "0"))
    return not pc.any(padded, min_count=0).as_py()
