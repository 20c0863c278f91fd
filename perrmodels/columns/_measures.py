"""Read a column that is only described, in the balance or in Table 1: as numbers, or by level."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError
from perrmodels._types import Floats
from perrmodels.columns._covariates import MOST_CODES, covariate
from perrmodels.columns._frames import column, listed
from perrmodels.columns._values import distinct, is_numeric, number, without_missing

MOST_LEVELS = 100
_BY_LEVEL = re.compile(r"""C\(\s*(?:Q\(["'](?P<quoted>.*)["']\)|(?P<plain>.*?))\s*\)""")
# Numbers with a decimal mark, a separator or a unit, which are seldom the codes of categories.
_MEASURED = re.compile(r"[-+\u2212]?[$€£]?\d+([.,' \u00a0\u202f]\d+)+%?")


@dataclass(frozen=True)
class Variable:
    """A column to describe. If it `is_coded`, its numbers are the codes of categories."""

    values: pd.Series
    is_coded: bool = False
    most_levels: int = MOST_LEVELS

    def read(self) -> Floats | pd.Categorical:
        """Return numbers, or the levels that occur. A column with no value gives NaN."""
        values = self.values
        is_text = not is_numeric(values) and not _is_categorical(values)
        if is_text:
            self._refuse_free_text()
        as_labels = self.is_coded or _is_categorical(values) or (is_text and _has_labels(values))
        read = covariate(values, as_labels=as_labels)
        if isinstance(read, np.ndarray):
            return read.astype(np.float64, copy=False)
        read = read.remove_unused_categories()
        if not len(read.categories):
            return np.full(len(read), np.nan)
        if len(read.categories) > self.most_levels:
            raise self._too_many(f"{len(read.categories):,}")
        if as_labels and is_text:
            read = read.reorder_categories(sorted(read.categories, key=_in_order_of_numbers))
        return read

    def _refuse_free_text(self) -> None:
        """Refuse free text. Only the first rows are read, because such a column is slow to read."""
        found = distinct(self.values.iloc[: 50 * self.most_levels])[1]
        if len(found) > 10 * self.most_levels and not any(map(_is_number, found[:100])):
            raise self._too_many(f"{len(found):,} or more")

    def _too_many(self, count: str) -> DataError:
        return DataError(
            f"Column {self.values.name!r} has {count} labels, and a table can show "
            f"{self.most_levels:,} levels. Group them, or convert the column to numbers."
        )


def named_variables(
    frame: pd.DataFrame, names: Any, role: str, coded: Collection[str] = ()
) -> dict[str, Variable]:
    """Find the columns that an option names. "C(x)" asks for the levels of x, as `coded` does."""
    found = {}
    for given in listed(names):
        name = column_of(given) if isinstance(given, str) and given not in frame else given
        found[str(name)] = Variable(column(frame, name, role), name != given or str(given) in coded)
    return found


def column_of(text: str) -> str:
    """Return the x of "C(x)", or any other text as it is."""
    wrapped = _BY_LEVEL.fullmatch(text)
    return (wrapped["quoted"] or wrapped["plain"]) if wrapped else text


def is_zero_or_one(values: Floats) -> bool:
    """Tell whether every value is 0, 1 or missing, so that the mean is a proportion."""
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _is_number(value: Any) -> bool:
    return (read := number(value)) is not None and not np.isnan(read)


def _is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype) or "dictionary" in str(values.dtype)


def _has_labels(values: pd.Series) -> bool:
    """Tell whether text with digits holds category labels, such as "01" or "0, 1, 2, 3+"."""
    text = [each for each in without_missing(distinct(values)[1]) if each is not None]
    if not any(isinstance(each, str) for each in text):
        return False
    numeric = [str(each) for each in text if number(each) is not None]
    if any(_MEASURED.fullmatch(str(each)) for each in text if number(each) is None):
        return False
    if len(numeric) == len(text):
        return any(re.fullmatch(r"0\d+", each) for each in numeric)
    are_years = all(re.fullmatch(r"(19|20)\d\d", each) for each in numeric)
    are_codes = len(numeric) <= MOST_CODES and all(float(each).is_integer() for each in numeric)
    return bool(numeric) and (are_codes or are_years)


def _in_order_of_numbers(label: Any) -> tuple[float, str]:
    """Put "2" before "10+", and labels that begin with no number last."""
    leading = re.match(r"-?\d+(\.\d+)?", str(label))
    return float(leading[0]) if leading else np.inf, str(label).casefold()
