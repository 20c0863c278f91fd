"""Read one column as numbers, or as a two-level indicator."""

import datetime
import re
import string
import unicodedata
from decimal import Decimal
from numbers import Real
from typing import Any, Literal
from uuid import UUID

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, first_few
from perrmodels._types import Floats, Ints
from perrmodels.columns._frames import refuse_rows

# What SAS, Stata, R, SQL and spreadsheets write for a missing value, in lower case.
MISSING_TEXT = frozenset(
    {"", ".", "na", "n/a", "#n/a", "n.a.", "nan", "nat", "null", "<na>", "\\n"}
    | {f".{letter}" for letter in string.ascii_lowercase + "_"}
)
# In a column of labels these are real values: sodium, a nucleic acid test, a name.
_ALSO_LABELS = frozenset({"Na", "NAT", "Nat", "nat"})
# What a spreadsheet shows where a formula failed.
ERROR_TEXT = frozenset(
    {"#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!", "#error"}
)

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII | re.IGNORECASE)

Role = Literal["treatment", "period", "outcome"]
_YES_NO = {"no": 0, "n": 0, "false": 0, "yes": 1, "y": 1, "true": 1}
_WORDS: dict[str, dict[str, int]] = {
    "treatment": {"control": 0, "untreated": 0, "unexposed": 0, "treated": 1, "exposed": 1},
    "period": {"pre": 0, "prior": 0, "before": 0, "post": 1, "after": 1},
    "outcome": {},
}
_ADVICE = {
    "treatment": "Say which level is the treated group with treated_value=.",
    "period": "Say which level is the later period with post_value=.",
    "outcome": (
        "Recode it: 1 for the event, and 0 otherwise. A 2 is often a death, which ends follow-up "
        "but is not the event."
    ),
}


