"""Read a column that a formula uses: as a term, as categories, or inside an expression."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, first_few, warn
from perrmodels._types import Ints
from perrmodels.columns._frames import refuse_rows
from perrmodels.columns._values import (
    ERROR_TEXT,
    distinct,
    exact_number,
    folded,
    indicator,
    is_numeric,
    is_yes_or_no,
    number,
    numbers,
    spread,
    trimmed,
    without_missing,
)

_NEARLY_NUMBER = re.compile(r"[-+\u2212]?[$€£]?\d[\d.,' \u00a0\u202f]*%?")
_ZERO_PADDED = re.compile(r"0\d+")
# A column with more distinct numbers than this is taken to hold measurements, not codes.
MOST_CODES = 20


def covariate(values: pd.Series, *, as_labels: bool = False) -> Any:
    """Return floats, booleans or a `Categorical`: what the column would be in clean data.

    Text that spells numbers is read as numbers, unless `as_labels`. Text that is mostly numbers is
    refused, because each value would become a separate category.
    """
    if "dictionary" in str(values.dtype):
        values = values.astype(object).astype("category")
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _tidied(values, as_labels)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "b":
        return values.to_numpy()
    if is_numeric(values) and not pd.api.types.is_bool_dtype(values.dtype):
        return _numbered_levels(values) if as_labels else numbers(values)
    codes, found, present = _values(values)
    if all(isinstance(value, bool) for value in present):
        return _labels(values, codes, found)
    if not as_labels and any(isinstance(v, datetime.date | datetime.timedelta) for v in present):
        raise DataError(
            f"Column {values.name!r} holds dates or durations, which cannot be used directly as a "
            "covariate. Convert it to a number, such as the calendar year."
        )
    text = [value for value in present if isinstance(value, str)]
    if any(number(value) is None for value in present):
        if not as_labels:
            _refuse_spoilt_numbers(values, codes, found)
    elif any(map(_ZERO_PADDED.fullmatch, text)):
        if not as_labels:
            raise DataError(
                f"Column {values.name!r} is text with leading zeros ({first_few(text)}), so it may "
                "be codes or numbers. Wrap it in C(...) for codes, or convert it to numbers."
            )
    elif not as_labels:
        if text:
            warn(f"Column {values.name!r} is text that spells numbers, and is used as numbers.")
        return numbers(values)
    elif not spelt_twice(text):
        found = [None if value is None else exact_number(value) for value in found]
    return _labels(values, codes, found)


def operand(values: pd.Series, *, as_text: bool) -> Any:
    """Clean a column for an expression such as ``age ** 2`` or, `as_text`, ``code == "250"``.

    Labels keep their spelling, since the expression may name any of them.
    """
    if values.dtype.kind in "Mmb":
        return values.array
    if is_numeric(values):
        # Small integers would overflow.
        return numbers(values)
    codes, found, present = _values(values)
    if not as_text and all(number(value) is not None for value in present):
        return numbers(values)
    if not as_text and all(map(is_yes_or_no, present)):
        read = indicator(values, "outcome")
        return np.where(read < 0, np.nan, read)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _tidied(values, as_labels=True)
    if not as_text:
        _refuse_spoilt_numbers(values, codes, found)
    _warn_of_cases(values, present)
    return np.array([*found, None], dtype=object)[codes]


def spelt_twice(text: list[str]) -> bool:
    """Tell whether one number has two spellings that are different codes: "250.1" and "250.10".

    "1" and "1.0" count as one spelling, because programs write either. But among three-digit codes,
    as in ICD-9, "250" and "250.0" are different.
    """
    is_coded = all(re.fullmatch(r"\d{3}(\.\d{1,2})?", value) for value in text)
    spellings = set(text) if is_coded else {re.sub(r"(?<=\d)\.0?$", "", value) for value in text}
    return len({exact_number(value) for value in spellings}) < len(spellings)


def _values(values: pd.Series) -> tuple[Ints, list[Any], list[Any]]:
    """Return codes, the distinct values with None for "missing", and those that are present."""
    codes, found = distinct(values)
    found = without_missing(found)
    return codes, found, [value for value in found if value is not None]


def _tidied(values: pd.Series, as_labels: bool) -> pd.Categorical:
    """Trim a categorical's levels and drop those that say "missing", in the user's order."""
    read = values.array
    if not any(isinstance(level, str) for level in read.categories[:1000]):
        return read
    levels = [
        None if folded(v) in ERROR_TEXT else v
        for v in without_missing(list(map(trimmed, read.categories)))
    ]
    recoded, kept = pd.factorize(np.array(levels, dtype=object))
    if not as_labels and sum(number(level) is not None for level in kept) > MOST_CODES:
        raise DataError(
            f"Column {values.name!r} is categorical, with numbers as levels ({first_few(kept)}). "
            "Convert it to numbers or, if each is a category, wrap it in C(...)."
        )
    _warn_of_cases(values, list(kept))
    codes = np.append(recoded, -1)[read.codes]
    return pd.Categorical.from_codes(codes, pd.Index(kept, dtype=object), read.ordered)


def _numbered_levels(values: pd.Series) -> pd.Categorical:
    codes, found = pd.factorize(values, sort=True)
    levels = np.array(found.tolist())
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and not (levels % 1).any():
        levels = levels.astype(np.int64)
    return pd.Categorical.from_codes(codes, categories=levels)


def _refuse_spoilt_numbers(values: pd.Series, codes: Ints, found: list[Any]) -> None:
    numeric = [
        value is not None
        and (number(value) is not None or bool(_NEARLY_NUMBER.fullmatch(str(value))))
        for value in found
    ]
    present = spread([value is not None for value in found], codes, False)
    most_rows = 2 * np.count_nonzero(spread(numeric, codes, False)) > np.count_nonzero(present)
    if most_rows or sum(numeric) > max(MOST_CODES, len(found) / 2):
        refuse_rows(
            values,
            present & spread([number(value) is None for value in found], codes, False),
            "is mostly numbers, so it must be all numbers",
            "Correct these or leave them empty; if the values are categories, wrap it in C(...).",
        )


def _labels(values: pd.Series, codes: Ints, found: list[Any]) -> pd.Categorical:
    """Build a categorical with sorted levels, merging "Male" and "male" into the commoner one."""
    found = [None if folded(value) in ERROR_TEXT else value for value in found]
    if len({isinstance(value, str) for value in found if value is not None}) > 1:
        found = [None if value is None else str(value) for value in found]
    uses = np.bincount(codes[codes >= 0], minlength=len(found))
    ordered = sorted((-n, value) for n, value in zip(uses, found, strict=True) if value is not None)
    spelling: dict[Any, Any] = {}
    merged = [value for _, value in ordered if spelling.setdefault(folded(value), value) != value]
    if merged:
        warn(
            f"Column {values.name!r} has labels that differ from others only in letter case "
            f"({first_few(merged)}); they are merged. Make it categorical to keep them apart."
        )
    position = {key: i for i, key in enumerate(sorted(spelling))}
    recoded = [-1 if value is None else position[folded(value)] for value in found]
    levels = pd.Index([spelling[key] for key in position], dtype=object)
    return pd.Categorical.from_codes(spread(recoded, codes, -1), categories=levels)


def _warn_of_cases(values: pd.Series, labels: list[Any]) -> None:
    first: dict[Any, Any] = {}
    if twins := [label for label in labels if first.setdefault(folded(label), label) != label]:
        warn(
            f"Column {values.name!r} has labels that differ from others only in letter case "
            f"({first_few(twins)}), and here they count as different. If they mean the same, "
            "spell them the same way."
        )
