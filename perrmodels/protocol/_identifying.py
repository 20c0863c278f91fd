"""Refuse columns whose levels would show single people in the results."""

import re
from contextlib import suppress

import pandas as pd

from perrmodels._errors import DataError
from perrmodels.columns._dates import DateStyle, read_times
from perrmodels.columns._measures import column_of
from perrmodels.columns._values import is_numeric
from perrmodels.protocol._formulas import columns_in

# A column with no more levels than this is taken for a grouping, however small its groups are.
_FEW_LEVELS = 5


def check_levels(people: pd.DataFrame, name: str) -> None:
    """Check a column whose levels the results would name."""
    if name not in people.columns:
        return
    sizes, holds_dates = people[name].value_counts(), False
    sizes = sizes[sizes > 0]
    if not is_numeric(people[name]):
        with suppress(DataError):
            holds_dates = read_times([sizes.index.to_series()], DateStyle(dayfirst=True)).dated
    if holds_dates or (len(sizes) > _FEW_LEVELS and (sizes == 1).mean() > 0.5):
        what = "dates" if holds_dates else "values that mostly belong to one person each"
        raise DataError(
            f"Column {name!r} holds {what}, and the results must hold nothing about a person. "
            "Group its values in the table of people."
        )


def check_formula(people: pd.DataFrame, text: str) -> None:
    """Check those of a formula's columns that it takes as categories."""
    inside = " + ".join(re.findall(r"\bC\s*\(\s*(Q\(.*?\)|\w+)", text))
    coded = columns_in(inside)
    for name in columns_in(text):
        if name in people.columns and (name in coded or not is_numeric(people[name])):
            check_levels(people, name)


def check_table1(people: pd.DataFrame, columns: list[str]) -> None:
    """Check those of Table 1's columns that are counted by level, and not averaged."""
    for given in columns:
        name = given if given in people.columns else column_of(given)
        if name != given or not is_numeric(people[name]):
            check_levels(people, name)
