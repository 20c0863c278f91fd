"""Means and standardised differences of treated people and controls."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perrmodels._errors import DataError, DataWarning, warn
from perrmodels._options import MAX_COLUMNS
from perrmodels._types import Floats, Ints
from perrmodels.columns._dates import DateStyle, is_typed, read_times
from perrmodels.columns._measures import Variable, is_zero_or_one
from perrmodels.columns._values import is_numeric, numbers

# The most levels to show for a column that the user did not name.
FEW_LEVELS = 20
_MEANS = [f"{group}_{when}" for when in ("before", "after") for group in ("treated", "control")]

# A group's rows, and their weights if they differ.
Group = tuple[Ints, Floats | None]


@dataclass(frozen=True)
class Balance:
    """The `table`, the columns that it could not show, and the numeric ones that are `coded`."""

    table: pd.DataFrame
    not_shown: tuple[str, ...]
    coded: tuple[str, ...]


def balance(
    variables: Mapping[str, Variable],
    exact: Mapping[Any, pd.Series],
    before: tuple[Ints, Ints],
    after: tuple[Group, Group],
    *,
    asked: bool,
) -> Balance:
    """Compare the groups' means before and after, in pooled standard deviations from before.

    A column that cannot be shown draws a warning if it was `asked` for. Numbers that were matched
    `exact`ly, or stored as text, may be codes or amounts, so they have a mean and levels too.
    """
    rows, not_shown, matched = {}, [], set(map(str, exact))
    for name, variable in variables.items():
        try:
            read = _read(variable)
        except (DataError, TypeError) as error:
            not_shown.append(name)
            if asked:
                warn(f"The balance leaves out {name!r}. {error}")
            continue
        if isinstance(read, np.ndarray):
            rows[name] = compared(read, before, after)
            may_be_codes = not is_typed(variable.values) or (
                name in matched and is_numeric(variable.values)
            )
            if may_be_codes and not is_zero_or_one(read):
                with suppress(DataError):
                    read = _read(Variable(variable.values, is_coded=True, most_levels=FEW_LEVELS))
        if isinstance(read, pd.Categorical):
            rows |= {f"{name}: {level}": row for level, row in _by_level(read, before, after)}
    table = pd.DataFrame.from_dict(rows, "index", float, ["before", "after", *_MEANS])
    coded = tuple(name for name, variable in variables.items() if variable.is_coded)
    return Balance(table.rename_axis("variable"), tuple(not_shown), coded)


def in_formula(values: pd.Series, *, is_coded: bool) -> Variable:
    """Describe a column of the score's formula by as many levels as a model can have."""
    # The mean of a 0/1 column is the share of its one level.
    is_share = is_numeric(values) and is_zero_or_one(numbers(values))
    return Variable(values, is_coded and not is_share, MAX_COLUMNS)


def compared(values: Floats, before: tuple[Ints, Ints], after: tuple[Group, Group]) -> list[float]:
    """Return the two standardised differences, and the four means."""
    (mean_1, var_1), (mean_0, var_0) = (_moments(values[rows]) for rows in before)
    later = [_moments(values[rows], weights)[0] for rows, weights in after]
    return _standardised([mean_1, mean_0, *later], (var_1 + var_0) / 2)


def _read(variable: Variable) -> Floats | pd.Categorical:
    """Read a column quietly. Dates become days."""
    values = variable.values
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        if is_typed(values) and not is_numeric(values) and not variable.is_coded:
            return read_times([values], DateStyle()).values[0]
        return variable.read()


def _by_level(
    read: pd.Categorical, before: tuple[Ints, Ints], after: tuple[Group, Group]
) -> Iterator[tuple[Any, list[float]]]:
    """Yield what `compared` gives for each level's indicator, from one pass over the rows."""
    shares, variances = [], []
    for rows, weights in (*((rows, None) for rows in before), *after):
        codes = read.codes[rows].astype(np.intp) + 1
        counts = np.bincount(codes, weights, len(read.categories) + 1)[1:]
        size = counts.sum()
        shares.append(counts / size if size else np.full(len(counts), np.nan))
        variances.append(shares[-1] * (1 - shares[-1]) * size / max(size - 1, 1))
    pooled = (variances[0] + variances[1]) / 2
    for level, means, variance in zip(read.categories, np.transpose(shares), pooled, strict=True):
        yield level, _standardised(means.tolist(), variance)


def _standardised(means: list[float], variance: float) -> list[float]:
    differences = [means[0] - means[1], means[2] - means[3]]
    # Weighted means of a constant differ by rounding.
    noise, spread = 1e-12 * abs(means[0]), np.sqrt(variance)
    with np.errstate(all="ignore"):
        return [*(0.0 if abs(d) <= noise else np.divide(d, spread) for d in differences), *means]


def _moments(values: Floats, weights: Floats | None = None) -> tuple[float, float]:
    known = np.isfinite(values)
    values, weights = values[known], None if weights is None else weights[known]
    if not len(values):
        return np.nan, np.nan
    return float(np.average(values, weights=weights)), float(values.var(ddof=len(values) > 1))
