"""Read the codes that a user lists, and find them among the codes of some records."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, did_you_mean, first_few, warn
from perrmodels._types import Bools, Ints
from perrmodels.columns._frames import as_frame, column
from perrmodels.columns._ids import is_rounded
from perrmodels.columns._values import distinct, exact_number, is_missing_label, trimmed

# A long code that was stored with decimals. In a short code such as 250.0 the zero has a meaning.
_NEEDLESS_ZEROS = re.compile(r"^(\d{4,})\.0$|^(\d{7,})\.0+$")
# Single precision, as NumPy, pandas and Arrow call it.
_SINGLE = ("float32", "float", "float[pyarrow]")
_READ_AGAIN = "Read them again as text or as integers, as perrmodels.read_table does."


def listed_codes(codes: Any, name: str, code: Any) -> list[Any]:
    """Return one code, or those of a list, a Series or a frame, as a list.

    `name` says what the codes stand for, and `code` is the name of the records' column.
    """
    is_table = isinstance(codes, Mapping) and any(map(pd.api.types.is_list_like, codes.values()))
    if is_table or hasattr(codes, "columns"):
        frame = as_frame(codes, f"The codes of {name!r}")
        if code not in frame.columns and frame.shape[1] != 1:
            raise DataError(
                f"The table of codes for {name!r} must have a column {code!r}, or only one column. "
                f"It has {first_few(frame.columns) or 'none'}. Rename the column with the codes."
            )
        codes = column(frame, code if code in frame.columns else frame.columns[0], "code")
    if hasattr(codes, "to_arrow"):
        codes = codes.to_arrow()
    is_single = str(getattr(codes, "type", getattr(codes, "dtype", ""))).lower() in _SINGLE
    if hasattr(codes, "to_pylist"):
        codes = codes.to_pylist()
    given = list(codes) if pd.api.types.is_list_like(codes) else [codes]
    listed = list(map(trimmed, given))
    if not listed or any(pd.isna(each) is not False or is_missing_label(each) for each in listed):
        raise DataError(f"{name!r} must list one or more codes, and no missing value.")
    if rounded := [each for each in given if is_rounded(each, single=is_single)]:
        raise DataError(
            f"The codes of {name!r} include {first_few(rounded)}, too long to be exact as "
            f"floating-point numbers, so their last digits may have been rounded. {_READ_AGAIN}"
        )
    return list(map(_as_written, listed)) if is_single else listed


def matching_codes(
    values: pd.Series, kinds: Mapping[str, Any], role: str
) -> tuple[Ints, dict[str, Bools]]:
    """Find each kind's codes in a column, and warn of a listed code that no row has.

    Returns each row's place among the distinct codes and, for each kind, a mark for each place.
    A missing code has the last place, -1, which is never marked.
    """
    wanted = {name: listed_codes(codes, name, values.name) for name, codes in kinds.items()}
    place, found = _distinct_codes(values)
    _question_rounded(values, found, [code for codes in wanted.values() for code in codes], role)
    if str(values.dtype).lower() in _SINGLE:
        found = list(map(_as_written, found))
    texts = list(map(_as_text, found))
    by_text: dict[str, list[int]] = {}
    by_value: dict[Any, list[int]] = {}
    for i, (code, text) in enumerate(zip(found, texts, strict=True)):
        by_text.setdefault(text, []).append(i)
        if (value := _as_number(code)) is not None:
            by_value.setdefault(value, []).append(i)
    padded = list(map(_padded, found, texts))
    marks, absent = {}, []
    for name, codes in wanted.items():
        marks[name] = np.zeros(len(found) + 1, dtype=bool)
        for code in codes:
            text = _as_text(code)
            if text.endswith("*"):
                prefix = text.removesuffix("*")
                hits = [i for i, each in enumerate(padded) if each.startswith(prefix)]
            else:
                # The number 250 matches the text "250.0", but the texts "250" and "250.0" are
                # different codes.
                equal = by_value.get(_as_number(code), [])
                if isinstance(code, str):
                    equal = [i for i in equal if not isinstance(found[i], str)]
                hits = by_text.get(text, []) + equal
            marks[name][hits] = True
            if not hits:
                absent.append(code)
    if absent:
        twins = [text for text in texts if text.casefold() == str(absent[0]).casefold()]
        hint = did_you_mean(absent[0], twins)
        warn(f"No row of the {role} has the code {first_few(absent)}.{hint}")
    return place, marks


def _distinct_codes(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Do as `distinct` does, but take a categorical's own coding if it uses every level."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        place, levels = values.cat.codes.to_numpy(), values.cat.categories.to_series()
        is_used = np.zeros(len(levels) + 1, dtype=bool)
        is_used[place] = True
        if is_used[:-1].all():
            return place, distinct(levels)[1]
    return distinct(values)


def _question_rounded(values: pd.Series, found: list[Any], wanted: list[Any], role: str) -> None:
    """Refuse to look for a long code among rounded ones. Short codes are still exact."""
    is_single = str(values.dtype).lower() in _SINGLE
    rounded = [code for code in found if is_rounded(code, single=is_single)]
    if not rounded:
        return
    fault = (
        f"Column {values.name!r} of the {role} has long codes whose last digits were rounded, in "
        f"floating point or by a spreadsheet ({first_few(rounded)})"
    )
    least = min(abs(float(str(code).replace(",", "."))) for code in rounded)
    # Rounding moves a code by less than a tenth, even to two digits.
    if any(abs(_as_number(code) or 0) > 0.9 * least for code in wanted):
        raise DataError(f"{fault}, so the listed codes cannot be told from others. {_READ_AGAIN}")
    if any(_as_text(code).endswith("*") for code in wanted):
        warn(f"{fault}, so a prefix may match the wrong codes. {_READ_AGAIN}")


def _as_written(code: float) -> float:
    """Return the 250.1 that single precision holds as 250.100006."""
    return float(str(np.float32(code)))


def _as_text(code: Any) -> str:
    if isinstance(code, str):
        return _NEEDLESS_ZEROS.sub(r"\1\2", code)
    value = exact_number(code)
    return str(value if isinstance(value, int) else code)


def _padded(code: Any, text: str) -> str:
    """Give a number back the zeros that a prefix such as "250.0*" looks for."""
    if isinstance(code, str):
        return text
    return f"{text}000000" if "." in text else f"{text}.000000"


def _as_number(code: Any) -> int | float | None:
    """Return a code's value, unless it has a leading zero."""
    return None if re.match(r"0\d", str(code)) else exact_number(code)