def distinct(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Return a code for each row (-1 if missing) and the distinct values, with text trimmed."""
    if "arrow.uuid" in str(values.dtype):
        # Arrow cannot tell these apart itself.
        values = pd.Series(values.array.__arrow_array__().to_pylist(), name=values.name)
    try:
        codes, found = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {values.name!r} must hold one plain value in each row, not a list or another "
            "container."
        ) from error
    return codes, [trimmed(value) for value in found.tolist()]


def is_missing_text(value: Any) -> bool:
    """Tell whether a trimmed value is one of the usual ways to write "missing"."""
    return isinstance(value, str) and value.casefold() in MISSING_TEXT


def is_missing_label(value: Any) -> bool:
    """Tell whether a trimmed value says "missing" even among labels, as "NA" does and "Na" not."""
    return is_missing_text(value) and value not in _ALSO_LABELS


def without_missing(found: list[Any]) -> list[Any]:
    """Put None for those of a column's distinct values that say "missing"."""
    is_missing = is_missing_label
    if any(isinstance(value, str) and value in _ALSO_LABELS for value in found) and all(
        number(value) is not None or is_yes_or_no(value) for value in found
    ):
        is_missing = is_missing_text
    return [None if is_missing(value) else value for value in found]


def is_yes_or_no(value: Any) -> bool:
    """Tell whether a trimmed value is a word for true or false."""
    return folded(value) in _YES_NO


def means_zero(value: Any) -> bool:
    """Tell whether a level would name the 0 of a 0/1 column, as False and "no" do."""
    key = _key(trimmed(value))
    return bool(_YES_NO.get(key, key) == 0)


def speaks_for_itself(label: str) -> bool:
    """Tell whether a label is one of the words that `indicator` knows."""
    return any(label.strip().casefold() in words for words in (_YES_NO, *_WORDS.values()))


def numbers(values: pd.Series) -> Floats:
    """Return floats, with NaN where a value is missing. The array may be the caller's own."""
    if is_numeric(values):
        if isinstance(values.dtype, np.dtype):
            return np.asarray(values.to_numpy(), dtype=np.float64)
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    codes, found = distinct(values)
    parsed = [number(value) for value in found]
    if None in parsed:
        timed = isinstance(found[parsed.index(None)], datetime.timedelta | datetime.date)
        refuse_rows(
            values,
            spread([value is None for value in parsed], codes, False),
            "must hold numbers",
            "Convert it to a number of days or years."
            if timed
            else "Correct these, or leave them empty. Write 1234.5, with no other separator.",
        )
    return spread(parsed, codes, np.nan)


def indicator(values: pd.Series, role: Role, one: Any = None) -> Ints:
    """Return 1 for the treated group, later period or event, 0 for the other, -1 if missing.

    `one` is the level to count as 1. Without it, the labels must be words with a known meaning,
    such as yes and no. Their order, in the alphabet or in a categorical, is never used.
    """
    if one is None and isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        raw = values.to_numpy()
        ones = raw == 1
        if (ones | (raw == 0)).all():
            return ones.view(np.int8)
    codes, found = distinct(values)
    keys = [_key(value) for value in found]
    levels = list(dict.fromkeys(key for key in keys if key is not None))
    words = _YES_NO | _WORDS[role]
    meaning = {key: key if key in (0, 1) else words.get(key) for key in levels}
    if one is not None:
        meaning = _named_level(values, meaning, _key(trimmed(one)), words, role)
    unknown = [key is not None and meaning[key] is None for key in keys]
    pair = {"treatment": ", treated/control", "period": ", prior/post", "outcome": ""}[role]
    too_many = role != "outcome" and len(levels) > 2
    refuse_rows(
        values,
        spread(unknown, codes, False),
        f"must be 0/1, true/false, yes/no{pair} or the like",
        f"It has {len(levels):,} levels: recode it to two. {_ADVICE[role]}"
        if too_many
        else _ADVICE[role],
    )
    return spread([-1 if key is None else meaning[key] for key in keys], codes, -1).astype(np.int8)


def _named_level(
    values: pd.Series, meaning: dict[Any, Any], one: Any, words: dict[str, int], role: Role
) -> dict[Any, Any]:
    option = "treated_value" if role == "treatment" else "post_value"
    # "True" from a command line names the same level as a boolean column's 1.
    if one not in meaning and words.get(one) in meaning and one in _YES_NO:
        one = words[one]
    if one not in meaning:
        raise DataError(
            f"{option} is {first_few([one])}, which is not in column {values.name!r}. "
            f"Its levels are {first_few(meaning)}."
        )
    if len(meaning) > 2:
        raise DataError(
            f"Column {values.name!r} must have two levels, but has {len(meaning):,}: "
            f"{first_few(meaning)}. Recode it, or keep the rows of two levels."
        )
    return {key: int(key == one) for key in meaning}


def is_numeric(values: pd.Series) -> bool:
    """Tell whether a column is typed as real numbers or booleans."""
    return pd.api.types.is_numeric_dtype(values.dtype) and values.dtype.kind in "biuf"


def spread(by_code: list[Any], codes: Ints, missing: Any) -> Any:
    """Give each row its code's entry. Code -1 picks the entry appended for missing values."""
    return np.array([*by_code, missing])[codes]


def trimmed(value: Any) -> Any:
    """Return a plain Python value; text loses its outer spaces and has one form for each accent.

    A whole decimal becomes an integer and a UUID its text, so that either matches however stored.
    """
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip())
    if isinstance(value, bytes):
        return trimmed(value.decode("utf-8", "backslashreplace"))
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, Decimal) and value.is_finite() and value == int(value):
        return int(value)
    return str(value) if isinstance(value, UUID) else value


def folded(value: Any) -> Any:
    """Return text without letter case, and anything else as it is."""
    return value.casefold() if isinstance(value, str) else value


def number(value: Any) -> float | None:
    """Return the number that a value spells, NaN if it says "missing", or None."""
    if isinstance(value, str):
        if is_missing_text(value):
            return np.nan
        return float(value) if _NUMBER.fullmatch(value) else None
    return float(value) if isinstance(value, Real | Decimal) else None


def exact_number(value: Any) -> int | float | None:
    """Return what `number` does, but a whole number as an integer with all of its digits."""
    real = number(value)
    if real is None or not real.is_integer():
        return real
    return int(Decimal(value) if isinstance(value, str) else value)


def same_label(one: Any, other: Any) -> bool:
    """Tell whether two values are one label, as 1, 1.0 and "1" are, or "Yes" and "YES "."""
    return _key(trimmed(one)) == _key(trimmed(other))


def _key(value: Any) -> Any:
    """Return a form in which 1, 1.0 and "1" are equal, as are "Yes" and "YES"; None if missing."""
    real = number(value)
    if real is None:
        return folded(value)
    if abs(real) >= 2**53:
        return exact_number(value)
    return None if np.isnan(real) else real
