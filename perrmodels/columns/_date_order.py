"""Settle whether dates such as 03/04/2014 put the day or the month first."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from perrmodels._errors import DataError
from perrmodels.columns._values import distinct

EITHER_ORDER = r"(?P<first>\d{1,2})[-/.] ?(?P<next>\d{1,2})[-/.] ?(?P<year>\d{4})"
# The most characters that such a date has.
DATE_LENGTH = 12
_DATE = re.compile(EITHER_ORDER, re.ASCII)
_SCREENED = 1000


def settle_order(columns: Sequence[tuple[pd.Series, list[Any]]]) -> bool:
    """Tell whether the day comes first. Each column comes with its parsed distinct values.

    A categorical's unused levels count too: they are the dates of rows that have been left out.
    """
    proof: dict[bool | None, str] = {}
    for values, found in columns:
        examples = _examples(found)
        if isinstance(values.dtype, pd.CategoricalDtype):
            examples = _proofs(values.cat.categories) | examples
        for says, text in examples.items():
            proof.setdefault(says, f"{text!r} in column {values.name!r}")
    if True in proof and False in proof:
        raise DataError(
            f"The dates mix two orders: {proof[True]} has the day first, and {proof[False]} the "
            "month. Write them all in one format, preferably YYYY-MM-DD."
        )
    if list(proof) == [None]:
        raise DataError(
            f"Dates such as {proof[None]} can be read day first or month first. "
            "Say which with dayfirst=True or dayfirst=False."
        )
    return True in proof


def with_order_of(some: pd.Series, whole: pd.Series) -> pd.Series:
    """Return some rows of a column, with the dates that show its order as unused levels."""
    if whole.dtype.kind not in "OU":
        return some
    # Most columns are in another form, and need not be read to the end.
    heads = (values.head(_SCREENED).tolist() for values in (some, whole))
    if not any(parts for head in heads for parts in _taken_apart(head)):
        return some
    codes, levels = pd.factorize(some)
    more = [text for text in _proofs(distinct(whole)[1]).values() if text not in levels]
    every = pd.Index([*levels, *more], dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, every), some.index, name=some.name)


def _taken_apart(values: Iterable[Any]) -> Iterable[re.Match[str] | None]:
    return (_DATE.match(value.strip()) for value in values if isinstance(value, str))


def _proofs(values: Iterable[Any]) -> dict[bool | None, str]:
    examples = _examples(_taken_apart(values))
    return {says: text for says, text in examples.items() if says is not None}


def _examples(found: Iterable[Any]) -> dict[bool | None, str]:
    """Return a date with the day first (True), the month first (False), and either (None)."""
    examples: dict[bool | None, str] = {}
    for parts in found:
        if isinstance(parts, re.Match) and "first" in parts.re.groupindex:
            first, second = int(parts["first"]), int(parts["next"])
            if first != second and min(first, second) <= 12:
                examples.setdefault(None if max(first, second) <= 12 else first > 12, parts[0])
    return examples
